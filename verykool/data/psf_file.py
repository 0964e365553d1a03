"""The PSF that a spec names, on pixels that fit the image's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from verykool.config.data import PsfFile, PsfProfile
from verykool.core.diagnostics import Diagnostic
from verykool.data import psf_modes, psf_tools
from verykool.data.exposure import Exposure
from verykool.data.fits import read_plane
from verykool.data.planes import Plane
from verykool.data.psf import EFFECTIVE, OPTICAL, WHOLE_CORE, Psf, profile_psf
from verykool.data.psf_checks import width_of
from verykool.data.psf_prepare import prepare_psf, resampled
from verykool.data.psf_tools import STPSF, Maker
from verykool.data.wcs import Placement
from verykool.errors import InputError

_SAME_SCALE = 0.02  # a PSF this much too wide or narrow is still better than most
_WELL_SAMPLED = 1.9  # samples across an image's pixel, from which a PSF can be interpolated
_WIDE = 2.5  # or across its own FWHM, if its kind is known
_MOST_SAMPLES = 100
_SHARP = 1.5  # pixels: a profile with a smaller FWHM is oversampled, for the sub-pixels' sake
_PROFILE_SAMPLES = 5
_PROFILE_FLUX = 0.9995
_WINGS = 0.02  # see `Psf.core_leaving`


@dataclass(frozen=True)
class Stored:
    """A file's PSF. Its header implies `ratio` samples across the image's pixel, in `words`."""

    values: np.ndarray
    where: str
    maker: Maker | None
    ratio: float | None
    words: str


def read_psf(
    given: PsfFile | PsfProfile,
    exposure: Exposure,
    diagnostics: list[Diagnostic],
    subpixels: int = 1,
) -> Psf:
    if isinstance(given, PsfProfile):
        psf = _profile(given, exposure.pixel_scale, subpixels, diagnostics)
    else:
        stored = stored_psf(given, exposure)
        values, oversampling = _sampled(stored, given.oversampling, diagnostics)
        effective = _kind(stored, given.kind, oversampling, diagnostics) == EFFECTIVE
        between = subpixels > 1
        psf = prepare_psf(
            values, given.size, diagnostics, oversampling, given.recentre, effective, between
        )
    if given.core is None and max(psf.values.shape) > (WHOLE_CORE + 1) * psf.oversampling:
        psf = replace(psf, core=min(psf.core_leaving(_WINGS), WHOLE_CORE))
    else:
        psf = replace(psf, core=given.core)
    return psf.widened(psf_modes.size_for(psf)) if given.errors else psf


def _profile(given: PsfProfile, pixel: float, subpixels: int, diagnostics: list[Diagnostic]) -> Psf:
    fwhm = given.fwhm / pixel
    samples = _PROFILE_SAMPLES if fwhm < _SHARP and subpixels > 1 else 1
    values = profile_psf(given.type, fwhm, given.beta, given.size, samples)
    if values.max() < 1e-3 * values.sum():
        raise InputError(
            f"data.psf.fwhm: {given.fwhm:g}″ is {fwhm:.0f} pixels. Give it in arcsec, or bin the "
            "image."
        )
    whole = Psf(values, (len(values) // 2,) * 2, samples)
    size = given.size or max(whole.size_holding(_PROFILE_FLUX), 11)
    return prepare_psf(values, size, diagnostics, samples, effective=samples == 1)


def stored_psf(given: PsfFile, exposure: Exposure) -> Stored:
    if model := psf_tools.psfex_model(given.file, given.hdu):
        values, cards = model
        where = f"data.psf: {given.file}"
        return Stored(values, where, psf_tools.maker(cards, ""), *psf_tools.stated_samples(cards))
    plane = _plane(given, exposure)
    # In the image's own file, the first header is about the image.
    made = psf_tools.maker(
        plane.cards if plane.beside(exposure.image) else plane.header, plane.name
    )
    return Stored(read_plane(plane), plane.where, made, *_stated(plane, exposure))


def _plane(given: PsfFile, exposure: Exposure) -> Plane:
    """STPSF saves one PSF in several samplings. The one that suits the image is taken."""
    planes = {plane.name: plane for plane in exposure.planes_of(given.file, "data.psf")}
    versions = [planes[name] for name in STPSF if name in planes]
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
    return psf_tools.stated_samples(plane.cards)


def _sampled(
    stored: Stored, given: int | None, diagnostics: list[Diagnostic]
) -> tuple[np.ndarray, int]:
    """The PSF's samples, and the whole number of them across a pixel."""
    values, ratio = stored.values, stored.ratio
    if given and ratio and not _alike(ratio, given):
        diagnostics.append(
            Diagnostic(
                "psf_scale_conflict",
                f"data.psf.oversampling is {given}, but {stored.words}, which makes it "
                f"{ratio:.3g}. The spec's value is used.",
            )
        )
    if given or ratio is None:
        return values, given or 1
    if ratio <= _MOST_SAMPLES and _alike(ratio, whole := max(round(ratio), 1)):
        return values, whole
    # PSFEx chooses its own step, to suit the PSF's width.
    free_step = stored.maker is not None and stored.maker.name == psf_tools.PSFEX
    smooth = free_step and ratio > 0.1 and width_of(np.nan_to_num(values)) > _WIDE
    if not (smooth or ratio >= _WELL_SAMPLED) or ratio > _MOST_SAMPLES:
        raise InputError(
            f"{stored.where}: {stored.words}. Give a PSF on the image's pixels, or on pixels at "
            "least twice as fine. If its header is wrong, set data.psf.oversampling "
            "(--psf-oversampling for init)."
        )
    return resampled(values, ratio / math.ceil(ratio)), math.ceil(ratio)


def _kind(
    stored: Stored, given: str | None, oversampling: int, diagnostics: list[Diagnostic]
) -> str:
    """A PSF on the image's own pixels is effective, whichever tool binned it."""
    made = stored.maker
    if oversampling == 1:
        return given or (made.kind if made and made.name == psf_tools.OWN_CARD else EFFECTIVE)
    if given and made and given != made.kind:
        diagnostics.append(
            Diagnostic(
                "psf_kind_conflict",
                f"data.psf.kind is {given}, but going by {made.name} the file is {made.kind}. The "
                "spec's value is used.",
            )
        )
    if not (given or made):
        diagnostics.append(
            Diagnostic(
                "psf_kind_assumed",
                f"data.psf is {oversampling} times oversampled, and its header does not say of "
                "which kind it is. It is taken as optical, and integrated over the pixel. If it "
                "was built from stars, as photutils' and PSFEx's are, it is effective: set "
                "data.psf.kind (--psf-kind for init).",
            )
        )
    if made and made.name == psf_tools.TINY_TIM:
        diagnostics.append(
            Diagnostic(
                "psf_no_diffusion",
                "data.psf is a subsampled PSF from Tiny Tim, so it is optical. Tiny Tim leaves a "
                "CCD's charge diffusion out of those. Unless you have added it, the PSF is too "
                "sharp.",
            )
        )
    return given or (made.kind if made else OPTICAL)
