"""A random δψ that shares nothing with the fit's own: no box, lattice, bands or cut.

It is a sum of plane waves of random direction, whose wavenumbers run from far below the frame's to
far above the pixel's.
"""

import numpy as np

LOWEST, HIGHEST = 0.05, 25.0  # cycles per arcsec
_WAVES = 3000


class PlaneWaves:
    """With S(k) = 10^log_power · k^slope, so that ∫ S d²k is its variance."""

    def __init__(self, log_power: float, slope: float, rng: np.random.Generator) -> None:
        # They are closest at low k, and each octave that the data see has over a hundred.
        k = LOWEST + (HIGHEST - LOWEST) * ((np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES) ** 3
        widths = 3 * (HIGHEST - LOWEST) ** (1 / 3) * (k - LOWEST) ** (2 / 3) / _WAVES
        self._k = 2 * np.pi * k * np.exp(2j * np.pi * rng.random(_WAVES))
        rms = np.sqrt(10**log_power * k**slope * 2 * np.pi * k * widths)
        self._amplitudes = rms * (rng.standard_normal(_WAVES) + 1j * rng.standard_normal(_WAVES))

    def _sum(self, factors: np.ndarray | float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across, up = np.exp(1j * np.outer(self._k.real, x)), np.exp(1j * np.outer(y, self._k.imag))
        return ((up * self._amplitudes * factors) @ across).real

    def gradient(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """At the columns `x` and rows `y`."""
        return [self._sum(1j * k, x, y) for k in (self._k.real, self._k.imag)]

    def potential(self, axis: np.ndarray) -> np.ndarray:
        """On a square grid, less the mean deflection, which would only move the source away."""
        values = self._sum(1.0, axis, axis)
        along_y, along_x = (each.mean() for each in np.gradient(values, axis, axis))
        return values - along_x * axis - along_y * axis[:, None]
