"""A stand-in for the likelihood near one peak, fitted to a few dozen exact calls.

It is a sum of `Valley`s: one for the linear parameters, and one for each group of hyper-parameters.
The problem's curvature and slope are only Gauss–Newton's, and the groups are not quite independent.
So a correction is fitted to the exact calls: a quadratic, and a Gaussian process for the bumps
that the source's mesh puts in log P.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Self

import numpy as np

from verykool.sampling.chart import Chart
from verykool.sampling.mixture import Part
from verykool.sampling.problem import Quadratic
from verykool.sampling.valley import Valley

# The rms that we expect of a correction to the slope, to all the curvature together, and to that
# along one axis, in the posterior's σ.
_SLOPE, _COMMON, _ALONG = 3.0, 0.5, 0.3
_ALONG_KINKED = 2.0  # Gauss–Newton's curvature says little of the far side of a kink
_CHANGING = 0.1  # the same for how all the curvature changes along each of the two softest axes
# The calls choose one of each of these: the same between two axes; the process's rms; and that of
# the ripples in log P which nothing follows.
_ACROSS, _BUMPS, _RIPPLES = (0.03, 0.1, 0.3), (0.0, 1.0, 2.5, 6.0), 0.05 * 2.0 ** np.arange(9)
_HYPER = 0.2  # of each of those, for a hyper-parameter, whose own valley is exact
_LENGTHS = 2.5, 5.0  # the process's scale in σ, along the three softest axes and along the rest
_TRUSTED = 2.5  # σ beyond a typical draw, past which the correction is held
_SOFTEST = 0.3  # the least share of its curvature that a correction may leave for a Newton step
_DEEPEST = 100.0  # below the expansion, past which only a miss's sign matters


@dataclass(frozen=True)
class Correction:
    """In σ along the principal axes, for a posterior whose mean is near `middle`.

    Attributes:
        curvature: Gauss–Newton's, which changes by the shares `changing` along the softest axes.
        knots, amplitudes: Those of the Gaussian process.
    """

    middle: np.ndarray
    level: float
    quadratic: Quadratic
    curvature: np.ndarray
    changing: np.ndarray
    knots: np.ndarray
    amplitudes: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(z - self.middle, axis=1, keepdims=True) + 1e-30
        z = self.middle + (z - self.middle) * np.minimum(
            (z.shape[1] ** 0.5 + _TRUSTED) / distance, 1
        )
        bumps = _kernel(z[:, : self.knots.shape[1]], self.knots) @ self.amplitudes
        changes = _common(z, self.curvature)[:, 1:] @ self.changing
        return self.level + self.quadratic.gain(z) + changes + bumps


def _common(z: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Gauss–Newton's quadratic, and that times the place along each of the two softest axes."""
    places = np.pad(2 * np.tanh(z[:, :2] / 2), [(0, 0), (0, 2 - z[:, :2].shape[1])])
    return -0.5 * ((z @ curvature) * z).sum(axis=1)[:, None] * np.c_[np.ones(len(z)), places]


