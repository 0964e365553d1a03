"""The posterior and log Z of a joint fit, from its last linear problem.

The likelihood there has two factors. One holds the lens and δψ's prior, with δψ and the source
marginalized exactly. The other holds the bands' hyper-parameters, with δψ marginalized under its
best prior.

The linear problem does not measure δψ's spectrum itself. It measures δψ in units of the source's
size, and takes the source's gradient as known. So it sees *effective* values of `log_power` and
`slope`: the true ones, less the source's growth, plus an error that is marginalized.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from verykool.core import verdicts
from verykool.inversion.dpsi import Given
from verykool.model.fitting import Fitter
from verykool.model.joint import Round
from verykool.sampling.chart import Chart
from verykool.sampling.importance import Draws, importance, until
from verykool.sampling.laplace import Mode
from verykool.sampling.mixture import Part
from verykool.sampling.objective import Objective
from verykool.sampling.pool import Pool
from verykool.sampling.priors import Normal, from_cube
from verykool.sampling.problem import Problem, Samples, Settings

_BATCH, _PRIORS = 120, 250  # δψ's priors: drawn at a time, and effective ones wanted
_LENSES = 12  # drawn under each
_CELLS = 400  # of equal prior mass, in which a true value is sought
# For each parameter with an effective value: the unit of its error in the chart, and its change
# when the source grows by e.
_EFFECTIVE = {
    "dpsi.log_power": (1.0, 2 / math.log(10)),
    "dpsi.slope": (1.0, 0.0),
    "dpsi.lambda": (math.log(10), -2.0),
}


@dataclass(frozen=True)
class Second:
    """Another model that holds a share of the posterior, with its log odds against the best.

    Where dust and δψ explain the same residuals, δψ's power is either low or high.
    """

    last: Round
    log_odds: float

    def joined(self, best: Samples, own: Samples) -> Samples:
        share = float(special.expit(self.log_odds))
        return replace(
            best,
            unit=np.vstack([best.unit, own.unit]),
            weights=np.append((1 - share) * best.weights, share * own.weights),
            log_likelihood=np.append(best.log_likelihood, own.log_likelihood),
            log_z=best.log_z - math.log1p(-share),
        )


@dataclass(frozen=True)
class Effective:
    """In the chart, true = effective + `growth` · (the lens's step) − an error of rms `errors`."""

    places: np.ndarray
    errors: np.ndarray
    growth: np.ndarray

    @classmethod
    def of(cls, last: Round) -> "Effective":
        chart, names = last.chart, list(last.chart.priors)
        places = [k for k, name in enumerate(names) if name in _EFFECTIVE]
        places = [k for k in places if chart.logged[k] == (names[k] == "dpsi.lambda")]
        units, changes = np.reshape([_EFFECTIVE[names[k]] for k in places], (-1, 2)).T
        growth = np.outer(changes, last.growth_per_step())
        return cls(np.array(places, int), verdicts.SPECTRUM_ERROR * units, growth)


@dataclass(frozen=True)
class SourceFactor:
    """Over the parameters at `places`. `level` is its value at the model that was linearized."""

    places: np.ndarray
    mode: Mode | None = None
    level: float = 0.0

    @classmethod
    def of(cls, last: Round, fitter: Fitter, seed: int) -> "SourceFactor":
        if not (groups := last.target.groups):
            return cls(np.zeros(0, int))
        places, whole = np.sort(np.concatenate(groups)), last.chart.inside(last.state.u)

        def likelihood(values: np.ndarray) -> float:
            changed = whole.copy()
            changed[places] = values
            return last.sources(last.target.point(changed))

        own = tuple(tuple(np.searchsorted(places, group).tolist()) for group in groups)
        level, problem = likelihood(whole[places]), Problem(last.chart.part(places), likelihood)
        pool = Pool(replace(problem, groups=own))
        return cls(places, fitter.integrate(pool, whole[places], Settings(seed))[0], level)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if self.mode is None:
            return np.zeros(len(u))
        return self.mode.expansion(self.mode.expansion.offsets(u[:, self.places])) - self.level


class LinearLikelihood:
    """The whole of it, for the samplers that know nothing of its structure.

    Their problem has the errors of the effective values as its last parameters.
    """

    def __init__(self, last: Round, source: SourceFactor) -> None:
        self._target = replace(last.target, field=None, foreground=None)
        self._centre, self._base, self._field = last.state.u, last.base, last.problem
        self._source, self._effective = source, Effective.of(last)

    @property
    def problem(self) -> Problem:
        chart, errors = self._target.chart, self._effective.errors
        nuisances = {f"error {k}": Normal(0.0, error) for k, error in enumerate(errors)}
        peak = np.append(chart.inside(self._centre), 0 * errors)
        groups = (*self._target.problem.groups, tuple(self._target.lens.tolist()))
        return Problem(
            Chart({**chart.priors, **nuisances}, chart.polars), self, groups=groups, peaks=(peak,)
        )

    def __call__(self, values: np.ndarray) -> float:
        (values, errors), target = np.split(values, [len(self._centre)]), self._target
        u, effective = target.chart.to_chart(values), self._effective
        step, seen = target.chart.offsets(u, self._centre)[target.lens], u.copy()
        seen[effective.places] += errors - effective.growth @ step
        given = self._field.given(target.point(target.chart.to_values(seen)).dpsi)
        linear = self._base + given.height + given.lens.gain(step) + self._source(u[None])[0]
        return float(linear) + target.wall(values)


def draw_lenses(last: Round, given: Given, count: int, rng: np.random.Generator) -> Draws:
    """Steps of the lens under one prior on δψ. The weights put in the lens's true priors."""
    centre, root = (
        last.state.u[last.lens],
        np.linalg.cholesky((given.lens + last.lens_prior).matrix),
    )
    normal = rng.standard_normal((count, len(centre)))
    steps = last.lens_peak(given)[last.lens] + np.linalg.solve(root.T, normal.T).T
    proposal = np.log(root.diagonal()).sum() - 0.5 * (normal**2 + math.log(2 * math.pi)).sum(axis=1)
    heights = given.height + given.lens.gain(steps)
    return Draws(
        steps, heights + last.lens_chart.log_prior(centre + steps, centre) - proposal, heights
    )


class _TrueValues:
    """The prior of the effective values, and draws of the true ones behind them."""

    def __init__(self, chart: Chart, effective: Effective) -> None:
        self._chart, self._effective = chart, effective
        middles = np.tile((np.arange(_CELLS)[:, None] + 0.5) / _CELLS, len(chart.priors))
        self._cells = np.asfortranarray(self._in_chart(middles))

    def _in_chart(self, unit: np.ndarray) -> np.ndarray:
        return self._chart.to_chart(from_cube(self._chart.priors, unit))[:, self._effective.places]

    def _kernel(self, seen: np.ndarray) -> np.ndarray:
        """With the cells along its last axis."""
        errors = self._effective.errors[:, None]
        squares = ((seen[..., None] - self._cells.T) / errors) ** 2
        return np.exp(-0.5 * squares.clip(max=200)) / (errors * math.sqrt(2 * math.pi))

    def log_prior(self, seen: np.ndarray) -> np.ndarray:
        return np.log(self._kernel(seen).mean(axis=2)).sum(axis=1)

    def draw(self, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        below = self._kernel(seen).cumsum(axis=2)
        drawn = rng.random(seen.shape) * below[..., -1]
        cells = (below < drawn[..., None]).sum(axis=2).clip(max=_CELLS - 1)
        unit = np.full((len(seen), len(self._chart.priors)), 0.5)
        unit[:, self._effective.places] = (cells + rng.random(seen.shape)) / _CELLS
        return self._in_chart(unit)


def _whole(last: Round, parts: np.ndarray) -> np.ndarray:
    """Points of the chart, from rows of δψ's prior."""
    u = np.tile(last.state.u, (len(parts), 1))
    u[:, last.target.dpsi] = parts
    return u


def _draw_priors(
    last: Round, effective: Effective, count: int, rng: np.random.Generator
) -> tuple[Draws, dict[bytes, Given]]:
    """Effective priors on δψ, with all else marginalized, and the problem under each."""
    centre, chart, dpsi = last.state.u, last.chart, last.target.dpsi
    truth, others = _TrueValues(chart, effective), np.setdiff1d(dpsi, effective.places)
    plain, seen = chart.part(others), dict[bytes, Given]()

    def log_density(parts: np.ndarray) -> np.ndarray:
        u = _whole(last, parts)
        density = truth.log_prior(u[:, effective.places])
        density += plain.log_prior(u[:, others], centre[others])
        density[density < -30] = -np.inf  # far outside the prior, where δψ's matrices may fail
        for k in np.flatnonzero(np.isfinite(density)):
            given = last.given_at(chart.to_values(u[k]))
            seen[parts[k].tobytes()] = replace(given, factor=np.zeros(0))
            density[k] += last.marginal(given)
        return density

    if len(dpsi):
        fitted = Objective(Problem(chart, lambda values: last.marginal(last.given_at(values))))
        found = fitted.with_priors(centre, dpsi, fitted.quadratic(centre, dpsi))
        guess, anywhere = Part(1.0, centre[dpsi], np.linalg.inv(found.matrix)), chart.draws[:, dpsi]
        wide = Part(0.25, anywhere.mean(axis=0), np.diag(anywhere.var(axis=0)))
        return importance(log_density, [guess], rng, _BATCH, until(count, _BATCH), [wide]), seen
    return Draws(np.zeros((count, 0)), np.repeat(log_density(np.zeros((1, 0))), count)), seen


def integrated_merit(last: Round, rng: np.random.Generator) -> float:
    """`Round.merit`, with δψ's prior integrated over and not at its best."""
    priors = _draw_priors(last, Effective.of(last), verdicts.FEWEST_FOR_LOG_Z, rng)[0]
    rest = np.setdiff1d(np.arange(len(last.state.u)), last.target.dpsi)
    pulls = last.chart.part(rest).pulls(last.chart.inside(last.state.u)[rest])
    return last.base + priors.log_z - 0.5 * float(pulls @ pulls)


def sample_directly(
    last: Round, source: SourceFactor, rng: np.random.Generator, wanted: int = _PRIORS
) -> Samples:
    """Given δψ's prior the lens is Gaussian, so only that prior's few numbers need sampling."""
    chart, dpsi, effective = last.chart, last.target.dpsi, Effective.of(last)
    truth, (priors, seen) = (
        _TrueValues(chart, effective),
        _draw_priors(last, effective, wanted, rng),
    )
    kept = np.flatnonzero(priors.weights > 1e-6 / len(priors.u))
    givens = [seen[priors.u[k].tobytes()] for k in kept]
    lenses = [draw_lenses(last, given, _LENSES, rng) for given in givens]
    steps = np.vstack([each.u for each in lenses])
    u = _whole(last, np.repeat(priors.u[kept], _LENSES, 0))
    log_weights = np.repeat(priors.log_weights[kept] - [*map(last.marginal, givens)], _LENSES)
    log_weights += np.concatenate([each.log_weights for each in lenses])
    grown = u[:, effective.places] + steps @ effective.growth.T
    log_weights += truth.log_prior(grown) - truth.log_prior(u[:, effective.places])
    u[:, last.lens] += steps
    u[:, effective.places] = truth.draw(grown, rng)
    log_z, error, valid = last.base, 0.0, True
    if mode := source.mode:
        u[:, source.places] = mode.draws.u[mode.draws.resampled(len(u), rng)]
        log_z, error, valid = log_z + mode.log_z - source.level, mode.log_z_error, mode.valid
    heights = last.base + np.concatenate([each.log_density for each in lenses]) + source(u)
    inside = np.isfinite(log_weights)
    values = chart.to_values(u[inside], rng)
    walls = np.zeros(len(values))
    # The guard is seldom reached, and each look at it costs a ray trace.
    if last.target.problem.walled or any(map(last.target.wall, values[:: 5 * _LENSES])):
        walls = np.array([last.target.wall(row) for row in values])
    draws = Draws(values, log_weights[inside] + walls)
    count = min(draws.effective, priors.effective) if len(dpsi) else draws.effective
    return Samples(
        unit=chart.to_unit(values).clip(0, 1),
        weights=draws.weights,
        log_likelihood=heights[inside] + walls,
        log_z=log_z + draws.log_z + math.log(len(values) / (_LENSES * len(priors.u))),
        log_z_error=math.hypot(count**-0.5, error),
        diagnostics={"effective_samples": count},
        valid=valid and count >= verdicts.FEWEST_FOR_LOG_Z,
    )
