"""Dense symmetric algebra through LAPACK.

Symmetric matrices are Fortran-ordered and only their lower triangle is meaningful.
"""

import numpy as np
from numba import njit
from scipy.linalg import blas, lapack

from verykool.core import strided
from verykool.errors import NumericalError

_LEAF = 64


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, written over `matrix`."""
    factor, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    if info != 0 or not np.isfinite(factor.diagonal()).all():
        raise NumericalError("a matrix is not positive definite in floating point")
    return factor


def log_det(factor: np.ndarray) -> float:
    """ln det of the matrix whose Cholesky factor this is."""
    return 2 * float(np.log(factor.diagonal()).sum())


def solve_lower(factor: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L⁻¹ right, or L⁻ᵀ right."""
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transposed))[0]


def invert_lower(factor: np.ndarray) -> np.ndarray:
    """L⁻¹, written over `factor`."""
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹ for the Cholesky factor of `matrix`, written over it.

    Halving puts the work in products, which BLAS does twice as fast as triangular solves.
    """
    if len(matrix) <= _LEAF:
        matrix[:] = invert_lower(cholesky(matrix))
        return matrix
    half = len(matrix) // 16 * 8
    first, corner, second = matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]
    strided.times_lower(1.0, corner, inverse_factor(first), transposed=True)
    strided.subtract_square(second, corner)
    strided.times_lower(-1.0, corner, first, transposed=False)
    strided.lower_times(inverse_factor(second), corner)
    return matrix


def squared(lower: np.ndarray) -> np.ndarray:
    """LᵀL, written over `lower`."""
    return lapack.dlauum(lower, lower=1, overwrite_c=1)[0]


def divide_right(matrix: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """matrix · L⁻ᵀ, written over `matrix`, and halved for the same reason."""
    if len(factor) <= _LEAF:
        strided.times_lower(1.0, matrix, invert_lower(factor.copy(order="F")), transposed=True)
        return matrix
    half = len(factor) // 16 * 8
    left = divide_right(matrix[:, :half], factor[:half, :half])
    strided.subtract_product(matrix[:, half:], left, factor[half:, :half])
    divide_right(matrix[:, half:], factor[half:, half:])
    return matrix


def combine(a: float, first: np.ndarray, b: float, second: np.ndarray, spare: int) -> np.ndarray:
    """a · first + b · second, with `spare` more rows and columns for the caller to fill."""
    total = np.empty((len(first) + spare,) * 2)
    _combine(a, first.T, b, second.T, total)
    return total.T


@njit(cache=True)
def _combine(a: float, first: np.ndarray, b: float, second: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(first)):
        row, one, other = total[i, i:], first[i, i:], second[i, i:]
        total[i, :i] = 0.0
        for j in range(len(one)):
            row[j] = a * one[j] + b * other[j]


def symmetric_dot(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return blas.dsymv(1.0, matrix, vector, lower=1)


def filled(matrix: np.ndarray) -> np.ndarray:
    """A copy with both triangles."""
    return np.tril(matrix) + np.tril(matrix, -1).T
