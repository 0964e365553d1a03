"""Where the lensed light is, judged from the image alone. Arrays hold the fitted pixels."""

import numpy as np
from scipy import ndimage

from verykool.data import frame
from verykool.data.observation import Observation

_ROUNDS = 8  # of reweighting; the fit stops moving after about five
_OUTLIER = 1.5  # σ above the lens light at which a pixel's weight is halved
_ON_ARC = 2.0  # σ of one pixel, which is 7σ of the smoothed image
_CURVED = 20.0  # σ per pixel², from which each pixel wants a vertex of the source


def lensed_light(observation: Observation, shapes: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """The image less a fit of the lens light, `shapes`, that ignores what rises above it.

    The amplitudes that are `bound` have a unit Gaussian prior.
    """
    fitted, sigma = observation.image[observation.mask], observation.sigma[observation.mask]
    weights, rest, prior = 1 / sigma, fitted, np.eye(len(bound))[bound]
    for _ in range(_ROUNDS if shapes.shape[1] else 0):
        rows, values = shapes * weights[:, None], fitted * weights
        if bound.any():  # the prior keeps the normal equations regular, and they are quicker
            rows, values = rows.T @ rows + prior.T @ prior, rows.T @ values
        rest = (
            fitted - shapes @ np.linalg.lstsq(rows, values, rcond=1e-15 if bound.any() else None)[0]
        )
        weights = 1 / sigma / np.hypot(1, np.maximum(rest / sigma, 0) / _OUTLIER) ** 2
    return rest


def smoothed(observation: Observation, values: np.ndarray) -> np.ndarray:
    """Over about one pixel. That leaves 0.28 of white noise."""
    mask = observation.mask[frame.bounding_box(observation.mask)]
    image = np.zeros(mask.shape)
    image[mask] = values
    return ndimage.gaussian_filter(image, 1.0, mode="constant")[mask]


def on_arcs(observation: Observation, lensed: np.ndarray) -> np.ndarray:
    """A map of the frame, true on and beside pixels whose lensed light stands out of the noise."""
    mask, box = observation.mask, frame.bounding_box(observation.mask)
    bright = np.zeros(mask.shape, bool)
    bright[mask] = smoothed(observation, lensed) > _ON_ARC * observation.sigma[mask]
    bright[box] = ndimage.binary_dilation(bright[box])
    return bright


def curved_pixels(observation: Observation, lensed: np.ndarray) -> float:
    """How many pixels lie where the arcs curve too sharply, for their noise, to be interpolated.

    Each counts by its Laplacian, up to one.
    """
    mask = observation.mask[box := frame.bounding_box(observation.mask)]
    image = np.zeros(mask.shape)
    image[mask] = lensed
    inside = ndimage.binary_erosion(mask, iterations=2)
    curvature = ndimage.laplace(ndimage.gaussian_filter(image, 0.8)) / observation.sigma[box]
    above_noise = np.sqrt(np.maximum(curvature[inside] ** 2 - 1, 0))
    return float(np.minimum(above_noise / _CURVED, 1).sum())


def signal_to_noise(observation: Observation, lensed: np.ndarray) -> np.ndarray:
    """A map of the frame: the smoothed lensed light over one pixel's σ, and zero off the mask."""
    ratio = np.zeros(observation.mask.shape)
    ratio[observation.mask] = smoothed(observation, lensed) / observation.sigma[observation.mask]
    return ratio
