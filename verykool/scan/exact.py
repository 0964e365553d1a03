"""Exact fits of the smooth model and of halos in it, all under one set of source weights."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from verykool.config.spec import BandSpec, MassSpec, SourceGrid
from verykool.model import Model, cost
from verykool.model.search import Climber, CoarseClimber, given_values
from verykool.model.target import Target
from verykool.parameters import Values, owned_by
from verykool.results.result import Result
from verykool.run.climb import Climb
from verykool.run.control import Control
from verykool.sampling import laplace
from verykool.sampling.chart import Chart
from verykool.sampling.evaluator import SAME_LOG_P, Evaluator
from verykool.sampling.newton import Spot
from verykool.sampling.pool import Pool
from verykool.sampling.problem import effective_size
from verykool.scan.families import Family

_BOX = 0.3  # of θE: half the side of the prior on a halo's place, which moves with the climb
_MOST_MOVES = 4
_MISLEADING = 150.0  # in log P: a halo that gains so much has distorted the smooth fit
_SAMPLES = 1000
_FINER = 1.6  # times the vertices; a call then costs up to four times as much
_TOLERANCE = 0.3  # in log P, at which a climb ends


@dataclass(frozen=True)
class Fit:
    """A model at its peak.

    Attributes:
        values: Those of the target's free parameters.
        halos: The names of the lens components that the scan added.
        log_share: Of the search's prior on their places, that which the target's covers.
        log_z: With each halo's place uniform over the whole search. None until it is needed.
        samples: Rows of values, of equal weight.
        scatter: Of exact calls about the expansion that gave them, in log P.
        effective_samples: Of that expansion. There are few if exact calls put its peak far away.
    """

    target: Target
    values: np.ndarray
    halos: tuple[str, ...] = ()
    log_share: float = 0.0
    log_z: float | None = None
    log_z_error: float = 0.0
    samples: np.ndarray | None = None
    scatter: float = 0.0
    effective_samples: float = math.inf

    @property
    def best(self) -> dict[str, float]:
        return dict(zip(self.target.model.priors, self.values.tolist(), strict=True))

    @property
    def log_p(self) -> float:
        return self.target.model.log_evidence(self.best)

    @property
    def band_log_p(self) -> dict[str, float]:
        """Empty for a single image."""
        model = self.target.model
        if not model.spec.bands:
            return {}
        each = model.inversions.log_evidences(model.point(self.best))
        return dict(zip(model.spec.bands, each, strict=True))

    def place(self, halo: str) -> tuple[float, float]:
        return self.best[f"{halo}.x0"], self.best[f"{halo}.y0"]

    def draws(self, halo: str) -> list[dict[str, float]]:
        """Of that halo's free parameters."""
        assert self.samples is not None
        names = list(self.target.model.priors)
        return [owned_by(halo, dict(zip(names, row, strict=True))) for row in self.samples.tolist()]


