"""Make the `Expansion` about a peak, and check it against exact calls."""

import math
from dataclasses import dataclass, replace

import numpy as np

from verykool.sampling import funnel, valley
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.expansion import Expansion
from verykool.sampling.importance import Draws, importance, until
from verykool.sampling.mixture import Part, fit
from verykool.sampling.objective import Objective
from verykool.sampling.problem import Quadratic

_PROBE = 1.5  # σ between the peak and the calls that measure its slope, as ripples are smaller
_NEAR = 3.0  # a step of fewer σ than this needs no new linearization
_MOST_MOVES = 5
_BENT = 6.0  # of `Expansion.bends`. A misjudged curvature, or the mesh's bumps, reach half of it
_CHECKS = 16  # exact calls in each check, which give log Z to a quarter of their scatter
_NO_WEIGHT = 5.0  # in log P
_BATCH = 3000


@dataclass(frozen=True)
class Check:
    """`scatter` is the rms of exact less expanded log P. An error of s σ in a mean gives s."""

    log_z: float
    error: float
    scatter: float
    improved: Expansion  # by these calls, but no further than they missed, as nothing checks it


class Explorer:
    """About one peak. Walls are known exactly, so the expansion leaves them out."""

    def __init__(self, evaluator: Evaluator, u: np.ndarray, rng: np.random.Generator) -> None:
        self._evaluator, self._rng = evaluator, rng
        self._u, self._heights = np.zeros((0, len(u))), np.zeros(0)
        self._walled = evaluator.problem.walled
        self._expand(u, _MOST_MOVES)

    def _expand(self, u: np.ndarray, moves: int) -> None:
        evaluator, plain = (
            self._evaluator,
            Objective(self._evaluator.problem, self._evaluator.of_values),
        )
        self._bulk: Part | None = None
        evaluator.stage = "maximizing with exact gradients"
        for move in range(moves, 0, -1):
            u = funnel.off_zero(plain, plain.tuned(plain.chart.within(u), 1.0, 20))
            self._objective = plain.straightened(u)
            self._plain = self._probed(u)
            bends = self._plain.bends(*self._probes)
            if bends.max(initial=0) > _BENT or move == 1 or (moved := self._moved()) is None:
                break
            u = self._objective.chart.plain(moved)
        # Only one valley can be followed. The expansion would cut a second short, unseen by checks.
        self.too_curved = bool((bends > 3 * _BENT).sum() > 1)
        evaluator.stage = "mapping the hyper-parameters"
        centre = self._plain.centre
        starts = [valley.straight(plain, centre, group) for group in evaluator.problem.hyper]
        hyper = tuple(valley.walked(plain, start, 0) for start in starts)
        if bends.max(initial=0) > _BENT:
            self._follow(int(bends.argmax()))
        self._plain = replace(self._plain, hyper=hyper)

    def _exact(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, moved within the priors, and log P there."""
        objective, u = self._objective, self._objective.chart.within(u)
        self._walled |= bool(objective.walls(u).any())
        heights = objective.bare(u)
        self._u = np.vstack([self._u, objective.chart.plain(u)])
        self._heights = np.append(self._heights, heights)
        return u, heights

    @property
    def _calls(self) -> tuple[np.ndarray, np.ndarray]:
        return self._objective.chart.from_plain(self._u), self._heights

    def _probed(self, u: np.ndarray) -> Expansion:
        """Straight, about `u`. Exact calls are made there, and to either side along each axis."""
        linear = valley.straight(self._objective, u, self._objective.linear)
        found, steps = Expansion(self._objective.chart, 0.0, linear), linear.gaussian[1].T
        v, precision = _PROBE * np.vstack([0 * u, steps, -steps]), linear.nodes[0].posterior
        points = found.point(v)
        # To cut one parameter back to its bound would leave the ridge that it shares with others.
        for k in np.flatnonzero((found.chart.within(points) != points).any(axis=1)):
            wanted = Quadratic(precision, precision @ v[k, linear.moving])
            v[k] = self._objective.step(u, linear.moving, wanted)[0]
        for _ in range(3):
            v[~found.chart.plausible(found.chart.within(found.point(v)), u)] *= 0.6
        self._probes = self._exact(found.point(v))
        return replace(found, height=self._probes[1][0])

    def _moved(self) -> np.ndarray | None:
        """Where the calls so far put the peak, or None if that is near."""
        objective, u, linear = self._objective, self._plain.centre, self._objective.linear
        if not len(linear):
            return None
        found = self._plain.linear.nodes[0].found + self.expansion.corrected
        step = objective.step(u, linear, objective.with_priors(u, linear, found))[0]
        if np.linalg.norm(self._plain.sigmas(step[None])) < _NEAR:
            return None
        best = max(objective.spots(u + np.outer([0.6, 1.2], step)), key=lambda spot: spot.height)
        return best.u if best.height > objective.spot(u).height else None

    def _follow(self, axis: int) -> None:
        self._evaluator.stage = "following a curved degeneracy"
        walked, self._bulk = valley.walked(self._objective, self._plain.linear, axis), None
        self._exact(np.array([node.called for node in walked.nodes]))
        self._plain = replace(self._plain, linear=walked)

    @property
    def expansion(self) -> Expansion:
        """Fitted to every exact call so far."""
        return self._plain.fitted(*self._calls, self._bulk.mean if self._bulk else None)

    @property
    def guess(self) -> list[Part]:
        """Of the posterior, in the expansion's offsets."""
        whole = self._bulk or self._plain.guess
        return [whole.scaled(0.85), whole.scaled(0.15, 2.0)]

    @property
    def necks(self) -> list[Part]:
        """Further proposals, for where a halo has almost no mass."""
        return funnel.necks(self._plain.chart, self._plain.centre, self.guess[0])

    def offsets(self, u: np.ndarray) -> np.ndarray:
        """The expansion's, for points of the problem's own chart."""
        return self._plain.offsets(self._objective.chart.from_plain(u))

    def forget_fit(self) -> None:
        """A correction that the checks do not bear out is no guide to the posterior."""
        self._bulk = None

    def draws(self, expansion: Expansion, wanted: float) -> Draws:
        """Offsets, from the posterior that has this stand-in for its likelihood."""

        def log_density(v: np.ndarray) -> np.ndarray:
            def likelihood(k: np.ndarray) -> np.ndarray:
                return expansion(v[k]) + (self._objective.walls(u[k]) if self._walled else 0.0)

            u = expansion.point(v)
            return expansion.chart.log_posterior(u, expansion.centre, likelihood)

        enough = until(wanted, _BATCH)
        draws = importance(log_density, self.guess, self._rng, _BATCH, enough, self.necks)
        if draws.effective:
            whole = fit(draws.u, draws.log_weights, self.guess[0].covariance, self._rng, False)[0]
            self._bulk = replace(whole, share=1.0)
        return draws

    def check(self) -> Check:
        """By exact calls at draws from the posterior. They then improve the expansion."""
        self._evaluator.stage = "checking against exact calls"
        draws = self.draws(expansion := self.expansion, 500)
        if not draws.effective:
            return Check(-np.inf, np.inf, np.inf, expansion)
        count = min(_CHECKS, 5 * len(expansion.centre) + 2)
        u, exact = self._exact(expansion.point(draws.u[draws.resampled(count, self._rng)]))
        ratios = Draws(u, np.maximum(exact - expansion(expansion.offsets(u)), -1e3))
        self._evaluator.log_z = draws.log_z + ratios.log_z
        # A few calls that fall far short have no weight, however far. All may not.
        misses = np.maximum(ratios.log_weights, np.quantile(ratios.log_weights, 0.75) - _NO_WEIGHT)
        scatter = max(misses.std(), abs(misses.mean()) / 4)
        improved = expansion.towards(self.expansion, float(np.abs(misses).max()))
        error = math.hypot(draws.error, ratios.error)
        return Check(self._evaluator.log_z, error, float(scatter), improved)

    def recentre(self) -> None:
        """After a failed check: expand again about the posterior's mean, keeping every call."""
        if self._bulk:
            self._expand(
                self._objective.chart.plain(self._plain.point(self._bulk.mean[None]))[0], 1
            )
