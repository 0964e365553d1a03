"""A joint fit's δψ beside light, dust and multipoles: the whole model, and whether it needs mass.

δψ of high power hides dust, and patches hide a weak δψ. So the whole model starts from both sides:
from δψ alone, and from the best foreground with no δψ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.foreground.choose import Chooser
from verykool.lens.foreground import Foreground
from verykool.model import adapt
from verykool.model.explain import NONLINEAR, Standing
from verykool.model.fitting import Fitter
from verykool.model.joint import PROBES, Joint, Round, State
from verykool.model.joint_posterior import Second, integrated_merit
from verykool.model.target import Target
from verykool.regularization.weights import EachWeights
from verykool.results.explanations import Explanations
from verykool.run.described import described
from verykool.run.joint import smooth_target, unconverged
from verykool.run.search import Found

_MARGIN = 30.0  # how far below the other, in log P, a start is still followed
_NEGLIGIBLE = -7.0  # the log odds of a second model that no quantile of the posterior would show
_WANTED = 2.0  # δψ's rise in log P, below which the foreground has explained everything


@dataclass(frozen=True)
class Whole:
    """`last` is of the best model. Either it or the `second` has a foreground, but not both."""

    last: Round
    converged: bool
    explanations: Explanations | None = None
    second: Second | None = None

    @property
    def doubts(self) -> list[Diagnostic]:
        """The posterior comes from the linear problem, and `mass_gain` from exact fits.

        The first may overrate a δψ that it is about. The second also rewards one that merely warps
        the source to suit its prior, which the first does not.
        """
        if not self.converged:
            return [unconverged(self.last)]
        gain = self.explanations.mass_gain if self.explanations else 0.0
        if gain > verdicts.DETECTION > self.last.dpsi_gain:
            message = (
                f"δψ's log Bayes factor of {gain:.0f} falls to at most {self.last.dpsi_gain:.0f} "
                "once the source may warp freely, so it rests on the source's prior. Quote an "
                "upper limit on the spectrum, and not a detection."
            )
            return [Diagnostic("dpsi_from_source_prior", message, doubt=True)]
        if not (gain < verdicts.MASS_REFUTED and self.last.dpsi_gain > verdicts.DETECTION):
            return []
        message = (
            f"The fit ended on a strong δψ, though the model without mass is better by {-gain:.0f} "
            "in log Z. Do not use its map or its spectrum. Fit without dpsi, and use `scan`."
        )
        return [Diagnostic("dpsi_contradicted", message, doubt=True)]


@dataclass(frozen=True)
class _End:
    last: Round
    converged: bool
    gain: float  # over the smooth lens

    @property
    def reached(self) -> float:
        """The gain, less what a fit that has not converged only promises."""
        return self.gain - (0.0 if self.converged else self.last.size)


@dataclass(frozen=True)
class _Without:
    """The smooth lens and its best foreground, without their matrices.

    Attributes:
        weights, dpsi_weights: Fair source weights for it and for δψ alone, each with its own PSF.
    """

    smooth_merit: float
    gains: dict[str, float]
    others: Standing
    weights: EachWeights
    dpsi_weights: EachWeights


def explain(alone: Round, converged: bool, found: Found, fitter: Fitter) -> Whole:
    """From the fit with δψ `alone`."""
    model = alone.target.model
    assert model.spec.dpsi is not None
    fitter.report("trying light, dust and multipoles", alone.base)
    settings = model.spec.dpsi.iterate
    without = _without_mass(alone, found, fitter)
    gains, others = dict(without.gains), without.others
    own = Joint(fitter, alone.basis, replace(alone.target, field=None), settings.tolerance)

    def end(last: Round, weights: EachWeights) -> _End:
        gain = _merit(own, last, weights) - without.smooth_merit
        last.target.inversions.forget()
        return _End(last, own.settled(last), gain)

    def hopeless(now: Round) -> bool:
        first = len(now.state.merit) == 1
        return first and not now.merit - without.smooth_merit > plain.gain - _MARGIN

    def decided(now: Round) -> bool:
        return hopeless(now) or own.settled(now)

    def from_foreground() -> list[_End]:
        target = Target.of(model.with_weights(without.weights), alone.target.guard)
        held, named = (
            replace(own, target=target),
            others.target.named(others.target.chart.inside(others.u)),
        )
        state = held.fresh(alone.target.located(named), without.weights, PROBES)
        state = replace(state, foreground=others.target.foreground)
        last = held.converge(state, settings.steps + 1, stop=decided)
        return [] if hopeless(last) else [end(last, without.weights)]

    plain = replace(end(alone, without.dpsi_weights), converged=converged)
    ends = from_foreground() if others.parts else []
    enough = ends and ends[0].gain > plain.gain and ends[0].last.dpsi_gain < _WANTED
    if not enough and (beside := _beside(alone)):
        restart = _restarted(alone.state, beside)
        ends.append(end(own.converge(restart, settings.steps + 1), without.dpsi_weights))
    ends = sorted(ends, key=lambda each: -each.reached)[:1]
    best, *rest = sorted([plain, *ends], key=lambda each: -each.reached)
    gains["mass"], gains["all"] = (e.gain if e.converged else math.nan for e in (plain, best))
    second = next((Second(e.last, e.gain - best.gain) for e in rest if e.converged), None)
    second = second if second and second.log_odds > _NEGLIGIBLE else None
    return Whole(best.last, best.converged, described(gains, others, best.last.linear), second)


def _without_mass(alone: Round, found: Found, fitter: Fitter) -> _Without:
    alone.target.inversions.forget()
    target = smooth_target(alone, found.weights)
    smooth = Standing(target, target.located(alone.target.named(found.peaks[0])))
    others = smooth.explained(fitter)
    adapts = alone.target.model.needs_weights
    if adapts and (others.psf_corrected or others.merit - smooth.merit > NONLINEAR):
        others = others.afresh(smooth_target(alone, alone.target.model.weights), fitter)
    theirs, ours = _fair_weights(others, alone)
    if adapts:
        # Each side has fitted the PSF for itself, and that without mass may have either.
        sides = [(smooth_target(alone, each), each) for each in (theirs, ours)]
        target, theirs = max(sides, key=lambda side: side[0].log_p(others.linear.point))
        smooth = Standing(target, fitter.settle(target, smooth.u))
        held, u = others.target.foreground, others.u
        others = Standing(target, u).behind(held, fitter).sharpened(fitter) if held else smooth
    others = max(others, smooth, key=lambda each: each.merit)
    gains = smooth.alone(fitter, others)
    gains["others"] = max(others.merit - smooth.merit, *gains.values(), 0.0)
    others.target.inversions.forget()
    return _Without(smooth.merit, gains, Standing(others.target, others.u), theirs, ours)


def _beside(alone: Round) -> Foreground | None:
    """The best foreground for what δψ leaves, if any is wanted."""
    found = Chooser(alone.linear, *alone.precision).choose()
    return found.foreground if found.gain > 0 else None


def _restarted(state: State, foreground: Foreground) -> State:
    return replace(state, foreground=foreground, merit=(), untuned=True)


def _fair_weights(others: Standing, alone: Round) -> tuple[EachWeights, EachWeights]:
    """For each of the two, a map halfway between theirs: weights flatter the fit that made them."""
    theirs, ours, pairs = others.target.inversions.weights, alone.state.weights, []
    at = alone.target.inversions.at(alone.linear.point)
    for band, own, other, where in zip(alone.target.model.bands, ours, theirs, at, strict=True):
        if own and other and band.needs_map:
            fair = adapt.halfway(own, other, *where)
            other, own = (replace(fair, psf=each.psf) for each in (other, own))
        pairs.append((other, own))
    return tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)


def _merit(joint: Joint, last: Round, weights: EachWeights) -> float:
    """As `Standing.merit`, under these weights and the source prior that suits them."""
    rise = 0.0
    if weights != last.state.weights:
        state = replace(last.state, weights=weights, stale=False)
        last = Round(joint.target.weighted(weights), last.basis, state, False)
        objective, u = joint.fitter.objective(last.source_evidence), last.state.u
        for group in last.target.groups:
            u = objective.maximum(u, group, 3, 0.3).u
        rise = objective.spot(u).height - objective.spot(last.state.u).height
    return integrated_merit(last, np.random.default_rng(last.target.model.spec.sampler.seed)) + rise
