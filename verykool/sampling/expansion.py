"""A stand-in for the likelihood near one peak, fitted to a few dozen exact calls.

It is a sum of `Valley`s: one for the linear parameters, and one for each group of hyper-parameters.
The problem's curvature and slope are only Gauss–Newton's, so a quadratic that is fitted to exact
calls is added to the first.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from verykool.sampling.chart import Chart
from verykool.sampling.mixture import Part
from verykool.sampling.problem import Quadratic
from verykool.sampling.valley import Valley

# The rms that we expect of a correction to the slope, the curvature along an axis and that between
# two axes, in units of the posterior's widths.
_SLOPE, _ALONG, _ACROSS = 3.0, 0.5, 0.15
_RIPPLES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)  # their rms in log P: the calls choose one
_SOFTEST = 0.25  # the least share of its curvature that a correction may leave
_DEEPEST = 100.0  # below the expansion, past which only a miss's sign matters


@dataclass(frozen=True)
class Expansion:
    """It acts on rows of offsets v from `centre`, in which every valley is straight.

    The map from v to the chart is a shear, so it keeps volumes.
    """

    chart: Chart
    height: float  # log P at the centre
    linear: Valley
    hyper: tuple[Valley, ...] = ()
    correction: Quadratic | None = None  # in `sigmas`

    @property
    def centre(self) -> np.ndarray:
        return self.linear.centre

    def point(self, v: np.ndarray) -> np.ndarray:
        return self.centre + v + sum(valley.shift(v) for valley in (self.linear, *self.hyper))

    def offsets(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `point`."""
        v = self.chart.offsets(u, self.centre)
        for valley in (self.linear, *self.hyper):
            v = valley.straightened(v)
        return v

    def sigmas(self, v: np.ndarray) -> np.ndarray:
        """The linear parameters, in σ along their principal axes."""
        (mean, axes), moving = self.linear.gaussian, self.linear.moving
        return np.linalg.solve(axes[moving], (v - mean)[:, moving].T).T

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """log P."""
        total = sum((valley(v) for valley in self.hyper), self.height + self.linear(v))
        return total + (self.correction.gain(self.sigmas(v)) if self.correction else 0.0)

    @property
    def guess(self) -> Part:
        """Of the posterior in v, before any correction."""
        means, axes = zip(*(valley.gaussian for valley in (self.linear, *self.hyper)), strict=True)
        return Part(1.0, np.sum(means, axis=0), np.hstack(axes) @ np.hstack(axes).T)

    @property
    def corrected(self) -> Quadratic:
        """The correction, in the coordinates of a straight valley."""
        assert self.correction is not None
        back = np.linalg.inv(self.linear.gaussian[1][self.linear.moving])
        return Quadratic(back.T @ self.correction.matrix @ back, self.correction.slope @ back)

    def fitted(self, u: np.ndarray, heights: np.ndarray, bulk: np.ndarray | None = None) -> Self:
        """With its correction fitted to these exact calls. `bulk` is the posterior's mean in v."""
        plain, v = replace(self, correction=None), self.offsets(u)
        steps, size = self.sigmas(v), len(self.linear.moving)
        i, j = np.triu_indices(size)
        squares = -steps[:, i] * steps[:, j] / (1 + (i == j))
        rms = np.r_[_SLOPE, [_SLOPE] * size, np.where(i == j, _ALONG, _ACROSS)]
        terms = rms * np.column_stack([np.ones(len(u)), steps, squares])
        misses = np.maximum(heights - plain(v), -_DEEPEST)
        # No quadratic holds far out, so calls past the bulk of the posterior count for less.
        distances = steps - (0.0 if bulk is None else self.sigmas(bulk[None]))
        trust = 1 / np.hypot(1, ((distances**2).sum(axis=1) / (size + 6)) ** 1.5)
        fit = rms * _ridge(trust[:, None] * terms, trust * misses)
        matrix = np.zeros((size, size))
        matrix[i, j] = matrix[j, i] = fit[size + 1 :]
        change, turn = np.linalg.eigh(matrix)
        matrix = (turn * np.maximum(change, _SOFTEST - 1)) @ turn.T
        correction = Quadratic(matrix, fit[1 : size + 1])
        return replace(self, height=self.height + fit[0], correction=correction)

    def bends(self, u: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """For each principal axis of a straight valley, how plainly these calls show it to curve.

        A straight step of z σ leaves a curved floor by z², and so loses z⁴ more than predicted.
        """
        v = self.offsets(u)
        misses, fourth = np.maximum(heights - self(v), -_DEEPEST), self.sigmas(v) ** 4
        return -(misses @ fourth) / (np.linalg.norm(fourth, axis=0) + 1e-30)


def _ridge(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares under a unit prior, with the level of noise that has the best evidence."""
    power, axes = np.linalg.eigh(terms @ terms.T)
    variances, along = power.clip(0) + np.square(_RIPPLES)[:, None], axes.T @ values
    best = (along**2 / variances + np.log(variances)).sum(axis=1).argmin()
    return terms.T @ (axes @ (along / variances[best]))
