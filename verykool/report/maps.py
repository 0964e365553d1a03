"""Figures of the image plane, the source plane and δψ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from verykool.analysis import critical, perturbations
from verykool.analysis.perturbations import is_joint, knowable, variance_reduction
from verykool.analysis.source_plane import light_corners, source_grid
from verykool.core.verdicts import PEAK_SIGMA
from verykool.report import panels, signposts
from verykool.report.panels import BRIGHTNESS, ERROR, Scale, positive, raster, sheet, signed
from verykool.results.parts import DpsiMap
from verykool.results.result import Result

if TYPE_CHECKING:
    from verykool.mock.truth import Truth

RESIDUAL = Scale("(data − model) / σ", panels.SIGNED, -4, 4)
_DPSI = "δψ (arcsec²)"
_SMOOTHED = "smoothed δκ"
_FIT, _TRUE = "cyan", "lime"
_VISIBLE = 3.0  # σ: a quasar's host and lens galaxy set the colour scale if they reach this
_HEADROOM = 1.5  # the factor above their peak at which the points saturate
_SAMPLES = 240  # along each side of a smooth map: near one for each pixel of its panel


class Planes:
    """One result's image and source planes, cut to what was fitted.

    It is a fit of one band, or a view of one. The image plane is drawn in that band's own frame.
    The source plane is the first source's, and is blank for a quasar with no host.
    """

    def __init__(self, result: Result) -> None:
        self.result, data, source = result, result.data, result.source
        self.box, self.where = panels.around_mask(data.mask, data.pixel_scale)
        self.mask = data.mask[self.box]
        corners = result.registration(*np.meshgrid(*np.reshape(panels.edges(*self.where), (2, 2))))
        x, y = (np.linspace(axis.min(), axis.max(), 400) for axis in corners)
        self.fine = x, y
        self.curves = critical.critical_curves(result.lens, *self.fine)
        self.caustics = critical.caustics(result.lens, self.curves)
        self.points = np.column_stack([source.x, source.y])
        seen = source.coverage > 0.5
        self.seen = seen if seen.any() else ~seen
        grid = source_grid(result) if len(self.points) else None
        shown = [light_corners(result, grid)] if grid else []
        if self.curves:  # the tangential caustic alone: a radial one would dwarf the source
            shown.append(self.caustics[np.argmax([np.ptp(c, axis=0).sum() for c in self.curves])])
        self.view = panels.square_about(np.vstack(shown or [np.eye(2)]), 1.15)
        self.across = np.linspace(*self.view[:2], _SAMPLES), np.linspace(*self.view[2:], _SAMPLES)
        places = np.reshape(np.meshgrid(*self.across), (2, -1))
        self._weights = grid.weights(*places) if grid else np.zeros((_SAMPLES**2, 0))
        # The weights sum to one within the grid, and fall to zero beyond it.
        self._total = self._weights.sum(axis=1).reshape(_SAMPLES, _SAMPLES)
        self.brightness = self.interpolated(source.value)

    @cached_property
    def of_sources(self) -> dict[str, Planes]:
        """The planes of each source, with the lens that it sees."""
        views = self.result.source_views
        return {name: self if view is self.result else Planes(view) for name, view in views.items()}

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """From the source's vertices to the points `across` its view; masked beyond its grid."""
        image = (self._weights @ values).reshape(self._total.shape)
        return np.ma.array(image, mask=self._total < 0.5)

    def in_frame(self, curves: list[np.ndarray]) -> list[np.ndarray]:
        """From the lens's frame to the band's."""
        return [np.column_stack(self.result.registration.inverse(*curve.T)) for curve in curves]

    def image(self, axes: Axes, title: str, values: np.ndarray, scale: Scale) -> None:
        axes.set_facecolor(panels.BLANK)
        raster(axes, title, np.ma.array(values[self.box], mask=~self.mask), self.where, scale)

    def signpost(self, axes: Axes, in_source: bool = False) -> None:
        """Add a compass and a scale bar to one panel of a figure."""
        result, sky = self.result, self.result.sky
        redshifts = result.spec.redshifts
        kpc = redshifts.at(result.parameters).scales.kpc if redshifts else None
        if in_source:  # which lies in the first band's frame, and at a distance of its own
            sizes = [result.properties.get(f"source.half_light_{n}") for n in ("kpc", "radius")]
            kpc = sizes[0].median / sizes[1].median if sizes[0] and sizes[1] else None
            back = np.reshape(self.result.registration.inverse.matrix, (2, 2))
            matrix = tuple((np.reshape(sky.matrix, (2, 2)) @ back).ravel().tolist())
            sky = replace(sky, matrix=matrix, stated=True) if sky.known else sky
        signposts.compass(axes, sky)
        signposts.scale_bar(axes, kpc)

    @property
    def sigmas(self) -> np.ndarray:
        """The residuals over their noise."""
        result = self.result
        if result.visibilities:
            scale = result.parameters.get("noise.scale", 1.0)
            return result.maps["dirty_residuals"] / (result.visibilities.sigma * scale)
        return result.residuals / result.noise

    def residuals(self, axes: Axes, title: str) -> None:
        self.image(axes, title, self.sigmas, RESIDUAL)

    def source(self, axes: Axes, title: str, image: np.ndarray, scale: Scale) -> None:
        """Draw an `interpolated` image, with the caustics."""
        axes.set_facecolor(panels.BLANK)
        raster(axes, title, image, self.across, scale)
        panels.lines(axes, self.caustics, "k" if scale.colours == panels.SIGNED else _FIT)

    def true_source(self, axes: Axes, truth: Truth, scale: Scale) -> None:
        assert truth.source is not None
        extent = panels.edges(*truth.source_axes)
        axes.imshow(truth.source, origin="lower", extent=extent, **scale.style)
        axes.set_facecolor("k")
        curves = critical.critical_curves(truth.lens, *self.fine)
        panels.lines(axes, critical.caustics(truth.lens, curves), _TRUE, "--")
        panels.finish(axes, "True source", self.view, scale)

    @property
    def source_scale(self) -> Scale:
        return positive(BRIGHTNESS, self.result.source.value[self.seen])


