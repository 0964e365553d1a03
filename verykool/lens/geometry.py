"""Coordinates of an ellipse, shared by the mass and light profiles.

The parameters `p` give its centre (`x0`, `y0`), its minor-to-major axis ratio `q`, and `theta`, the
angle of its major axis in degrees anticlockwise from +y.
"""

import math

import numpy as np

from verykool.parameters import Values

Pair = tuple[np.ndarray, np.ndarray]

_MOST_ELLIPTICAL = 0.9  # (1 − q)/(1 + q) at q ≈ 0.05; at 1 the ellipse would be a line
_SINES = np.sin(np.pi / 2 * (np.arange(12) + 0.5) / 12) ** 2


def rotate(x: np.ndarray, y: np.ndarray, degrees: float) -> Pair:
    """Turn the points (x, y) anticlockwise about the origin."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return cos * x - sin * y, sin * x + cos * y


def principal_axes(x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
    """(u, v): offsets from the centre along the major and minor axes."""
    return rotate(x - p["x0"], y - p["y0"], -(p["theta"] + 90))


def major_radius(x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
    """r = √(u² + v²/q²): the semi-major axis of the ellipse through each point."""
    u, v = principal_axes(x, y, p)
    return np.sqrt(u**2 + (v / p["q"]) ** 2)


def circle_in_ellipse(q: np.ndarray | float) -> np.ndarray:
    """The radii √(q u² + v²/q) of points on a unit circle, along a new last axis.

    The points are spaced so that an ellipse's mass within the circle is the mean, over these radii,
    of the mass that its round twin has within each.
    """
    ratio = np.asarray(q)[..., None]
    return ((1 - _SINES) / ratio + ratio * _SINES) ** -0.5


def axis_ratio_and_angle(first: float, second: float) -> tuple[float, float]:
    """q and θ in degrees, from the ellipticity first + i · second = (1 − q)/(1 + q) · exp(2iθ).

    These components suit an optimizer, since they stay smooth at q = 1, where θ is undefined.
    """
    size = min(math.hypot(first, second), _MOST_ELLIPTICAL)
    return (1 - size) / (1 + size), math.degrees(math.atan2(second, first)) / 2
