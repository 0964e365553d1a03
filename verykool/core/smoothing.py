"""Gaussian smoothing by matrix products, which for wide kernels is quicker than ndimage's loops."""

from typing import Literal

import numpy as np
from scipy.linalg import toeplitz

_BLOCK = 16  # rows that one product smooths


def gaussian_smoothed(
    images: np.ndarray, width: float, mode: Literal["constant", "symmetric"]
) -> np.ndarray:
    """Smooth finite `images` along their first two axes, which become the last two.

    The kernel is that of `ndimage.gaussian_filter`, with σ = `width`. `mode` is that of `np.pad`.
    """
    reach = int(4 * width + 0.5)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    band = toeplitz(np.pad(kernel / kernel.sum(), (0, _BLOCK - 1)), np.zeros(_BLOCK))
    for _ in range(2):
        size, others = len(images), images.shape[1:]
        padded = np.pad(images.reshape(size, -1), ((reach, reach), (0, 0)), mode)
        smooth = np.empty((padded.shape[1], size))
        for start in range(0, size, _BLOCK):
            rows = padded[start : start + len(band)]
            count = len(rows) - 2 * reach
            np.matmul(rows.T, band[: len(rows), :count], out=smooth[:, start : start + count])
        images = smooth.reshape(*others, size)
    return images