def not_arcs(result: Result) -> str:
    """The name of what `Result.lensed` lacks."""
    return "lens light" if result.points is None else "lens light and points"


def _brightness(result: Result, image: np.ndarray, others: np.ndarray | float = 0.0) -> Scale:
    """The scale of an image that holds the model less `others`.

    A quasar would leave its host's ring black, so the points are allowed to saturate.
    """
    mask = result.data.mask
    if result.points is not None and len(result.source.value):
        rest = (result.model - result.points - others)[mask]
        if rest.max() > _VISIBLE * np.median(result.noise[mask]):
            return positive(BRIGHTNESS, _HEADROOM * rest)
    return positive(BRIGHTNESS, image[mask])


def fit(planes: Planes, truth: Truth | None) -> Figure:
    result, mask = planes.result, planes.result.data.mask
    starry = result.light is not None and np.ptp(result.light[mask]) > 1e-3 * result.noise.min()
    starry = starry or result.points is not None
    figure, axes = sheet(1 + starry, 3 + bool(truth))
    scale = _brightness(result, result.data.image)
    planes.image(axes[0, 0], "Data", result.data.image, scale)
    planes.signpost(axes[0, 0])
    planes.image(axes[0, 1], "Model", result.model, scale)
    planes.residuals(axes[0, 2], f"Residuals, χ²/N = {result.reduced_chi2:.2f}")
    if truth and truth.noiseless is not None:
        planes.image(axes[0, 3], "Truth, without noise", truth.noiseless, scale)
    if starry:
        arcs, others = result.lensed, result.not_arcs + np.zeros(mask.shape)
        faint, name = positive(BRIGHTNESS, arcs[mask]), not_arcs(result)
        planes.image(axes[1, 0], f"Data less {name}", arcs, faint)
        planes.image(
            axes[1, 1], "Lensed source" + "s" * bool(result.sources), result.model - others, faint
        )
        planes.image(axes[1, 2], name.capitalize(), others, positive(BRIGHTNESS, others))
        for spare in axes[1, 3:]:
            spare.remove()
    return figure


