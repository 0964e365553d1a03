"""The few moves that `init`, `run` and `scan` are all made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from verykool.core import verdicts
from verykool.inversion.psf_errors import FreeLens
from verykool.model import adapt
from verykool.model.coarse import Coarse
from verykool.model.target import Target
from verykool.regularization.weights import held_psf, with_psf
from verykool.sampling.evaluator import Evaluator, Status
from verykool.sampling.laplace import Mode, laplace
from verykool.sampling.objective import Objective, Spot
from verykool.sampling.optimize import Step, cooling, optimize, search
from verykool.sampling.pool import Pool
from verykool.sampling.problem import Problem, Settings

Say = Callable[[str], None]

# How far below the best, in log P, a maximum is still followed: before it has weights, and after.
_PLAIN_MARGIN, _LAST_MARGIN = 40.0, 10.0
_ROUGHLY, _CLOSELY = 2.0, 0.3  # tolerances in log P
_CHANGED = 30.0  # a rise in log P after which the source, and so its best prior, is another


def ignore(message: object) -> None:
    """The listener for a caller who wants no messages."""


@dataclass(frozen=True)
class Peak:
    """A maximum of a target's log posterior, at the point `u` of its chart."""

    target: Target
    u: np.ndarray
    height: float

    @property
    def values(self) -> np.ndarray:
        return self.target.chart.inside(self.u)

    @property
    def best(self) -> dict[str, float]:
        return self.target.named(self.values)


class Fitter:
    """It counts the calls of every move, and reports them to `watch`."""

    def __init__(self, watch: Callable[[Status], None] = ignore, say: Say = ignore) -> None:
        self._watch, self.say, self.calls = watch, say, 0

    def report(self, stage: str, height: float) -> None:
        self._watch(Status(stage, self.calls, height, None))

    def watch(self, status: Status) -> None:
        """For a sampler, whose count of calls is to carry on from this one's."""
        self._watch(replace(status, calls=status.calls + self.calls))

    def objective(self, problem: Problem) -> Objective:
        known: dict[bytes, float] = {}

        def likelihood(rows: np.ndarray) -> np.ndarray:
            for row in (row for row in rows if row.tobytes() not in known):
                known[row.tobytes()], self.calls = problem.each(row[None])[0], self.calls + 1
            return np.array([known[row.tobytes()] for row in rows])

        return Objective(problem, likelihood)

    def ascend(
        self,
        target: Target,
        u: np.ndarray,
        tolerance: float = _CLOSELY,
        tune: bool = True,
        hyper_tolerance: float | None = None,
    ) -> Peak:
        """Maximize by turns over the hyper-parameters, if they are to `tune`, and the lens."""
        objective = self.objective(target.problem)
        for _ in range(4 if tune else 1):
            for group in target.groups if tune else ():
                u = objective.maximum(u, group, 6, hyper_tolerance or 6 * tolerance).u
            before, spot = objective.spot(u), objective.maximum(u, target.lens, 12, tolerance)
            u = spot.u
            if not spot.height - before.height > _CHANGED:
                break
        self.report("maximizing the posterior", spot.height)
        return Peak(target, u, spot.height)

    def settle(self, target: Target, u: np.ndarray) -> np.ndarray:
        """The peak of a model whose evidence is to be set against another's.

        A linear problem makes up for a lens that is off its peak, but not for the source's prior.
        """
        return self.ascend(target, u, 1.0, hyper_tolerance=_CLOSELY).u

    def anneal(self, coarse: Coarse, u: np.ndarray, heats: Sequence[float] | None = None) -> Spot:
        """Maximize over the lens on the coarse model, by default from the hottest noise down."""
        heats = heats or cooling(coarse.hottest)
        objectives = {heat: self.objective(coarse.heated(heat).problem) for heat in heats}

        def local(spot: Spot, heat: float) -> Step[Spot]:
            return objectives[heat].local(spot, coarse.target.lens)

        return optimize(local, Spot(u), 10, 1.0, heats)

    def reweighted(self, peak: Peak) -> Target:
        """Under weights that follow the source at this peak."""
        target, self.calls = peak.target, self.calls + 1
        model, lens = target.model, []
        if len(target.lens) and any(
            map(adapt.fits_psf_errors, model.bands, target.inversions.each)
        ):
            linear = target.linearized(peak.u, 0)
            known = linear.terms + linear.prior
            lens = [FreeLens(linear.lens[rows], known.matrix, known.slope) for rows in linear.rows]
        return target.weighted(model.reweighted(target.inversions, target.point(peak.values), lens))

    def _under_the_points_psf(self, target: Target, u: np.ndarray) -> Target:
        """A host whose prior was tuned first would fit the PSF's errors, and then keep them."""
        made = self.reweighted(self.ascend(target, u, _ROUGHLY, tune=False)).inversions.weights
        pairs = zip(target.inversions.weights, made, strict=True)
        return target.weighted(tuple(with_psf(given, held_psf(own)) for given, own in pairs))

    def refine(
        self, target: Target, starts: Sequence[np.ndarray], roughly: bool = False
    ) -> list[Peak]:
        """The maxima that these points lead to, each under weights of its own if it needs any."""
        rounds = target.model.rounds
        last = _ROUGHLY if roughly else _CLOSELY
        if rounds and target.model.spec.point_source:
            target = self._under_the_points_psf(target, starts[0])
        first = self.ascend(target, starts[0], _ROUGHLY if rounds else last)

        def plain(u: np.ndarray) -> Peak:  # under the first one's hyper-parameters, to save calls
            lens = np.isin(np.arange(len(u)), target.lens)
            tuned = np.where(lens, u, first.u)
            return first if u is starts[0] else self.ascend(target, tuned, _ROUGHLY, False)

        def adapted(peak: Peak) -> Peak:
            for done in range(rounds and rounds + adapt.FURTHER_ROUNDS):
                before, now = peak.target.inversions.weights, self.reweighted(peak)
                more = done + 1 < rounds or adapt.psf_changed(before, now.inversions.weights)
                more = more and done + 1 < rounds + adapt.FURTHER_ROUNDS
                peak = self.ascend(now, peak.u, _ROUGHLY if more else last)
                if not more:
                    break
            return peak

        peaks = search(plain, starts, _same, _PLAIN_MARGIN)
        return search(adapted, peaks, _same, _LAST_MARGIN)

    def integrate(
        self,
        pool: Pool,
        values: np.ndarray,
        settings: Settings,
        above: float = -np.inf,
        fall_back: bool = True,
        bounded: bool = False,
    ) -> tuple[Mode, np.ndarray]:
        """The mode of the pool's problem near `values`, and the values at its maximum.

        A model that lies far below a log Z `above` it needs its own only roughly. `bounded` allows
        the roughest, for a log Z that enters nothing but its difference from that one.
        """
        evaluator = Evaluator(pool, watch=self.watch, say=self.say)
        gap = above - evaluator.of_values(values[None])[0]
        precision = verdicts.BEATEN_PRECISION * max(gap, 0)
        (mode,) = laplace(evaluator, [values], settings, precision, False, fall_back, bounded)
        self.calls += len(evaluator.journal.values)
        return mode, evaluator.peak()


def best_of(peaks: Sequence[Peak]) -> list[Peak]:
    """Those that `refine` would keep, out of the maxima of several searches."""
    return search(lambda peak: peak, peaks, _same, _LAST_MARGIN)


def _same(higher: Peak, lower: Peak) -> bool:
    return Objective(higher.target.problem).same_mode(higher.u, lower.u)
