"""What the inversion needs of an observation, whatever its kind."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from scipy import ndimage, sparse

from verykool.blocks.base import RMS, Block, Blocks
from verykool.blocks.point import PointImage
from verykool.blocks.psf import HeldPsf
from verykool.core.diagnostics import Diagnostic
from verykool.core.products import sparse_product
from verykool.data.observation import Observation
from verykool.data.registration import Registration
from verykool.inversion.blur import Blur
from verykool.lens.geometry import Pair
from verykool.lens.light import Light
from verykool.parameters import Values

Rows = TypeVar("Rows", np.ndarray, sparse.csr_array)

# The prior on each amplitude of lens light is Gaussian, this many times the brightest fitted pixel.
LIGHT_PRIOR_WIDTH = 10.0
_REMEMBERED = 6  # blocks, and twice as many point images
_SHARPENINGS, _RELAXATION = 30, 1.55  # the smoothing's eigenvalues lie from ¼ to 1


class Design(Protocol):
    """A matrix M from `size` unknowns to whitened data, kept in whatever form is quickest."""

    @property
    def size(self) -> int: ...

    def times(self, columns: np.ndarray) -> np.ndarray:
        """M · columns."""

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """Mᵀ · columns."""

    def gram(self) -> np.ndarray:
        """MᵀM, Fortran-ordered, in the lower triangle."""

    def cross(self, other: Any, spare: int = 0) -> np.ndarray:
        """otherᵀ M, Fortran-ordered, with `spare` columns of zeros at the end."""


@dataclass(frozen=True)
class Footprint:
    """What decides a data set's cost, known before it is built."""

    lit: tuple[np.ndarray, np.ndarray]  # the rows and columns of the pixels that are traced
    response: int  # entries in the operator from the sky to whitened data
    seen: float  # the share of all unknowns that one datum depends on


@dataclass(frozen=True)
class Modelled:
    """A sky beside the data. `model` and `light` hold the fitted pixels, and the rest the frame."""

    model: np.ndarray
    light: np.ndarray
    residuals: np.ndarray
    chi2: float  # for a noise scale of one
    maps: dict[str, np.ndarray] = field(default_factory=dict)  # any that only this kind has


class Seen:
    """One block's images as a data set sees them, each in units of its prior's width."""

    def __init__(self, dataset: "Dataset", block: Block, p: Values) -> None:
        self._dataset, self.key = dataset, (block, p)
        self.width = 1.0 if block.absolute else dataset.light_width
        self.sky = self.on(dataset.blur)

    def on(self, blur: Blur) -> np.ndarray:
        """The unblurred images, on the box of this blur."""
        return self.width * self.key[0].images(blur, self.key[1])

    @cached_property
    def pictures(self) -> np.ndarray:
        """The fitted pixels of each, in columns."""
        return self._dataset.pictures(self)

    @cached_property
    def columns(self) -> np.ndarray:
        """Whitened."""
        return self._dataset.whitened(self)


