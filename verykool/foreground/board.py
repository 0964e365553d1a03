"""Patches of a few shapes at every place, by FFT: where would one more help most?"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import fft

from verykool.grids.stencil import lagrange
from verykool.inversion.linearization import Linearization
from verykool.lens.foreground import DustPatch, LightPatch, Patch

# The long and short σ, as shares of the ring's radius, and the angle in degrees.
SHAPES: dict[type[Patch], list[tuple[float, float, float]]] = {
    LightPatch: [(0.03, 0.03, 0), (0.08, 0.08, 0)],
    DustPatch: [(0.08, 0.08, 0), (0.2, 0.2, 0), *((0.35, 0.08, a) for a in (0, 45, 90, 135))],
}
_PROBES = 24  # draws of noise, which give a patch's curvature to 30%: enough to pick a start
_MARGIN = 2  # pixels beyond the mask
_PAD = 0.8  # of the ring's radius, so that no patch wraps round
_MOST_NODES = 200  # across


class Board:
    """Over the sky of `linear`. `weigh` is the precision of its residuals, acting on columns.

    Attributes:
        x, y: The places.
    """

    def __init__(self, linear: Linearization, weigh: Callable[[np.ndarray], np.ndarray]) -> None:
        self._linear, self._weigh, self.scene = linear, weigh, linear.scene
        step = min(band.pixel for band in self.scene.bands)
        self._step = step = max(step, max(np.ptp(linear.x), np.ptp(linear.y)) / _MOST_NODES)
        x, y, to_cells = lagrange(linear.x, linear.y, step, 2)
        self._shape, self._to_nodes = (len(y), len(x)), [to_cells[own].T for own in linear.cells]
        pad = int(_PAD * self.scene.radius / step)
        self._padded = [fft.next_fast_len(size + pad, real=True) for size in self._shape]
        columns, rows = np.meshgrid(x, y)
        near = [band.dataset.covers(columns, rows, _MARGIN) for band in linear.bands]
        self._places = np.nonzero(np.any(near, axis=0))
        self.x, self.y = columns[self._places], rows[self._places]

    @property
    def thinned(self) -> np.ndarray:
        """The numbers of the places on a chessboard's white squares."""
        return np.flatnonzero(np.sum(self._places, axis=0) % 2 == 0)

    def products(
        self, kind: type[Patch], vectors: np.ndarray, count: int | None = None
    ) -> Iterator[np.ndarray]:
        """For the first `count` shapes, those of a patch's image with whitened `vectors`.

        Each has the shape (amplitudes, vectors, places), for amplitudes of one.
        """
        linear, scene, images = self._linear, self.scene, []
        for band, rows, rays, to_nodes in zip(
            linear.bands, linear.rows, scene.bands, self._to_nodes, strict=True
        ):
            depth = rays.dust if scene.extinction_law else float(rays.dust != 0)
            sky = rays.peak if kind is LightPatch else -depth * band.dataset.cells(rays.arcs)
            images.append((to_nodes @ (band.transposed(vectors[rows]).T * sky).T).T)
        if kind is DustPatch and scene.extinction_law:
            images = [np.sum(images, axis=0)]
        stacked = np.array(images, np.float32).reshape(len(images), -1, *self._shape)
        spectra, (row, column) = fft.rfft2(stacked, self._padded), self._places
        for shape in SHAPES[kind][:count]:
            yield fft.irfft2(spectra * self._kernel(kind, shape), self._padded)[..., row, column]

    def _kernel(self, kind: type[Patch], shape: tuple[float, float, float]) -> np.ndarray:
        inverse = np.linalg.inv(kind.covariance(kind.shape_of(*shape), self.scene))
        axes = (self._step * fft.fftfreq(n, 1 / n) for n in self._padded)
        offsets = np.array(np.meshgrid(*axes, indexing="ij"))[::-1]
        squares = np.einsum("aij,ab,bij->ij", offsets, inverse, offsets)
        return fft.rfft2(np.exp(-0.5 * squares.clip(max=60)).astype(np.float32))

    @cached_property
    def curvatures(self) -> dict[type[Patch], np.ndarray]:
        """Roughly F of each patch, with its prior: (shapes, amplitudes, places)."""
        noise = np.random.default_rng(0).standard_normal((len(self._linear.residuals), _PROBES))
        left, found = self._weigh(noise), {}
        for kind in SHAPES:
            squares = np.array([(each**2).mean(axis=1) for each in self.products(kind, left)])
            found[kind] = squares + (3 * kind.amplitude[0]) ** -2
        return found

    def best(self, kind: type[Patch], pull: np.ndarray) -> tuple[Patch, float]:
        """The patch that fits residuals with this `pull` best, and roughly its rise in log P."""
        slopes = np.array([each[:, 0] for each in self.products(kind, pull[:, None])]).clip(0)
        amplitudes = slopes / self.curvatures[kind]
        rises = 0.5 * (slopes * amplitudes).sum(axis=1)
        shape, place = np.unravel_index(rises.argmax(), rises.shape)
        x, y, own = float(self.x[place]), float(self.y[place]), kind.shape_of(*SHAPES[kind][shape])
        return kind.at(x, y, own, amplitudes[shape, :, place].astype(float)), float(rises.max())