class Fitter:
    """Makes the fits of one scan, and counts their calls.

    Attributes:
        smooth: The result's model with no δψ, and with every parameter free that has a prior.
        unchanged: Whether that is the result's own.
    """

    def __init__(self, result: Result, control: Control) -> None:
        self._control, self.calls, spec = control, 0, result.spec
        self._rng = np.random.default_rng(spec.sampler.seed)
        self.unchanged = spec.dpsi is None and set(spec.letters) == {"F"}
        if spec.dpsi:  # weights that were made with δψ would be unfair to the smooth model
            spec = spec.with_bands([*map(_adapting_anew, spec.each_band)]).with_weights(None)
        model = Model(spec.model_copy(update={"dpsi": None, "free": "FF"}), result.observations)
        values = np.array([result.parameters[name] for name in model.priors])
        target = Target(model)
        if model.priors and not self.unchanged:
            chart, climb = _chart(target), Climb(target, control)
            climbed = climb.from_points([chart.to_chart(chart.inside(chart.to_chart(values)))])
            target = Target(model.with_weights(climbed.weights), target.guard)
            values, self.calls = climbed.peaks[0], climb.calls
        self.smooth = Fit(target, values)
        # Another sampler's log Z has other errors, and another release's may have other terms.
        if self.unchanged and result.evidence["sampler"] == "laplace":
            here = target.model.log_evidence(self.smooth.best)
            if abs(here - result.terms["total"]) < 100 * SAME_LOG_P:
                log_z, error = result.evidence["log_z"], result.evidence["log_z_error"]
                self.smooth = replace(self.smooth, log_z=log_z, log_z_error=error)
        self._finer: Model | None = None

    def weighed(self, fit: Fit, beside: Fit | None = None) -> Fit:
        """With its log Z and samples, by Laplace's method checked against exact calls.

        A fit that lies far below the one `beside` it has a rough log P, and is not climbed further.
        """
        if fit.log_z is not None:
            return fit
        if not len(fit.values):
            return replace(fit, log_z=fit.log_p)
        pool, watch = Pool(fit.target.problem()), self._control.after(self.calls).watch
        evaluator = Evaluator(pool, watch=watch)
        rough = beside is not None and beside.log_p - fit.log_p > _MISLEADING
        mode = laplace.one_mode(evaluator, fit.values, self._rng, _SAMPLES, rough)
        self.calls += len(evaluator.journal.values)
        chart, draws = mode.expansion.chart, mode.draws
        samples = chart.to_values(draws.u[draws.resampled(_SAMPLES, self._rng)], self._rng)
        values = chart.inside(chart.to_chart(evaluator.peak()))
        return replace(
            fit,
            values=values,
            log_z=mode.log_z + fit.log_share,
            log_z_error=mode.log_z_error,
            samples=samples,
            scatter=mode.scatter,
            effective_samples=effective_size(draws.weights),
        )

    def with_halo(self, fit: Fit, family: Family, start: Values, area: float) -> Fit:
        """`fit` with one more halo, at the peak that `start` leads to. `area` is the search's."""
        spec, reach = fit.target.model.spec, _BOX * family.radius
        taken = {*spec.lens, *spec.light, *(spec.bands or ())}
        name = next(name for k in itertools.count(1) if (name := f"halo{k}") not in taken)
        known = fit.best | {f"{name}.{key}": value for key, value in start.items()}
        for move in range(_MOST_MOVES):
            start = owned_by(name, known)
            target = _with_component(fit.target, name, family, start, reach)
            names = list(target.model.priors)
            values = np.array([known[key] for key in names])
            if move == 0:
                new = [k for k, key in enumerate(names) if key.startswith(f"{name}.")]
                values = self._annealed(target, *self._climbed(target, values, new, 1))
            values = self._climbed(target, values)[0]
            known = dict(zip(names, values.tolist(), strict=True))
            if all(abs(known[f"{name}.{key}"] - start[key]) < reach / 2 for key in ("x0", "y0")):
                break
        share = fit.log_share + math.log(4 * reach**2 / area)
        return Fit(target, values, (*fit.halos, name), share)

    def _annealed(self, target: Target, values: np.ndarray, height: float) -> np.ndarray:
        """A start that is higher than `values`, if a climb from inflated noise finds one.

        To mimic a strong halo the smooth fit breaks its source into speckle. Its map may then point
        well off the halo, and log P is too rough to climb from there. The first climb may even
        lose, so its gain does not show when this is needed.
        """
        chart, lens = _chart(target), np.array(target.problem().linear, int)
        found = CoarseClimber(target, chart).climb(values, lens, hot=True)
        hyper = np.setdiff1d(np.arange(len(values)), lens)
        fresh = found.values.copy()
        fresh[hyper] = given_values(target, chart)[hyper]
        newton = (climber := Climber(target, chart, target.model.inversions)).newton
        spot = max(newton.spots(chart.to_chart(np.array([found.values, fresh]))), key=_height)
        spot = newton.climb(newton.climb(spot, hyper, False, 4, 3.0), lens, True, 4, 3.0)
        self.calls += found.calls + climber.calls
        return chart.inside(spot.u) if spot.height > height else values

    def _climbed(
        self, target: Target, values: np.ndarray, new: Sequence[int] = (), rounds: int = 5
    ) -> tuple[np.ndarray, float]:
        """The peak near `values`, and its height. The lens first adapts to any `new` values."""
        if not len(values):
            return values, target.model.log_evidence()
        chart, problem = _chart(target), target.problem()
        newton = (climber := Climber(target, chart, target.model.inversions)).newton
        lens = np.array(problem.linear, int)
        hyper = np.setdiff1d(np.arange(problem.size), lens)
        spot = newton.spot(chart.to_chart(values))
        if new:
            spot = newton.climb(spot, np.setdiff1d(lens, new), True, 3, 3.0)
        for _ in range(rounds):
            spot = newton.climb(spot, lens, True, 15, _TOLERANCE)
            before, spot = spot, newton.climb(spot, hyper, False, 6, _TOLERANCE)
            self._control.report("climbing", self.calls + climber.calls, spot.height)
            if not spot.height - before.height > 10 * _TOLERANCE:
                break
        self.calls += climber.calls
        return chart.inside(spot.u), spot.height

    def gain_from_finer_grid(self, fit: Fit) -> float:
        """How much higher the peak is with more vertices. Raises InputError if too many."""
        smooth = self.smooth.target.model
        if self._finer is None:
            finer = smooth.with_bands(
                band.with_grid(_finer(band.spec.source.grid, band.source.size))
                for band in smooth.bands
            )
            cost.refuse_if_too_big(finer.size, jobs=1)
            self._finer = finer.with_weights(smooth.inversions.weights)
        if self._finer.size.source <= smooth.size.source:  # every pixel has a vertex already
            return 0.0
        model = fit.target.model.with_bands(self._finer.bands)
        values, height = self._climbed(fit.target, fit.values)
        return self._climbed(Target(model, fit.target.guard), values)[1] - height


def _adapting_anew(band: BandSpec) -> BandSpec:
    prior = band.source.regularization
    prior = prior.model_copy(update={"adapt": bool(prior.adapt)})
    return replace(band, source=band.source.model_copy(update={"regularization": prior}))


def _with_component(target: Target, name: str, family: Family, p: Values, reach: float) -> Target:
    place = {k: {"value": p[k], "uniform": [p[k] - reach, p[k] + reach]} for k in ("x0", "y0")}
    spec = target.model.spec
    lens = {**spec.lens, name: MassSpec.model_validate(family.component(p) | place)}
    spec = spec.model_copy(update={"lens": lens, "redshifts": family.redshifts})
    return Target(target.model.with_lens(spec), target.guard)


def _height(spot: Spot) -> float:
    return spot.height


def _chart(target: Target) -> Chart:
    problem = target.problem()
    return Chart(problem.priors, problem.polars)


def _finer(grid: SourceGrid, size: int) -> SourceGrid:
    if grid.type == "regular":
        return grid.model_copy(update={"shape": tuple(round(_FINER**0.5 * n) for n in grid.shape)})
    return grid.model_copy(update={"n": 1, "thin": 1, "vertices": round(_FINER * size)})
