"""Measure a PSF, and find what makes it unfit for use."""

import numpy as np
from scipy import ndimage

from verykool.core.diagnostics import Diagnostic

COARSE = 1.5  # samples across the FWHM, below which a PSF is aliased
_FWHM = 2.3548  # of a Gaussian, in σ
_RESOLVED = 10  # samples above half the peak
_NOISY = 0.25  # the noise's share of the sum of squares
_SECOND_PEAK = 0.2  # of the first. Diffraction rings and speckles are fainter
_DIP = 0.9  # of the second peak, to which the light must fall between the two
_BRIGHT_EDGE = 0.05  # of the peak
_PEDESTAL = 0.25  # the share of the flux in a flat level as bright as the frame's edge


def peak_of(values: np.ndarray) -> np.ndarray:
    return np.array(np.unravel_index(values.argmax(), values.shape))


def width_of(values: np.ndarray) -> float:
    """The FWHM in samples: from the area above half the peak, or a narrow peak's curvature."""
    top, (row, column) = values.max(), peak_of(values) + 1
    labels = ndimage.label(values > top / 2)[0]
    if (area := int((labels == labels[row - 1, column - 1]).sum())) >= _RESOLVED:
        return 2 * (area / np.pi) ** 0.5
    around = np.pad(values, 1)[
        [row - 1, row + 1, row, row], [column, column, column - 1, column + 1]
    ]
    return _FWHM / float(-np.log(np.clip(around / top, 1e-3, 0.9)).sum() / 2) ** 0.5


def centre_of(values: np.ndarray) -> np.ndarray:
    """The row and column of the centroid under a Gaussian about it, as wide as the core."""
    centre, axes = peak_of(values).astype(float), [np.arange(size) for size in values.shape]
    window = max(width_of(values) / _FWHM, 1.0)  # a narrower one would favour the nearest sample
    for _ in range(40):
        offsets = [axis - at for axis, at in zip(axes, centre, strict=True)]
        rows, columns = (np.exp(-0.5 * (d / window) ** 2) * d ** np.c_[:2] for d in offsets)
        if (sums := rows @ values @ columns.T)[0, 0] > 0:
            centre += sums[[1, 0], [0, 1]] / sums[0, 0]
    return np.clip(centre, 0, np.array(values.shape) - 1)


def noise_of(values: np.ndarray) -> float:
    """The rms of one sample, from the differences that a smooth PSF leaves least in."""
    if min(values.shape) < 7:
        return 0.0
    return float(np.median(np.abs(np.diff(np.diff(values, 2, 0), 2, 1)))) / 6 / 0.6745


def faults(values: np.ndarray, oversampling: int) -> list[Diagnostic]:
    """The gravest of these: it is mostly noise, has two peaks, or is cut off by its frame."""
    noise, top = noise_of(values), values.max()
    if (share := values.size * noise**2 / (values**2).sum()) > _NOISY:
        message = (
            f"data.psf is mostly noise: its peak is {top / noise:.0f} times its pixels' scatter, "
            f"and noise makes {min(share, 1):.0%} of its power. Use a brighter star, a stack of "
            "stars or a model, or crop it with data.psf.size."
        )
        return [Diagnostic("psf_noisy", message, doubt=True)]
    if (second := _second_peak(values, noise)) is not None:
        dy, dx = (second - peak_of(values)) / oversampling
        message = (
            f"data.psf has two peaks: one {values[*second] / top:.0%} as bright as the first lies "
            f"({dx:+g}, {dy:+g}) pixels from it. Use a star that has no companion or cosmic ray."
        )
        return [Diagnostic("psf_two_peaks", message, doubt=True)]
    edge = np.concatenate([values[0], values[-1], values[1:-1, 0], values[1:-1, -1]])
    pedestal = np.median(edge) * values.size / values.sum()
    if values.size > 1 and (edge.max() > _BRIGHT_EDGE * top + 4 * noise or pedestal > _PEDESTAL):
        message = (
            f"data.psf is cut off by its own frame, or still holds the sky: its edge reaches "
            f"{edge.max() / top:.1%} of its peak. The light beyond the frame is missing, so the "
            "source's flux and size will be off. Give a wider PSF, with no sky in it."
        )
        return [Diagnostic("psf_cut_off", message)]
    return []


def _second_peak(values: np.ndarray, noise: float) -> np.ndarray | None:
    if min(values.shape) < 7:
        return None
    first = peak_of(values)
    tops = values == ndimage.maximum_filter(values, 3)
    tops &= values > _SECOND_PEAK * values.max() + 3 * noise
    for other in sorted(np.argwhere(tops), key=lambda at: -values[*at])[:50]:
        between = ndimage.map_coordinates(values, np.linspace(first, other, 50).T, order=1)
        if between.min() < _DIP * values[*other] - 4 * noise:
            return other
    return None


def too_coarse(width: float) -> Diagnostic:
    """For a PSF of this FWHM, in its own samples, that is to be interpolated."""
    message = (
        f"data.psf has only {width:.1f} samples across its FWHM. Under {COARSE:g} a PSF is "
        "aliased, so its values between the samples are a guess. For bright or compact arcs, give "
        "an oversampled PSF."
    )
    return Diagnostic("psf_undersampled", message)
