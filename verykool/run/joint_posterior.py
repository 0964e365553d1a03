"""The posterior and log Z of a joint fit, from its last linear problem.

The likelihood there has two factors. One holds the lens and δψ's prior, with δψ and the source
marginalized exactly. The other holds the source's prior and the noise scale, with δψ marginalized
under its best prior.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.inversion.joint import Compressed, Given
from verykool.model import Model
from verykool.model.target import Target
from verykool.run.climb import Climb, Climbed
from verykool.run.control import Control
from verykool.run.joint import Round
from verykool.run.sample import Sampled, sample
from verykool.sampling import laplace
from verykool.sampling.chart import Chart
from verykool.sampling.draws import Draws, draw
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.expansion import Expansion
from verykool.sampling.newton import Newton, guarded
from verykool.sampling.pool import Pool
from verykool.sampling.priors import Prior, from_cube
from verykool.sampling.problem import Level, Problem, Quadratic, Samples, effective_size

_BATCH, _PRIORS = 100, 250  # δψ's priors: drawn at a time, and effective ones wanted
_LENSES = 12  # drawn under each
_BEATEN = 60.0  # a smooth model whose peak is this far below the joint log Z is not refined
# How much more log_power and slope scatter about the truth of mocks than the linear problem says.
SPECTRUM_ERROR = 0.15
_FEWEST = 100  # effective samples, below which the posterior is in doubt


@dataclass(frozen=True)
class SourceFactor:
    """`expansion` is None if nothing in this factor is free."""

    expansion: Expansion | None
    draws: Draws
    level: float  # its value at the model that was linearized
    log_z: float = 0.0
    log_z_error: float = 0.0

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.expansion(u) - self.level if self.expansion else np.zeros(len(u))


class LinearLikelihood:
    """The whole of it, for the samplers that know nothing of its structure."""

    def __init__(self, last: Round, source: SourceFactor) -> None:
        climb = last.climb
        self._target, self._chart, self._centre = climb.target, climb.chart, last.state.u
        self._lens, self._hyper, self._source = climb.lens, climb.source, source
        self._problem: Compressed = last.problem
        self._base = last.base

    def __call__(self, values: np.ndarray, level: Level) -> float:
        point, u = self._target.point(values), self._chart.to_chart(values)
        given, step = self._problem.given(point.dpsi), self._chart.offsets(u, self._centre)
        lens = Quadratic(given.curvature, given.slope).gain(step[self._lens])
        source = self._source(u[None, self._hyper])[0]
        return float(self._base + given.height + lens + source) + self._target.penalty(point)


def sample_joint(
    last: Round, name: str, pool: Pool, control: Control, diagnostics: list[Diagnostic]
) -> Sampled:
    climb, values = last.climb, last.climb.chart.inside(last.state.u)
    rng = np.random.default_rng(climb.target.model.spec.sampler.seed)
    best = dict(zip(climb.chart.priors, values.tolist(), strict=True))
    if not best:
        return Sampled(
            {},
            None,
            {"log_z": last.base + last.given.height, "log_z_error": 0.0, "sampler": "none"},
        )
    control.report("sampling the linear problem", climb.calls, last.base)
    source = _source_factor(last, rng)
    if name == "laplace":
        samples = _directly(last, source, rng)
        count = samples.diagnostics["effective_samples"]
        evidence = {"log_z": samples.log_z, "log_z_error": samples.log_z_error, "sampler": name}
        sampled = Sampled(best, samples, {**evidence, "n_failed": 0, "effective_samples": count})
        if count < _FEWEST:
            message = (
                f"The joint posterior has only {count:.0f} effective samples. Widen any prior "
                "that it presses on, or use sampler.type: nautilus."
            )
            diagnostics.append(Diagnostic("sampler_unsure", message, doubt=True))
    else:
        priors = climb.chart.priors
        problem = Problem(priors, LinearLikelihood(last, source), start=climb.chart.to_unit(values))
        sampled = sample(climb.target.model, name, pool.using(problem), control, diagnostics)
        sampled.evidence["n_linear_calls"] = sampled.evidence["n_calls"]
    assert sampled.samples is not None
    return replace(sampled, best=best, samples=_to_true_scale(last, sampled.samples, rng))


def _part_of(chart: Chart, places: np.ndarray) -> dict[str, Prior]:
    return {name: prior for k, (name, prior) in enumerate(chart.priors.items()) if k in places}


def _source_factor(last: Round, rng: np.random.Generator) -> SourceFactor:
    climb, whole = last.climb, last.climb.chart.inside(last.state.u)
    if not len(climb.source):
        return SourceFactor(None, Draws(np.zeros((1, 0)), np.zeros(1)), 0.0)
    evidence = climb.counted(last.source_evidence)

    def likelihood(values: np.ndarray, level: Level) -> float:
        changed = whole.copy()
        changed[climb.source] = values
        return evidence(changed)

    problem = Problem(_part_of(climb.chart, climb.source), likelihood)
    mode = laplace.one_mode(Evaluator(Pool(problem)), whole[climb.source], rng, laplace.SAMPLES)
    level = evidence(whole)
    return SourceFactor(mode.expansion, mode.draws, level, mode.log_z - level, mode.log_z_error)


def draw_lenses(last: Round, given: Given, count: int, rng: np.random.Generator) -> Draws:
    """Steps of the lens under one prior on δψ. The weights put in the lens's true priors."""
    climb, centre = last.climb, last.state.u
    if not len(climb.lens):
        return Draws(np.zeros((count, 0)), np.full(count, given.height))
    gaussian = last.lens_posterior(given)
    peak = climb.newton.step(centre, climb.lens, gaussian)[0][climb.lens]
    root, normal = np.linalg.cholesky(gaussian.matrix), rng.standard_normal((count, len(peak)))
    steps = peak + np.linalg.solve(root.T, normal.T).T
    proposal = np.log(root.diagonal()).sum() - 0.5 * (normal**2 + math.log(2 * math.pi)).sum(axis=1)
    prior = climb.lens_chart.log_prior(centre[climb.lens] + steps, centre[climb.lens])
    return Draws(
        steps, given.height + Quadratic(given.curvature, given.slope).gain(steps) + prior - proposal
    )


