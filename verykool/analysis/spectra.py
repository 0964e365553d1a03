"""Power spectra and two-point correlation functions.

P(k) = |FFT(field) / N_pixels|², the variance in each mode, with k in cycles per arcsec.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist


@dataclass(frozen=True)
class Spectrum:
    k: np.ndarray
    power: np.ndarray  # (..., rings)
    modes: np.ndarray

    def power_law(self) -> np.ndarray:
        """(log10 A, β) of P = A k^β along the last axis, from a straight line through the logs."""
        logs = np.log10(np.maximum(self.power, 1e-300)).reshape(-1, len(self.k))
        line = np.linalg.lstsq(np.vander(np.log10(self.k), 2, increasing=True), logs.T)[0]
        return line.T.reshape(*self.power.shape[:-1], 2)


def wavenumbers(shape: tuple[int, ...], dx: float, dy: float) -> np.ndarray:
    return np.hypot(np.fft.fftfreq(shape[-1], dx), np.fft.fftfreq(shape[-2], dy)[:, None])


def ring_average(power: np.ndarray, dx: float, dy: float) -> Spectrum:
    """In rings one fundamental wide, up to the Nyquist frequency."""
    k = wavenumbers(power.shape, dx, dy).ravel()
    width = 1 / min(power.shape[-1] * dx, power.shape[-2] * dy)
    ring = np.round(k / width).astype(int)
    rings = np.unique(ring[(ring > 0) & (ring <= max(0.5 / max(dx, dy) / width + 1e-6, 1))])
    member = ring[:, None] == rings
    modes = member.sum(axis=0)
    flat = power.reshape(*power.shape[:-2], -1)
    return Spectrum(k @ member / modes, flat @ member / modes, modes)


def power_spectrum(field: np.ndarray, dx: float, dy: float) -> Spectrum:
    """Of the last two axes."""
    return ring_average(np.abs(np.fft.fft2(field, norm="forward")) ** 2, dx, dy)


def two_point(
    points: np.ndarray, values: np.ndarray, edges: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The mean product of pairs in each bin of separation, over the mean square. NaN if none.

    No mean is taken out, as the priors that it is compared with have mean zero.
    """
    step = -(-len(points) // 2000)
    points, values = points[::step], values[::step]
    weights = np.ones(len(values)) if weights is None else weights[::step]
    i, j = np.triu_indices(len(values), 1)
    separation, pair = pdist(points), weights[i] * weights[j]
    total = np.histogram(separation, edges, weights=pair * values[i] * values[j])[0]
    count = np.histogram(separation, edges, weights=pair)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        return total / count / (weights @ values**2 / weights.sum())
