"""The joint fit of the lens and δψ: where it starts, its posterior, and the smooth model beside it.

A strong δψ leads the best smooth model astray: its centre drifts, its source turns to speckle, and
a fit from there stays nearby. So δψ is first fitted on the coarse model, by annealing, which finds
its long waves first. δψ also lets a wrong lens fit nearly as well as the right one, so that search
starts from several.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.inversion.fields import Field, basis_for
from verykool.model.coarse import HOT_PEAK, Coarse
from verykool.model.fitting import Fitter
from verykool.model.joint import PROBES, Joint, Round, State, sliding
from verykool.model.joint_posterior import LinearLikelihood, Second, SourceFactor, sample_directly
from verykool.model.target import Target
from verykool.regularization.weights import EachWeights
from verykool.run import checkpoints
from verykool.run.control import Control
from verykool.run.sample import Sampled, sample, summary_of
from verykool.run.search import Found
from verykool.sampling.laplace import second_mode
from verykool.sampling.optimize import search
from verykool.sampling.pool import Pool
from verykool.sampling.problem import Settings

_COARSE_PROBES = 150
_PEAKS = 6.0, 9.0, 13.0, 20.0, 30.0, 30.0  # the arcs' signal-to-noise ratio in each coarse round
_MATTERS = 5.0  # the rise in log P below which δψ leaves the smooth model a good start
_MARGIN = 40.0  # how far below the best, in log P, another coarse solution is still followed
_TRIAL_ROUNDS = 5
_ROUND = 0.05  # the share of an ellipticity or shear that is kept, so that it has an angle
_NEAR = 3.0  # widths of its prior, within which a lens's centre is tried at the frame's middle


@dataclass(frozen=True)
class _End:
    last: Round
    height: float

    def same(self, other: "_End") -> bool:
        return self.last.same_lens(other.last)


def converge(
    target: Target, found: Found, fitter: Fitter, control: Control, diagnostics: list[Diagnostic]
) -> tuple[Round, bool]:
    """The last linear problem, which the result comes from, and whether the fit converged."""
    model, folder = target.model, control.checkpoint
    assert model.perturbation is not None and model.spec.dpsi is not None
    settings, basis = model.spec.dpsi.iterate, basis_for(model.perturbation, model.datasets)
    joint = Joint(fitter, basis, target, settings.tolerance)
    # Any state is a sound start, so a stored one needs no check.
    stored, close = (checkpoints.load(folder, name) for name in ("joint", "rival"))
    if stored and stored["coefficients"].shape == (basis.size,):
        fitter.calls, state = int(stored.pop("calls")), checkpoints.restored(State, stored)
        control.say(f"Resuming the joint fit after round {len(state.merit)}.")
    else:
        state, close = _start(joint, found)
        checkpoints.save(folder, "rival", close)
    if close:
        diagnostics.append(second_mode(target.chart, *close["values"], float(close["gap"])))  # type: ignore[call-arg]

    def keep(state: State) -> None:
        checkpoints.save(folder, "joint", checkpoints.flattened(state, calls=fitter.calls))

    last = replace(joint, keep=keep).converge(state, settings.steps + 1)
    return last, joint.settled(last)


def unconverged(last: Round) -> Diagnostic:
    dpsi = last.target.model.spec.dpsi
    cause = (
        "It ran out of steps: raise dpsi.iterate.steps."
        if dpsi and len(last.state.merit) > dpsi.iterate.steps
        else "No step improves the exact fit, so the linear model is poor. Look at the residuals."
    )
    if sliding(last.state.merit):
        cause = "Its steps lower the evidence, so the arcs may be too faint to fix δψ. Use `scan`."
    moving = np.sqrt(2 * last.size / max(last.informed, 1))
    message = f"The joint fit still moves by {moving:.1f}σ rms. {cause}"
    return Diagnostic("dpsi_not_converged", message, doubt=True)


def _start(joint: Joint, found: Found) -> tuple[State, checkpoints.State]:
    """The best start, and the `values` and `gap` of any other that fits about as well."""
    target, fitter, states = joint.target, joint.fitter, list[State]()
    smooth = joint.fresh(target.chart.to_chart(found.peaks[0]), found.weights, PROBES)
    if not target.model.lens_is_free:
        return smooth, {}
    fitter.report("searching for δψ on a coarse grid", found.heights[0])
    for end in _coarse_ends(joint, found):
        u, coefficients = end.last.state.u.copy(), end.last.state.coefficients
        for group in target.groups:
            u[group] = smooth.u[group]
        held = replace(
            target.weighted(target.model.weights), field=Field(joint.basis, coefficients)
        )
        (peak,) = fitter.refine(held, [u], roughly=True)
        # Otherwise this δψ only made up for the coarse grid, or for its fixed lens light.
        if peak.height > found.heights[0]:
            fresh = joint.fresh(peak.u, peak.target.inversions.weights, PROBES)
            states.append(replace(fresh, coefficients=coefficients))
    if len(states) < 2:
        return states[0] if states else smooth, {}

    def tried(state: State) -> _End:  # the coarse model ranks them poorly
        return _End(last := joint.converge(state, _TRIAL_ROUNDS), last.merit)

    best, *rivals = search(tried, states, _End.same, verdicts.RIVAL_GAP)
    close = {}
    for rival in rivals:
        values = target.chart.inside(np.array([best.last.state.u, rival.last.state.u]))
        close = {"values": values, "gap": np.array(best.height - rival.height)}
    return replace(best.last.state, merit=best.last.state.merit[:-1]), close


def _coarse_ends(joint: Joint, found: Found) -> list[_End]:
    """The best, and any other that comes near it. None if δψ does not matter."""
    target, coarse = joint.target, Coarse(joint.target)
    heats = [max(coarse.hottest * HOT_PEAK / peak, 1.0) for peak in _PEAKS]
    quiet = Fitter()
    rough = replace(joint, fitter=quiet, coarse=coarse, afresh=len(heats))

    def annealed(start: np.ndarray | _End) -> _End:
        if isinstance(start, _End):
            return start
        state = rough.fresh(quiet.anneal(coarse, start, heats[:1]).u, (), _COARSE_PROBES)
        return _End(last := rough.converge(state, len(heats), heats), last.merit)

    starts = [*target.chart.to_chart(found.peaks), target.located({})]
    ends = search(annealed, starts, _End.same, _MARGIN)
    if matters := ends[0].last.dpsi_gain >= _MATTERS:
        others = _other_lenses(target, ends[0].last.state.u)
        ends = search(annealed, list[np.ndarray | _End]([*ends, *others]), _End.same, _MARGIN, 2)
    joint.fitter.calls += quiet.calls
    return ends if matters else []


def _other_lenses(target: Target, u: np.ndarray) -> list[np.ndarray]:
    """One turned by 90°, which swaps the images' parities, and a round one at the middle."""
    turned, plain, model, chart = u.copy(), u.copy(), target.model, target.chart
    for polar in chart.polars:
        if model.entries[list(model.priors)[polar.amplitude]].key[0] == "lens":
            turned[[polar.amplitude, polar.angle]] *= -1.0 if polar.ratio else _ROUND
            plain[[polar.amplitude, polar.angle]] *= _ROUND
    for k, name in enumerate(model.priors):
        is_centre = model.entries[name].key[0] == "lens" and name.endswith((".x0", ".y0"))
        if is_centre and abs(u[k]) < _NEAR * chart.widths[k]:
            plain[k] = 0.0
    return [turned, plain]


