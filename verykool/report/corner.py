"""Corner plots, with 68% and 95% contours.

All the panels are drawn in one Axes, since making one for each would take longer than any other
figure of a report. The panel of parameters i and j has its lower left corner at (i, −j).
"""

from collections.abc import Mapping
from typing import Any

import contourpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from verykool.report.panels import literal
from verykool.results.parts import nearest
from verykool.results.result import Result

_MOST_PARAMETERS = 12  # in one figure
_PRIORS = "source", "dpsi"
_LEVELS = 0.95, 0.68
_SIDE = 0.95  # of a panel, which leaves a gap before the next
_BINS = 48  # along each side of a panel
_SMOOTHING = 0.3  # of each parameter's σ; it widens a contour by 5%


def corner_plots(results: Mapping[str, Result], truth: Mapping[str, float]) -> list[Figure]:
    """Of the parameters that all the sampled results share. Many are split over several figures."""
    sampled = {
        name: [n for n, own in zip(p.names, p.sampled, strict=True) if own]
        for name, result in results.items()
        if (p := result.posterior) is not None
    }
    first: list[str] = next(iter(sampled.values()), [])
    shared = [name for name in first if all(name in names for names in sampled.values())]
    if len(sampled) > 1:  # λ means another thing under each kind of prior
        shared = [name for name in shared if name.split(".")[-2] not in _PRIORS] or shared
    count = -(-len(shared) // _MOST_PARAMETERS)
    parts = np.array_split(np.array(shared, dtype=object), count) if count else []
    return [_plot({name: results[name] for name in sampled}, list(part), truth) for part in parts]


def _plot(results: Mapping[str, Result], names: list[str], truth: Mapping[str, float]) -> Figure:
    entries = next(iter(results.values())).spec.entries()
    logs = [bool(entries[name].given.log_uniform) for name in names]
    periods = [entries[name].domain.period or 0 for name in names]
    chains, spans, middle = [], [], None
    for result in results.values():
        posterior = result.posterior
        assert posterior is not None
        samples = posterior.unwrapped()[:, [posterior.names.index(name) for name in names]]
        samples[:, logs] = np.log10(np.maximum(samples[:, logs], 1e-300))
        means = posterior.weights @ samples
        middle = means if middle is None else middle
        samples += [
            nearest(*angle) - angle[0] for angle in zip(means, middle, periods, strict=True)
        ]
        chains.append((samples, posterior.weights))
        spans.append(posterior.quantiles(samples, [0.001, 0.999]))
    assert middle is not None
    marks = [
        (np.log10(truth[name]) if log else nearest(truth[name], mean, period))
        if name in truth
        else None
        for name, log, mean, period in zip(names, logs, middle, periods, strict=True)
    ]
    shown = [mean if mark is None else mark for mean, mark in zip(middle, marks, strict=True)]
    ends = np.vstack([*spans, shown])
    pad = 0.12 * np.ptp(ends, axis=0) + 1e-9 * (1 + np.abs(middle))
    labels = [
        ("log10 " * log + literal(name))
        + (f"\n({unit})" if (unit := entries[name].domain.unit) else "")
        for name, log in zip(names, logs, strict=True)
    ]
    low, high = ends.min(axis=0) - pad, ends.max(axis=0) + pad
    figure, axes = _square(len(names))
    for k, (samples, weights) in enumerate(chains):
        _draw(axes, (samples - low) / (high - low), weights, f"C{k}", filled=len(chains) == 1)
    places = (np.array(marks, dtype=float) - low) / (high - low)
    _frame(axes, labels, low, high, places)
    if len(chains) > 1:
        keys = [Line2D([], [], color=f"C{k}") for k in range(len(chains))]
        figure.legend(keys, map(literal, results), loc="upper right", fontsize=12)
    return figure


def posterior_plot(samples: Mapping[str, np.ndarray]) -> Figure:
    """Of equally weighted samples, by their labels."""
    table = np.column_stack(list(samples.values()))
    low, high = np.quantile(table, [0.001, 0.999], axis=0)
    low, high = low - 0.12 * (high - low), high + 0.12 * (high - low)
    figure, axes = _square(len(samples))
    _draw(axes, (table - low) / (high - low), np.full(len(table), 1 / len(table)), "C0", True)
    _frame(axes, list(map(literal, samples)), low, high, np.full(len(samples), np.nan))
    return figure


def _square(count: int) -> tuple[Figure, Axes]:
    figure = Figure((max(1.35 * count + 1.2, 4.5),) * 2)
    margin = 1.15 / figure.get_figwidth()
    return figure, figure.add_axes((margin, margin, 0.98 - margin, 0.98 - margin), frame_on=False)


def density(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A smoothed histogram of points in the unit square, indexed by x and then y.

    The kernel has the points' own correlation, so that a narrow degeneracy stays narrow.
    """
    counts = np.histogram2d(points[:, 0], points[:, 1], _BINS, [[0, 1], [0, 1]], weights=weights)[0]
    offsets = (points - weights @ points) * _BINS
    covariance = _SMOOTHING**2 * (weights * offsets.T) @ offsets + 0.25 * np.eye(2)  # half a bin
    steps = np.moveaxis(np.mgrid[-6:7, -6:7], 0, -1)
    kernel = np.exp(-0.5 * (steps @ np.linalg.inv(covariance) * steps).sum(axis=-1))
    return ndimage.convolve(counts, kernel / kernel.sum(), mode="constant")


def height_enclosing(heights: np.ndarray, share: float) -> float:
    """The level whose contour holds `share` of the sum of `heights`."""
    ordered = np.sort(heights, axis=None)[::-1]
    return float(ordered[np.searchsorted(ordered.cumsum(), share * ordered.sum())])


def _draw(axes: Axes, unit: np.ndarray, weights: np.ndarray, colour: str, filled: bool) -> None:
    """One posterior's histograms and contours. `unit` runs from 0 to 1 across each panel."""
    centres, edges = _SIDE * (np.arange(_BINS) + 0.5) / _BINS, np.linspace(0, 1, _BINS // 2 + 1)
    steps, regions = [], []
    for i in range(unit.shape[1]):
        counts = np.histogram(unit[:, i], edges, weights=weights)[0]
        outline = np.repeat(edges, 2)[1:-1], np.repeat(0.9 * counts / counts.max(), 2)
        steps.append(_SIDE * np.column_stack(outline) + [i, -i])
        for j in range(i + 1, unit.shape[1]):
            heights = density(unit[:, [i, j]], weights)
            contours = contourpy.contour_generator(
                centres + i, centres - j, heights.T, fill_type="OuterCode"
            )
            for share in _LEVELS:
                found = contours.filled(height_enclosing(heights, share), np.inf)
                regions += [Path(points, codes) for points, codes in zip(*found, strict=True)]
    face = (colour, 0.4) if filled else "none"  # the inner region is painted twice
    axes.add_collection(PathCollection(regions, facecolor=face, edgecolor=colour, linewidth=0.9))
    axes.add_collection(LineCollection(steps, color=colour, linewidth=1.2))


def _frame(
    axes: Axes, labels: list[str], low: np.ndarray, high: np.ndarray, truth: np.ndarray
) -> None:
    """The panels' borders, ticks and labels, and lines at `truth`, which is NaN where unknown."""
    count, square = len(labels), _SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    lines, across, up = [], dict[float, str](), dict[float, str]()
    for i, label in enumerate(labels):
        for j in range(i, count):
            x, y = _SIDE * truth[[i, j]] + [i, -j]
            lines += [square + np.array([i, -j]), np.array([[x, -j], [x, _SIDE - j]])]
            lines += [np.array([[i, y], [i + _SIDE, y]])] if j > i else []
        for value in MaxNLocator(3).tick_values(low[i], high[i]):
            place = (value - low[i]) / (high[i] - low[i])
            if 0.05 < place < 0.95:  # nearer the edge it would run into the next panel's
                text = f"{value:.8g}".replace("-", "−")
                across[i + _SIDE * place] = text
                up |= {_SIDE * place - i: text} if i else {}
        style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
        style |= {"fontsize": 8.5, "annotation_clip": False}
        axes.annotate(label, (i + _SIDE / 2, 1 - count), (0, -60), **style)
        if i:
            axes.annotate(label, (0, _SIDE / 2 - i), (-62, 0), rotation=90, **style)
    axes.add_collection(LineCollection(lines, color="k", linewidth=0.8, clip_on=False))
    slanted = {"rotation": 45, "rotation_mode": "anchor", "ha": "right", "fontsize": 9}
    axes.set_xticks(list(across), list(across.values()), minor=False, **slanted)
    axes.set_yticks(list(up), list(up.values()), fontsize=9)
    axes.set(xlim=(0, count - 1 + _SIDE), ylim=(1 - count, _SIDE))
