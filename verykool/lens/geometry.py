"""The frame of an ellipse whose major axis lies `theta` degrees anticlockwise from +y."""

import math

import numpy as np

from verykool.parameters import Values

Pair = tuple[np.ndarray, np.ndarray]


def rotate(x: np.ndarray, y: np.ndarray, degrees: float) -> Pair:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return cos * x - sin * y, sin * x + cos * y


def principal_axes(x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
    """(u, v): offsets from the centre along the major and minor axes."""
    return rotate(x - p["x0"], y - p["y0"], -(p["theta"] + 90))


def major_radius(x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
    """The semi-major axis of the ellipse through each point."""
    u, v = principal_axes(x, y, p)
    return np.sqrt(u**2 + (v / p["q"]) ** 2)


def axis_ratio_and_angle(first: float, second: float) -> tuple[float, float]:
    """From the two components of (1 − q)/(1 + q) · exp(2iθ), which are smooth through q = 1."""
    size = min(math.hypot(first, second), 0.9)
    return (1 - size) / (1 + size), math.degrees(math.atan2(second, first)) / 2
