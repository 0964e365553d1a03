"""Compact clusters of residuals, which χ² over the whole mask hides."""

import numpy as np
from scipy import ndimage

_WIDTHS = 1.0, 2.0  # pixels: σ of the Gaussians that look for an excess of one sign
_SIDES = 3, 5  # pixels across the squares that look for an excess of χ², as a dipole has
_FEWEST = 100  # pixels, from which the residuals' own scatter is known


def strongest_cluster(residuals: np.ndarray, mask: np.ndarray) -> tuple[float, int]:
    """Its significance in σ, and its flat index. `residuals` are in units of their noise.

    Correlated noise widens each statistic, so each is held against its own scatter in the mask.
    """
    if mask.sum() < _FEWEST:
        return 0.0, 0
    z, inside, maps = np.where(mask, residuals, 0.0), 1.0 * mask, []
    for width in _WIDTHS:
        summed = ndimage.gaussian_filter(z, width, mode="constant")[mask]
        # The square of a Gaussian kernel is a narrower one.
        filled = ndimage.gaussian_filter(inside, width / np.sqrt(2), mode="constant")[mask]
        maps.append(np.abs(_standard(summed * width * np.sqrt(4 * np.pi / filled))))
    for side in _SIDES:
        total, count = (
            side**2 * ndimage.uniform_filter(a, side, mode="constant")[mask] for a in (z**2, inside)
        )
        spread = 2 / (9 * count)  # the cube root of χ²/n is nearly normal (Wilson & Hilferty)
        maps.append(_standard((np.cbrt(total / count) - 1 + spread) / np.sqrt(spread)))
    best = np.max(maps, axis=0)
    return float(best.max()), int(np.flatnonzero(mask)[best.argmax()])


def _standard(values: np.ndarray) -> np.ndarray:
    """A fit takes some noise away, which is no reason to expect less than the noise's scatter."""
    middle = np.median(values)
    scatter = 1.4826 * np.median(np.abs(values - middle))
    return (values - max(middle, 0)) / max(scatter, 1.0)
