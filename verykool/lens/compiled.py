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


@njit(cache=True, fastmath={"contract"}, error_model="numpy")
def cored_ellipses(
    u: np.ndarray, v: np.ndarray, q: float, cores: np.ndarray, strengths: np.ndarray
) -> np.ndarray:
    """The deflection of Σ κ = strength / 2(s² + u² + v²/q²)^(3/2), for each core radius s."""
    total = np.zeros((2, len(u)))
    for start in range(0, len(u), _CHUNK):
        a, b = u[start : start + _CHUNK], v[start : start + _CHUNK]
        along, across = np.zeros(len(a)), np.zeros(len(a))
        for n in range(len(cores)):
            s, strength = cores[n], q * strengths[n] / cores[n]
            for k in range(len(a)):
                psi = np.sqrt(q * q * (s * s + a[k] * a[k]) + b[k] * b[k])
                scale = strength / (psi * ((psi + s) * (psi + s) + (1 - q * q) * a[k] * a[k]))
                along[k] += scale * (psi + q * q * s)
                across[k] += scale * (psi + s)
        total[0, start : start + _CHUNK], total[1, start : start + _CHUNK] = along * a, across * b
    return total


@njit(cache=True, inline="always")
def _cubic(at: float, count: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four B-splines that reach this place, and their values."""
    if not at < count - 3:  # beyond the table, or not a number
        at = 0.0
    first = int(at)
    t = at - first
    r = 1 - t
    return first, (
        r * r * r / 6,
        2 / 3 + t * t * (t / 2 - 1),
        2 / 3 + r * r * (r / 2 - 1),
        t**3 / 6,
    )


@njit(cache=True, fastmath={"contract"})
def odd_spline(places: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Two cubic splines, the first odd in places[0] and the second odd in places[1].

    `table` holds their coefficients along its last axis, on a unit grid that begins at (−1, −1).
    """
    values = np.empty(places.shape)
    for k in range(places.shape[1]):
        row, down = _cubic(abs(places[0, k]), table.shape[0])
        column, along = _cubic(abs(places[1, k]), table.shape[1])
        first = second = 0.0
        for i in range(4):
            for j in range(4):
                first += down[i] * along[j] * table[row + i, column + j, 0]
                second += down[i] * along[j] * table[row + i, column + j, 1]
        values[0, k] = first if places[0, k] > 0 else -first
        values[1, k] = second if places[1, k] > 0 else -second
    return values
