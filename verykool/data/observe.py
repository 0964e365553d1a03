"""Read the files that a spec's `data` section names."""

from dataclasses import replace

import numpy as np

from verykool.config.data import Data, Mask, Noise, VisibilityData
from verykool.config.values import File
from verykool.core.diagnostics import Diagnostic
from verykool.data import frame, sky
from verykool.data.exposure import Exposure
from verykool.data.fits import read_image
from verykool.data.flags import flagged_pixels
from verykool.data.inputs import file_checksums
from verykool.data.masks import build_mask
from verykool.data.noise import reach
from verykool.data.noise_map import read_sigma
from verykool.data.observation import (
    Observation,
    check_fittable,
    check_mask,
    drop_unusable,
    mask_from,
)
from verykool.data.psf_file import read_psf
from verykool.data.regions import is_region_file, region_mask
from verykool.data.zero_point import header_zero_point
from verykool.errors import InputError

_WRONG_NOISE = 5.0  # no drizzling or stacking puts a noise map this many times off the sky


def observe(data: Data | VisibilityData, diagnostics: list[Diagnostic]) -> Observation:
    """Anything that the user should hear of is added to `diagnostics`."""
    if isinstance(data, VisibilityData):
        from verykool.data.uv.observe import observe_visibilities  # slow to import

        seen = observe_visibilities(data, diagnostics)
        return replace(seen, file_checksums=file_checksums(data))
    exposure = Exposure(data, diagnostics)
    read = read_observation(data, diagnostics, exposure)
    check_fittable(read)
    measured = sky.measure_sky(read.image, read.sigma, read.mask)
    if data.noise.scale is None:
        box = frame.bounding_box(read.mask, sky.MARGIN)
        kind = exposure.noise_kind
        sky.refuse_wrong_noise(read.image[box], read.sigma[box], measured, kind, _WRONG_NOISE)
    return replace(
        read,
        correlation=_correlation(data.noise, measured, diagnostics),
        sky_scatter=measured.scatter if measured else None,
        file_checksums=file_checksums(data),
    )


def read_observation(
    data: Data, diagnostics: list[Diagnostic], exposure: Exposure | None = None
) -> Observation:
    """The files' content, with no limit on the mask and no correlation of the noise."""
    exposure = exposure or Exposure(data, diagnostics)
    image = exposure.pixels(exposure.image)
    sigma = read_sigma(data.noise, exposure, diagnostics)
    mask = _mask(data.mask, exposure, image, sigma, diagnostics)
    flagged = flagged_pixels(data, exposure, diagnostics)
    image, sigma, mask = drop_unusable(image, sigma, mask, diagnostics, flagged)
    psf = read_psf(data.psf, exposure, diagnostics, data.subpixels)
    if exposure.guessed:
        diagnostics.append(
            Diagnostic(
                "planes_chosen",
                f"From files of several planes, these were read: {'; '.join(exposure.guessed)}. "
                "To choose for yourself, write file.fits[NAME].",
            )
        )
    scale = exposure.pixel_scale
    zero = data.zero_point
    if zero is None:
        zero = header_zero_point(exposure.image.header, scale, diagnostics)[0]
    return Observation(image, sigma, mask, psf, scale, sky=exposure.sky, zero_point=zero)


def _marked(file: File, key: str, exposure: Exposure, diagnostics: list[Diagnostic]) -> np.ndarray:
    """The pixels that a map or a DS9 region file marks."""
    if is_region_file(file.file):
        return region_mask(file.file, key, exposure)
    plane = exposure.choose(file.file, file.hdu, key, "mask")
    return mask_from(exposure.pixels(plane, diagnostics))


def _mask(
    given: Mask,
    exposure: Exposure,
    image: np.ndarray,
    sigma: np.ndarray,
    diagnostics: list[Diagnostic],
) -> np.ndarray:
    def marked(file: File, key: str) -> np.ndarray:
        found = _marked(file, key, exposure, diagnostics)
        if key == "data.mask":
            check_mask(found, image, sigma, diagnostics)
        return found

    return build_mask(given, image.shape, exposure.pixel_scale, marked)


def _correlation(
    noise: Noise, measured: sky.SkyNoise | None, diagnostics: list[Diagnostic]
) -> np.ndarray | None:
    key, given = "data.noise.correlation", noise.correlation
    if measured:
        scale = noise.scale
        fixed = 1.0 if scale is None else None if scale.prior_given else scale.value
        diagnostics += sky.compare_with_map(measured, fixed, given is not None)
    if given is None:
        return None
    if isinstance(given, str):
        if measured is None:
            raise InputError(
                f"{key}: too little blank sky lies outside the mask to measure it. "
                "Give a larger cut-out, or the kernel itself."
            )
        kernel = measured.correlation
    elif isinstance(given, File):
        kernel = sky.check_correlation(read_image(given.file, given.hdu, key).values, key)
    else:
        kernel = sky.check_correlation(np.array(given, dtype=float), key)
    radius, exact = reach(kernel)
    if not exact:
        diagnostics.append(
            Diagnostic(
                "correlation_truncated",
                f"{key} is so near singular that its inverse reaches past {radius} pixels, where "
                "it is cut. The evidence is approximate; a little more weight at the centre cures "
                "that.",
            )
        )
    return kernel