class Dataset(ABC):
    """From the sky to whitened data. Rays sample the sky in the lit cells of `blur`.

    Attributes:
        x, y: The rays, in the observation's own frame.
        data: Whitened. Fewer than the observation's, if the rest say nothing of the sky.
        floor: The χ² of that rest.
        log_det_noise: Of Cd.
        log_prior: The part of the blocks' log prior that does not depend on their amplitudes.
        wavelength: In µm, for the extinction by dust. Infinite if there is none.
    """

    data: np.ndarray
    floor = log_prior = 0.0
    wavelength: float | None = None
    log_det_noise: float

    def __init__(self, observation: Observation, blur: Blur, registration: Registration) -> None:
        self.observation, self.blur, self.registration = observation, blur, registration
        self.x, self.y, self._average = blur.rays()
        self._smoothing = blur.smoothing()
        self.count, sigma = observation.count, observation.sigma[observation.mask]
        self.typical_noise = float(np.median(sigma))
        brightest = max(np.abs(observation.image[observation.mask]).max(), sigma.min())
        self.light_width = LIGHT_PRIOR_WIDTH * float(brightest)
        self._forget_blocks()

    def _forget_blocks(self) -> None:
        self._seen = deque[Seen](maxlen=_REMEMBERED), deque[Seen](maxlen=2 * _REMEMBERED)

    @staticmethod
    @abstractmethod
    def footprint(observation: Observation, subpixels: int) -> Footprint: ...

    @abstractmethod
    def design(self, interpolation: sparse.csr_array) -> Design:
        """`response` times a matrix from some unknowns to the cells."""

    @property
    @abstractmethod
    def response(self) -> Design:
        """From the cells to whitened data."""

    @abstractmethod
    def pictures(self, seen: Seen) -> np.ndarray:
        """A column of the fitted pixels for each of a block's images."""

    @abstractmethod
    def whitened(self, seen: Seen) -> np.ndarray:
        """A column of whitened data for each of a block's images."""

    @abstractmethod
    def modelled(self, by_ray: np.ndarray, blocks: Blocks, amplitudes: np.ndarray) -> Modelled:
        """For this lensed brightness along each ray, and these amplitudes of the `columns`."""

    def summed(
        self,
        blocks: Blocks,
        amplitudes: np.ndarray,
        images: Callable[[Seen], np.ndarray],
        shape: Any,
    ) -> np.ndarray:
        """The sum of the lens light's `images`, and that of the other blocks'."""
        sums, start = np.zeros((2, *shape)), 0
        for (block, p), seen in zip(blocks, self.seen(blocks), strict=True):
            own = amplitudes[start : (start := start + len(seen.sky))] * p.get(RMS, 1.0)
            sums[int(not isinstance(block, Light))] += np.tensordot(own, images(seen), 1)
        return sums

    def holding(self, held: HeldPsf | None) -> Self:
        """With what a fit holds of the PSF. The rays and the cells stay the same."""
        return self

    def seen(self, blocks: Blocks) -> list[Seen]:
        found = []
        for key in without_rms(blocks):
            known = self._seen[isinstance(key[0], PointImage)]
            if (seen := next((each for each in known if each.key == key), None)) is None:
                seen = Seen(self, *key)
            else:
                known.remove(seen)
            known.append(seen)
            found.append(seen)
        return found

    def columns(self, blocks: Blocks) -> np.ndarray:
        """Those of all the blocks, before any `rms`."""
        return np.hstack([np.zeros((len(self.data), 0)), *(s.columns for s in self.seen(blocks))])

    def rms(self, blocks: Blocks) -> np.ndarray:
        """The factor on each of those columns."""
        counts = [len(seen.sky) for seen in self.seen(blocks)]
        return np.repeat([p.get(RMS, 1.0) for _, p in blocks], counts) if blocks else np.zeros(0)

    def point_places(self, blocks: Blocks) -> np.ndarray:
        """Which of those columns are the images of a point source."""
        flags = [
            isinstance(seen.key[0], PointImage) for seen in self.seen(blocks) for _ in seen.sky
        ]
        return np.flatnonzero(flags)

    def image(self, by_ray: np.ndarray) -> np.ndarray:
        """The fitted pixels' values, given the brightness along each ray."""
        return self.modelled(by_ray, (), np.zeros(0)).model

    def diagnose(self, modelled: Modelled, noise_scale: float) -> list[Diagnostic]:
        """Signs of a poor fit that only this kind of data has."""
        return []

    def as_noisy(self, columns: np.ndarray, noise_scale: float) -> np.ndarray:
        """The covariance of the whitened noise, as far as the data show it, times these columns."""
        return columns

    def placed(self, x: np.ndarray, y: np.ndarray, offset: tuple[float, float] = (0, 0)) -> Pair:
        """From the observation's frame to the lens's."""
        return self.registration.moved(offset)(x, y)

    def fitted_places(self) -> np.ndarray:
        """x and y of the mask's pixels in the lens's frame, in two rows."""
        mask = self.observation.mask
        return np.array(self.placed(*(axis[mask] for axis in self.observation.coordinates)))

    def covers(self, x: np.ndarray, y: np.ndarray, margin: int = 0) -> np.ndarray:
        """Whether these places of the lens's frame are within `margin` pixels of a fitted one."""
        mask, pixel = self.observation.mask, self.observation.pixel_scale
        mask = ndimage.binary_dilation(mask, iterations=margin) if margin else mask
        own = self.registration.inverse(x, y)[::-1]
        where = [np.round(a / pixel + (n - 1) / 2) for a, n in zip(own, mask.shape, strict=True)]
        return ndimage.map_coordinates(mask, where, order=0, mode="constant")

    @cached_property
    def cells_in_mask(self) -> np.ndarray:
        """For each lit cell, whether it lies in a fitted pixel."""
        return self.observation.mask[self.blur.lit_pixels()]

    @cached_property
    def rays_in_mask(self) -> np.ndarray:
        """The numbers of the rays that pass through fitted pixels."""
        cells = self.cells_in_mask
        return np.flatnonzero(np.repeat(cells, len(self.x) // len(cells)))

    def from_rays(self, by_ray: np.ndarray) -> np.ndarray:
        """Whitened data, for columns of the brightness along each ray."""
        return self.response.times(self.cells(by_ray))

    def cells(self, by_ray: Rows) -> Rows:
        if self._average is None:
            return by_ray
        if isinstance(by_ray, np.ndarray):
            return self._average @ by_ray
        return sparse_product(self._average, by_ray)

    def at_centres(self, by_ray: np.ndarray) -> np.ndarray:
        """Values at the cells' centres, whose image `from_centres` is that of these rays.

        Unlike the cells' averages, they can be multiplied by a field that is known at the centres.
        """
        cells = values = self.cells(by_ray)
        for _ in range(0 if self._smoothing is None else _SHARPENINGS):
            values = values + _RELAXATION * (cells - self._smoothing @ values)
        return values

    def from_centres(self, by_cell: np.ndarray) -> np.ndarray:
        """Whitened data, for columns of the sky at the cells' centres."""
        smoothing = self._smoothing
        return self.response.times(by_cell if smoothing is None else smoothing @ by_cell)

    def to_centres(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `from_centres`."""
        by_cell = self.response.transposed_times(columns)
        return by_cell if self._smoothing is None else self._smoothing.T @ by_cell


def without_rms(blocks: Blocks) -> list[tuple[Block, Values]]:
    """What the blocks' images depend on."""
    return [(block, {k: v for k, v in p.items() if k != RMS}) for block, p in blocks]
