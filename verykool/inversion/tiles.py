"""Form MᵀM without forming M.

M = (whitening · blur) · interpolation has a row for each fitted pixel. A small tile of pixels
sees few unknowns, so its rows make a small dense block, and BLAS multiplies blocks at full speed.
The cost grows in proportion to the number of pixels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy import sparse
from scipy.linalg import blas

SIDE = 8


@dataclass(frozen=True)
class TiledDesign:
    """M by tiles. Rows starts[t]:starts[t + 1] of `values` are tile t's block, transposed."""

    values: np.ndarray
    unknowns: np.ndarray  # the column of M that each row of `values` is; ascending in a tile
    starts: np.ndarray
    size: int
    pixels: list[np.ndarray]  # the rows of M that each tile holds

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start, stop in zip(self.starts[:-1].tolist(), self.starts[1:].tolist(), strict=True):
            yield self.unknowns[start:stop], self.values[start:stop].T

    def times(self, columns: np.ndarray) -> np.ndarray:
        """M · columns."""
        product = np.empty((sum(map(len, self.pixels)), columns.shape[1]))
        columns = np.ascontiguousarray(columns)
        for pixels, (unknowns, block) in zip(self.pixels, self.blocks(), strict=True):
            product[pixels] = block[: len(pixels)] @ columns[unknowns]
        return product

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """Mᵀ · columns."""
        product = np.zeros((self.size, columns.shape[1]))
        for pixels, (unknowns, block) in zip(self.pixels, self.blocks(), strict=True):
            _add_rows(product, unknowns, block[: len(pixels)].T @ columns[pixels])
        return product

    def gram(self) -> np.ndarray:
        """MᵀM, in the lower triangle."""
        gram = np.zeros((self.size,) * 2)
        for unknowns, block in self.blocks():
            if len(unknowns):
                add_upper(gram, unknowns, blas.dsyrk(1.0, block, trans=1, lower=1).T)
        return gram.T

    def cross(self, other: "TiledDesign", spare: int = 0) -> np.ndarray:
        """otherᵀ M, Fortran-ordered, with `spare` columns of zeros at the end."""
        cross = np.zeros((self.size + spare, other.size))
        for (rows, left), (columns, right) in zip(self.blocks(), other.blocks(), strict=True):
            _add(cross, rows, columns, left.T @ right)
        return cross.T


class Tiles:
    """A fixed sparse response, from cells to the fitted `pixels` (row, column), cut into tiles."""

    def __init__(self, response: sparse.csr_array, pixels: np.ndarray) -> None:
        labels = (pixels[:, 0] // SIDE) * (pixels[:, 1].max() + 1) + pixels[:, 1] // SIDE
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        self._pixels, self._size = groups, response.shape[1]
        cells, spans, runs = [], [], []
        for group in groups:
            rows = response[group]
            seen, local = np.unique(rows.indices, return_inverse=True)
            block = np.zeros((len(seen), SIDE**2))
            block[local, np.repeat(np.arange(len(group)), np.diff(rows.indptr))] = rows.data
            # A cell lights one run of the tile's pixels; whole vector registers of it are kept.
            first = (block != 0).argmax(axis=1) // 8 * 8
            last = SIDE**2 - (block[:, ::-1] != 0).argmax(axis=1) // 8 * 8
            slot = np.arange(SIDE**2)
            runs.append(block[(slot >= first[:, None]) & (slot < last[:, None])])
            cells.append(seen)
            spans.append(np.stack([first, last], axis=1))
        self._bounds = np.cumsum([0, *map(len, cells)])
        self._cells, self._spans = np.concatenate(cells), np.concatenate(spans)
        self._runs = np.concatenate(runs)

    def design(self, interpolation: sparse.csr_array) -> TiledDesign:
        """response · interpolation."""
        size = interpolation.shape[1]
        csr = interpolation.indices.astype(np.int32), interpolation.indptr.astype(np.int32)
        unknowns, starts = _unknowns_seen(self._bounds, self._cells, *csr, size)
        values = np.empty((len(unknowns), SIDE**2))
        fixed = self._bounds, self._cells, self._spans, self._runs
        _fill(*fixed, interpolation.data, *csr, size, unknowns, starts, values)
        return TiledDesign(values, unknowns, starts, size, self._pixels)

    @cached_property
    def response(self) -> TiledDesign:
        """The response itself."""
        slot, values = np.arange(SIDE**2), np.zeros((len(self._cells), SIDE**2))
        values[(slot >= self._spans[:, :1]) & (slot < self._spans[:, 1:])] = self._runs
        cells = self._cells.astype(np.uint32)
        return TiledDesign(values, cells, self._bounds, self._size, self._pixels)


@njit(cache=True)
def _add_rows(total: np.ndarray, rows: np.ndarray, block: np.ndarray) -> None:
    for i in range(len(rows)):
        row = total[rows[i]]
        for j in range(len(row)):
            row[j] += block[i, j]


@njit(cache=True)
def _unknowns_seen(
    bounds: np.ndarray, cells: np.ndarray, indices: np.ndarray, indptr: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    unknowns = np.empty(size * len(bounds), np.uint32)
    starts, seen, n = np.zeros(len(bounds), np.int64), np.zeros(size, np.bool_), 0
    for t in range(len(bounds) - 1):
        for h in range(bounds[t], bounds[t + 1]):
            for e in range(indptr[cells[h]], indptr[cells[h] + 1]):
                seen[np.uint32(indices[np.uint32(e)])] = True
        for j in range(size):
            unknowns[n] = j
            n += seen[j]
            seen[j] = False
        starts[t + 1] = n
    return unknowns[:n].copy(), starts


@njit(cache=True, fastmath=True)
def _fill(
    bounds: np.ndarray,
    cells: np.ndarray,
    spans: np.ndarray,
    runs: np.ndarray,
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    size: int,
    unknowns: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
) -> None:
    # Unsigned indices spare numba its checks for negative ones, which would stop vectorization.
    flat, row_of, position = values.ravel(), np.zeros(size, np.int64), 0
    for t in range(len(bounds) - 1):
        for row in range(starts[t], starts[t + 1]):
            row_of[unknowns[row]] = row * SIDE**2
            values[row] = 0.0  # here, so that the tile is in the cache
        for h in range(bounds[t], bounds[t + 1]):
            length = spans[h, 1] - spans[h, 0]
            for e in range(indptr[cells[h]], indptr[cells[h] + 1]):
                target, weight = np.uint64(row_of[indices[e]] + spans[h, 0]), data[e]
                for k in range(length):
                    flat[target + np.uint64(k)] += weight * runs[np.uint64(position + k)]
            position += length


@njit(cache=True)
def add_upper(total: np.ndarray, indices: np.ndarray, block: np.ndarray) -> None:
    """Add the upper triangle of `block` to the ascending rows and columns `indices` of `total`."""
    for i in range(len(indices)):
        row, where, what = total[indices[i]], indices[i:], block[i, i:]
        for j in range(len(where)):
            row[where[j]] += what[j]


@njit(cache=True)
def _add(total: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    for i in range(len(rows)):
        row = total[rows[i]]
        for j in range(len(columns)):
            row[columns[j]] += block[i, j]
