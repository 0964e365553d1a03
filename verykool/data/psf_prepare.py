"""Centre, crop and normalize a PSF, noting whatever could mislead."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.psf import Psf
from verykool.data.psf_checks import COARSE, centre_of, faults, too_coarse, width_of
from verykool.errors import InputError

LARGEST = 301  # pixels
# Pixels within which a PSF counts as centred, if well sampled and if coarse. Coma puts a model's
# centroid this far from its axis, and aliasing adds to that.
_CENTRED, _CENTRED_IF_COARSE = 0.04, 0.08
_HARMLESS_CROP = 0.01  # of the flux, for a crop that was asked for


def prepare_psf(
    values: np.ndarray,
    size: int | None,
    diagnostics: list[Diagnostic],
    oversampling: int = 1,
    recentre: bool | None = None,
    effective: bool = False,
    interpolated: bool = False,
) -> Psf:
    """Crop to `size` data pixels. `interpolated` says that rays will fall between its samples.

    With `recentre` None, a PSF is centred unless it has a fault that leaves its centre in doubt.
    """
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
    centre, width, shape = centre_of(values), width_of(values), values.shape
    middle = _middle(values, centre)
    found = faults(values, oversampling)
    if found and found[0].doubt and size:  # the crop may leave out the noise or the companion
        row, column = np.rint(middle).astype(int).tolist()
        inner = Psf(values, (row, column), oversampling).cropped(size).values
        found = faults(inner, oversampling) if inner.sum() > 0 else found
    diagnostics += found
    dy, dx = offset = (centre - middle) / oversampling
    tolerance = _CENTRED if width >= COARSE else _CENTRED_IF_COARSE
    moved = np.abs(offset).max() > tolerance and (not found if recentre is None else recentre)
    if moved:
        diagnostics.append(
            Diagnostic(
                "psf_recentred",
                f"data.psf peaks at ({dx:+.2f}, {dy:+.2f}) pixels from its middle, and is moved "
                "onto it. To keep it where it is, set data.psf.recentre: false.",
            )
        )
    elif np.abs(offset).max() > (0.5 if found else tolerance):
        diagnostics.append(
            Diagnostic(
                "psf_off_centre",
                f"data.psf is off-centre: it peaks at ({dx:+.2f}, {dy:+.2f}) pixels from its "
                "middle, which shifts every fitted position the other way. Set "
                "data.psf.recentre: true to centre it.",
            )
        )
    values, origin = _onto_a_sample(values, centre if moved else middle)
    if width < COARSE and (values.shape != shape or (interpolated and effective)):
        diagnostics.append(too_coarse(width))
    psf = Psf(values, origin, oversampling, effective, smooth=True)
    return _cropped(psf, size, bool(moved or recentre), diagnostics)


def _middle(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Where the file means its centre to be.

    An array of even size may be centred on one of its two middle samples, as Tiny Tim's are, or
    between them. Only the light can tell.
    """
    middle = (np.array(values.shape) - 1) / 2
    on_a_sample = (middle % 1 > 0) & (np.abs(centre - middle) >= 0.25)
    return middle + 0.5 * np.sign(centre - middle) * on_a_sample


def _onto_a_sample(values: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Shifted so that `centre` lies on a sample; and that sample."""
    origin = np.floor(centre + 0.5)
    shift = np.where(np.abs(origin - centre) > 1e-3, origin - centre, 0.0)
    if shift.any():
        pad = np.column_stack([shift < 0, shift > 0]).astype(int)
        places = (
            np.arange(-before, size + after) - step
            for size, (before, after), step in zip(values.shape, pad, shift, strict=True)
        )
        values = Psf(values, (0, 0)).interpolated(*places)
        values, origin = values / values.sum(), origin + pad[:, 0]
    return values, (int(origin[0]), int(origin[1]))


def _cropped(psf: Psf, size: int | None, about_origin: bool, diagnostics: list[Diagnostic]) -> Psf:
    if size is None or size % 2 or about_origin:
        cropped = psf.cropped(size or LARGEST)
    else:  # the paper's convention
        width = size * psf.oversampling
        row, column = np.maximum((np.array(psf.values.shape) - width) // 2, 0).tolist()
        values = psf.values[row : row + width, column : column + width]
        origin = psf.origin[0] - row, psf.origin[1] - column
        cropped = replace(psf, values=values, origin=origin)
    kept = float(cropped.values.sum())
    if kept < 0.5:
        raise InputError(
            f"data.psf: a crop to {size or LARGEST} pixels keeps only {kept:.0%} of its "
            "flux. Raise data.psf.size, set data.psf.recentre: true if it is off-centre, or give "
            "data.psf.oversampling if it is supersampled."
        )
    if abs(1 - kept) > (_HARMLESS_CROP if size else 5e-4):
        diagnostics.append(
            Diagnostic(
                "psf_cropped",
                f"data.psf: the crop to {size or LARGEST} pixels drops {1 - kept:.1%} of its flux, "
                "and the rest is normalized to 1, so the source's flux comes out up to that much "
                "too low. Wide wings cost little: raise data.psf.size, or leave it out.",
                doubt=1 - kept > verdicts.PSF_CROPPED,
            )
        )
    return cropped.normalized()


def resampled(values: np.ndarray, step: float) -> np.ndarray:
    """A well-sampled PSF at points `step` of its samples apart, with one at its middle."""
    values = np.where(np.isfinite(values), values, 0.0)
    middle = _middle(values, centre_of(values))
    half = int(min(*middle, *(np.array(values.shape) - 1 - middle)) / step)
    points = middle[:, None, None] + step * (np.indices((2 * half + 1,) * 2) - half)
    return ndimage.map_coordinates(values, points, order=5, mode="nearest")
