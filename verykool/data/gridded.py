"""Visibilities, reduced to the few maps and sums that their likelihood needs.

With F the Fourier transform from the frame's pixels to the visibilities d, and a sky s in Jy per
pixel, χ² = dᵀCd⁻¹d − 2 sᵀ FᵀCd⁻¹d + sᵀ FᵀCd⁻¹F s. The second term holds the dirty image, and the
third is a convolution with the dirty beam.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft


@dataclass(frozen=True)
class Gridded:
    """Maps are in Jy per beam, with natural weighting.

    Attributes:
        dirty_image: FᵀCd⁻¹d / `weight`, on the frame.
        dirty_beam: A row of FᵀCd⁻¹F / `weight`, for every offset between two of its pixels.
        weight: The sum of the weights, so the dirty image's noise is its inverse root.
        count: The number of complex visibilities.
        power: dᵀCd⁻¹d.
        log_det_noise: Of Cd.
        checksum: Of the visibilities and their weights.
        primary_beam: The response at each pixel.
        cells: Means over small cells of the uv plane, in rows: u, v, real, imaginary, weight.
    """

    dirty_image: np.ndarray
    dirty_beam: np.ndarray
    weight: float
    count: int
    power: float
    log_det_noise: float
    checksum: str
    primary_beam: np.ndarray
    cells: np.ndarray

    @property
    def sigma(self) -> float:
        return self.weight**-0.5

    def dirty(self, sky: np.ndarray) -> np.ndarray:
        """The dirty image of a map in Jy per pixel, which the primary beam has dimmed already."""
        return convolved(sky, self.dirty_beam)


def convolved(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """By a kernel of odd sides, about its middle."""
    shape = [
        fft.next_fast_len(n + k, real=True) for n, k in zip(image.shape, kernel.shape, strict=True)
    ]
    whole = fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(kernel, shape), shape)
    return whole[
        *(slice(k // 2, k // 2 + n) for n, k in zip(image.shape, kernel.shape, strict=True))
    ]
