"""A finished fit's source as a picture: its grid, and the square that holds its light."""

import numpy as np

from verykool.grids.adaptive import MESHES
from verykool.grids.base import Grid
from verykool.grids.regular import RegularGrid
from verykool.results.result import Result

_SAMPLES = 150  # along each side of the map in which the light is summed
_LEFT_OUT = 0.005  # of the flux, beyond each side of the frame
_LIT = 2.0  # σ, from which light counts if the source has no aperture


def source_grid(result: Result) -> Grid:
    """The grid on which the fit interpolated its source."""
    given, x, y = result.spec.each_band[0].source.grid, result.source.x, result.source.y
    if given.type == "regular":
        return RegularGrid(given.shape, (x.min(), x.max(), y.min(), y.max()))
    return MESHES[given.interpolation](np.column_stack([x, y]))


def seen_corners(result: Result) -> np.ndarray:
    """Two corners of the box about the vertices that the data reach."""
    source = result.source
    points = np.column_stack([source.x, source.y])
    seen = points[source.coverage > 0] if (source.coverage > 0).sum() > 2 else points
    return np.array([seen.min(axis=0), seen.max(axis=0)])


def aperture_corners(result: Result) -> np.ndarray | None:
    """Two corners of the box about the aperture, if the source was measured."""
    inside, extent = result.source.aperture, result.source.aperture_extent
    if inside is None or extent is None:
        return None
    cells, (low, high) = np.argwhere(inside)[:, ::-1], extent.reshape(2, 2).T
    ends = np.array([cells.min(axis=0), cells.max(axis=0) + 1])
    return low + (high - low) * ends / inside.shape[::-1]


def light_corners(result: Result, grid: Grid) -> np.ndarray:
    """Two corners of a box that holds 98% of the source's flux."""
    source, corners = result.source, aperture_corners(result)
    low, high = seen_corners(result) if corners is None else corners
    axes = np.linspace(low, high, _SAMPLES).T
    x, y = np.reshape(np.meshgrid(*axes), (2, -1))
    if source.measured is None:
        lit = (source.value > _LIT * source.sigma) & (source.coverage > 0)
        light = grid.weights(x, y) @ (source.value * lit)
    else:
        light = (grid.weights(x, y) @ source.measured) * source.in_aperture(x, y)
    if not (light > 0).any():
        return axes.T[[0, -1]]
    levels, places = [_LEFT_OUT, 1 - _LEFT_OUT], np.column_stack([x, y])
    return np.quantile(places, levels, axis=0, weights=light.clip(0), method="inverted_cdf")
