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


def noise_spectrum(mask: np.ndarray, correlation: np.ndarray | None, pixel: float) -> Spectrum:
    """What `power_spectrum` gives on average for noise of unit variance, zero outside the mask."""
    from scipy import signal  # slow to import

    kernel = np.ones((1, 1)) if correlation is None else correlation
    pairs = signal.correlate(np.pad(1.0 * mask, [(n // 2,) for n in kernel.shape]), mask, "valid")
    lags, (rows, columns) = np.zeros(mask.shape), np.indices(kernel.shape)
    rows, columns = rows - kernel.shape[0] // 2, columns - kernel.shape[1] // 2
    np.add.at(lags, (rows % mask.shape[0], columns % mask.shape[1]), pairs * kernel)
    return ring_average(np.fft.fft2(lags).real / mask.size**2, pixel, pixel)


def two_point(points: np.ndarray, products: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean of `products` over pairs, by separation, relative to the first bin.

    `products` is a field's outer product with itself, or a prior's covariance. No mean is taken
    out, as the priors have mean zero. An empty bin is NaN.
    """
    separation, pairs = pdist(points), products[np.triu_indices(len(points), 1)]
    total = np.histogram(separation, edges, weights=pairs)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / np.histogram(separation, edges)[0]
        return mean / (np.abs(mean[np.isfinite(mean).argmax()]) or products.diagonal().mean())