def _directly(last: Round, source: SourceFactor, rng: np.random.Generator) -> Samples:
    """Given δψ's prior the lens is Gaussian, so only that prior's few numbers need sampling."""
    climb, centre, chart = last.climb, last.state.u, last.climb.chart
    seen: dict[bytes, Given] = {}

    def marginal(part: np.ndarray) -> float:
        u = centre.copy()
        u[climb.dpsi] = part
        given = last.problem.given(climb.point(u).dpsi)
        seen[part.tobytes()] = replace(given, factor=np.zeros(0))
        return last.marginal(given)

    if len(climb.dpsi):
        own, start = Chart(_part_of(chart, climb.dpsi)), centre[climb.dpsi]
        newton = Newton(own, lambda values: guarded(marginal)(own.to_chart(values)), None)
        every = np.arange(len(start))
        guess = np.linalg.inv(
            newton.with_priors(start, every, newton.differenced(start, every)).matrix
        )
        priors = draw(guarded(marginal), own, start, guess, rng, _BATCH, _PRIORS)
    else:
        priors = Draws(np.zeros((_PRIORS, 0)), np.full(_PRIORS, marginal(np.zeros(0))))
    rows, log_weights, heights = [], [], []
    for k in np.flatnonzero(priors.weights > 1e-6 / len(priors.u)):
        given = seen[priors.u[k].tobytes()]
        lenses, u = draw_lenses(last, given, _LENSES, rng), np.tile(centre, (_LENSES, 1))
        u[:, climb.lens] += lenses.u
        u[:, climb.dpsi] = priors.u[k]
        rows.append(u)
        log_weights.append(priors.log_weights[k] - last.marginal(given) + lenses.log_weights)
        heights.append(given.height + Quadratic(given.curvature, given.slope).gain(lenses.u))
    u, log_weight = np.vstack(rows), np.concatenate(log_weights)
    u[:, climb.source] = source.draws.u[source.draws.resampled(len(u), rng)]
    inside = np.isfinite(log_weight)
    values = chart.to_values(u[inside], rng)
    walls = np.zeros(len(values))
    if any(map(climb.target.wall, values[::_LENSES])):  # seldom, and each costs a ray trace
        walls = np.array([climb.target.wall(row) for row in values])
    draws = Draws(values, log_weight[inside] + walls)
    share = len(values) / (_LENSES * len(priors.u))  # of all the draws; the others have no weight
    count = effective_size(draws.weights)
    count = min(count, effective_size(priors.weights)) if len(climb.dpsi) else count
    return Samples(
        unit=chart.to_unit(values).clip(0, 1),
        weights=draws.weights,
        log_likelihood=last.base
        + (np.concatenate(heights) + source(u[:, climb.source]))[inside]
        + walls,
        log_z=last.base + draws.log_z + math.log(share) + source.log_z,
        log_z_error=math.hypot(count**-0.5, source.log_z_error),
        diagnostics={"effective_samples": count},
    )


