"""Where the lensed light is, judged from the image alone."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from verykool.inversion.setup import Imaging
from verykool.lens.light import Light
from verykool.parameters import Values


def lensed_light(imaging: Imaging, light: Sequence[tuple[Light, Values]]) -> np.ndarray:
    """The fitted pixels, less a fit of the lens light that ignores what rises above it."""
    shapes, fitted, observation = imaging.light(light), imaging.fitted, imaging.observation
    sigma = observation.sigma[observation.mask]
    weights, rest = 1 / sigma, fitted
    for _ in range(8 if shapes.shape[1] else 0):
        rest = fitted - shapes @ np.linalg.lstsq(shapes * weights[:, None], fitted * weights)[0]
        weights = 1 / sigma / np.hypot(1, np.maximum(rest / sigma, 0) / 1.5) ** 2
    return rest


def smoothed(imaging: Imaging, values: np.ndarray) -> np.ndarray:
    """Of the fitted pixels, over about one pixel. That leaves 0.28 of white noise."""
    mask = imaging.observation.mask[imaging.blur.box]
    image = np.zeros(mask.shape)
    image[mask] = values
    return ndimage.gaussian_filter(image, 1.0, mode="constant")[mask]


def on_arcs(imaging: Imaging, lensed: np.ndarray) -> np.ndarray:
    """A map of the frame, true on and beside pixels whose lensed light stands out of the noise."""
    observation, box = imaging.observation, imaging.blur.box
    bright = np.zeros(observation.mask.shape, bool)
    smooth = smoothed(imaging, lensed)
    bright[observation.mask] = smooth > 2 * observation.sigma[observation.mask]
    bright[box] = ndimage.binary_dilation(bright[box])
    return bright
