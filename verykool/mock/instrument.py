"""The telescope's noise, and the mask that an observer would draw."""

import numpy as np
from scipy import ndimage

from verykool.data import sky
from verykool.errors import InputError
from verykool.mock.data_spec import MockMask, MockNoise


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
