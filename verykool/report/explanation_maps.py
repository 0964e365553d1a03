"""Where each explanation acts, and a scan's fit with its halos, in one band."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from verykool.lens.geometry import rotate
from verykool.report import panels
from verykool.report.maps import Planes
from verykool.results.explanations import Explanations, FittedPatch
from verykool.results.result import Result
from verykool.results.scan import Scan

_TITLES = {
    "light": "Without mass: unlensed light",
    "dust": "Without mass: dust",
    "multipoles": "Without mass: multipoles",
    "mass": "With mass: the mass",
    "beside_mass": "With mass: the others",
}
_COLUMNS = 3


def _outline(patch: FittedPatch) -> np.ndarray:
    """At twice its widths."""
    turn, stretch = np.linspace(0, 2 * np.pi, 60), np.sqrt(patch.q)
    along, across = np.cos(turn) / stretch, np.sin(turn) * stretch
    return 2 * patch.sigma * np.column_stack(rotate(along, across, patch.theta)) + (
        patch.x,
        patch.y,
    )


def acting(found: Explanations, band: str) -> dict[str, np.ndarray]:
    maps = found.maps.get(band, {})
    shown = {kind: maps[kind] for kind in _TITLES if kind in maps and maps[kind].any()}
    if "mass" not in shown:  # a scan that has fitted no halo has only one model
        shown.pop("beside_mass", None)
    return shown


def where(planes: Planes, found: Explanations, band: str) -> Figure:
    """On one scale, so that the explanations compare."""
    result, images, label = planes.result, acting(found, band), f"added {panels.BRIGHTNESS}"
    if not result.visibilities:
        noise = np.where(result.data.mask, result.noise, 1)
        images, label = {kind: image / noise for kind, image in images.items()}, "added light / σ"
    scale = panels.signed(label, *images.values(), np.array(0 if result.visibilities else 1))
    columns = 2 if len(images) == 4 else min(len(images), _COLUMNS)
    figure, axes = panels.sheet(-(-len(images) // columns), columns)
    for panel, (kind, image) in zip(axes.flat, images.items(), strict=False):
        planes.image(panel, _TITLES[kind], image, scale)
        panels.arcs(panel, result, "0.45")
        own = [patch for patch in found.without_mass if patch.kind == kind]
        for patch in found.with_mass if kind == "beside_mass" else own:
            style = "-" if patch.kind == "light" else "--"
            panels.lines(panel, planes.in_frame([_outline(patch)]), "k", style)
    for spare in axes.flat[len(images) :]:
        spare.remove()
    return figure


def with_halos(whole: Result, scan: Scan) -> dict[str, Result]:
    """Each band of the scan's last fit. The lens's parameters are still the result's."""
    if not scan.fitted:
        return {}
    first = next(iter(scan.fitted.values()))
    return replace(whole, **vars(first), bands=scan.fitted if whole.bands else {}).views


def halos(before: Planes, fitted: Result, scan: Scan) -> Figure:
    after = Planes(fitted)
    figure, (axes,) = panels.sheet(1, 2 + len(after.of_sources))
    before.residuals(axes[0], f"Residuals before, χ²/N = {before.result.reduced_chi2:.2f}")
    after.residuals(axes[1], f"With the detections, χ²/N = {fitted.reduced_chi2:.2f}")
    for panel, (name, own) in zip(axes[2:], after.of_sources.items(), strict=True):
        own.caustics = []  # they would be those of the lens without its halos
        whose = panels.literal(name) if fitted.sources else "The source"
        own.source(panel, f"{whose}, with the detections", own.brightness, own.source_scale)
    places = np.reshape([(each.x, each.y) for each in scan.candidates if each.detected], (-1, 2))
    for panel in axes[:2]:
        panel.plot(*before.in_frame([places])[0].T, "ko", markersize=22, fillstyle="none", mew=0.6)
    return figure
