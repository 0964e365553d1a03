"""The telescope: its PSF and its noise, and the mask that an observer would draw."""

import numpy as np
from scipy import ndimage, special

from verykool.core.diagnostics import Diagnostic
from verykool.data import frame, sky
from verykool.data.fits import read_image
from verykool.data.psf import Psf, prepare_psf
from verykool.errors import InputError
from verykool.mock.spec import MockMask, MockNoise, MockPsf

_FINE = 5  # samples of an analytic PSF across a pixel
_OBSCURED = 0.33  # the diameter of HST's secondary mirror, over the primary's


def make_psf(given: MockPsf, pixel_scale: float, diagnostics: list[Diagnostic]) -> Psf:
    if given.file:
        values = read_image(given.file, given.hdu, "data.psf", "psf").values
        return prepare_psf(values, given.size, diagnostics, given.oversampling)
    size = given.size or int(np.clip(2 * np.ceil(2 * given.fwhm / pixel_scale) + 1, 11, 101))
    r = np.hypot(*frame.coordinates((size * _FINE,) * 2, pixel_scale / _FINE)) / given.fwhm
    if given.type == "gaussian":
        values = 0.5 ** (4 * r**2)
    elif given.type == "moffat":
        values = (1 + 4 * (2 ** (1 / given.beta) - 1) * r**2) ** -given.beta
    else:  # the diffraction pattern of an annulus, over a broad filter
        x = np.multiply.outer(np.linspace(0.88, 1.12, 7), 3.07 * r + 1e-9)
        values = (((special.j1(x) - _OBSCURED * special.j1(_OBSCURED * x)) / x) ** 2).sum(axis=0)
    return Psf(values / values.sum(), (len(r) // 2,) * 2, _FINE)


def add_noise(
    given: MockNoise, clean: np.ndarray, floor: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The image and its σ. `floor` is the σ of the Gaussian part."""
    noise, light = rng.normal(size=clean.shape), np.maximum(clean, 0)
    sigma = np.sqrt(floor**2 + light / (given.gain or np.inf))
    if given.gain and light.max() * given.gain > 1e15:
        raise InputError("data.noise.gain gives a pixel over 1e15 counts. Lower it.")
    if not given.add:
        return clean, sigma
    if given.correlation:
        kernel = sky.check_correlation(np.array(given.correlation), "data.noise.correlation")
        root = np.fft.fftshift(np.fft.ifft2(np.sqrt(sky.spectrum(kernel))).real)[20:-20, 20:-20]
        margin = len(kernel) + 24
        wide = ndimage.convolve(rng.normal(size=np.add(clean.shape, 2 * margin)), root)
        # At these counts photon noise is Gaussian, and it is resampled along with the rest.
        return clean + sigma * wide[margin:-margin, margin:-margin], sigma
    photons = rng.poisson(light * given.gain) / given.gain - light if given.gain else 0.0
    return clean + floor * noise + photons, sigma


def arcs_mask(given: MockMask, lensed: np.ndarray, floor: float) -> np.ndarray:
    bright = lensed > min(given.threshold * floor, 0.2 * lensed.max())
    return ndimage.distance_transform_edt(~bright) <= given.margin
