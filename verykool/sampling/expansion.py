"""A stand-in for the likelihood near one peak, fitted to a few dozen exact calls.

It is a sum of two parts. In the linear parameters it is quadratic. In the others, the
hyper-parameters, the posterior is often a long valley, so there a Gaussian process carries the
difference from a quadratic.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from verykool.sampling.chart import Chart
from verykool.sampling.problem import Quadratic

_LENGTH = 5.0  # of the Gaussian process, in the posterior's widths
_DEPTH = 12.0  # below the peak, past which only a drop's sign matters
# The rms that we expect of a correction to the slope, the curvature along an axis and that between
# two axes, in units of the posterior's widths.
_SLOPE, _ALONG, _ACROSS = 3.0, 0.4, 0.12
_RIPPLES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)  # their rms in log P: the calls choose one
_SOFTEST = 0.25  # the least share of its curvature that a correction may leave


@dataclass(frozen=True)
class Part:
    """The quadratic `found` in the `moving` coordinates. Each column of `axes` is one width."""

    moving: np.ndarray
    found: Quadratic
    axes: np.ndarray

    @classmethod
    def of(cls, moving: np.ndarray, found: Quadratic, posterior: Quadratic) -> Self:
        scales = posterior.matrix.diagonal() ** -0.5
        stiffness, directions = np.linalg.eigh(posterior.matrix * np.outer(scales, scales))
        return cls(moving, found, scales[:, None] * directions / np.sqrt(stiffness))

    def widths(self, offsets: np.ndarray) -> np.ndarray:
        """Rows of offsets in all coordinates, as steps along the axes."""
        return np.linalg.solve(self.axes, offsets[:, self.moving].T).T

    def corrected(self, matrix: np.ndarray, slope: np.ndarray) -> Self:
        """With a further quadratic, given along the axes."""
        back, found = np.linalg.inv(self.axes), self.found
        matrix, slope = found.matrix + back.T @ matrix @ back, found.slope + slope @ back
        return replace(self, found=replace(found, matrix=matrix, slope=slope))


@dataclass(frozen=True)
class Expansion:
    chart: Chart
    centre: np.ndarray
    height: float  # log P at the centre
    linear: Part
    hyper: Part
    knots: np.ndarray | None = None  # of the Gaussian process, along `hyper`'s axes
    amplitudes: np.ndarray | None = None

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """log P at the rows of `u`."""
        linear, hyper = self.linear, self.hyper
        offsets = self.chart.offsets(u, self.centre)
        total = self.height + linear.found.gain(offsets[:, linear.moving])
        offsets = offsets - self.step(offsets[:, linear.moving])
        total += hyper.found.gain(offsets[:, hyper.moving])
        if self.knots is not None:
            total += _kernel(hyper.widths(offsets), self.knots) @ self.amplitudes
        return total

    def step(self, x: np.ndarray) -> np.ndarray:
        """In all coordinates, for a step x in the linear ones."""
        return self.linear.found.spread(x, self.linear.moving, len(self.centre))

    @property
    def covariance(self) -> np.ndarray:
        """A first guess of the posterior's."""
        hyper = np.zeros((len(self.hyper.moving), len(self.centre)))
        hyper[:, self.hyper.moving] = self.hyper.axes.T
        steps = np.vstack([self.step(self.linear.axes.T), hyper])
        return steps.T @ steps

    def widened(self, factor: float) -> Self:
        """With the same peak, and this factor on the linear parameters' covariance."""
        found = self.linear.found
        found = replace(found, matrix=found.matrix / factor, slope=found.slope / factor)
        return replace(self, linear=Part(self.linear.moving, found, self.linear.axes * factor**0.5))

    def through(self, u: np.ndarray, heights: np.ndarray) -> Self:
        """Bent to pass through exact calls that differ from the centre only in hyper-parameters."""
        floor, plain = heights.max() - _DEPTH, replace(self, knots=None)(u)
        knots = self.hyper.widths(self.chart.offsets(u, self.centre))
        misses = np.maximum(heights, np.minimum(plain, floor)) - plain
        matrix = _kernel(knots, knots) + 1e-6 * np.eye(len(u))
        return replace(self, knots=knots, amplitudes=np.linalg.solve(matrix, misses))

    def fitted(self, u: np.ndarray, heights: np.ndarray) -> tuple[Self, Self]:
        """With the linear part corrected by exact calls, in two ways.

        The first follows the calls, and gives the evidence. The second has the same peak, but takes
        from them only where the posterior is wider. The mesh's ripples can make the exact log P
        sharper than the data warrant.
        """
        steps = self.linear.widths(self.chart.offsets(u, self.centre))
        size = steps.shape[1]
        i, j = np.triu_indices(size)
        terms = np.column_stack(
            [np.ones(len(u)), steps, -steps[:, i] * steps[:, j] / (1 + (i == j))]
        )
        terms *= (rms := np.r_[_SLOPE, [_SLOPE] * size, np.where(i == j, _ALONG, _ACROSS)])
        misses = np.maximum(heights - self(u), -10 * _DEPTH)
        # No quadratic holds far out, so calls past the bulk of the posterior count for less.
        trust = 1 / np.hypot(1, ((steps**2).sum(axis=1) / (size + 6)) ** 1.5)
        fit = rms * _ridge(trust[:, None] * terms, trust * misses)
        matrix, slope = np.zeros((size, size)), fit[1 : size + 1]
        matrix[i, j] = matrix[j, i] = fit[size + 1 :]
        change, turn = np.linalg.eigh(matrix)
        change = np.maximum(change, _SOFTEST - 1)
        exact = self.linear.corrected((turn * change) @ turn.T, slope)
        given = self.linear.axes.T @ self.linear.found.slope
        peak = turn @ (turn.T @ (given + slope) / (1 + change))
        extra = (turn * np.maximum(change, 0)) @ turn.T
        wide = self.linear.corrected((turn * change) @ turn.T - extra, slope - extra @ peak)
        height = self.height + fit[0]
        level = height + 0.5 * peak @ extra @ peak  # so that the two agree at the peak
        return replace(self, height=height, linear=exact), replace(self, height=level, linear=wide)


def _ridge(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares under a unit prior, with the level of noise that has the best evidence."""
    power, axes = np.linalg.eigh(terms @ terms.T)
    variances, along = power.clip(0) + np.square(_RIPPLES)[:, None], axes.T @ values
    best = (along**2 / variances + np.log(variances)).sum(axis=1).argmin()
    return terms.T @ (axes @ (along / variances[best]))


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Matérn's, with ν = 5/2."""
    distance = np.sqrt(5) * cdist(first, second) / _LENGTH
    return (1 + distance + distance**2 / 3) * np.exp(-distance)
