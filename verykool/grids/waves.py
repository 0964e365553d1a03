"""A field as a sum of sines and cosines, whose gradient is exact at any point.

Each mode is a wave along x times a wave along y. Independent amplitudes of variance
S(k) · `areas` then make a stationary field with the spectrum S, since the sum is a quadrature of
∫ S(k) cos(2π k · r) d²k. The wavenumbers are closest near zero, so modes much longer than the
region are there too, and nothing special happens at its edges.
"""

import numpy as np
from scipy import sparse

from verykool.grids import stencil

_FINEST = 0.25  # the spacing of wavenumbers near zero, as a share of their spacing elsewhere
_RAMP = 5.0  # the number of wavenumbers over which it grows
_PERIOD = 1.4  # of the short waves' repeat, in the region's sides
_MOST = 64  # wavenumbers along an axis
_SAMPLES, _STENCIL = 5, 6  # nodes in the shortest wave, and along each axis of an interpolation
_FEW = 100_000  # nodes of a grid that is cheap whatever the points


class Waves:
    """Over `extent` (xmin, xmax, ymin, ymax), up to `highest` cycles per arcsec or the limit.

    Attributes:
        k: The wavenumber of each mode, ascending.
        areas: The area of the k plane that each mode stands for.
    """

    def __init__(self, extent: tuple[float, ...], highest: float) -> None:
        self._centre = (extent[0] + extent[1]) / 2, (extent[2] + extent[3]) / 2
        spacing = 1 / (_PERIOD * max(extent[1] - extent[0], extent[3] - extent[2]))
        steps = np.arange(_MOST) + 0.5
        bend = (1 - _FINEST) * np.tanh(steps / _RAMP)
        along = spacing * (steps - _RAMP * bend)
        widths = spacing * (_FINEST + bend**2 / (1 - _FINEST))
        count = max(int((along <= highest).sum()), 4)
        self._along, widths = np.repeat(along[:count], 2), np.repeat(widths[:count], 2)
        k = np.hypot(self._along, self._along[:, None]).ravel()
        self._used = np.argsort(k, kind="stable")[: (k <= self._along[-1]).sum()]
        self.k, self.areas = k[self._used], 4 * np.outer(widths, widths).ravel()[self._used]

    def _tables(self, positions: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Each wave along one axis, and its derivative, with a row for each position."""
        phase = 2 * np.pi * np.outer(positions - self._centre[axis], self._along)
        phase[:, 1::2] -= np.pi / 2
        return np.cos(phase), -2 * np.pi * self._along * np.sin(phase)

    def _square(self, amplitudes: np.ndarray) -> np.ndarray:
        """Columns of amplitudes, as (waves along y, waves along x, columns)."""
        square = np.zeros((len(self._along) ** 2, amplitudes.shape[1]))
        square[self._used] = amplitudes
        return square.reshape(len(self._along), len(self._along), -1)

    def values(self, amplitudes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """On the grid of columns `x` and rows `y`: (nodes, columns of `amplitudes`)."""
        across = self._tables(x, 0)[0] @ self._square(amplitudes)
        return np.tensordot(self._tables(y, 1)[0], across, 1).reshape(len(x) * len(y), -1)

    def covariance(self, spectrum: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the field with this S at each mode, between points `x` columns and `y` rows apart."""
        across, up = (np.cos(2 * np.pi * np.outer(a, self._along)) for a in (x, y))
        return up @ self._square((spectrum * self.areas / 4)[:, None])[..., 0] @ across.T

    def gradient(self, amplitudes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(2, points, columns)."""
        xs, ys, sampling = self._sampling(x, y)
        (wave_x, slope_x), (wave_y, slope_y) = self._tables(xs, 0), self._tables(ys, 1)
        square, pairs = self._square(amplitudes), [(slope_x, wave_y), (wave_x, slope_y)]
        grids = (np.tensordot(up, across @ square, 1) for across, up in pairs)
        return np.array([sampling @ grid.reshape(len(xs) * len(ys), -1) for grid in grids])

    def gradient_transposed(self, vectors: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The transpose of `gradient`."""
        xs, ys, sampling = self._sampling(x, y)
        (wave_x, slope_x), (wave_y, slope_y) = self._tables(xs, 0), self._tables(ys, 1)
        total = np.zeros(1)
        for part, across, up in zip(vectors, (slope_x, wave_x), (wave_y, slope_y), strict=True):
            image = (sampling.T @ part).reshape(len(ys), len(xs), -1)
            total = total + across.T @ np.tensordot(up.T, image, 1)
        return total.reshape(-1, vectors.shape[2])[self._used]

    def _sampling(
        self, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """The columns and rows of a grid, where sums are quick, and the way from it to the points.

        Pixels lie on one already. Those of a band that is turned are interpolated from a fine one.
        """
        (xs, column), (ys, row) = (np.unique(a, return_inverse=True) for a in (x, y))
        step = 1 / (_SAMPLES * self._along[-1])
        if len(xs) * len(ys) <= max(4 * np.ptp(x) * np.ptp(y) / step**2, 10 * len(x), _FEW):
            entries = np.ones(len(x)), row * len(xs) + column, np.arange(len(x) + 1)
            return xs, ys, sparse.csr_array(entries, shape=(len(x), len(xs) * len(ys)))
        return stencil.lagrange(x, y, step, _STENCIL)
