"""The compiled loops of the mass profiles. Importing numba is slow, so they are kept apart."""

import numpy as np
from numba import njit

_CHUNK = 256  # points that stay in the cache while every term is added


@njit(cache=True, fastmath={"contract"})
def odd_series(cos: np.ndarray, sin: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The real and imaginary parts of Σ cₙ z^(2n + 1), where z = cos + i sin, by Horner's rule."""
    total = np.empty((2, len(cos)))
    for start in range(0, len(cos), _CHUNK):
        c, s = cos[start : start + _CHUNK], sin[start : start + _CHUNK]
        turn_real, turn_imag = c * c - s * s, 2 * c * s
        real, imag = np.zeros(len(c)), np.zeros(len(c))
        for coefficient in coefficients[::-1]:
            for k in range(len(c)):
                a, b = real[k], imag[k]
                real[k] = a * turn_real[k] - b * turn_imag[k] + coefficient
                imag[k] = a * turn_imag[k] + b * turn_real[k]
        for k in range(len(c)):
            total[0, start + k] = real[k] * c[k] - imag[k] * s[k]
            total[1, start + k] = real[k] * s[k] + imag[k] * c[k]
    return total