def source(planes: Planes, truth: Truth | None) -> Figure:
    fitted, scale = planes.result.source, planes.source_scale
    figure, (axes,) = sheet(1, 3 + bool(truth))
    planes.source(axes[0], "Source", planes.brightness, scale)
    planes.signpost(axes[0], in_source=True)
    errors = positive("σ (image units)", fitted.sigma[planes.seen], colours=ERROR)
    # The source fades to zero across a mesh's edge, but its error should not seem to.
    sigma = planes.interpolated(fitted.sigma) / planes.interpolated(np.ones_like(fitted.sigma))
    planes.source(axes[1], "Its 1σ error", sigma, errors)
    if fitted.aperture is not None:
        panels.outline(
            axes[1], fitted.in_aperture(*np.meshgrid(*planes.across)), planes.across, "w"
        )
    ratio = planes.brightness / sigma
    planes.source(
        axes[2], "Its significance", ratio, signed("source / σ", fitted.value / fitted.sigma)
    )
    if truth:
        planes.true_source(axes[3], truth, scale)
    return figure


def lens(planes: Planes, truth: Truth | None) -> Figure:
    result = planes.result
    each = planes.of_sources or {"": planes}
    figure, (axes,) = sheet(1, len(each) + 1)
    for panel, (name, own) in zip(axes, each.items(), strict=False):
        arcs = own.result.lensed + (0 if result.points is None else result.points)
        title = "Critical curves" + f" for {panels.literal(name)}" * (len(each) > 1)
        light = 0.0 if result.light is None else result.light
        planes.image(panel, title, arcs, _brightness(result, arcs, light))
        panels.lines(panel, planes.in_frame(own.curves), _FIT, bold=True)
    planes.signpost(axes[0])
    potential = critical.potential(result.lens, *planes.fine)
    scale = positive("ψ (arcsec²)", potential, colours="Greys")
    raster(
        axes[-1], "Smooth potential", potential, planes.fine, scale, np.full(potential.shape, 0.6)
    )
    levels = axes[-1].contour(*planes.fine, potential, 8, colors="c", linewidths=0.9).levels
    if truth:
        curves = critical.critical_curves(truth.lens, *planes.fine)
        panels.lines(axes[0], planes.in_frame(curves), "w", "--", bold=True)
        true = critical.potential(truth.lens, *planes.fine)
        true += np.mean(potential - true)
        axes[-1].contour(*planes.fine, true, levels, colors="C1", linewidths=0.9, linestyles="--")
    return figure


def _dpsi_scale(dpsi: DpsiMap, *fields: np.ndarray) -> Scale:
    """Set by the better known half of the mask."""
    reduction = variance_reduction(dpsi)
    known = dpsi.inside & (reduction >= np.median(reduction[dpsi.inside]))
    return signed(_DPSI, *(values[known] for values in fields))


def _field(axes: Axes, title: str, dpsi: DpsiMap, values: np.ndarray, scale: Scale) -> None:
    """Faded where the data say little."""
    alpha = np.where(dpsi.inside, np.interp(variance_reduction(dpsi), [0.1, 0.6], [0.15, 1]), 0.15)
    raster(axes, title, values, (dpsi.x, dpsi.y), scale, alpha)
    panels.outline(axes, dpsi.inside, (dpsi.x, dpsi.y), "0.3")


def dpsi_title(result: Result) -> str:
    """That of δψ once it is `knowable`."""
    return "δψ, less smooth lenses" if is_joint(result) else "δψ, less its plane"


