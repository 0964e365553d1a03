"""The first stage of a fit: find the smooth model's peaks, and the weights of its source prior."""

import time
from dataclasses import dataclass, replace

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.errors import NumericalError
from verykool.lens.tracing import Deflection
from verykool.model import adapt, search
from verykool.model.search import Climber
from verykool.model.target import Target
from verykool.regularization.weights import EachWeights
from verykool.run import checkpoints
from verykool.run.control import Control
from verykool.sampling.chart import Chart
from verykool.sampling.evaluator import SAME_LOG_P
from verykool.sampling.laplace import SAME_MODE, second_mode
from verykool.sampling.newton import Spot
from verykool.sampling.pool import Pool

# How far below the best, in log P, a peak is still followed: on the coarse grid, which ranks them
# poorly; on the model's own grid; and at the end.
_COARSE_MARGIN, _FINE_MARGIN, _LAST_MARGIN = 150.0, 40.0, 10.0
COMPARABLE = 5.0  # a second solution this near in log P is reported
_MOST_PEAKS = 3
_APART = 0.3  # of a prior's width: coarse peaks nearer than this are one


@dataclass(frozen=True)
class Climbed:
    """`peaks` has the values at each mode in its rows, the best first."""

    peaks: np.ndarray
    heights: np.ndarray
    weights: EachWeights
    calls: int
    earlier_seconds: float = 0.0  # spent by the attempt that left the checkpoint


@dataclass(frozen=True)
class _Peak:
    spot: Spot
    weights: EachWeights


