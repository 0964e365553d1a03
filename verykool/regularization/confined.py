"""Weights for a source that shares its image with another.

Under a plain prior the outskirts of each source take up some of the other's arcs, and the noise.
Weights that followed that light would keep it, and would hold the lens where they were made. So a
source's first weights are only an envelope, and its later ones leave out faint outskirts.
"""

from dataclasses import replace

import numpy as np

from verykool.regularization.weights import FLOOR, POWER, Weights

# In units of the radius that holds 68% or 90% of the markers. Both were chosen on mocks.
_CORE, _EDGE = 2.0, 2.0
_SEEN = 3.0  # σ of one pixel: brighter light keeps its weight, however far out


def _radii(weights: Weights, share: float) -> np.ndarray:
    """Of the map's cells, over the radius that holds this share of the markers."""
    centre = np.median(weights.landed, axis=0)
    size = np.quantile(np.hypot(*(weights.landed - centre).T), share)
    radii = np.hypot(*np.meshgrid(weights.x - centre[0], weights.y - centre[1]))
    return radii / max(float(size), weights.x[1] - weights.x[0])


def envelope(weights: Weights) -> Weights:
    """A round profile, which has only the source's place and size."""
    return replace(weights, value=FLOOR + (1 + (_radii(weights, 0.68) / _CORE) ** 2) ** -2)


def trimmed(weights: Weights, noise: float) -> Weights:
    """Without faint outskirts. `noise` is one pixel's σ, over the source's peak."""
    above, radii = (weights.value - FLOOR).clip(0), _radii(weights, 0.9) / _EDGE
    light = above ** (1 / POWER)
    if (radii > 1).any():  # the source trades a pedestal with the sky
        light = (light - np.median(light[radii > 1])).clip(0)
    lost = 1 / (1 + (light / (_SEEN * noise)) ** 6) * (1 - 1 / (1 + radii**6))
    return replace(weights, value=FLOOR + (1 - lost) * above)
