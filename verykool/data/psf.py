"""Crop and normalize a PSF, and lay it on the grid of rays."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from verykool.core.diagnostics import Diagnostic
from verykool.data import frame
from verykool.errors import InputError

DEFAULT_SIZE = 21
MOFFAT_BETA = 3.0  # typical of seeing
_LEAST_SIZE = 11
_ENOUGH_FLUX = 0.93  # of that within DEFAULT_SIZE; the source takes up the faint wings beyond
_LEAST_FLUX = 0.8  # of the whole, below which no crop goes unremarked
_FINE = 9  # samples across a pixel, for a profile


@dataclass(frozen=True)
class Psf:
    """A kernel that sums to one, sampled `oversampling` times finer than the data."""

    values: np.ndarray
    origin: tuple[int, int]
    oversampling: int = 1

    def kernel(self, cells: int) -> tuple[np.ndarray, tuple[int, int]]:
        """The response of pixels to `cells`² sub-pixels each, and its origin.

        Pixel i gets kernel[cells·i − j + origin] of the brightness of sub-pixel j. A supersampled
        PSF is integrated over the pixel. An ordinary one has had that done, and needs cells = 1.
        """
        if self.oversampling == 1 and cells == 1:
            return self.values, self.origin
        (rows, row_origin), (columns, column_origin) = (
            self._overlaps(size, origin, cells)
            for size, origin in zip(self.values.shape, self.origin, strict=True)
        )
        return rows @ self.values @ columns.T / cells**2, (row_origin, column_origin)

    def centred(self, supersampled: bool = False) -> np.ndarray:
        """The response of whole pixels, padded to a square with the origin in the middle."""
        kernel, origin = (self.values, self.origin) if supersampled else self.kernel(1)
        sides = [
            (start, size - 1 - start) for size, start in zip(kernel.shape, origin, strict=True)
        ]
        return np.pad(kernel, np.max(sides) - np.array(sides))

    def _overlaps(self, size: int, origin: int, cells: int) -> tuple[np.ndarray, int]:
        """The share of each PSF sample that falls in a pixel, for each pixel–sub-pixel offset."""
        edges = (np.arange(size + 1) - origin - 0.5) / self.oversampling
        reach = int(np.ceil((np.abs(edges).max() + 1) * cells))
        steps = np.arange(-reach, reach + 1)
        offset = (steps[:, None] + (cells - 1) / 2) / cells
        overlap = np.minimum(edges[1:], offset + 0.5) - np.maximum(edges[:-1], offset - 0.5)
        share = np.maximum(overlap, 0) * self.oversampling
        used = share.max(axis=1) > 1e-9
        return share[used], -int(steps[used][0])


def prepare_psf(
    values: np.ndarray,
    size: int | None,
    diagnostics: list[Diagnostic],
    oversampling: int = 1,
    recentre: bool = False,
) -> Psf:
    """Crop to `size` data pixels and normalize, noting whatever could mislead."""
    if not np.isfinite(values).all():
        diagnostics.append(
            Diagnostic(
                "psf_not_finite",
                f"data.psf: {(~np.isfinite(values)).sum()} NaN or infinite pixels count as 0.",
            )
        )
        values = np.where(np.isfinite(values), values, 0.0)
    if not values.sum() > 0:
        raise InputError("data.psf: its pixels do not add up to a positive flux. Is it a PSF?")
    values = values / values.sum()
    values = _onto_a_sample(values, recentre, diagnostics)
    peak = np.array(np.unravel_index(values.argmax(), values.shape))
    origin = peak if recentre else _origin(values)
    if np.abs(peak - origin).max() >= oversampling and values[*peak] > values[*origin]:
        dy, dx = (peak - origin) / oversampling
        diagnostics.append(
            Diagnostic(
                "psf_off_centre",
                f"data.psf is off-centre: it peaks at ({dx:+g}, {dy:+g}) pixels from its centre, "
                "which shifts every fitted position the other way. Set data.psf.recentre: true to "
                "take the peak as the origin.",
            )
        )
    width = (size or DEFAULT_SIZE) * oversampling
    if size is None or size % 2 or recentre:
        starts, stops = origin - width // 2, origin + width // 2 + 1
        if size is None and max(values.shape) <= width:
            starts, stops = np.zeros(2, int), np.array(values.shape)
    else:
        starts = (np.array(values.shape) - width) // 2
        stops = starts + width
    starts = np.maximum(starts, 0)
    cropped = values[starts[0] : stops[0], starts[1] : stops[1]]
    kept = float(cropped.sum())
    if kept < 0.5:
        raise InputError(
            f"data.psf: a crop to {width // oversampling} pixels keeps only {kept:.0%} of its "
            "flux. Raise data.psf.size, set data.psf.recentre: true if it is off-centre, or give "
            "data.psf.oversampling if it is supersampled."
        )
    chosen = size and size >= enough_size(Psf(values, tuple(origin), oversampling))
    if abs(1 - kept) >= 5e-4 and not (chosen and kept >= _LEAST_FLUX):
        diagnostics.append(
            Diagnostic(
                "psf_cropped",
                f"data.psf: the crop to {width // oversampling} pixels drops {1 - kept:.1%} of its "
                "flux, and the rest is normalized to 1. data.psf.size sets the crop.",
            )
        )
    row, column = origin - starts
    return Psf(cropped / kept, (int(row), int(column)), oversampling)


def _origin(values: np.ndarray) -> np.ndarray:
    """The central pixel; in an even-sized array, the brightest of the middle ones."""
    first, last = (np.array(values.shape) - 1) // 2, np.array(values.shape) // 2
    middle = values[first[0] : last[0] + 1, first[1] : last[1] + 1]
    return first + np.unravel_index(middle.argmax(), middle.shape)


def enough_size(psf: Psf) -> int:
    """The smallest crop, in pixels, that keeps most of the flux. Wider ones slow every call."""
    offsets = np.abs(np.indices(psf.values.shape) - np.reshape(psf.origin, (2, 1, 1)))
    reach = np.rint(offsets.max(axis=0) / psf.oversampling).astype(int)
    kept = np.bincount(reach.ravel(), psf.values.ravel())[: DEFAULT_SIZE // 2 + 1].cumsum()
    half = max(int((kept >= _ENOUGH_FLUX * kept[-1]).argmax()), _LEAST_SIZE // 2)
    return 2 * min(half, len(kept) - 1) + 1


def _onto_a_sample(values: np.ndarray, recentre: bool, diagnostics: list[Diagnostic]) -> np.ndarray:
    """Resample a PSF whose centre lies between two samples, along each axis where it does.

    An array of even size may be centred on one of its two middle samples, as Tiny Tim's are, or
    between them. Only the light can tell: in the second case the two are about as bright.
    """
    peak = np.unravel_index(values.argmax(), values.shape) if recentre else _origin(values)
    shape = values.shape
    for axis, size in enumerate(shape):
        at = int(peak[axis])
        if not 0 < at < size - 1 or (size % 2 and not recentre):
            continue
        before, top, after = np.take(values, [at - 1, at, at + 1], axis).sum(axis=1 - axis)
        if min(before, top, after) > 0:  # the top of a Gaussian is that of a parabola in the log
            before, top, after = np.log([before, top, after])
        offset = (after - before) / (2 * max(2 * top - before - after, 1e-30))
        between = abs(offset) > 0.25 if recentre else abs(at + offset - (size - 1) / 2) < 0.25
        if between:
            pad, shift = [(0, 0), (0, 0)], [0.0, 0.0]
            pad[axis], shift[axis] = (0, 1), 0.5
            values = ndimage.shift(np.pad(values, pad), shift, order=5, mode="grid-constant")
    if values.min() < -0.02 * values.max() and values.shape != shape:
        diagnostics.append(
            Diagnostic(
                "psf_undersampled",
                "data.psf is centred between its pixels and is too sharp to be moved onto one "
                f"cleanly: it rings by {-values.min() / values.max():.0%} of its peak. Give one "
                "that is centred on a pixel, or an oversampled one.",
            )
        )
    return values if values.shape == shape else values / values.sum()


def profile_psf(kind: str, fwhm: float, beta: float | None, size: int | None) -> np.ndarray:
    """A Gaussian or Moffat profile, `fwhm` pixels wide, integrated over each pixel."""
    side = max(size or 0, min(int(12 * fwhm), 301), DEFAULT_SIZE) // 2 * 2 + 1
    squared = (2 * np.hypot(*frame.coordinates((side * _FINE,) * 2, 1 / _FINE)) / fwhm) ** 2
    beta = beta or MOFFAT_BETA
    fine = 0.5**squared if kind == "gaussian" else (1 + (2 ** (1 / beta) - 1) * squared) ** -beta
    return fine.reshape(side, _FINE, side, _FINE).sum(axis=(1, 3))


def resampled(values: np.ndarray, step: float) -> np.ndarray:
    """A well-sampled PSF at points `step` of its samples apart, with one at its centre."""
    values = np.where(np.isfinite(values), values, 0.0)
    if values.sum() > 0:
        values = _onto_a_sample(values, False, [])
    origin = _origin(values)
    half = int(min(*origin, *(np.array(values.shape) - 1 - origin)) / step)
    points = origin[:, None, None] + step * (np.indices((2 * half + 1,) * 2) - half)
    return ndimage.map_coordinates(values, points, order=3, mode="nearest")
