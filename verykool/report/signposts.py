"""A compass and a scale bar, in the corners of a map, where there are no arcs."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from verykool.data.wcs import Sky
from verykool.report.panels import BLANK

_ARM, _LETTER = 0.07, 0.105  # of the panel's side, from where the compass's arms meet
_EDGE = 0.04  # of the panel's side, left clear
_LONGEST = 0.2  # of the panel's width, for the bar


def _ink(axes: Axes, right: bool) -> dict[str, Any]:
    """Black where that lower corner has no value and is grey. White on a map, which is dark."""
    blank = np.ma.getmaskarray(np.asanyarray(axes.images[0].get_array()))
    rows, columns = (int(2 * _EDGE * size) for size in blank.shape[:2])
    ink, halo = (
        ("k", BLANK) if blank[rows, -1 - columns if right else columns].all() else ("w", "k")
    )
    return {"color": ink, "path_effects": [withStroke(linewidth=2, foreground=halo)]}


def compass(axes: Axes, sky: Sky) -> None:
    """In the lower right corner. An image with no WCS gets none."""
    if not sky.known:
        return
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    side = min(right - left, top - bottom)
    arms = side * np.linalg.inv(np.reshape(sky.matrix, (2, 2))).T  # east and north, in (x, y)
    ends = np.vstack([_LETTER * arms, [0, 0]])
    start = np.array([right - ends[:, 0].max(), bottom - ends[:, 1].min()])
    start += _EDGE * side * np.array([-1, 1])
    ink = _ink(axes, right=True)
    for letter, arm in zip("EN", arms, strict=True):
        axes.plot(*np.transpose([start, start + _ARM * arm]), linewidth=0.8, **ink)
        x, y = start + _LETTER * arm
        axes.text(x, y, letter, ha="center", va="center", size=8, **ink)


def scale_bar(axes: Axes, kpc: float | None) -> None:
    """In the lower left corner. `kpc` is the length of one arcsec in that plane, if it is known."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    longest = _LONGEST * (right - left)
    decade = 10.0 ** math.floor(math.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    x, y = left + _EDGE * (right - left), bottom + _EDGE * (top - bottom)
    # On two lines, the label fits in the corner that a round mask leaves.
    label = f"{length:g}″" + (f"\n{float(f'{length * kpc:.2g}'):g} kpc" if kpc else "")
    ink = _ink(axes, right=False)
    axes.plot([x, x + length], [y, y], linewidth=1.5, solid_capstyle="butt", **ink)
    # A mask that nearly fills the frame still reaches the label, so the grey is kept behind it.
    behind = {"facecolor": BLANK, "linewidth": 0, "pad": 1} if ink["color"] == "k" else None
    axes.text(x, y + 0.015 * (top - bottom), label, va="bottom", size=8, bbox=behind, **ink)
