"""Search for the lens on a coarse likeness of the model, where a call takes milliseconds."""

from dataclasses import dataclass, replace

import numpy as np

from verykool.config.spec import SourceGrid, SourcePrior, SourceSpec
from verykool.data.binning import binned
from verykool.data.observation import Observation
from verykool.inversion.bands import Inversions
from verykool.inversion.linearization import Linearization
from verykool.inversion.setup import Point
from verykool.lens.tracing import Deflection
from verykool.model.band import Band
from verykool.model.model import Model
from verykool.model.target import HOT_PEAK, Target
from verykool.parameters import Values
from verykool.sampling.chart import Chart
from verykool.sampling.newton import Newton, guarded
from verykool.sampling.priors import from_cube
from verykool.sampling.problem import Problem, Quadratic

_VERTICES = 280
_BIN_ABOVE = 1600  # fitted pixels
_CANDIDATES = 400  # lenses drawn from the prior, of which those that focus best are climbed from
_COOLING = 3.0  # the factor by which the noise falls between two legs of a climb
_FAULTS = 0.01  # of the lens light, which is added to the noise
_LENGTH = 0.3  # of the source's kernel, in ring radii
_RMS = 0.25  # of the source's prior, as a share of the arcs' peak


@dataclass(frozen=True)
class Found:
    values: np.ndarray
    height: float
    calls: int


class Climber:
    """Newton's climb on one set of inversions, with a count of calls. δψ is `field`, or none."""

    def __init__(
        self, target: Target, chart: Chart, inversions: Inversions, field: Deflection | None = None
    ) -> None:
        self._field = field
        self.target, self.inversions, self.calls = target, inversions, 0
        self.newton = Newton(chart, guarded(self._likelihood), self._curvature, target.wall)

    def point(self, values: np.ndarray) -> Point:
        return replace(self.target.point(values), field=self._field)

    def _likelihood(self, values: np.ndarray) -> float:
        point, self.calls = self.point(values), self.calls + 1
        return self.inversions.log_evidence(point, joint=False) + self.target.penalty(point)

    def _curvature(self, values: np.ndarray, nearby: np.ndarray) -> Quadratic:
        return self.target.quadratic(Linearization(self.inversions, self.point(values)), nearby)


class CoarseClimber(Climber):
    """On binned pixels and few vertices, under a source prior of its own."""

    def __init__(self, target: Target, chart: Chart) -> None:
        model = _coarse(target.model)
        super().__init__(target, chart, model.inversions)
        signals = np.array([band.signal for band in model.bands])
        self.hottest, self.heat = float(signals.max()) / HOT_PEAK, 1.0
        # A fainter band is heated less, so that all reach the same signal-to-noise ratio.
        self._shares = signals / signals.max() if signals.max() > 0 else np.ones(len(signals))
        self._sources = [_source_prior(band) for band in model.bands]

    def point(self, values: np.ndarray) -> Point:
        heats = np.maximum(self.heat * self._shares, 1.0).tolist()
        return self.target.point(values).changed(source=self._sources, noise_scale=heats)

    def climb(self, values: np.ndarray, moving: np.ndarray, hot: bool) -> Found:
        """A hot climb begins with inflated noise, which washes out the false peaks."""
        newton, before = self.newton, self.calls
        u, heat = newton.chart.to_chart(values), self.hottest if hot else 1.0
        while True:
            self.heat = heat if heat > 1.5 else 1.0
            spot = newton.climb(newton.spot(u), moving, True, 10, 1.0)
            if self.heat == 1:
                return Found(newton.chart.inside(spot.u), spot.height, self.calls - before)
            u, heat = spot.u, heat / _COOLING


def _source_prior(band: Band) -> Values:
    peak = max(float(np.quantile(band.lensed, 0.995)), band.dataset.typical_noise)
    radius = np.sqrt(band.dataset.x.var() + band.dataset.y.var())
    return {"lambda": (_RMS * peak) ** -2, "length": _LENGTH * radius, "nugget": 0.0}


def _coarse(model: Model) -> Model:
    prior = SourcePrior.model_validate({"type": "exponential", "lambda": 1, "length": 1})
    source = SourceSpec(grid=SourceGrid(n=1, vertices=_VERTICES), regularization=prior)
    bands = [
        replace(band, data=band.data.model_copy(update={"subpixels": 1}), source=source)
        for band in model.spec.each_band
    ]
    spec = model.spec.with_bands(bands).model_copy(update={"dpsi": None})
    placed = [dataset.registration for dataset in model.datasets]
    return Model(spec, [_likeness(band) for band in model.bands], placed=placed)


def _likeness(band: Band) -> Observation:
    observation = band.observation.as_image
    if any(component.profile.absolute for component in band.spec.light.values()):
        # Binned pixels cannot follow a galaxy's core, so only what its fit leaves is binned.
        image = np.zeros(observation.mask.shape)
        image[observation.mask] = band.lensed
        sigma = np.hypot(observation.sigma, _FAULTS * (observation.image - image))
        observation = replace(observation, image=image, sigma=sigma)
    if observation.mask.sum() <= _BIN_ABOVE:
        return observation
    halved = binned(observation)
    return halved if halved.mask.sum() > _BIN_ABOVE / 8 else observation


def given_values(target: Target, chart: Chart) -> np.ndarray:
    """The spec's values, moved within their priors."""
    defaults = np.array([target.model.defaults[name] for name in chart.priors])
    return chart.inside(chart.to_chart(defaults))


def starts(target: Target, chart: Chart, moving: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """Where to climb from, and whether to begin hot. The first is the spec's values."""
    model, settings = target.model, target.model.spec.sampler
    given = given_values(target, chart)
    rng, drawn = np.random.default_rng(settings.seed), np.tile(given, (_CANDIDATES, 1))
    lens = [k for k in moving if model.entries[list(model.priors)[k]].key[0] == "lens"]
    drawn[:, lens] = from_cube(model.priors, rng.random(drawn.shape))[:, lens]
    # The best focus in each of several separate batches, so that the starts differ.
    batches = np.array_split(drawn, min(2 * settings.starts, _CANDIDATES))
    chosen = [max(batch, key=target.focus) for batch in batches]
    return [(given, False), (given, True), *((v, k % 4 != 3) for k, v in enumerate(chosen))]


def climb_from(problem: Problem, batch: list[tuple[np.ndarray, bool]]) -> list[Found]:
    """One process's share of the search."""
    assert isinstance(problem.likelihood, Target)
    climber = CoarseClimber(problem.likelihood, Chart(problem.priors, problem.polars))
    with np.errstate(all="ignore"):
        return [climber.climb(values, np.array(problem.linear), hot) for values, hot in batch]