def _to_true_scale(last: Round, samples: Samples, rng: np.random.Generator) -> Samples:
    """The linear problem measures δψ and the source in units of the source's size. Undo that.

    It also takes the source's gradient as known, which leaves out an error of δψ's spectrum.
    """
    climb, chart = last.climb, last.climb.chart
    values = from_cube(chart.priors, samples.unit)
    growth = (
        chart.offsets(chart.to_chart(values), last.state.u)[:, climb.lens] @ last.growth_per_step()
    )
    changes = {
        "dpsi.log_power": lambda value: value + 2 * growth / math.log(10),
        "dpsi.lambda": lambda value: value * np.exp(-2 * growth),
    }
    for name, entry in climb.target.model.entries.items():
        if entry.is_source_length:
            changes[name] = lambda value: value * np.exp(growth)
    unit = samples.unit.copy()
    for k, (name, prior) in enumerate(chart.priors.items()):
        moved = changes[name](values[:, k]) if name in changes else values[:, k]
        if name in ("dpsi.log_power", "dpsi.slope"):
            other = moved + SPECTRUM_ERROR * rng.standard_normal(len(moved))
            moved = np.where((other > prior.low) & (other < prior.high), other, moved)
        elif name not in changes:
            continue
        unit[:, k] = prior.to_unit(moved).clip(0, 1)
    return replace(samples, unit=unit)


def smooth_evidence(
    last: Round, log_z: float, climbed: Climbed, pool: Pool, control: Control
) -> dict[str, float]:
    """log Z of the same model without δψ, under the weights of the joint fit that has `log_z`."""
    climb, weights = last.climb, last.state.weights
    model = climb.target.model
    smooth = Model(model.spec.model_copy(update={"dpsi": None}), model.observations, weights)
    if not smooth.priors:
        climb.calls += 1
        return {"smooth_log_z": smooth.log_evidence(), "smooth_log_z_error": 0.0}
    control.report("fitting the smooth model, to compare", climb.calls, last.base)
    target, quiet = Target(smooth, climb.target.guard), Control()
    stage = Climb(target, quiet)
    values = stage.peak_near(np.delete(climbed.peaks[0], climb.dpsi), weights)
    height = smooth.log_evidence(dict(zip(smooth.priors, values.tolist(), strict=True)))
    evaluator = Evaluator(
        pool.using(target.problem()), watch=control.after(climb.calls + stage.calls).watch
    )
    rng, beaten = np.random.default_rng(model.spec.sampler.seed), log_z - height > _BEATEN
    mode = laplace.one_mode(evaluator, values, rng, 10, rough=beaten)
    climb.calls += stage.calls + len(evaluator.journal.values)
    return {"smooth_log_z": mode.log_z, "smooth_log_z_error": mode.log_z_error}
