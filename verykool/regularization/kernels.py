"""Gaussian-process priors: C = k(distance / length) + nugget · I."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from numba import njit
from scipy import special
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from verykool.core import linalg
from verykool.errors import NumericalError
from verykool.grids.base import Grid
from verykool.grids.regular import RegularGrid
from verykool.parameters import LENGTH, POSITIVE, Domain, Values
from verykool.regularization import lattice
from verykool.regularization.base import Precision, Regularization

# The nugget that a kernel gets when it is singular in floating point without one.
NUGGET_FLOOR = 1e-8

# Takes squared distances in units of the length, which it may overwrite, to correlations.
Correlation = Callable[[np.ndarray], np.ndarray]


def inverted(
    matrix: np.ndarray, nugget: float, least_pivot: float = 0.0
) -> tuple[np.ndarray, float]:
    """C⁻¹ and ln det C for C = matrix + nugget · I, written over `matrix`."""
    np.einsum("ii->i", matrix)[:] += nugget
    root = linalg.inverse_factor(matrix)
    if root.diagonal().max() ** -2 < least_pivot:
        raise NumericalError("the kernel is singular")
    log_det = -linalg.log_det(root)
    return linalg.squared(root), log_det


class Kernel(Regularization):
    parameters = {"lambda": POSITIVE, "length": LENGTH, "nugget": Domain(0, default=0.0)}
    marginalizes = True

    @abstractmethod
    def correlation(self, p: Values) -> Correlation: ...

    def precision(self, grid: Grid, p: Values, kept: np.ndarray | None = None) -> Precision:
        if p["nugget"] < NUGGET_FLOOR:
            with suppress(NumericalError):
                return self._precision(grid, p, kept, p["nugget"], NUGGET_FLOOR)
        return self._precision(grid, p, kept, max(p["nugget"], NUGGET_FLOOR), 0.0)

    def _precision(
        self, grid: Grid, p: Values, kept: np.ndarray | None, nugget: float, least_pivot: float
    ) -> Precision:
        invert = partial(inverted, nugget=nugget, least_pivot=least_pivot)
        correlation = self.correlation(p)
        if isinstance(grid, RegularGrid) and kept is None:
            squares = ((grid.points - grid.points[0]) ** 2).sum(axis=1) / p["length"] ** 2
            return Precision(
                *lattice.invert(correlation(squares).reshape(grid.shape), invert), nugget
            )
        points = (grid.points if kept is None else grid.points[kept]) / p["length"]
        packed = correlation(_packed_squares(*np.ascontiguousarray(points.T)))
        return Precision(*invert(lapack.dtpttr(len(points), packed, uplo="L")[0]), nugget)

    def covariance(self, grid: Grid, p: Values) -> np.ndarray:
        squares = cdist(grid.points, grid.points, "sqeuclidean") / p["length"] ** 2
        return self.correlation(p)(squares) + p["nugget"] * np.eye(len(squares))

    def extend(self, grid: Grid, p: Values, kept: np.ndarray, pull: np.ndarray) -> np.ndarray:
        extended = np.zeros(len(grid.points))
        rest = np.delete(np.arange(len(grid.points)), kept)
        squares = cdist(grid.points[rest], grid.points[kept], "sqeuclidean") / p["length"] ** 2
        extended[rest] = self.correlation(p)(squares) @ pull
        return extended


@njit(cache=True)
def _packed_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Squared distances in LAPACK's packed lower-triangular order."""
    squares = np.empty(len(x) * (len(x) + 1) // 2)
    start = 0
    for i in range(len(x)):
        column, xs, ys = squares[start:], x[i:], y[i:]
        for j in range(len(xs)):
            column[j] = (xs[j] - x[i]) ** 2 + (ys[j] - y[i]) ** 2
        start += len(xs)
    return squares


def _decay(values: np.ndarray, rate: float) -> np.ndarray:
    """exp(−rate · values) in place. It stops at e⁻⁶⁰, as numbers near underflow are slow."""
    values *= -rate
    return np.exp(np.maximum(values, -60.0, out=values), out=values)


class Exponential(Kernel):
    """exp(−d / length)."""

    def correlation(self, p: Values) -> Correlation:
        return lambda squares: _decay(np.sqrt(squares, out=squares), 1.0)


class Gaussian(Kernel):
    """exp(−d² / 2 length²). The published runs add a nugget of 0.1."""

    parameters = {**Kernel.parameters, "nugget": Domain(0, default=0.1)}

    def correlation(self, p: Values) -> Correlation:
        return lambda squares: _decay(squares, 0.5)


class Matern(Kernel):
    """2^(1−ν) z^ν K_ν(z) / Γ(ν), with z = √(2ν) d / length. Its spectrum falls as k^−(2ν+2)."""

    parameters = {**Kernel.parameters, "nu": Domain(0.1, 20)}

    def correlation(self, p: Values) -> Correlation:
        nu = p["nu"]

        def exact(squares: np.ndarray) -> np.ndarray:
            z = np.sqrt(2 * nu * np.clip(squares, 1e-24, 1e4 / nu))
            values = 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)
            return np.where(squares == 0, 1.0, values)

        def tabulated(squares: np.ndarray) -> np.ndarray:
            from scipy.interpolate import CubicSpline  # slow to import

            # Bessel functions are slow; this spline is good to 10⁻¹¹.
            knots = np.linspace(np.log(1e-24), np.log(1e4 / nu), 6000)
            if squares.size < 2 * len(knots):
                return exact(squares)
            table = np.ascontiguousarray(CubicSpline(knots, exact(np.exp(knots))).c.T)
            return _look_up(squares.ravel(), table, knots[0], knots[-1]).reshape(squares.shape)

        return tabulated


@njit(cache=True)
def _look_up(squares: np.ndarray, table: np.ndarray, first: float, last: float) -> np.ndarray:
    step = (last - first) / len(table)
    for i in range(len(squares)):
        if squares[i] == 0:
            squares[i] = 1.0
            continue
        position = min(max(np.log(squares[i]), first), last) - first
        k = min(int(position / step), len(table) - 1)
        t = position - k * step
        squares[i] = ((table[k, 0] * t + table[k, 1]) * t + table[k, 2]) * t + table[k, 3]
    return squares
