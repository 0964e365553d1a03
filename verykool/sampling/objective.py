"""A problem's log posterior in its chart, with Newton's steps within the priors' bounds.

The parameters are of two kinds. For the *linear* ones the problem supplies the curvature and the
slope from a single call. For the hyper-parameters they come from finite differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from verykool.core import verdicts
from verykool.sampling.optimize import Step, optimize
from verykool.sampling.problem import Problem, Quadratic
from verykool.sampling.shear import fit_shear

_NUDGE = 1e-5  # of a prior's width: the step for a derivative that needs no call
_DIFFERENCE = 0.005  # of a prior's width: the step for one that does. log P is smooth along these
_REACH = 1.0  # the longest step, in the priors' widths
_BOUND = 1e8  # how much stiffer than the likelihood a bound is
_LEANING = 1.0  # how far into a wall that is, in the wall's own σ
_TURNS = 0.5  # of the precision of a shape's prior, as `pulls` has its radial part already
_TRIED = 24  # draws from the prior, among which a plateau's edge is sought


@dataclass(frozen=True)
class Spot:
    """A point in the chart, and the log posterior there. Of the priors only normal ones count."""

    u: np.ndarray
    height: float = -np.inf


class Objective:
    """`likelihood` stands in for the problem's own, as a function of rows of values."""

    def __init__(
        self, problem: Problem, likelihood: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        self.problem, self.chart = problem, problem.chart
        self.linear = np.array(problem.linear, int)
        self._likelihood = likelihood or problem.each
        self._linearized: tuple[np.ndarray, Quadratic] | None = None

    def spots(self, points: np.ndarray) -> list[Spot]:
        """At the rows of `points`, each first moved within the priors."""
        chart, values = self.chart, self.chart.inside(points)
        heights = self._likelihood(values) - 0.5 * (chart.pulls(values) ** 2).sum(axis=1)
        return [Spot(u, h) for u, h in zip(chart.within(points), heights.tolist(), strict=True)]

    def spot(self, u: np.ndarray) -> Spot:
        return self.spots(u[None])[0]

    def walls(self, u: np.ndarray) -> np.ndarray:
        wall = self.problem.wall
        return np.array([wall(row) for row in self.chart.inside(u)]) if wall else np.zeros(len(u))

    def bare(self, u: np.ndarray) -> np.ndarray:
        """log P at the rows of `u`, without any wall."""
        return self._likelihood(self.chart.inside(u)) - self.walls(u)

    def best_draw(self, u: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """The best of `u` and of copies whose `moving` coordinates are drawn from their priors."""
        tries = np.tile(u, (_TRIED if len(moving) else 1, 1))
        tries[1:, moving] = self.chart.draws[: len(tries) - 1, moving]
        return max(self.spots(tries), key=lambda spot: spot.height).u

    def quadratic(self, u: np.ndarray, moving: np.ndarray) -> Quadratic:
        """Of the likelihood. The `moving` coordinates are all linear, or else none is."""
        if not len(moving):
            return Quadratic.flat(0)
        return (self._from_curvature if moving[0] in self.linear else self._from_differences)(
            u, moving
        )

    def local(self, spot: Spot, moving: np.ndarray) -> Step[Spot]:
        """Newton's step."""
        here = self.spot(spot.u)
        if not (len(moving) and np.isfinite(here.height)):
            return Step(here, 0.0, lambda length: here)
        found = self.quadratic(here.u, moving)
        step, gain = self.step(here.u, moving, self.with_priors(here.u, moving, found))
        return Step(here, gain, lambda length: self.spot(here.u + length * step))

    def maximum(self, u: np.ndarray, moving: np.ndarray, steps: int, tolerance: float) -> Spot:
        """Over the `moving` coordinates."""
        return optimize(lambda spot, _: self.local(spot, moving), Spot(u), steps, tolerance)

    def tuned(self, u: np.ndarray, tolerance: float, steps: int = 8) -> np.ndarray:
        """With each group of hyper-parameters at its best."""
        for group in self.problem.hyper:
            u = self.maximum(u, group, steps, tolerance).u
        return u

    def straightened(self, u: np.ndarray) -> "Objective":
        """The same in a chart where the posterior about `u` is straight. `u` keeps its place."""
        found, chart = self.quadratic(u, self.linear), self.chart
        # No polynomial holds at a kink, or where a strength vanishes. A strength has straightened
        # the chart already.
        if found.pull is None or any(p.kinked or p.strength is not None for p in chart.polars):
            return self
        pull = found.pull

        def pulls(points: np.ndarray) -> np.ndarray:
            rows = chart.to_values(points)
            inside = ((rows > chart.low) & (rows < chart.high))[:, self.linear].all(axis=1)
            slopes = np.full((len(rows), len(self.linear)), np.nan)
            for k in np.flatnonzero(inside):
                slopes[k] = pull(chart.inside(points[k]))
            return slopes

        precision = self.with_priors(u, self.linear, found).matrix
        shear = fit_shear(u, self.linear, precision, chart.widths[self.linear], pulls)
        other = Objective(replace(self.problem, chart=chart.straightened(shear)), self._likelihood)
        other._linearized = self._linearized
        return other

    def same_mode(self, u: np.ndarray, other: np.ndarray) -> bool:
        """Whether `other` lies within the peak at `u`, judged by any linear parameters."""
        moving = self.linear if len(self.linear) else np.arange(len(u))
        apart = self.chart.offsets(other, u)[moving]
        matrix = self.with_priors(u, moving, self.quadratic(u, moving)).matrix
        return bool(apart @ matrix @ apart < verdicts.SAME_MODE**2)

    def nudges(self, u: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values a tiny step along each `moving` coordinate, within the priors; the steps."""
        chart = self.chart
        steps = _NUDGE * np.diag(chart.widths)[moving]
        values = chart.to_values(u + steps)
        steps[((values < chart.low) | (values > chart.high)).any(axis=1)] *= -1
        return chart.inside(u + steps), steps.sum(axis=1)  # a corner may leave no way

    def _from_curvature(self, u: np.ndarray, moving: np.ndarray) -> Quadratic:
        """Of the likelihood, from the problem's own curvature."""
        assert self.problem.curvature is not None
        if self._linearized is None or not np.array_equal(self._linearized[0], u):
            found = self.problem.curvature(self.chart.inside(u), *self.nudges(u, self.linear))
            if found.drift is not None:
                found = replace(found, drift=found.drift * self.chart.logged[:, None])
            self._linearized = u.copy(), found
        found = self._linearized[1]
        return (
            found.part(np.searchsorted(self.linear, moving))
            if len(moving) < len(self.linear)
            else found
        )

    def _from_differences(self, u: np.ndarray, moving: np.ndarray) -> Quadratic:
        """Of the likelihood, from central differences."""
        chart, size = self.chart, len(moving)
        steps = _DIFFERENCE * np.diag(chart.widths)[moving]
        pairs = list(combinations(range(size), 2))
        stencil = np.vstack([steps, *(steps[i] + steps[j] for i, j in pairs)])
        centre = u.copy()
        for step in (*steps, *-steps):  # keeps the stencil within the priors
            values = chart.to_values(centre + step)
            centre -= step * ((values < chart.low) | (values > chart.high)).any()
        points = centre + np.vstack([0 * u, stencil, -stencil])
        # Calls that differ only in the first parameters share the most work, so they come together,
        # and those that are most like the last call come first.
        order = np.lexsort([*points.T, np.abs(points - u)[:, moving[-1]]])
        heights = np.empty(len(points))
        heights[order] = self._likelihood(chart.inside(points[order]))
        if not np.isfinite(heights).all():
            return Quadratic(np.zeros((size, size)), np.zeros(size))
        ahead, behind = heights[1:].reshape(2, -1) - heights[0]
        bends = -(ahead + behind)
        matrix = np.diag(bends[:size])
        for (i, j), bend in zip(pairs, bends[size:], strict=True):
            matrix[i, j] = matrix[j, i] = (bend - bends[i] - bends[j]) / 2
        lengths = steps.sum(axis=1)
        found = Quadratic(
            matrix / np.outer(lengths, lengths), (ahead - behind)[:size] / 2 / lengths
        )
        # Where log P curves upwards, its peak is only known to be far off.
        scales = np.outer(*2 * [chart.widths[moving]])
        stiffness, axes = np.linalg.eigh(found.matrix * scales)
        matrix = (axes * np.abs(stiffness)) @ axes.T / scales
        return Quadratic(matrix, found.slope - matrix @ (u - centre)[moving])

    def with_priors(self, u: np.ndarray, moving: np.ndarray, found: Quadratic) -> Quadratic:
        """With the normal priors and any wall, and no posterior much wider than its prior."""
        chart, (others, steps) = self.chart, self.nudges(u, moving)
        pulls = chart.pulls(chart.to_values(u))
        rows = (chart.pulls(others) - pulls) / steps[:, None]
        flat = np.where(rows.any(axis=1), 0.0, chart.widths[moving] ** -2)
        # A posterior that only leans on a prior's edge is as wide as the likelihood makes it.
        least = _LEANING * self.problem.walled
        if (wall := self.problem.wall) and (depth := np.sqrt(-2 * wall(chart.inside(u)))) > least:
            row = (np.sqrt([-2 * wall(other) for other in others]) - depth) / steps
            rows, pulls = np.column_stack([rows, row]), np.append(pulls, depth)
        matrix = found.matrix + rows @ rows.T + np.diag(flat + 1e-3 * chart.widths[moving] ** -2)
        turns = (chart.shapes(others) - chart.shapes(chart.inside(u))) / steps[:, None]
        return Quadratic(matrix + _TURNS * turns @ turns.T, found.slope - rows @ pulls, found.drift)

    def step(self, u: np.ndarray, moving: np.ndarray, found: Quadratic) -> tuple[np.ndarray, float]:
        """To the peak of the posterior `found` within the bounds, and the gain that it promises."""
        if not len(moving):
            return 0 * u, 0.0
        chart, (others, steps) = self.chart, self.nudges(u, moving)
        values = chart.to_values(u)
        rows = ((others - values) / steps[:, None]).T  # d value / d u
        covariance = np.linalg.inv(found.matrix)
        matrix, slope, walled = found.matrix.copy(), found.slope.copy(), np.zeros(len(u), bool)
        while True:
            step = np.linalg.solve(matrix, slope)
            reached = values + rows @ step
            ends = np.clip(reached, chart.low, chart.high)
            spread = np.einsum("ki,ij,kj->k", rows, covariance, rows) + 1e-300
            excess = np.where(
                walled | self.chart.through_zero(ends), 0, (reached - ends) ** 2 / spread
            )
            if not excess.max() > 0:
                break
            k = excess.argmax()
            matrix += _BOUND / spread[k] * np.outer(rows[k], rows[k])
            slope += _BOUND / spread[k] * rows[k] * (ends[k] - values[k])
            walled[k] = True
        step /= max(np.abs(step / chart.widths[moving]).max() / _REACH, 1)
        return found.spread(step, moving, len(u)), float(found.gain(step))
