"""What stays the same from call to call, and the point in parameter space that does not."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from verykool.data import frame
from verykool.data.noise import whitener
from verykool.data.observation import Observation
from verykool.grids.base import Grid
from verykool.grids.regular import RegularGrid
from verykool.inversion.blur import Blur
from verykool.inversion.tiles import Tiles
from verykool.lens.geometry import Pair
from verykool.lens.light import Light
from verykool.lens.tracing import Deflection, Lens
from verykool.parameters import Values
from verykool.regularization.base import Regularization
from verykool.regularization.weights import Weights

Rows = TypeVar("Rows", np.ndarray, sparse.csr_array)

# The prior on each amplitude of lens light is Gaussian, this many times the brightest fitted pixel.
LIGHT_PRIOR_WIDTH = 10.0


@dataclass(frozen=True)
class Point:
    """The non-linear parameters of one call."""

    lens: Lens
    source: Values
    dpsi: Values = dataclasses.field(default_factory=dict)
    light: Sequence[tuple[Light, Values]] = ()
    noise_scale: float = 1.0
    field: Deflection | None = None  # a δψ that is part of the lens, and is traced exactly


class Imaging:
    """From the sky to whitened data. Rays sample the sky wherever its light can reach the mask."""

    def __init__(self, observation: Observation, subpixels: int) -> None:
        self.observation = observation
        self.blur = Blur(observation, subpixels)
        self.x, self.y, self._average = self.blur.rays()
        self.noise = whitener(observation.sigma, observation.mask, observation.correlation)
        self.tiles = Tiles(self.noise.matrix @ self.blur.matrix(), self.blur.pixels)
        self.fitted = observation.image[observation.mask]
        self.data = self.noise.matrix @ self.fitted
        brightest = max(np.abs(self.fitted).max(), observation.sigma[observation.mask].min())
        self.light_width = LIGHT_PRIOR_WIDTH * float(brightest)

    @cached_property
    def cells_in_mask(self) -> np.ndarray:
        """For each lit cell, whether it lies in a fitted pixel."""
        return self.observation.mask[self.blur.lit_pixels()]

    @cached_property
    def rays_in_mask(self) -> np.ndarray:
        """The numbers of the rays that pass through fitted pixels."""
        cells = self.cells_in_mask
        return np.flatnonzero(np.repeat(cells, len(self.x) // len(cells)))

    def cells(self, by_ray: Rows) -> Rows:
        return by_ray if self._average is None else self._average @ by_ray

    def image(self, by_ray: np.ndarray) -> np.ndarray:
        """The fitted pixels' values, given the brightness along each ray."""
        return self.blur.of_lit(self.cells(by_ray))

    def light(self, profiles: Sequence[tuple[Light, Values]]) -> np.ndarray:
        """One blurred image for each amplitude, in units of its prior's width: (pixels, k)."""
        if not profiles:
            return np.zeros((len(self.data), 0))
        blur = self.blur
        shapes = [profile.pixelated(blur.x, blur.y, p, blur.cell_size) for profile, p in profiles]
        return self.light_widths(profiles) * blur(np.concatenate(shapes)).T

    def light_widths(self, profiles: Sequence[tuple[Light, Values]]) -> np.ndarray:
        """The rms of each amplitude's prior."""
        return np.where(absolute_shapes(profiles), 1.0, self.light_width)


def absolute_shapes(profiles: Sequence[tuple[Light, Values]]) -> np.ndarray:
    """For each amplitude, whether its shape is `absolute`."""
    one = np.ones(1)
    return np.array([kind.absolute for kind, p in profiles for _ in kind.shapes(one, one, p)], bool)


@dataclass(frozen=True)
class Source:
    """`grid` is a fixed grid, or makes a mesh from the rays through `vertices`."""

    regularization: Regularization
    grid: RegularGrid | Callable[[np.ndarray], Grid]
    vertices: Pair = (np.zeros(0), np.zeros(0))
    core: float = 0.0  # see `trace`
    weights: Weights | None = None  # if the prior follows the light

    @property
    def size(self) -> int:
        return len(self.grid.points if isinstance(self.grid, RegularGrid) else self.vertices[0])


class Perturbation:
    """δψ on its grid, and the deflection that it gives each ray."""

    def __init__(
        self, grid: RegularGrid, regularization: Regularization, mirror_y: bool, imaging: Imaging
    ) -> None:
        self.grid, self.regularization, self.mirror_y = grid, regularization, mirror_y
        along_x, along_y = self.operators(imaging.x, imaging.y)
        # One complex matrix gives both components one pattern, which every call then reuses.
        both = (along_x + 1j * along_y).tocsr()
        self.touched, columns = np.unique(both.indices, return_inverse=True)
        self._pattern = columns.astype(np.int32), both.indptr.astype(np.int32)
        self._along = both.data.real.copy(), both.data.imag.copy()
        self._counts = np.diff(both.indptr)

    def operators(self, x: np.ndarray, y: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From δψ at the nodes to its deflection along x and along y, at these points."""
        weights = self.grid.extrapolating_weights(x, y)
        along_x, along_y = self.grid.derivatives()
        return weights @ along_x, weights @ (-along_y if self.mirror_y else along_y)

    def response(self, gradient_x: np.ndarray, gradient_y: np.ndarray) -> sparse.csr_array:
        """−∇s · ∇: from δψ at the `touched` nodes to the change in brightness along each ray."""
        data = np.repeat(-gradient_x, self._counts) * self._along[0]
        data -= np.repeat(gradient_y, self._counts) * self._along[1]
        shape = len(self._counts), len(self.touched)
        return sparse.csr_array((data, *self._pattern), shape=shape)


def mask_extent(observation: Observation) -> tuple[float, float, float, float]:
    """xmin, xmax, ymin, ymax of the fitted pixels' centres, at least a pixel across."""
    rows, columns = frame.bounding_box(observation.mask)
    x, y = observation.coordinates
    left, right = float(x[0, columns.start]), float(x[0, columns.stop - 1])
    bottom, top = float(y[rows.start, 0]), float(y[rows.stop - 1, 0])
    pixel = observation.pixel_scale
    return left, max(right, left + pixel), bottom, max(top, bottom + pixel)
