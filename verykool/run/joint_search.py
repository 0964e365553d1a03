"""Where the joint climb begins.

A strong δψ leads the best smooth model astray: its centre drifts, its source turns to speckle, and
a climb from there stays nearby. So δψ is first fitted on the coarse grid, with the noise inflated
and then lowered. That finds its long waves first. δψ also lets a wrong lens fit nearly as well as
the right one, so the search starts from several.
"""

from dataclasses import replace

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.inversion.fields import Field
from verykool.inversion.setup import Point
from verykool.model import search
from verykool.model.target import HOT_PEAK
from verykool.run import checkpoints
from verykool.run.climb import COMPARABLE, Climb, Climbed
from verykool.run.control import Control
from verykool.run.joint import JointClimb, Round, State
from verykool.sampling.laplace import SAME_MODE, second_mode

_PROBES = 150
_PEAKS = 6.0, 9.0, 13.0, 20.0, 30.0, 30.0  # the arcs' signal-to-noise ratio in each round
_MATTERS = 5.0  # the gain in log P below which δψ leaves the smooth model a good start
_MARGIN = 40.0  # how far below the best, in log P, another coarse solution is still followed
_TRIAL_ROUNDS = 5
_ROUND = 0.05  # the share of an ellipticity or shear that is kept, so that it has an angle
_NEAR = 3.0  # widths of its prior, within which a lens's centre is tried at the frame's middle


class _Coarse(JointClimb):
    scans = len(_PEAKS)  # a weak δψ shows only as the noise falls

    def __init__(self, fine: JointClimb) -> None:
        super().__init__(fine.target, Control())
        self.climber, self.source = search.CoarseClimber(fine.target, fine.chart), self.source[:0]

    def point(self, u: np.ndarray, coefficients: np.ndarray | None = None) -> Point:
        plain = self.climber.point(self.chart.inside(u))
        return replace(plain, field=super().point(u, coefficients).field)

    def anneal(self, values: np.ndarray) -> Round:
        climber, state = self.climber, None
        for peak in _PEAKS:
            climber.heat = max(climber.hottest * HOT_PEAK / peak, 1.0)
            if state is None:
                spot = climber.newton.spot(self.chart.to_chart(values))
                u = climber.newton.climb(spot, self.lens, True, 10, 0.3).u
                state = self.fresh(self.chart.inside(u), climber.inversions.weights, _PROBES)
            now = Round(self, state, climber.inversions)
            merit = (*state.merit, now.merit)
            now.state = replace(now.state, merit=merit)
            state = self.advance(now, 1.0) or now.state
        return now

    def solutions(self, peaks: np.ndarray) -> list[Round]:
        """The best, and any other that comes near it. None if δψ does not matter."""
        given = search.given_values(self.target, self.chart)
        ends = [self.anneal(values) for values in (*peaks, given)]
        best = max(ends, key=lambda end: end.merit)
        if best.merit - best.merit_without_dpsi < _MATTERS:
            return []
        ends += [self.anneal(self.chart.inside(u)) for u in self._other_lenses(best.state.u)]
        best, *others = sorted(ends, key=lambda end: -end.merit)
        rivals = [end for end in others if end.merit > best.merit - _MARGIN and _differ(best, end)]
        return [best, *rivals[:1]]

    def _other_lenses(self, u: np.ndarray) -> list[np.ndarray]:
        """One turned by 90°, which swaps the images' parities, and a round one at the middle."""
        turned, plain, model = u.copy(), u.copy(), self.target.model
        for polar in self.target.problem().polars:
            if model.entries[list(model.priors)[polar.amplitude]].key[0] == "lens":
                turned[[polar.amplitude, polar.angle]] *= -1.0 if polar.ratio else _ROUND
                plain[[polar.amplitude, polar.angle]] *= _ROUND
        for k, name in enumerate(model.priors):
            is_centre = model.entries[name].key[0] == "lens" and name.endswith((".x0", ".y0"))
            if is_centre and abs(u[k]) < _NEAR * self.chart.widths[k]:
                plain[k] = 0.0
        return [turned, plain]


def first_state(
    joint: JointClimb, climbed: Climbed, control: Control, diagnostics: list[Diagnostic]
) -> State:
    """From a checkpoint if there is one. Any state is a sound start, so it needs no check."""
    stored, close = (checkpoints.load(control.checkpoint, name) for name in ("joint", "rival"))
    state = checkpoints.restored(State, stored) if stored else None
    if state and state.coefficients.shape == (joint.basis.size,):
        control.say(f"Resuming the joint fit after round {len(state.merit)}.")
    else:
        state, close = _searched(joint, climbed, control)
        checkpoints.save(control.checkpoint, "rival", close)
        checkpoints.save(control.checkpoint, "joint", checkpoints.flattened(state))
    if close:
        best, other = close["values"]
        diagnostics.append(second_mode(joint.chart, best, other, float(close["gap"])))
    return state


def _searched(
    joint: JointClimb, climbed: Climbed, control: Control
) -> tuple[State, checkpoints.State]:
    """The best start, and the `values` and `gap` of any other that fits about as well."""
    smooth, target = joint.fresh(climbed.peaks[0], climbed.weights), joint.target
    if not target.model.lens_is_free:
        return smooth, {}
    control.report("searching for δψ on a coarse grid", 0, climbed.heights[0])
    coarse = _Coarse(joint)
    solutions, states = coarse.solutions(climbed.peaks), list[State]()
    calls = coarse.calls + coarse.climber.calls
    for solution in solutions:
        u, coefficients = solution.state.u.copy(), solution.state.coefficients
        u[joint.source] = smooth.u[joint.source]
        stage = Climb(target, control.after(calls), Field(joint.basis, coefficients))
        found = stage.from_points([u])
        calls += found.calls
        # Otherwise this δψ only made up for the coarse grid, or for its fixed lens light.
        if found.heights[0] > climbed.heights[0]:
            fresh = joint.fresh(found.peaks[0], found.weights)
            states.append(replace(fresh, coefficients=coefficients))
    if len(states) < 2:
        return replace(states[0] if states else smooth, calls=calls), {}
    # The coarse grid ranks them poorly, so each is climbed on the model's own.
    trial, ends = JointClimb(target, replace(control, checkpoint=None)), list[Round]()
    for state in states:
        ends.append(trial.converge(replace(state, calls=calls), [], _TRIAL_ROUNDS))
        calls = trial.calls
    best, other = sorted(ends, key=lambda end: -end.merit)
    values = joint.chart.inside(np.array([best.state.u, other.state.u]))
    gap = np.array(best.merit - other.merit)
    close = {"values": values, "gap": gap} if gap < COMPARABLE and _differ(best, other) else {}
    return replace(best.state, merit=best.state.merit[:-1], calls=calls), close


def _differ(first: Round, second: Round) -> bool:
    """Whether their lenses are two solutions, and not one."""
    apart = first.climb.chart.offsets(second.state.u, first.state.u)[first.climb.lens]
    return bool(apart @ first.lens_posterior(first.given).matrix @ apart > SAME_MODE**2)