class Climb:
    """`target` is the model before any weights are made. Any `field` is a δψ that is held."""

    def __init__(self, target: Target, control: Control, field: Deflection | None = None) -> None:
        self._field = field
        self._target, self._control, self.calls = target, control, 0
        problem = target.problem()
        self._chart, self._linear = (
            Chart(problem.priors, problem.polars),
            np.array(problem.linear, int),
        )
        self._hyper = np.setdiff1d(np.arange(problem.size), [*problem.linear, *problem.late])

    def from_points(self, points: list[np.ndarray]) -> Climbed:
        """From points of the chart, the most promising first."""
        (first, *rivals), given = points, self._target.model.weights
        peaks = [self.ascend(first, given)]
        for u in rivals:  # under the first one's hyper-parameters, which saves tuning them
            u[self._hyper] = peaks[0].spot.u[self._hyper]
            peaks.append(self.ascend(u, given, tune=False))
        peaks = self._best(peaks, _FINE_MARGIN)
        for _ in range(adapt.ROUNDS if self._target.model.needs_weights else 0):
            peaks = [self.ascend(peak.spot.u, self._weights(peak)) for peak in peaks]
        peaks = self._best(peaks, _LAST_MARGIN)
        values = np.array([self._chart.inside(peak.spot.u) for peak in peaks])
        return Climbed(
            values, np.array([p.spot.height for p in peaks]), peaks[0].weights, self.calls
        )

    def search(self, pool: Pool) -> list[np.ndarray]:
        chart, target = self._chart, self._target
        if not target.model.lens_is_free:
            return [chart.to_chart(search.given_values(target, chart))]
        self._report("searching on a coarse grid", -np.inf)
        starts = search.starts(target, chart, self._linear)
        batches = [starts[k :: pool.size] for k in range(min(pool.size, len(starts)))]
        found = [one for batch in pool.apply(search.climb_from, batches) for one in batch]
        found.sort(key=lambda one: -one.height)
        self.calls += sum(one.calls for one in found)
        kept: list[np.ndarray] = []
        for one in found:
            u = chart.to_chart(one.values)
            new = all((np.abs(chart.offsets(u, k)) > _APART * chart.widths).any() for k in kept)
            kept += [u] * (new and one.height >= found[0].height - _COARSE_MARGIN)
        return kept[:_MOST_PEAKS]

    def _climber(self, weights: EachWeights) -> Climber:
        inversions = self._target.model.inverting(weights)
        return Climber(self._target, self._chart, inversions, self._field)

    def ascend(self, u: np.ndarray, weights: EachWeights, tune: bool = True) -> _Peak:
        """Climb in the hyper-parameters and the lens by turns."""
        newton = (climber := self._climber(weights)).newton
        spot = newton.spot(u)
        for _ in range(4 if tune else 1):
            tuned = newton.climb(spot, self._hyper, False, 6 * tune, 2.0)
            spot = newton.climb(tuned, self._linear, True, 8, 0.3 if tune else 2.0)
            if not spot.height - tuned.height > 30:  # the source has hardly changed
                break
        self.calls += climber.calls
        self._report("following the light" if any(weights) else "climbing", spot.height)
        return _Peak(spot, weights)

    def peak_near(self, values: np.ndarray, weights: EachWeights) -> np.ndarray:
        return self._chart.inside(self.ascend(self._chart.to_chart(values), weights).spot.u)

    def _weights(self, peak: _Peak) -> EachWeights:
        climber, self.calls = self._climber(peak.weights), self.calls + 1
        point = climber.point(self._chart.inside(peak.spot.u))
        return self._target.model.reweighted(climber.inversions, point)

    def _best(self, peaks: list[_Peak], margin: float) -> list[_Peak]:
        """Those within `margin` of the highest, each once."""
        peaks, linear = sorted(peaks, key=lambda peak: -peak.spot.height), self._linear
        if not np.isfinite(top := peaks[0].spot.height):
            raise NumericalError("no point of the search has a finite evidence")
        kept, rest = [], [peak for peak in peaks if peak.spot.height > top - margin]
        while rest:
            kept.append(peak := rest.pop(0))
            if rest:
                newton, u = self._climber(peak.weights).newton, peak.spot.u
                matrix = newton.with_priors(u, linear, newton.linearized(u, linear)).matrix
                apart = [self._chart.offsets(other.spot.u, u)[linear] for other in rest]
                rest = [
                    p for p, x in zip(rest, apart, strict=True) if x @ matrix @ x > SAME_MODE**2
                ]
        return kept

    def _report(self, stage: str, height: float) -> None:
        self._control.report(stage, self.calls, height)

    def agrees_with(self, stored: Climbed) -> bool:
        """Whether the stored peak has the same height now. Changed code may not."""
        spot = self._climber(stored.weights).newton.spot(self._chart.to_chart(stored.peaks[0]))
        return abs(spot.height - stored.heights[0]) < SAME_LOG_P

    def diagnose(self, climbed: Climbed) -> list[Diagnostic]:
        """Weights favour the peak that they were made at, so rivals are judged under their own."""
        gaps = climbed.heights[0] - climbed.heights[1:2]
        close = self._target.model.needs_weights and (gaps < COMPARABLE).any()
        return (
            [second_mode(self._chart, climbed.peaks[0], climbed.peaks[1], gaps[0])] if close else []
        )


def climb(
    target: Target, sampler: str, pool: Pool, control: Control, diagnostics: list[Diagnostic]
) -> Climbed:
    """It finds no peak where none is needed: the exact samplers do their own search."""
    model, began = target.model, time.monotonic()
    if not (sampler == "laplace" or model.needs_weights or model.spec.joint):
        return Climbed(np.zeros((0, len(model.priors))), np.zeros(0), model.weights, 0)
    stage, state = Climb(target, control), checkpoints.load(control.checkpoint, "climb")
    if state and stage.agrees_with(climbed := checkpoints.restored(Climbed, state)):
        control.say("Resuming from the peak that the search found.")
    else:
        climbed = stage.from_points(stage.search(pool))
        stored = replace(climbed, earlier_seconds=time.monotonic() - began)
        checkpoints.save(control.checkpoint, "climb", checkpoints.flattened(stored))
    diagnostics += stage.diagnose(climbed)
    return climbed
