"""Whether a lens's images of one parity show the light that those of the other predict.

Every point of a source that is imaged more than once has an image of each parity. The test uses
the data alone, as a model can give each image a source of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from verykool.lens.tracing import Lens, Tracer, trace

GALAXY_FAULTS = 0.02  # of a galaxy's light: about what its model misses in a pixel
_NUCLEUS = 3.5  # pixels from the centre, where what a galaxy's model leaves would pass for an image
_MOST_CELLS = 1000  # across the source plane
_NOISE_LEFT = 0.28  # of white noise, by smoothing over a pixel


@dataclass(frozen=True)
class CounterImages:
    """Maps of the frame, and how significant the predicted light is in the worse parity.

    Attributes:
        predicted: Each pixel's light, from the pixels of the other parity that see the same source.
        error: Its error, which is infinite where there are none.
    """

    predicted: np.ndarray
    error: np.ndarray
    significance: float


def counter_images(
    lens: Lens, x: np.ndarray, y: np.ndarray, light: np.ndarray, sigma: np.ndarray, pixel: float
) -> CounterImages:
    """`light` is the image less the lens galaxy. σ is infinite off the pixels to be used."""
    tracer = Tracer(lens)
    centre = tracer.centre
    distance = np.hypot(x - centre[0], y - centre[1])
    used = np.isfinite(sigma) & (distance > _NUCLEUS * pixel)
    maps = np.zeros(used.shape), np.full(used.shape, np.inf)
    if not used.any():
        return CounterImages(*maps, 0.0)
    weights, values = sigma[used] ** -2.0, light[used]
    beta = np.array(trace(lens, x[used], y[used]))
    saddle, radius = tracer.determinant(x[used], y[used]) < 0, distance[used]
    half = min(1.5 * radius.max(), _MOST_CELLS * pixel / 2)
    side = int(2 * half / pixel) + 1
    cells = ((beta - np.median(beta, axis=1, keepdims=True) + half) / pixel).clip(0, side - 1)
    predicted, weight, found = np.zeros(len(values)), np.zeros(len(values)), []
    for here in (saddle, ~saddle):
        flat = np.ravel_multi_index(tuple(np.rint(cells[:, ~here]).astype(int)), (side, side))
        total, weight[here] = (
            ndimage.map_coordinates(
                ndimage.gaussian_filter(
                    np.bincount(flat, w[~here], side**2).reshape(side, -1), 1.0
                ),
                cells[:, here],
                order=1,
            )
            for w in (weights * values, weights)
        )
        weight[here] = np.maximum(weight[here], 1e-9 * weights.min())
        predicted[here] = total / weight[here]
        # The template is only what stands above its own noise.
        template = (predicted[here] - _NOISE_LEFT * weight[here] ** -0.5).clip(0)
        trust = 1 / (1 / weights[here] + 1 / weight[here])
        # A smooth pedestal may be the galaxy's or the sky's, so it counts for nothing.
        smooth = np.array([np.ones(here.sum()), radius[here]]) * trust**0.5
        template = (
            template - np.linalg.lstsq(smooth.T, template * trust**0.5)[0] @ smooth / trust**0.5
        )
        variance = ((trust * template) ** 2 / weights[here]).sum()
        found.append(
            float((trust * template) @ values[here] / np.sqrt(variance)) if variance else 0.0
        )
    maps[0][used], maps[1][used] = predicted, _NOISE_LEFT * weight**-0.5
    return CounterImages(*maps, min(found))
