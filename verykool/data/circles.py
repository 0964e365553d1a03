"""Describe pixels of an image by circles, which a spec can hold."""

import numpy as np

Circle = tuple[float, float, float]  # x, y and radius


def circles_over(x: np.ndarray, y: np.ndarray, light: np.ndarray, radius: float) -> list[Circle]:
    """Circles of this radius that cover these places, the brightest first."""
    circles, left = [], np.ones(len(x), bool)
    while left.any():
        k = np.where(left, light, -np.inf).argmax()
        circles.append((float(x[k]), float(y[k]), radius))
        left &= np.hypot(x - x[k], y - y[k]) > radius
    return circles


def within(circles: list[Circle], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inside = np.zeros(x.shape, bool)
    for a, b, size in circles:
        inside |= np.hypot(x - a, y - b) <= size
    return inside
