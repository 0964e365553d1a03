"""The critical curves, caustics and potential of a smooth lens, on a grid."""

import contourpy
import numpy as np

from verykool.lens.tracing import Lens, Tracer


def critical_curves(lens: Lens, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Each is rows of (x, y), found on the grid of columns `x` and rows `y`."""
    determinant = Tracer(lens).determinant(*np.meshgrid(x, y))
    lines = contourpy.contour_generator(x, y, determinant).lines(0.0)
    # A node on a singular centre makes a loop that is not real.
    return [line for line in map(np.asarray, lines) if np.ptp(line, 0).max() > 3 * (x[1] - x[0])]


def caustics(lens: Lens, curves: list[np.ndarray]) -> list[np.ndarray]:
    return [np.column_stack(Tracer(lens).rays(*curve.T)) for curve in curves]


def potential(lens: Lens, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In arcsec² above its lowest value."""
    values = Tracer(lens).potential(*np.meshgrid(x, y))
    return values - values.min()
