"""A sparse matrix A with AᵀA = Cd⁻¹, which turns the noise white."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

_WIDEST = 12
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Whitener:
    matrix: sparse.csr_array
    log_det_covariance: float


def whitener(sigma: np.ndarray, mask: np.ndarray, correlation: np.ndarray | None) -> Whitener:
    """For the fitted pixels, with Cd[i, j] = σ_i σ_j correlation[offset of j from i].

    Each pixel is predicted from the earlier ones nearby, and its row of A is the normalized
    surprise (Vecchia 1988). The neighbourhood grows until farther pixels add nothing.
    """
    matrix = sparse.diags_array(1 / sigma[mask]).tocsr()
    if correlation is not None:
        matrix = _decorrelator(mask, correlation) @ matrix
    return Whitener(matrix, -2 * float(np.log(matrix.diagonal()).sum()))


def _neighbourhood(correlation: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets of the earlier pixels within `radius`, then (0, 0); and their correlations."""
    offsets = np.argwhere(np.ones((2 * radius + 1,) * 2)) - radius
    offsets = offsets[: len(offsets) // 2 + 1]
    padded = np.pad(correlation, 2 * radius)
    lags = offsets[:, None] - offsets[None] + np.array(padded.shape) // 2
    return offsets, padded[lags[..., 0], lags[..., 1]]


def _surprise(covariance: np.ndarray) -> np.ndarray:
    """The last row of the inverse Cholesky factor."""
    last = np.eye(len(covariance))[-1]
    return linalg.solve_triangular(np.linalg.cholesky(covariance), last, lower=True, trans="T")


def reach(correlation: np.ndarray | None) -> tuple[int, bool]:
    """How many pixels the whitening spans, and whether that is all that the kernel needs."""
    if correlation is None:
        return 0, True
    for radius in range(max(max(correlation.shape) // 2, 1), _WIDEST + 1):
        offsets, covariance = _neighbourhood(correlation, radius + 2)
        beyond = np.abs(offsets).max(axis=1) > radius
        if np.abs(_surprise(covariance)[beyond]).max() < _NEGLIGIBLE:
            return radius, True
    return _WIDEST, False


def _decorrelator(mask: np.ndarray, correlation: np.ndarray) -> sparse.csr_array:
    radius = reach(correlation)[0]
    offsets, covariance = _neighbourhood(correlation, radius)
    number = np.pad(
        np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1), radius, constant_values=-1
    )
    pixels = np.argwhere(mask) + radius
    neighbours = number[pixels[:, [0]] + offsets[:, 0], pixels[:, [1]] + offsets[:, 1]]
    present = neighbours >= 0
    patterns, which = np.unique(present, axis=0, return_inverse=True)
    rows = np.zeros(patterns.shape)
    for row, pattern in zip(rows, patterns, strict=True):
        row[pattern] = _surprise(covariance[np.ix_(pattern, pattern)])
    entries = rows[which.ravel()][present], (np.nonzero(present)[0], neighbours[present])
    return sparse.csr_array(entries, shape=(len(pixels),) * 2)
