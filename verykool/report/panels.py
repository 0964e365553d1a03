"""The pieces that figures are made of. Axes are arcsec with y up; every colour bar is labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from scipy.spatial import Voronoi

from verykool.data import frame

Box = tuple[float, float, float, float]

LIGHT, SIGNED, ERROR = "magma", "RdBu_r", "viridis"
BRIGHTNESS = "brightness (image units)"


@dataclass(frozen=True)
class Scale:
    label: str
    colours: str
    low: float
    high: float

    @property
    def style(self) -> dict[str, Any]:
        high = self.high if self.high > self.low else self.low + 1
        return {"cmap": self.colours, "norm": Normalize(self.low, high)}


def positive(label: str, *values: np.ndarray, colours: str = LIGHT) -> Scale:
    return Scale(label, colours, 0.0, max(float(np.max(v, initial=0)) for v in values))


def signed(label: str, *values: np.ndarray) -> Scale:
    reach = max(float(np.max(np.abs(v), initial=0)) for v in values) or 1.0
    return Scale(label, SIGNED, -reach, reach)


def literal(text: str) -> str:
    """A user's name, safe from matplotlib's mathematics and from its hiding of `_labels`."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def sheet(rows: int, columns: int, width: float = 4.7, height: float = 3.5) -> tuple[Figure, Any]:
    figure = Figure((width * columns, height * rows), layout="compressed")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(axes: Axes, title: str, box: Box, scale: Scale) -> None:
    axes.set(xlim=box[:2], ylim=box[2:], xlabel="x (arcsec)", ylabel="y (arcsec)", aspect="equal")
    axes.set_title(title, fontsize=11)
    numbers = ScalarFormatter(useMathText=True)
    numbers.set_powerlimits((-2, 4))
    bar = axes.inset_axes((1.03, 0, 0.05, 1))
    axes.figure.colorbar(ScalarMappable(**scale.style), bar, label=scale.label, format=numbers)
    bar.yaxis.set_offset_position("left")


def edges(x: np.ndarray, y: np.ndarray) -> Box:
    """Of the cells about the columns `x` and rows `y`."""
    dx, dy = (np.ptp(a) / max(len(a) - 1, 1) / 2 or 0.5 for a in (x, y))
    return x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy


def raster(
    axes: Axes,
    title: str,
    values: np.ndarray,
    where: tuple[np.ndarray, np.ndarray],
    scale: Scale,
    alpha: np.ndarray | None = None,
) -> None:
    box = edges(*where)
    axes.imshow(
        values, origin="lower", extent=box, alpha=alpha, interpolation="nearest", **scale.style
    )
    finish(axes, title, box, scale)


def cells(
    axes: Axes, title: str, points: np.ndarray, values: np.ndarray, box: Box, scale: Scale
) -> None:
    """Each value fills its point's Voronoi cell."""
    far = points.mean(axis=0) + 20 * np.ptp(points) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    diagram = Voronoi(np.vstack([points, far]), qhull_options="Qbb Qc QJ")
    shapes = [diagram.vertices[diagram.regions[k]] for k in diagram.point_region[: len(points)]]
    tiles = PolyCollection(shapes, array=values, edgecolors="face", linewidths=0.3, **scale.style)
    axes.add_collection(tiles)
    finish(axes, title, box, scale)


def lines(axes: Axes, curves: list[np.ndarray], colour: str, style: str = "-") -> None:
    for curve in curves:
        axes.plot(*curve.T, color=colour, linestyle=style, linewidth=0.9)


def outline(
    axes: Axes, inside: np.ndarray, where: tuple[np.ndarray, np.ndarray], colour: str
) -> None:
    if inside.any() and not inside.all() and min(inside.shape) > 1:
        axes.contour(*where, inside, [0.5], colors=colour, linewidths=0.7)


def around_mask(
    mask: np.ndarray, pixel_scale: float, margin: int = 3
) -> tuple[tuple[slice, slice], tuple[np.ndarray, np.ndarray]]:
    """The part of the frame to show, and its columns' x and rows' y."""
    rows, columns = box = frame.bounding_box(mask, margin)
    y, x = (frame.axis(size, pixel_scale) for size in mask.shape)
    return box, (x[columns], y[rows])


def square_about(points: np.ndarray, margin: float = 1.25) -> Box:
    low, high = points.min(axis=0), points.max(axis=0)
    (x, y), half = (low + high) / 2, margin * max((high - low).max(), 1e-3) / 2
    return x - half, x + half, y - half, y + half
