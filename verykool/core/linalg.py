"""Dense symmetric algebra through LAPACK.

Symmetric matrices are Fortran-ordered and only their lower triangle is meaningful. G stands for
a lower Cholesky factor, A = GGᵀ, since the paper's L is the lensing operator.
"""

import numpy as np
from numba import njit
from scipy.linalg import blas, lapack

from verykool.core import strided
from verykool.errors import NumericalError

_LEAF = 64  # rows; a smaller block gains nothing from being split


def _half(size: int) -> int:
    """Where to split a block: near the middle, at a multiple of 8, which suits BLAS's kernels."""
    return size // 16 * 8


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """G, written over `matrix`. Raises NumericalError if that is not positive definite."""
    factor, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    if info != 0 or not np.isfinite(factor.diagonal()).all():
        raise NumericalError("a matrix is not positive definite in floating point")
    return factor


def log_det(factor: np.ndarray) -> float:
    """ln det A = 2 Σ ln Gᵢᵢ, where G is `factor`."""
    return 2 * float(np.log(factor.diagonal()).sum())


def solve_lower(factor: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """G⁻¹ · right, or G⁻ᵀ · right if `transposed`."""
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transposed))[0]


def solve_factored(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """H⁻¹ right, given H's Cholesky factor."""
    return lapack.dpotrs(factor, right, lower=1)[0]


def invert_lower(factor: np.ndarray) -> np.ndarray:
    """G⁻¹, written over `factor`."""
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """G⁻¹ for the Cholesky factor G of `matrix`, written over it.

    It recurses on a 2×2 partition, which turns triangular solves into faster matrix products.
    """
    if len(matrix) <= _LEAF:
        matrix[:] = invert_lower(cholesky(matrix))
        return matrix
    half = _half(len(matrix))
    first, corner, second = matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]
    strided.times_lower(1.0, corner, inverse_factor(first), transposed=True)
    strided.subtract_square(second, corner)
    strided.times_lower(-1.0, corner, first, transposed=False)
    strided.lower_times(inverse_factor(second), corner)
    return matrix


def squared(lower: np.ndarray) -> np.ndarray:
    """lowerᵀ · lower, written over `lower`. Given G⁻¹, this is A⁻¹."""
    return lapack.dlauum(lower, lower=1, overwrite_c=1)[0]


def divide_right(matrix: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """matrix · G⁻ᵀ, written over `matrix`. It recurses as `inverse_factor` does."""
    if len(factor) <= _LEAF:
        strided.times_lower(1.0, matrix, invert_lower(factor.copy(order="F")), transposed=True)
        return matrix
    half = _half(len(factor))
    left = divide_right(matrix[:, :half], factor[:half, :half])
    strided.subtract_product(matrix[:, half:], left, factor[half:, :half])
    divide_right(matrix[:, half:], factor[half:, half:])
    return matrix


def combine(a: float, first: np.ndarray, b: float, second: np.ndarray, spare: int) -> np.ndarray:
    """a · first + b · second, with `spare` more rows and columns for the caller to fill.

    `second` may be smaller, and is then added to the leading block.
    """
    total = np.empty((len(first) + spare,) * 2)
    _combine(a, first.T, b, second.T, total)
    return total.T


@njit(cache=True)
def _combine(a: float, first: np.ndarray, b: float, second: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(first)):
        row, one, shared = total[i, i:], first[i, i:], max(len(second) - i, 0)
        total[i, :i] = 0.0
        if shared:
            other = second[i, i:]
            for j in range(shared):
                row[j] = a * one[j] + b * other[j]
        for j in range(shared, len(one)):
            row[j] = a * one[j]


@njit(cache=True)
def scale(transposed: np.ndarray, factors: np.ndarray) -> None:
    """D A D in place, for the diagonal D of `factors`. It takes Aᵀ, whose rows are contiguous."""
    for i in range(len(factors)):
        row, others = transposed[i, i:], factors[i:]
        for j in range(len(row)):
            row[j] *= factors[i] * others[j]


def symmetric_dot(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """matrix · vector, reading only the lower triangle."""
    return blas.dsymv(1.0, matrix, vector, lower=1)


def filled(matrix: np.ndarray) -> np.ndarray:
    """A copy of a symmetric matrix, with the upper triangle filled in from the lower."""
    return np.tril(matrix) + np.tril(matrix, -1).T
