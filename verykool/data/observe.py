"""Read the files that a spec's `data` section names."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from verykool.config.data import Data, Mask, Noise
from verykool.config.values import File
from verykool.core.diagnostics import Diagnostic
from verykool.data import frame, sky
from verykool.data.fits import read_image
from verykool.data.inputs import file_checksums
from verykool.data.noise import reach
from verykool.data.observation import (
    Observation,
    check_fittable,
    check_mask,
    drop_unusable,
    mask_from,
    sigma_from,
)
from verykool.data.psf import prepare_psf
from verykool.data.wcs import read_wcs
from verykool.errors import InputError


def observe(data: Data, diagnostics: list[Diagnostic]) -> Observation:
    """Anything that the user should hear of is added to `diagnostics`."""
    read = read_observation(data, diagnostics)
    check_fittable(read)
    measured = sky.measure_sky(read.image, read.sigma, read.mask)
    return replace(
        read,
        correlation=_correlation(data.noise, measured, diagnostics),
        sky_scatter=measured.scatter if measured else None,
        file_checksums=file_checksums(data),
    )


def read_observation(data: Data, diagnostics: list[Diagnostic]) -> Observation:
    """The files' content, with no limit on the mask and no correlation of the noise."""
    image = read_image(data.image.file, data.image.hdu, "data.image", "image")
    shape = image.values.shape
    pixel_scale, wcs = read_wcs(image.header, shape, data.pixel_scale, diagnostics)
    sigma = _sigma(data.noise, shape)
    mask = _mask(data.mask, image.values, sigma, pixel_scale, diagnostics)
    values, sigma, mask = drop_unusable(image.values, sigma, mask, diagnostics)
    kernel = read_image(data.psf.file, data.psf.hdu, "data.psf", "psf").values
    psf = prepare_psf(kernel, data.psf.size, diagnostics, data.psf.oversampling, data.psf.recentre)
    return Observation(values, sigma, mask, psf, pixel_scale, sky=wcs)


def _map(file: File, key: str, kind: str, shape: tuple[int, ...]) -> np.ndarray:
    values = read_image(file.file, file.hdu, key, kind).values
    if values.shape != shape:
        raise InputError(
            f"{key}: {file.file} has shape {values.shape} but data.image has {shape}. "
            "Cut both from the same pixels."
        )
    return values


def _sigma(noise: Noise, shape: tuple[int, ...]) -> np.ndarray:
    given = getattr(noise, noise.kind)
    if isinstance(given, File) and given.file.suffix in (".dat", ".txt"):
        with suppress(OSError, ValueError), given.file.open() as stream:
            given = float(stream.read(100))
    if isinstance(given, File):
        return sigma_from(noise.kind, _map(given, f"data.noise.{noise.kind}", noise.kind, shape))
    return np.full(shape, sigma_from(noise.kind, np.array([given]))[0])


def _mask(
    given: Mask,
    image: np.ndarray,
    sigma: np.ndarray,
    pixel_scale: float,
    diagnostics: list[Diagnostic],
) -> np.ndarray:
    shape = image.shape
    mask = np.ones(shape, bool)
    if given.file:
        file = File.model_validate({"file": given.file, "hdu": given.hdu})
        mask = mask_from(_map(file, "data.mask", "mask", shape))
        check_mask(mask, image, sigma, diagnostics)
    if given.annulus:
        mask &= frame.annulus(shape, pixel_scale, given.annulus, given.centre)
    if given.exclude:
        mask &= ~mask_from(_map(given.exclude, "data.mask.exclude", "mask", shape))
    for x, y, radius in given.exclude_circles:
        mask &= ~frame.annulus(shape, pixel_scale, (0, radius), (x, y))
    return mask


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