def sample_joint(
    last: Round,
    second: Second | None,
    name: str,
    pool: Pool,
    fitter: Fitter,
    control: Control,
    found: list[Diagnostic],
) -> tuple[Sampled, Sampled]:
    """The posterior of the best model, and the same with any `second` model's share."""
    model, best = last.target.model, last.target.named(last.chart.inside(last.state.u))
    if not best:
        return (held := Sampled.held(last.base + last.given.height)), held
    fitter.report("sampling the linear problem", last.base)
    source = SourceFactor.of(last, fitter, model.spec.sampler.seed)
    rng = np.random.default_rng(model.spec.sampler.seed)
    if name != "laplace":
        problem = LinearLikelihood(last, source).problem
        sampled = sample(model, name, pool.using(problem), control.after(fitter.calls), found)
        assert sampled.samples is not None
        sampled.evidence["n_linear_calls"] = sampled.evidence["n_calls"]
        samples = replace(sampled.samples, unit=sampled.samples.unit[:, : len(best)])
        sampled = replace(sampled, best=best, samples=samples)
    else:
        samples = sample_directly(last, source, rng)
        if (count := samples.diagnostics["effective_samples"]) < verdicts.FEWEST_FOR_POSTERIOR:
            message = (
                f"The joint posterior has only {count:.0f} effective samples. Widen any prior that "
                "cuts it off, or use sampler.type: nautilus."
            )
            found.append(Diagnostic("sampler_unsure", message, doubt=True))
        sampled = Sampled(best, samples, summary_of(name, samples) | {"n_failed": 0})
    if second is None:
        return sampled, sampled
    both = second.joined(samples, sample_directly(second.last, source, rng))
    return sampled, replace(
        sampled, samples=both, evidence=sampled.evidence | {"log_z": both.log_z}
    )


def log_z_of(last: Round, fitter: Fitter) -> float:
    """That of a model whose posterior is not wanted. NaN if it is not valid."""
    if not last.target.model.priors:
        return last.base + last.given.height
    seed = last.target.model.spec.sampler.seed
    source, rng = SourceFactor.of(last, fitter, seed), np.random.default_rng(seed)
    samples = sample_directly(last, source, rng, 2 * verdicts.FEWEST_FOR_LOG_Z)
    return samples.log_z if samples.valid else np.nan


def smooth_target(last: Round, weights: EachWeights) -> Target:
    """The same model without δψ."""
    model = last.target.model
    smooth = model.with_lens(model.spec.model_copy(update={"dpsi": None}))
    return Target.of(smooth.with_weights(weights), last.target.guard)


def smooth_evidence(
    last: Round, log_z: float, found: Found, pool: Pool, fitter: Fitter
) -> dict[str, Any]:
    """log Z of the same model without δψ, under the weights of the joint fit that has `log_z`."""
    target = smooth_target(last, last.state.weights)
    fitter.report("fitting the smooth model, to compare", last.base)
    peak = fitter.ascend(target, target.located(last.target.named(found.peaks[0])))
    value, error, valid = peak.height, 0.0, True
    if target.model.priors:
        settings = Settings(target.model.spec.sampler.seed, effective_samples=50)
        pool = pool.using(target.problem)
        mode = fitter.integrate(pool, peak.values, settings, log_z, bounded=True)[0]
        value, error, valid = mode.log_z, mode.log_z_error, mode.valid
    return {"smooth_log_z": value, "smooth_log_z_error": error, "smooth_log_z_valid": valid}
