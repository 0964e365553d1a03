"""Where the joint climb begins.

A strong δψ leads the best smooth model astray: its centre drifts, its source turns to speckle, and
a climb from there stays nearby. So δψ is first fitted on the coarse grid, with the noise inflated
and then lowered. That finds its long waves first, from the spec's values as well.
"""

from dataclasses import replace

import numpy as np

from verykool.inversion.fields import Field
from verykool.inversion.setup import Point
from verykool.model import search
from verykool.model.target import HOT_PEAK
from verykool.run import checkpoints
from verykool.run.climb import Climb, Climbed
from verykool.run.control import Control
from verykool.run.joint import JointClimb, Round, State

_PROBES = 150
_PEAKS = 6.0, 9.0, 13.0, 20.0, 30.0, 30.0  # the arcs' signal-to-noise ratio in each round
_MATTERS = 5.0  # the gain in log P below which δψ leaves the smooth model a good start


class _Coarse(JointClimb):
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


def first_state(joint: JointClimb, climbed: Climbed, control: Control) -> State:
    """From a checkpoint if there is one. Any state is a sound start, so it needs no check."""
    if stored := checkpoints.load(control.checkpoint, "joint"):
        state = checkpoints.restored(State, stored)
        if state.coefficients.shape == (joint.basis.size,):
            control.say(f"Resuming the joint fit after round {len(state.merit)}.")
            return state
    smooth, target = joint.fresh(climbed.peaks[0], climbed.weights), joint.target
    if not target.model.lens_is_free:
        return smooth
    control.report("searching for δψ on a coarse grid", 0, climbed.heights[0])
    coarse, given = _Coarse(joint), search.given_values(target, joint.chart)
    best = max(map(coarse.anneal, (climbed.peaks[0], given)), key=lambda last: last.merit)
    calls = coarse.calls + coarse.climber.calls
    if best.merit - best.merit_without_dpsi < _MATTERS:
        return replace(smooth, calls=calls)
    u, coefficients = best.state.u.copy(), best.state.coefficients
    u[joint.source] = smooth.u[joint.source]
    stage = Climb(target, control.after(calls), Field(joint.basis, coefficients))
    found = stage.from_points([u])
    state = joint.fresh(found.peaks[0], found.weights)
    return replace(state, coefficients=coefficients, calls=calls + found.calls)