def perturbation(result: Result, dpsi: DpsiMap, truth: Truth | None) -> Figure:
    fields = {"": dpsi.value}
    if truth and truth.dpsi is not None:
        fields["True "] = truth.at_nodes(result, dpsi)
    figure, axes = sheet(len(fields), 3)
    flat = {name: knowable(result, dpsi, values) for name, values in fields.items()}
    if dpsi.mass is not None and dpsi.mass_sigma is not None:
        label, ratio = _SMOOTHED, dpsi.mass / dpsi.mass_sigma
        kappas = {
            name: perturbations.smoothed_kappa(result, dpsi, values) if name else dpsi.mass
            for name, values in fields.items()
        }
    else:
        label, ratio, to_kappa = "δκ", dpsi.kappa / dpsi.kappa_sigma, dpsi.grid.laplacian() / 2
        kappas = {name: (to_kappa @ v.ravel()).reshape(v.shape) for name, v in fields.items()}
    scale = _dpsi_scale(dpsi, *flat.values())
    mass = signed(label, *(np.quantile(abs(k[dpsi.inside]), 0.998) for k in kappas.values()))
    for row, name in zip(axes, fields, strict=True):
        _field(row[0], name + dpsi_title(result), dpsi, flat[name], scale)
        _field(row[1], name + label if name else "Smoothed δκ", dpsi, kappas[name], mass)
    significance = signed(f"{label} / σ", ratio[dpsi.inside], np.array(4))
    _field(axes[0, 2], "Its significance", dpsi, ratio, significance)
    for found, style in ((dpsi.peaks, "-"), (dpsi.negative_peaks, "--")):
        for x, y, peak, error in () if found is None else found:
            if abs(peak) >= PEAK_SIGMA * error:
                axes[0, 1].add_patch(Circle((x, y), dpsi.aperture, fill=False, color="k", ls=style))
    if "True " in flat:
        _field(axes[1, 2], "δψ less the truth", dpsi, flat[""] - flat["True "], scale)
    return figure


def constraints(result: Result, dpsi: DpsiMap) -> Figure:
    name, unit, sigma = "δψ", "σ (arcsec²)", dpsi.detrended_sigma
    if dpsi.mass_sigma is not None:
        name, unit, sigma = _SMOOTHED, "σ", dpsi.mass_sigma
    shown = [
        (f"1σ error of {name}", sigma, positive(unit, sigma[dpsi.inside], colours=ERROR)),
        ("Prior variance removed", variance_reduction(dpsi), Scale("share", ERROR, 0, 1)),
    ]
    if not is_joint(result):  # there the free lens costs far more than the source
        inflation = dpsi.detrended_sigma / dpsi.fixed_source_sigma
        scale = Scale("δψ's σ / σ(source known)", ERROR, 1, inflation.max())
        shown.append(("Cost of the unknown source", inflation, scale))
    figure, (axes,) = sheet(1, len(shown))
    for panel, (title, values, scale) in zip(axes, shown, strict=True):
        raster(panel, title, values, (dpsi.x, dpsi.y), scale)
        panels.outline(panel, dpsi.inside, (dpsi.x, dpsi.y), "w")
    return figure


def side_by_side(results: Mapping[str, Result], truth: Truth | None) -> Figure:
    """A row for each result's first band, and one for the truth."""
    joint = [result for result in results.values() if result.dpsi]
    figure, axes = sheet(len(results) + bool(truth), 3 + bool(joint))
    for row, (name, result) in zip(axes, results.items(), strict=False):
        planes = Planes(result.first)
        planes.image(row[0], panels.literal(name), result.model, positive(BRIGHTNESS, result.model))
        planes.residuals(row[1], f"Residuals, χ²/N = {result.reduced_chi2:.2f}")
        for own in list(planes.of_sources.values())[:1]:
            own.source(row[2], "Source", own.brightness, own.source_scale)
        if dpsi := result.dpsi:
            flat = knowable(result, dpsi, dpsi.value)
            _field(row[3], dpsi_title(result), dpsi, flat, _dpsi_scale(dpsi, flat))
    if truth and truth.noiseless is not None:
        planes.image(axes[-1, 0], "Truth", truth.noiseless, positive(BRIGHTNESS, truth.noiseless))
        planes.true_source(axes[-1, 2], truth, planes.source_scale)
        if joint and (dpsi := joint[0].dpsi) and truth.dpsi is not None:
            flat = knowable(joint[0], dpsi, truth.at_nodes(joint[0], dpsi))
            _field(axes[-1, 3], f"True {dpsi_title(joint[0])}", dpsi, flat, _dpsi_scale(dpsi, flat))
    for panel in axes.flat:
        if not panel.has_data():
            panel.remove()
    return figure
