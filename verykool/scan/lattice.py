"""The places that a scan tries, and sums over halos at all of them, by FFT."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, sparse

from verykool.grids.stencil import lagrange
from verykool.inversion.linearization import Linearization
from verykool.lens.tracing import depth_of, trace

Radial = Callable[[np.ndarray], np.ndarray]  # the size of a halo's deflection at each radius

_MARGIN = 2  # pixels beyond the mask that are searched too
_MOST_PLACES = 10_000
_FINEST, _MOST_NODES = 0.4, 2.0  # behind a mass: the grid's step and its size, over the sky's
_AT_ONCE = 16  # images, whose transforms then stay in the cache


class Lattice:
    """Over the sky of a linear problem. Sums are made on a square grid through the first band's
    cells, and the cells of any other band are interpolated from that.

    The halos lie at `depth`, and a place is where one is seen. If there is mass in front of them,
    the grid lies on their own plane, and the rays of the cells and the places are traced to it.

    Attributes:
        columns, rows: The x and y of the maps' columns and rows, `step` apart.
        searched: Which of a map's nodes are places.
        x, y: Those places.
    """

    def __init__(self, linear: Linearization, depth: float = 0.0) -> None:
        first, datasets = linear.bands[0], [band.dataset for band in linear.bands]
        finest = min(band.cell_size for band in linear.bands)
        cell = first.cell_size / round(first.cell_size / finest)
        x, y, to_cells = lagrange(linear.x, linear.y, cell, 2, (first.x[0], first.y[0]))
        self._lay(cell, len(x), len(y), to_cells)
        columns, rows = np.meshgrid(x, y)
        near = np.any([each.covers(columns, rows, _MARGIN) for each in datasets], axis=0)
        stride = max(round(min(each.observation.pixel_scale for each in datasets) / cell), 1)
        stride *= math.ceil(math.sqrt(near.sum() / stride**2 / _MOST_PLACES))
        self.step, self.rows, self.columns = stride * cell, y[::stride], x[::stride]
        self.searched = near[::stride, ::stride]
        row, column = np.nonzero(self.searched)
        self.x, self.y = self.columns[column], self.rows[row]
        self._places: tuple[np.ndarray, ...] = stride * row, stride * column
        self._to_places = sparse.eye_array(len(row), dtype=np.float32, format="csr")
        if any(depth_of(p) < depth for _, p in linear.point.tracer.masses):
            self._move_to(linear, depth)

    def _lay(self, cell: float, columns: int, rows: int, to_cells: sparse.csr_array) -> None:
        self._cell, self._shape = cell, [rows, columns]
        self._to_cells, self._cells = self._used(to_cells)
        self._padded = [fft.next_fast_len(2 * size - 1, real=True) for size in self._shape]

    def _used(self, weights: sparse.csr_array) -> tuple[sparse.csr_array, tuple[np.ndarray, ...]]:
        """The weights of only those nodes that have any, and those nodes' rows and columns."""
        nodes = np.unique(weights.indices)
        return weights[:, nodes], np.divmod(nodes, self._shape[1])

    def _move_to(self, linear: Linearization, depth: float) -> None:
        """The lens crowds the rays together, so this grid is finer."""
        seen, count = (np.append(linear.x, self.x), np.append(linear.y, self.y)), len(linear.x)
        u, v = trace(linear.point.tracer.masses, *seen, self._cell, depth)
        widest = math.sqrt(np.ptp(u) * np.ptp(v) / (_MOST_NODES * math.prod(self._shape)))
        cell = max(_FINEST * self._cell, widest)
        x, y, weights = lagrange(u, v, cell, 2, (0.0, 0.0))
        self._lay(cell, len(x), len(y), weights[:count])
        self._to_places, self._places = self._used(weights[count:].astype(np.float32))

    @property
    def area(self) -> float:
        return len(self.x) * self.step**2

    @property
    def thinned(self) -> np.ndarray:
        """The numbers of the places on every other row and column."""
        row, column = np.nonzero(self.searched)
        return np.flatnonzero((row % 2 == row[0] % 2) & (column % 2 == column[0] % 2))

    def within(self, radius: float, x: float, y: float) -> np.ndarray:
        """The numbers of the places this near to (x, y)."""
        return np.flatnonzero(np.hypot(self.x - x, self.y - y) <= radius)

    def as_map(self, values: np.ndarray) -> np.ndarray:
        """From a value for each place. The rest is NaN."""
        image = np.full(self.searched.shape, np.nan)
        image[self.searched] = values
        return image

    def shifts(self, amplitudes: np.ndarray, radial: Radial) -> np.ndarray:
        """Δβ at the cells, (2, cells, columns), from a halo of each amplitude at every place."""
        kernel = self._kernel(radial)
        shifts = np.empty((2, self._to_cells.shape[0], amplitudes.shape[1]))
        for part in _parts(amplitudes.shape[1]):
            spectra = self._forward(self._to_places.T @ amplitudes[:, part], self._places)
            for along, transform in zip(shifts, kernel, strict=True):
                along[:, part] = -(self._to_cells @ self._back(spectra * transform, self._cells))
        return shifts

    def transposed(self, vectors: np.ndarray, radials: Sequence[Radial]) -> np.ndarray:
        """The transpose of `shifts` for each of the profiles: (profiles, places, columns)."""
        kernels = [self._kernel(radial) for radial in radials]
        sums = np.empty((len(kernels), len(self.x), vectors.shape[2]), np.float32)
        for part in _parts(vectors.shape[2]):
            along_x, along_y = (
                self._forward(self._to_cells.T @ along[:, part], self._cells) for along in vectors
            )
            for total, kernel in zip(sums, kernels, strict=True):
                # A deflection is odd in the offset, which undoes the minus sign of Δβ = −α.
                at_nodes = self._back(along_x * kernel[0] + along_y * kernel[1], self._places)
                total[:, part] = self._to_places @ at_nodes
        return sums

    def _kernel(self, radial: Radial) -> np.ndarray:
        """The transforms of α along x and along y."""
        y, x = np.meshgrid(
            *(self._cell * fft.fftfreq(n, 1 / n) for n in self._padded), indexing="ij"
        )
        r = np.maximum(np.hypot(x, y), 0.1 * self._cell)
        return fft.rfft2(np.array([x, y]) * radial(r) / r).astype(np.complex64)

    def _forward(self, columns: np.ndarray, where: tuple[np.ndarray, ...]) -> np.ndarray:
        images = np.zeros((columns.shape[1], *self._shape), np.float32)
        images[:, where[0], where[1]] = columns.T
        return fft.fft(fft.rfft(images, self._padded[1]), self._padded[0], axis=1)

    def _back(self, spectra: np.ndarray, where: tuple[np.ndarray, ...]) -> np.ndarray:
        rows = fft.ifft(spectra, axis=1, overwrite_x=True)[:, : self._shape[0]]
        return fft.irfft(rows, self._padded[1])[:, where[0], where[1]].T


def _parts(count: int) -> list[slice]:
    return [slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)]
