"""Crop and normalize a PSF, and lay it on the grid of rays."""

from dataclasses import dataclass

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError

DEFAULT_SIZE = 21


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
    if abs(1 - kept) >= 5e-4:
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
