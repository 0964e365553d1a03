"""The pieces that figures are made of. Axes are arcsec with y up; every colour bar is labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from verykool.data import frame
from verykool.results.result import Result

Box = tuple[float, float, float, float]

LIGHT, SIGNED, ERROR = "magma", "RdBu_r", "viridis"
BRIGHTNESS = "brightness (image units)"
BLANK = "0.88"  # the grey of a place with no value

# Inches around each panel, for its labels and colour bar. They are fixed because a layout engine
# would draw every figure once more to measure them.
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.8, 1.1, 0.55, 0.35
_ARCS = 0.2  # of their peak: the level of the contour that shows them
_TICKS = 6  # intervals on an axis, at most: drawing ticks is most of a figure's cost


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


def sheet(
    rows: int, columns: int, width: float = 4.7, height: float = 3.7, bars: bool = True
) -> tuple[Figure, Any]:
    """A figure and its array of panels. `width` and `height` are inches for each, with margins."""
    figure, right = Figure((width * columns, height * rows)), _RIGHT if bars else _ABOVE
    spacing = {
        "left": _LEFT / (width * columns),
        "right": 1 - right / (width * columns),
        "bottom": _BELOW / (height * rows),
        "top": 1 - _ABOVE / (height * rows),
        "wspace": (_LEFT + right) / (width - _LEFT - right),
        "hspace": (_BELOW + _ABOVE) / (height - _BELOW - _ABOVE),
    }
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)


def finish(axes: Axes, title: str, box: Box, scale: Scale) -> None:
    """Give a map its limits, labels and colour bar."""
    axes.set(xlim=box[:2], ylim=box[2:], xlabel="x (arcsec)", ylabel="y (arcsec)", aspect="equal")
    axes.set_title(title, fontsize=11, y=1.0)  # a given y saves measuring the ticks
    # Matplotlib's own colour bar makes a PDF render the whole page as pixels, once for each bar.
    bar, style = axes.inset_axes((1.03, 0, 0.05, 1)), scale.style
    low, high = style["norm"].vmin, style["norm"].vmax
    ramp, extent = np.linspace(low, high, 256)[:, None], (0, 1, low, high)
    bar.imshow(ramp, origin="lower", extent=extent, aspect="auto", interpolation="none", **style)
    bar.set_title("", y=1.0)
    bar.xaxis.set_visible(False)
    bar.yaxis.set(ticks_position="right", label_position="right", label_text=scale.label)
    bar.ticklabel_format(axis="y", scilimits=(-2, 4))
    for axis in (axes.xaxis, axes.yaxis, bar.yaxis):
        axis.set_major_locator(MaxNLocator(_TICKS, steps=[1, 2, 5, 10]))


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
    # With "none" a PDF would lose `alpha`, and its viewer would blur the pixels.
    axes.imshow(
        values, origin="lower", extent=box, alpha=alpha, interpolation="nearest", **scale.style
    )
    finish(axes, title, box, scale)


def lines(
    axes: Axes, curves: list[np.ndarray], colour: str, style: str = "-", bold: bool = False
) -> None:
    """Faint, so as not to hide the arcs, unless the curves are the panel's subject."""
    width, alpha = (1.0, 1.0) if bold else (0.6, 0.75)
    for curve in curves:
        axes.plot(*curve.T, color=colour, linestyle=style, linewidth=width, alpha=alpha)


def outline(
    axes: Axes, inside: np.ndarray, where: tuple[np.ndarray, np.ndarray], colour: str
) -> None:
    if inside.any() and not inside.all() and min(inside.shape) > 1:
        axes.contour(*where, inside, [0.5], colors=colour, linewidths=0.7)


def arcs(axes: Axes, result: Result, colour: str) -> None:
    """One contour of the model's arcs."""
    box, where = around_mask(result.data.mask, result.data.pixel_scale)
    lit = ndimage.gaussian_filter(result.model - result.not_arcs, 0.7)
    if lit.max() > 0:
        axes.contour(*where, lit[box], [_ARCS * lit.max()], colors=colour, linewidths=0.5)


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
