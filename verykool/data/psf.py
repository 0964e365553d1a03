"""A PSF, and the kernel that it makes on the grid of rays."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from verykool.data import frame
from verykool.data.psf_checks import width_of

EFFECTIVE, OPTICAL = "effective", "optical"
MOFFAT_BETA = 3.0  # typical of seeing
WHOLE_CORE = 21  # pixels: a PSF up to this size needs no split into a core and wings
_LEAST_CORE = 7
_MARGIN = 20  # samples, over which a spline forgets an edge
_TAIL = 3  # samples past an edge, beyond which a spline holds next to no light
_SAMPLED = 1.35, 1.6  # samples across the FWHM, between which aliasing ends


@dataclass(frozen=True)
class Psf:
    """A kernel that sums to one, sampled `oversampling` times finer than the data.

    Attributes:
        effective: Whether each sample is already the response of a whole pixel, as in the image
            of a star. If not, the PSF is that of the optics, and the pixel is still to be counted.
        core: The pixels across the part that each call blurs the source with. None for all of it.
        smooth: Whether an optical PSF is integrated as a spline, or as flat squares of light.
    """

    values: np.ndarray
    origin: tuple[int, int]
    oversampling: int = 1
    effective: bool = False
    core: int | None = None
    smooth: bool = False

    @property
    def kind(self) -> str:
        return EFFECTIVE if self.effective else OPTICAL

    @property
    def size(self) -> int:
        """The odd number of pixels that it spans about its origin."""
        return 2 * len(self._within(self.values)) - 1

    def kernel(self, cells: int) -> tuple[np.ndarray, tuple[int, int]]:
        """The response of pixels to `cells`² sub-pixels each, and its origin.

        Pixel i gets kernel[cells·i − j + origin] of the brightness of sub-pixel j. A PSF on the
        image's own pixels needs cells = 1.
        """
        if self.oversampling == 1 and cells == 1:
            return self.values, self.origin
        (rows, row_origin), (columns, column_origin) = (
            _weights(size, origin, self.oversampling, cells, self.effective, self.smooth)
            for size, origin in zip(self.values.shape, self.origin, strict=True)
        )
        return rows @ self.values @ columns.T, (row_origin, column_origin)

    def centred(self, supersampled: bool = False) -> np.ndarray:
        """The response of whole pixels, padded to a square with the origin in the middle."""
        kernel, origin = (self.values, self.origin) if supersampled else self.kernel(1)
        sides = [
            (start, size - 1 - start) for size, start in zip(kernel.shape, origin, strict=True)
        ]
        return np.pad(kernel, np.max(sides) - np.array(sides))

    @property
    def aliasing(self) -> float:
        """From zero, if a spline follows its samples, to one if they are too coarse for that."""
        return float(np.clip((_SAMPLED[1] - width_of(self.values)) / np.ptp(_SAMPLED), 0, 1))

    def interpolated(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Its values on a grid of places among its samples.

        A spline rings about a peak that is too sharp for it, and then one through the square root
        is two to ten times nearer the truth.
        """
        values, share = self.values, self.aliasing
        down, across = map(spline_weights, values.shape, (rows, columns))
        root = down @ (np.sign(values) * np.abs(values) ** 0.5) @ across.T
        return (1 - share) * (down @ values @ across.T) + share * root * np.abs(root)

    @cached_property
    def _splines(self) -> tuple[list[tuple[float, np.ndarray]], np.ndarray]:
        """Of a pixel's response and of its root, with their shares; and the place of no offset."""
        cells = self.oversampling
        values, origin = self.kernel(cells)
        values, share = np.pad(values * cells**2, 2), self.aliasing
        each = (1 - share, values), (share, np.sign(values) * np.abs(values) ** 0.5)
        splines = [(s, ndimage.spline_filter(v, 5, mode="mirror") if s else v) for s, v in each]
        return splines, np.add(origin, 2 - (cells - 1) / 2)

    def of_point(self, offsets: np.ndarray, plain: bool = False) -> np.ndarray:
        """The share of a point's flux in pixels at these offsets from it: (row, column) in rows.

        It is `interpolated`. With `plain` it is linear in `values`, however sharp they are.
        """
        if plain:
            values, middle = self.kernel(cells := self.oversampling)
            places = cells * offsets.T + np.subtract(middle, (cells - 1) / 2)[:, None]
            return cells**2 * ndimage.map_coordinates(values, places, order=3, mode="constant")
        (splines, origin), total = self._splines, np.zeros(len(offsets))
        places = self.oversampling * offsets + origin
        near = ((places > 0) & (places < np.subtract(splines[0][1].shape, 1))).all(axis=1)
        for power, (share, spline) in enumerate(splines):
            if share:
                own = ndimage.map_coordinates(spline, places[near].T, None, 5, "mirror", 0, False)
                total[near] += share * own * np.abs(own) ** power
        return total

    def finer(self, factor: int, is_core: bool = False) -> "Psf":
        """An effective PSF with this odd number of times as many samples along each axis.

        A whole PSF ends at the zeros beyond its last samples. Cut off sooner, it would lose light,
        and its peak would be scaled up. A core is added to wings, so its spline must die away.
        """
        past = (_TAIL if is_core else 1) * factor - 1
        places = (np.arange(-past, (n - 1) * factor + past + 1) / factor for n in self.values.shape)
        values = self.interpolated(*places)
        row, column = (at * factor + past for at in self.origin)
        scaled = values * self.values.sum() / values.sum()
        return Psf(scaled, (row, column), self.oversampling * factor, True, self.core)

    def cropped(self, size: int) -> "Psf":
        """The part within `size` pixels about the origin. It is not normalized again."""
        reach = size * self.oversampling // 2
        rows, columns = (slice(max(at - reach, 0), at + reach + 1) for at in self.origin)
        origin = self.origin[0] - rows.start, self.origin[1] - columns.start
        return replace(self, values=self.values[rows, columns], origin=origin, core=None)

    def widened(self, size: int) -> "Psf":
        """With zeros out to `size` pixels, which lie beyond its core."""
        reach, origin = size * self.oversampling // 2, np.array(self.origin)
        pad = np.maximum(reach - np.column_stack([origin, self.values.shape - origin - 1]), 0)
        row, column = (origin + pad[:, 0]).tolist()
        core = min(self.core or self.size, self.size)
        return replace(self, values=np.pad(self.values, pad), origin=(row, column), core=core)

    def normalized(self) -> "Psf":
        return replace(self, values=self.values / self.values.sum())

    def split(self) -> tuple["Psf", "Psf | None"]:
        """The core, and any wings. Those are smooth, so they are given on the image's pixels."""
        if self.core is None or (core := self.cropped(self.core)).values.size == self.values.size:
            return self, None
        whole, inner = self.centred(), core.centred()
        wings = whole - np.pad(inner, (len(whole) - len(inner)) // 2)
        return core, Psf(wings, (len(wings) // 2,) * 2, effective=True) if wings.any() else None

    def without_wings(self) -> "Psf":
        """The core with all the flux, for a search."""
        return self.cropped(self.core).normalized() if self.core else self

    def size_holding(self, share: float) -> int:
        """The fewest pixels across a crop that holds this share of the flux."""
        kept = self._within(self.values)
        return 2 * int((kept >= share * kept[-1]).argmax()) + 1

    def core_leaving(self, share: float) -> int:
        """The narrowest core whose wings hold at most this share of the PSF's root sum of squares.

        That, and not their flux, is their share in the image of a small change to the lens.
        """
        kept = self._within(self.values**2)
        size = 2 * int((kept >= (1 - share**2) * kept[-1]).argmax()) + 1
        return max(size, _LEAST_CORE)

    def _within(self, values: np.ndarray) -> np.ndarray:
        """Their sums over squares of 1, 3, 5, … pixels."""
        offsets = np.abs(np.indices(values.shape) - np.reshape(self.origin, (2, 1, 1)))
        reach = np.ceil(offsets.max(axis=0) / self.oversampling - 0.5).astype(int)
        return np.bincount(reach.ravel(), values.ravel()).cumsum()


@lru_cache(16)
def _weights(
    size: int, origin: int, oversampling: int, cells: int, effective: bool, smooth: bool
) -> tuple[np.ndarray, int]:
    """Along one axis: each PSF sample's weight at each pixel–sub-pixel offset, and their origin."""
    reach = int(np.ceil((size / oversampling + 1) * cells))
    steps = np.arange(-reach, reach + 1)
    offsets = (steps + (cells - 1) / 2) / cells
    if effective:
        places = origin + offsets * oversampling
        used = np.abs(places - (size - 1) / 2) < size / 2 + oversampling / cells / 2
        weights = spline_weights(size, places[used]) * oversampling
    else:  # the share of each sample that falls in the pixel
        edges, offset = (np.arange(size + 1) - origin - 0.5) / oversampling, offsets[:, None]
        overlap = np.minimum(edges[1:], offset + 0.5) - np.maximum(edges[:-1], offset - 0.5)
        used = overlap.max(axis=1) > 1e-9
        weights = np.maximum(overlap[used], 0) * oversampling
        if smooth:  # a spline through the running sum, with a flat stretch at each end
            ends = (offset[used] + [-0.5, 0.5] - edges[0]).clip(
                0, size / oversampling
            ) * oversampling
            running = np.pad(np.tri(size + 1, size, -1), [(_MARGIN, _MARGIN), (0, 0)], "edge")
            below, above = (spline_weights(len(running), end + _MARGIN) for end in ends.T)
            weights = (above - below) @ running
    return weights / cells, -int(steps[used][0])


def spline_weights(size: int, places: np.ndarray) -> np.ndarray:
    """From `size` samples, with zeros beyond them, to a quintic spline's values at `places`."""
    rows = [
        ndimage.map_coordinates(unit, [places], order=5, mode="grid-constant")
        for unit in np.eye(size)
    ]
    return np.transpose(rows)


def profile_psf(
    kind: str, fwhm: float, beta: float | None, size: int | None, oversampling: int = 1
) -> np.ndarray:
    """A Gaussian or Moffat profile, `fwhm` pixels wide, integrated over each of its samples."""
    side = (max(size or 0, min(int(12 * fwhm), 301), WHOLE_CORE) // 2 * 2 + 1) * oversampling
    fine = 9 if oversampling == 1 else 3
    radii = np.hypot(*frame.coordinates((side * fine,) * 2, 1 / fine / oversampling))
    squared, beta = (2 * radii / fwhm) ** 2, beta or MOFFAT_BETA
    values = 0.5**squared if kind == "gaussian" else (1 + (2 ** (1 / beta) - 1) * squared) ** -beta
    return values.reshape(side, fine, side, fine).sum(axis=(1, 3))