@dataclass(frozen=True)
class Expansion:
    """It acts on rows of offsets v from `centre`, in which every valley is straight.

    The map from v to the chart is a shear, so it keeps volumes.
    """

    chart: Chart
    height: float  # log P at the centre
    linear: Valley
    hyper: tuple[Valley, ...] = ()
    correction: Callable[[np.ndarray], np.ndarray] | None = None  # a function of `sigmas`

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

    @cached_property
    def _gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        means, axes = zip(*(valley.gaussian for valley in (self.linear, *self.hyper)), strict=True)
        return np.sum(means, axis=0), np.hstack(axes)

    @property
    def guess(self) -> Part:
        """Of the posterior in v, before any correction."""
        mean, axes = self._gaussian
        return Part(1.0, mean, axes @ axes.T)

    def sigmas(self, v: np.ndarray) -> np.ndarray:
        """Along the principal axes, those of the linear parameters first, from the softest."""
        moving = np.concatenate([valley.moving for valley in (self.linear, *self.hyper)])
        mean, axes = self._gaussian
        return np.linalg.solve(axes[moving], (v - mean)[:, moving].T).T

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """log P."""
        total = sum((valley(v) for valley in self.hyper), self.height + self.linear(v))
        return total + self.correction(self.sigmas(v)) if self.correction else total

    @property
    def corrected(self) -> Quadratic:
        """The correction's quadratic, in the coordinates of a straight valley."""
        assert isinstance(self.correction, Correction)
        back = np.linalg.inv(self.linear.gaussian[1][self.linear.moving])
        found = self.correction.quadratic.part(np.arange(len(back)))
        change, turn = np.linalg.eigh(found.matrix)
        matrix = (turn * change.clip(_SOFTEST - 1)) @ turn.T
        return Quadratic(back.T @ matrix @ back, found.slope @ back)

    def fitted(self, u: np.ndarray, heights: np.ndarray, bulk: np.ndarray | None = None) -> Self:
        """With its correction fitted to these exact calls. `bulk` is the posterior's mean in v."""
        v, count = self.offsets(u), len(self.linear.moving)
        z, misses = (
            self.sigmas(v),
            np.maximum(heights - replace(self, correction=None)(v), -_DEEPEST),
        )
        size, across = z.shape[1], self._gaussian[1][self.linear.across]
        curvature = across.T @ self.linear.top.found.matrix @ across
        scales = np.where(np.arange(size) < count, 1.0, _HYPER)
        i, j = np.triu_indices(size)
        squares = -z[:, i] * z[:, j] / (1 + (i == j))
        terms = np.column_stack([np.ones(len(z)), _common(z, curvature), z, squares])
        pairs = np.where(i == j, scales[i], scales[i] * np.sqrt(scales[j]))
        # No quadratic holds far out, so calls past the bulk of the posterior count for less.
        middle = np.zeros(size) if bulk is None else self.sigmas(bulk[None])[0]
        far = np.maximum(
            ((z - middle) ** 2).sum(axis=1), 2 * (heights.max() - heights).clip(0, 1e4)
        )
        trust = 1 / np.hypot(1, (far / (size + 6)) ** 1.5)
        knots, fits = z[:, :count], []
        process = _kernel(knots, knots)
        along = _ALONG_KINKED if any(polar.kinked for polar in self.chart.polars) else _ALONG
        for between, bumps in product(_ACROSS, _BUMPS if len(z) > 2 * count + 1 else _BUMPS[:1]):
            rms = np.r_[_SLOPE, _COMMON, _CHANGING, _CHANGING, _SLOPE * scales]
            rms = np.append(rms, np.where(i == j, along, between) * pairs)
            covariance = (terms * rms**2) @ terms.T + bumps**2 * process
            evidence, pull = _regressed(covariance * np.outer(trust, trust), trust * misses)
            fits.append((evidence, rms**2 * (trust * pull @ terms), bumps**2 * trust * pull))
        _, fit, amplitudes = max(fits, key=lambda each: each[0])
        matrix = np.zeros((size, size))
        matrix[i, j] = matrix[j, i] = fit[size + 4 :]
        quadratic = Quadratic(matrix + fit[1] * curvature, fit[4 : size + 4])
        found = Correction(middle, fit[0], quadratic, curvature, fit[2:4], knots, amplitudes)
        return replace(self, correction=found)

    def towards(self, other: "Expansion", reach: float) -> Self:
        """With the other's correction, wherever that is within `reach` of its own."""
        assert self.correction and other.correction
        return replace(
            self, correction=partial(_held_near, self.correction, other.correction, reach)
        )

    def bends(self, u: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """For the softest axes of a straight valley, how plainly these calls show each to curve.

        A straight step of z σ leaves a curved floor by z², and so loses z⁴ more than predicted.
        """
        v = self.offsets(u)
        misses = np.maximum(heights - self(v), -_DEEPEST)
        fourth = self.sigmas(v)[:, : min(2, len(self.linear.moving))] ** 4
        return -(misses @ fourth) / (np.linalg.norm(fourth, axis=0) + 1e-30)


def _held_near(first: Callable, second: Callable, reach: float, z: np.ndarray) -> np.ndarray:
    return (own := first(z)) + np.clip(second(z) - own, -reach, reach)


def _regressed(covariance: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """The best evidence over levels of noise N, and (covariance + N)⁻¹ values under that N."""
    power, axes = np.linalg.eigh(covariance)
    variances, along = power.clip(0) + _RIPPLES[:, None] ** 2, axes.T @ values
    evidences = -0.5 * (along**2 / variances + np.log(variances)).sum(axis=1)
    return evidences.max(), axes @ (along / variances[evidences.argmax()])


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    lengths = np.where(np.arange(first.shape[1]) < 3, *_LENGTHS)
    first, second = first / lengths, second / lengths
    squares = (first**2).sum(axis=1)[:, None] - 2 * first @ second.T + (second**2).sum(axis=1)
    return np.exp(-0.5 * np.minimum(squares, 80))
