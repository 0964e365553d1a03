"""Make the `Expansion` about a peak, and check it against exact calls."""

import math
from dataclasses import dataclass, replace

import numpy as np

from verykool.sampling import valley
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.expansion import Expansion
from verykool.sampling.importance import Draws, importance, until
from verykool.sampling.mixture import Part, fit
from verykool.sampling.objective import Objective

_PROBE = 1.5  # σ between the peak and the calls that measure its slope, as ripples are smaller
_NEAR = 3.0  # a step of fewer σ than this needs no new linearization
_MOST_MOVES = 5
_BENT = 2.0  # what `Expansion.bends` reaches if the exact curvature is over twice Gauss–Newton's
_CHECKS = 16  # exact calls in each check, which give log Z to a quarter of their scatter
_BATCH = 3000


@dataclass(frozen=True)
class Check:
    """`scatter` is the rms of exact less expanded log P. An error of s σ in a mean gives s."""

    log_z: float
    error: float
    scatter: float


class Explorer:
    """About one peak. Walls are known exactly, so the expansion leaves them out."""

    def __init__(self, evaluator: Evaluator, u: np.ndarray, rng: np.random.Generator) -> None:
        self._evaluator, self._rng = evaluator, rng
        self._objective = objective = Objective(evaluator.problem, evaluator.of_values)
        self._u, self._heights, self._walled = np.zeros((0, len(u))), np.zeros(0), False
        self._bulk: Part | None = None
        evaluator.stage = "climbing with exact slopes"
        u = objective.chart.within(u)
        for _ in range(_MOST_MOVES):
            self._plain = self._probed(objective.tuned(u, 1.0, 20))
            bends = self._plain.bends(*self._probes)
            if bends.max(initial=0) > _BENT or (moved := self._moved()) is None:
                break
            u = moved
        evaluator.stage = "mapping the hyper-parameters"
        centre = self._plain.centre
        starts = [valley.straight(objective, centre, group) for group in evaluator.problem.hyper]
        hyper = tuple(valley.walked(objective, start, 0) for start in starts)
        if bends.max(initial=0) > _BENT:
            self._follow(int(bends.argmax()))
        self._plain = replace(self._plain, hyper=hyper)

    def _exact(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, moved within the priors, and log P there."""
        u = self._objective.chart.within(u)
        self._walled |= bool(self._objective.walls(u).any())
        heights = self._objective.bare(u)
        self._u, self._heights = np.vstack([self._u, u]), np.append(self._heights, heights)
        return u, heights

    def _probed(self, u: np.ndarray) -> Expansion:
        """Straight, about `u`. Exact calls are made there, and to either side along each axis."""
        linear = valley.straight(self._objective, u, self._objective.linear)
        found, steps = Expansion(self._objective.chart, 0.0, linear), linear.gaussian[1].T
        self._probes = self._exact(found.point(_PROBE * np.vstack([0 * u, steps, -steps])))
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
        self._evaluator.stage = "following a curved valley"
        tilt, self._bulk = self._plain.fitted(*self._probes).corrected.slope, None
        walked = valley.walked(self._objective, self._plain.linear, axis, tilt)
        self._plain = replace(self._plain, linear=walked)

    @property
    def expansion(self) -> Expansion:
        """Fitted to every exact call so far."""
        return self._plain.fitted(self._u, self._heights, self._bulk.mean if self._bulk else None)

    @property
    def guess(self) -> list[Part]:
        """Of the posterior, in the expansion's offsets."""
        whole = self._bulk or self._plain.guess
        return [whole.scaled(0.85), whole.scaled(0.15, 2.0)]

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

        draws = importance(log_density, self.guess, self._rng, _BATCH, until(wanted, _BATCH))
        if draws.effective:
            whole = fit(draws.u, draws.log_weights, self.guess[0].covariance, self._rng, False)[0]
            self._bulk = replace(whole, share=1.0)
        return draws

    def check(self) -> Check:
        """By exact calls at draws from the posterior. They then improve the expansion."""
        self._evaluator.stage = "checking against exact calls"
        draws = self.draws(expansion := self.expansion, 500)
        if not draws.effective:
            return Check(-np.inf, np.inf, np.inf)
        count = min(_CHECKS, 5 * len(expansion.centre) + 2)
        u, exact = self._exact(expansion.point(draws.u[draws.resampled(count, self._rng)]))
        ratios = Draws(u, np.maximum(exact - expansion(expansion.offsets(u)), -1e3))
        self._evaluator.log_z = draws.log_z + ratios.log_z
        # Calls that all miss by much may have little scatter, but do not agree.
        scatter = max(ratios.log_weights.std(), abs(ratios.log_weights.mean()) / 2)
        return Check(self._evaluator.log_z, math.hypot(draws.error, ratios.error), float(scatter))

    def mend(self) -> None:
        """After a check that failed: follow the axis that its misses show to be curved."""
        if self._plain.linear.soft is None and len(self._objective.linear) > 1:
            bends = self._plain.bends(self._u, self._heights)
            if bends.max() > _BENT:
                self._follow(int(bends.argmax()))
