"""The PSF that a spec names, on pixels that fit the image's."""

import math

import numpy as np

from verykool.config.data import PsfFile, PsfProfile
from verykool.core.diagnostics import Diagnostic
from verykool.data.exposure import Exposure
from verykool.data.fits import read_plane
from verykool.data.planes import Plane
from verykool.data.psf import Psf, enough_size, prepare_psf, profile_psf, resampled
from verykool.data.wcs import Placement, number
from verykool.errors import InputError

_SAME_SCALE = 0.02  # a PSF this much too wide or narrow is still better than most
_WELL_SAMPLED = 1.9  # samples across an image's pixel, from which a PSF can be interpolated
_MOST_SAMPLES = 100
_STPSF = ("DET_DIST", "DET_SAMP", "OVERDIST", "OVERSAMP")  # its planes, the most lifelike first


def read_psf(given: PsfFile | PsfProfile, exposure: Exposure, diagnostics: list[Diagnostic]) -> Psf:
    if isinstance(given, PsfProfile):
        values = profile_psf(given.type, given.fwhm / exposure.pixel_scale, given.beta, given.size)
        if values.max() < 1e-3 * values.sum():
            raise InputError(
                f"data.psf.fwhm: {given.fwhm:g}″ is {given.fwhm / exposure.pixel_scale:.0f} "
                "pixels. Give it in arcsec, or bin the image."
            )
        size = given.size or enough_size(Psf(values, (len(values) // 2,) * 2))
        return prepare_psf(values, size, diagnostics)
    plane = _plane(given, exposure)
    values, oversampling = _sampled(plane, given.oversampling, exposure, diagnostics)
    return prepare_psf(values, given.size, diagnostics, oversampling, given.recentre)


def _plane(given: PsfFile, exposure: Exposure) -> Plane:
    """STPSF saves one PSF in several samplings. The one that suits the image is taken."""
    planes = {plane.name: plane for plane in exposure.planes_of(given.file, "data.psf")}
    versions = [planes[name] for name in _STPSF if name in planes]
    if given.hdu is not None or len(versions) < 2:
        return exposure.choose(given.file, given.hdu, "data.psf", "psf")
    suitable = [
        plane for plane in versions if _alike(_stated(plane, exposure)[0], given.oversampling or 1)
    ]
    finest = [plane for plane in versions if plane.name.startswith("OVER")]
    return exposure.record("data.psf", (suitable or finest or versions)[0], None)


def _alike(ratio: float | None, whole: int) -> bool:
    return ratio is not None and abs(ratio / whole - 1) <= _SAME_SCALE


def _stated(plane: Plane, exposure: Exposure) -> tuple[float | None, str]:
    """The samples across one of the image's pixels that the header implies, and its words."""
    (rows, columns), pixel_scale = plane.shape, exposure.pixel_scale
    if scale := Placement(plane.cards).scale((columns / 2, rows / 2)):
        # Where the spec corrects the image's header, a PSF's that agrees with it is as wrong.
        if _alike((exposure.placement.scale(exposure.middle) or 0) / scale, 1):
            pixel_scale = scale
        return (
            pixel_scale / scale,
            f"its pixels are {scale:.5g}″ and the image's {pixel_scale:.5g}″",
        )
    for card in ("DET_SAMP", "OVERSAMP", "OVERSAMPLING"):
        if (ratio := number(plane.cards, card)) > 0:
            return ratio, f"its header has {card} = {ratio:g}"
    return None, ""


def _sampled(
    plane: Plane, given: int | None, exposure: Exposure, diagnostics: list[Diagnostic]
) -> tuple[np.ndarray, int]:
    """The PSF's samples, and the whole number of them across a pixel."""
    values, (ratio, words) = read_plane(plane), _stated(plane, exposure)
    if given and ratio and not _alike(ratio, given):
        diagnostics.append(
            Diagnostic(
                "psf_scale_conflict",
                f"data.psf.oversampling is {given}, but {words}, which makes it {ratio:.3g}. The "
                "spec's value is used.",
            )
        )
    if given or ratio is None:
        return values, given or 1
    if ratio <= _MOST_SAMPLES and _alike(ratio, whole := max(round(ratio), 1)):
        return values, whole
    if not _WELL_SAMPLED <= ratio <= _MOST_SAMPLES:
        raise InputError(
            f"{plane.where}: {words}. Give a PSF on the image's pixels, or on pixels at least "
            "twice as fine. If its header is wrong, set data.psf.oversampling "
            "(--psf-oversampling for init)."
        )
    return resampled(values, ratio / math.ceil(ratio)), math.ceil(ratio)
