"""Polynomial interpolation from a square grid to scattered points."""

import numpy as np
from scipy import sparse


def lagrange(
    x: np.ndarray, y: np.ndarray, step: float, width: int, through: tuple[float, float] = (0, 0)
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The columns and rows of a grid that covers the points, and the matrix from it to them.

    The grid has a node at `through`. Each point takes an even `width` of nodes along each axis.
    """
    (xs, columns, across), (ys, rows, up) = (
        _along(a, step, width, at) for a, at in zip((x, y), through, strict=True)
    )
    weights = (up[:, :, None] * across[:, None, :]).ravel()
    nodes = (rows[:, :, None] * len(xs) + columns[:, None, :]).ravel()
    entries = weights, nodes, width**2 * np.arange(len(x) + 1)
    matrix = sparse.csr_array(entries, shape=(len(x), len(xs) * len(ys)))
    matrix.eliminate_zeros()
    return xs, ys, matrix


def _along(places: np.ndarray, step: float, width: int, through: float) -> tuple[np.ndarray, ...]:
    scaled = np.round((places - through) / step, 9)  # a point on a node then takes no other
    first = np.floor(scaled).astype(int) - (width // 2 - 1)
    weights = np.ones((len(places), width))
    for own, other in np.argwhere(~np.eye(width, dtype=bool)):
        weights[:, own] *= (scaled - first - other) / (own - other)
    axis = through + step * np.arange(first.min(), first.max() + width)
    return axis, (first - first.min())[:, None] + np.arange(width), weights
