"""Invert a stationary covariance on a regular grid at a sixteenth of the dense cost.

Mirroring the grid in x or in y leaves the covariance unchanged. It therefore splits into four
independent blocks: the fields that are even or odd along each axis.
"""

from collections.abc import Callable

import numpy as np
from numba import njit

from verykool.core import linalg

Inverter = Callable[[np.ndarray], tuple[np.ndarray, float]]


def invert(by_offset: np.ndarray, invert_block: Inverter) -> tuple[np.ndarray, float]:
    """C⁻¹ and ln det C, where by_offset[i, j] is the covariance i rows and j columns apart."""
    rows, columns = by_offset.shape
    half = ((rows + 1) // 2, (columns + 1) // 2)
    inverses, log_det = np.zeros((2, 2, *half, *half)), 0.0
    for odd_y in (0, 1):
        for odd_x in (0, 1):
            folded = _fold(_fold(by_offset, odd_y).transpose(2, 0, 1), odd_x)
            nx, ny = folded.shape[0], folded.shape[2]
            block = folded.transpose(2, 0, 3, 1).reshape(ny * nx, ny * nx)
            inverse, block_log_det = invert_block(np.asfortranarray(block))
            norm = np.outer(_norms(rows, odd_y), _norms(columns, odd_x)).ravel()
            inverse = linalg.filled(inverse) / np.outer(2 * norm, 2 * norm)
            inverses[odd_y, odd_x, :ny, :nx, :ny, :nx] = inverse.reshape(ny, nx, ny, nx)
            log_det += block_log_det
    # Two nodes on opposite sides of a mirror see its odd blocks with the other sign.
    signs = np.array([[1.0, 1.0], [1.0, -1.0]])
    by_side = (np.kron(signs, signs) @ inverses.reshape(4, -1)).reshape(inverses.shape)
    return _unfold(by_side, rows, columns).T, log_det


def _norms(size: int, odd: int) -> np.ndarray:
    """The factor that makes (e_i ± e_mirror(i)) / √2 a unit vector."""
    index = np.arange(size // 2 if odd else (size + 1) // 2)
    return np.where(2 * index == size - 1, np.sqrt(0.5), 1.0)


def _fold(by_offset: np.ndarray, odd: int) -> np.ndarray:
    """The even or odd block along the first axis, which becomes two."""
    size = len(by_offset)
    norm = _norms(size, odd)
    i, j = np.indices((len(norm), len(norm)))
    block = by_offset[abs(i - j)] + (-1) ** odd * by_offset[size - 1 - i - j]
    return block * np.outer(norm, norm).reshape(i.shape + (1,) * (by_offset.ndim - 1))


@njit(cache=True)
def _unfold(by_side: np.ndarray, rows: int, columns: int) -> np.ndarray:
    matrix = np.zeros((rows * columns, rows * columns))
    for r in range(rows):
        for c in range(columns):
            row, right = matrix[r * columns + c], int(2 * c >= columns)
            for s in range(r, rows):
                across = int((2 * r >= rows) != (2 * s >= rows))
                i, j, k = min(r, rows - 1 - r), min(c, columns - 1 - c), min(s, rows - 1 - s)
                near, far = by_side[across, right, i, j, k], by_side[across, 1 - right, i, j, k]
                for d in range((columns + 1) // 2):
                    row[s * columns + columns - 1 - d] = far[d]
                    row[s * columns + d] = near[d]
    return matrix
