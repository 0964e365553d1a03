"""The first stage of a fit: find the smooth model's maxima, and the weights of its source prior."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.model.coarse import Coarse
from verykool.model.fitting import Fitter, Peak, best_of
from verykool.model.target import Target
from verykool.regularization.weights import EachWeights
from verykool.run import checkpoints
from verykool.run.control import Control
from verykool.sampling.evaluator import SAME_LOG_P
from verykool.sampling.laplace import second_mode
from verykool.sampling.objective import Objective, Spot
from verykool.sampling.optimize import search
from verykool.sampling.pool import Pool
from verykool.sampling.priors import from_cube
from verykool.sampling.problem import Problem

_MARGIN = 150.0  # in log P, within which a maximum is followed: the coarse model ranks them poorly
_APART = 0.3  # of a prior's width: coarse maxima nearer than this are one
_CANDIDATES = 400  # lenses drawn from the prior, of which those that focus best are starts
_IMAGES = "point_source", "images"

Start = tuple[np.ndarray, bool]  # a point of the chart, and whether to anneal from it


@dataclass(frozen=True)
class Found:
    """`peaks` has the values at each maximum in its rows, the best first."""

    peaks: np.ndarray
    heights: np.ndarray
    weights: EachWeights
    calls: int
    earlier_seconds: float = 0.0  # spent by the attempt that left the checkpoint


def find_peaks(
    target: Target, sampler: str, pool: Pool, control: Control, diagnostics: list[Diagnostic]
) -> Found:
    """It finds no maximum where none is needed: nested samplers do their own search."""
    model, began, fitter = target.model, time.monotonic(), Fitter(control.watch)
    if not (sampler in ("laplace", "importance") or model.needs_weights or model.spec.joint):
        return Found(np.zeros((0, len(model.priors))), np.zeros(0), model.weights, 0)
    state = checkpoints.load(control.checkpoint, "climb")
    if state and _still_holds(target, found := checkpoints.restored(Found, state)):
        control.say("Resuming from the peak that the search found.")
    else:
        peaks = _peaks(target, pool, fitter)
        values, heights = np.array([p.values for p in peaks]), np.array([p.height for p in peaks])
        found = Found(values, heights, peaks[0].target.inversions.weights, fitter.calls)
        stored = replace(found, earlier_seconds=time.monotonic() - began)
        checkpoints.save(control.checkpoint, "climb", checkpoints.flattened(stored))
    # Weights favour the maximum that they were made at, so rivals are judged under their own.
    for gap in found.heights[0] - found.heights[1:2]:
        if model.needs_weights and gap < verdicts.RIVAL_GAP:
            diagnostics.append(second_mode(target.chart, found.peaks[0], found.peaks[1], gap))
    return found


def _still_holds(target: Target, stored: Found) -> bool:
    """Whether the stored maximum has the same height now. Changed code may not."""
    objective = Objective(target.weighted(stored.weights).problem)
    spot = objective.spot(target.chart.to_chart(stored.peaks[0]))
    return abs(spot.height - stored.heights[0]) < SAME_LOG_P


def _peaks(target: Target, pool: Pool, fitter: Fitter) -> list[Peak]:
    """The maxima, the best first."""

    def at_largest(u: np.ndarray) -> bool:
        return target.guard.at_largest(target.point(target.chart.inside(u)).tracer.smooth)

    weighted = target.weighted(target.model.weights)
    if not target.model.lens_is_free:
        return fitter.refine(weighted, [target.located({})])
    ends = _coarsely(target, pool, fitter)
    peaks = fitter.refine(weighted, _distinct(target, ends))
    # Until its prior has weights, a compact source favours the lens that magnifies it most. So
    # the heaviest lens allowed may have ousted the true one, which now gets weights of its own.
    if at_largest(peaks[0].u):
        lighter = [end for end in ends if np.isfinite(end.height) and not at_largest(end.u)]
        others = fitter.refine(weighted, _distinct(target, lighter)) if lighter else []
        peaks = best_of(peaks + others)
    return peaks


def _distinct(target: Target, ends: list[Spot]) -> list[np.ndarray]:
    """The coarse maxima that are worth following."""

    def same(first: Spot, second: Spot) -> bool:
        return bool((np.abs(chart.offsets(first.u, second.u)) < _APART * chart.widths).all())

    chart, given = target.chart, target.located({})
    # The coarse model has no point images, so it says nothing of their places.
    unseen = [target.model.entries[name].key[:2] == _IMAGES for name in target.model.priors]
    return [np.where(unseen, given, end.u) for end in search(lambda end: end, ends, same, _MARGIN)]


def _coarsely(target: Target, pool: Pool, fitter: Fitter) -> list[Spot]:
    def counted(end: tuple[Spot, int]) -> Spot:  # the pool's processes have done the work
        fitter.calls += end[1]
        return end[0]

    fitter.report("searching on a coarse grid", -np.inf)
    starts = _starts(target)
    batches = [starts[k :: pool.size] for k in range(min(pool.size, len(starts)))]
    return [counted(end) for batch in pool.apply(_annealed, batches) for end in batch]


def _annealed(problem: Problem, starts: Iterable[Start]) -> list[tuple[Spot, int]]:
    """One process's share of the search, with the calls that each start took."""
    assert isinstance(problem.likelihood, Target)
    coarse, ends = Coarse(problem.likelihood), []
    with np.errstate(all="ignore"):
        for u, hot in starts:
            fitter = Fitter()
            ends.append((fitter.anneal(coarse, u, None if hot else [1.0]), fitter.calls))
    return ends


def _starts(target: Target) -> list[Start]:
    """The spec's values, and the best focus in each of several batches of draws from the prior."""
    model, settings, given = target.model, target.model.spec.sampler, target.located({})
    rng = np.random.default_rng(settings.seed)
    drawn = np.tile(target.chart.inside(given), (_CANDIDATES, 1))
    lens = [k for k, name in enumerate(model.priors) if model.entries[name].is_of_lens]
    drawn[:, lens] = from_cube(model.priors, rng.random(drawn.shape))[:, lens]
    batches = np.array_split(drawn, min(2 * settings.starts, _CANDIDATES))
    chosen = target.chart.to_chart(np.array([max(batch, key=target.focus) for batch in batches]))
    return [(given, False), (given, True), *((u, k % 4 != 3) for k, u in enumerate(chosen))]
