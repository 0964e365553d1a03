"""Newton's climb in a chart, within the priors' bounds.

The parameters are of two kinds. For the *linear* ones the problem supplies the curvature and the
slope from a single call. For the rest they come from finite differences.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from verykool.errors import NumericalError
from verykool.sampling.chart import Chart
from verykool.sampling.problem import Curvature, Quadratic, Wall

_NUDGE = 1e-5  # of a prior's width: the step for a derivative that needs no call
_DIFFERENCE = 0.005  # of a prior's width: the step for one that does. log P is smooth along these
_REACH = 1.0  # the longest step, in the priors' widths
_BOUND = 1e8  # how much stiffer than the likelihood a bound is


@dataclass(frozen=True)
class Spot:
    """A point in the chart, and the log posterior there. Of the priors only normal ones count."""

    u: np.ndarray
    height: float


def guarded(likelihood: Callable[[np.ndarray], float]) -> Callable[[np.ndarray], np.ndarray]:
    """For rows of values, with −∞ where a call fails numerically."""

    def each(rows: np.ndarray) -> np.ndarray:
        heights = np.full(len(rows), -np.inf)
        for k, values in enumerate(rows):
            with suppress(NumericalError):
                heights[k] = likelihood(values)
        return heights

    return each


class Newton:
    """`likelihood` takes rows of values to log P, which is −∞ where a call fails."""

    def __init__(
        self,
        chart: Chart,
        likelihood: Callable[[np.ndarray], np.ndarray],
        curvature: Curvature | None,
        wall: Wall | None = None,
    ) -> None:
        self.chart, self.likelihood = chart, likelihood
        self._curvature, self._wall = curvature, wall

    def spots(self, points: np.ndarray) -> list[Spot]:
        """At the rows of `points`, each first moved within the priors."""
        chart, values = self.chart, self.chart.inside(points)
        heights = self.likelihood(values) - 0.5 * (chart.pulls(values) ** 2).sum(axis=1)
        return [Spot(u, h) for u, h in zip(self.within(points), heights.tolist(), strict=True)]

    def within(self, u: np.ndarray) -> np.ndarray:
        """The points, moved within the priors."""
        return np.where(self.chart.turning, u, self.chart.to_chart(self.chart.inside(u)))

    def spot(self, u: np.ndarray) -> Spot:
        return self.spots(u[None])[0]

    def nudges(self, u: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values a tiny step along each `moving` coordinate, within the priors; the steps."""
        chart = self.chart
        steps = _NUDGE * np.diag(chart.widths)[moving]
        values = chart.to_values(u + steps)
        steps[((values < chart.low) | (values > chart.high)).any(axis=1)] *= -1
        return chart.to_values(u + steps), steps.sum(axis=1)

    def linearized(self, u: np.ndarray, moving: np.ndarray) -> Quadratic:
        """Of the likelihood, from the problem's own curvature."""
        assert self._curvature is not None
        others, steps = self.nudges(u, moving)
        found = self._curvature(self.chart.inside(u), others).per(steps)
        if found.drift is None:
            return found
        return replace(found, drift=found.drift * self.chart.logged[:, None])

    def differenced(self, u: np.ndarray, moving: np.ndarray) -> Quadratic:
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
        # Calls that differ only in the first parameters come together: they share the most work.
        order, heights = np.lexsort(points.T), np.empty(len(points))
        heights[order] = self.likelihood(chart.inside(points[order]))
        if not np.isfinite(heights).all():
            return Quadratic(np.zeros((size, size)), np.zeros(size))
        ahead, behind = heights[1:].reshape(2, -1) - heights[0]
        bends = -(ahead + behind)
        matrix = np.diag(bends[:size])
        for (i, j), bend in zip(pairs, bends[size:], strict=True):
            matrix[i, j] = matrix[j, i] = (bend - bends[i] - bends[j]) / 2
        found = Quadratic(matrix, (ahead - behind)[:size] / 2).per(steps.sum(axis=1))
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
        if self._wall and (depth := np.sqrt(-2 * self._wall(chart.inside(u)))):
            row = (np.sqrt([-2 * self._wall(other) for other in others]) - depth) / steps
            rows, pulls = np.column_stack([rows, row]), np.append(pulls, depth)
        matrix = found.matrix + rows @ rows.T + np.diag(flat + 1e-3 * chart.widths[moving] ** -2)
        return Quadratic(matrix, found.slope - rows @ pulls, found.drift)

    def step(self, u: np.ndarray, moving: np.ndarray, found: Quadratic) -> tuple[np.ndarray, float]:
        """To the peak of the posterior `found` within the bounds, and the gain that it promises."""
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

    def advance(self, spot: Spot, step: np.ndarray, gain: float) -> Spot:
        """The best of a few points along the step, or `spot` if none is higher."""
        best, length = self.spot(spot.u + step), 1.0
        # A blurred solution understates how far the peak is, and shows it by gaining too much.
        while best.height - spot.height > 0.7 * 2 * gain * length and length < 10:
            farther = self.spot(spot.u + (length := 2.5 * length) * step)
            if not farther.height > best.height:
                break
            best = farther
        for length in (0.3, 0.08):
            if not best.height > spot.height and gain * length > 0.1:
                best = self.spot(spot.u + length * step)
        return best if best.height > spot.height else spot

    def climb(
        self, spot: Spot, moving: np.ndarray, linear: bool, steps: int, tolerance: float
    ) -> Spot:
        """Until a step promises or gains less than `tolerance`."""
        for _ in range(steps if len(moving) and np.isfinite(spot.height) else 0):
            found = (self.linearized if linear else self.differenced)(spot.u, moving)
            step, gain = self.step(spot.u, moving, self.with_priors(spot.u, moving, found))
            if not gain > tolerance:
                break
            before, spot = spot, self.advance(spot, step, gain)
            if spot.height - before.height < tolerance:
                break
        return spot
