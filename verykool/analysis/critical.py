"""The critical curves, caustics and potential of a smooth lens, from its deflection alone."""

import contourpy
import numpy as np
from scipy import integrate

from verykool.lens.tracing import Lens, trace

_STEP = 1e-7  # arcsec


def critical_curves(lens: Lens, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Each is rows of (x, y), found on the grid of columns `x` and rows `y`."""
    columns, rows = np.meshgrid(x, y)
    here = np.array(trace(lens, columns, rows))
    ux, vx = (trace(lens, columns + _STEP, rows) - here) / _STEP
    uy, vy = (trace(lens, columns, rows + _STEP) - here) / _STEP
    lines = contourpy.contour_generator(x, y, ux * vy - uy * vx).lines(0.0)
    # A node on a singular centre makes a loop that is not real.
    return [line for line in map(np.asarray, lines) if np.ptp(line, 0).max() > 3 * (x[1] - x[0])]


def caustics(lens: Lens, curves: list[np.ndarray]) -> list[np.ndarray]:
    return [np.column_stack(trace(lens, *curve.T)) for curve in curves]


def potential(lens: Lens, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In arcsec² above its lowest value: the deflection, summed along the edge and then up."""
    columns, rows = np.meshgrid(x, y)
    u, v = trace(lens, columns, rows)
    along = integrate.cumulative_trapezoid((columns - u)[0], x, initial=0)
    values = along + integrate.cumulative_trapezoid(rows - v, y, axis=0, initial=0)
    return values - values.min()
