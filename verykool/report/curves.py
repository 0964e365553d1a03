"""Figures of power spectra and two-point correlation functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from scipy.interpolate import RegularGridInterpolator

from verykool.analysis import power_law, spectra
from verykool.analysis.compare import own_gain
from verykool.analysis.diagnose import expected_chi2
from verykool.analysis.perturbations import is_joint, knowable, masked_spectrum
from verykool.analysis.source_plane import source_grid
from verykool.data import frame
from verykool.lens.tracing import trace
from verykool.parameters import owned_by
from verykool.regularization import DPSI_PRIORS, REGULARIZATIONS
from verykool.report import visibilities
from verykool.report.maps import dpsi_title
from verykool.report.panels import literal, sheet
from verykool.results.result import Result

if TYPE_CHECKING:
    from verykool.mock.truth import Truth

_WAVENUMBER = "k (cycles per arcsec)"
_MOST_POINTS = 1500  # for a correlation function; their million pairs are plenty


def power(results: Mapping[str, Result], truth: Truth | None) -> Figure:
    """The residuals; then δψ's spectrum and the masked estimator, where a result has them."""
    own = [n for n, r in results.items() if power_law.measured(r) and power_law.converged(r)]
    masked = [name for name, r in results.items() if r.dpsi and not power_law.applies(r)]
    figure, (axes,) = sheet(1, 1 + bool(own) + bool(masked), 6.2, 4.2, bars=False)
    for k, (name, result) in enumerate(results.items()):
        label = literal(name) if len(results) > 1 else ""
        for j, (band, view) in enumerate(result.views.items()):
            text, colour = f"{label} {band}".strip() or "residuals", f"C{k + j * len(results)}"
            _residual_power(axes[0], view, text, colour, with_noise=k == j == 0)
        if name in own:
            _own_power(axes[1], result, label, f"C{k}", truth if name == own[-1] else None)
        if name in masked:
            _masked_power(axes[-1], result, label, f"C{k}", truth if name == masked[-1] else None)
    axes[0].set(title="Residuals", xlabel=_WAVENUMBER, ylabel="power of residuals / σ")
    if own:
        axes[1].set(title="δψ's power spectrum", xlabel=_WAVENUMBER, ylabel="S(k) (arcsec⁶)")
    if masked:
        title = "Masked estimator: mostly the mask's leakage"
        axes[-1].set(title=title, xlabel=_WAVENUMBER, ylabel="P(k) (arcsec⁴)")
    for panel in axes:
        panel.set(xscale="log", yscale="log")
        panel.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        low, high = panel.get_ylim()
        steps = (1, 2, 5) if high < 1000 * low else (1,)
        panel.yaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}")
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_minor_locator(NullLocator())
        panel.legend(fontsize=9)
    return figure


def _residual_power(axes: Axes, result: Result, label: str, colour: str, with_noise: bool) -> None:
    data = result.data
    if result.visibilities:
        k, excess = visibilities.residual_power(result)
        if with_noise:
            axes.axhline(1, color="0.7", label="noise")
        axes.plot(k, excess, color=colour, label=label)
        return
    box = frame.bounding_box(data.mask)
    padding = [(0, max(8 - size, 0)) for size in data.mask[box].shape]
    mask = np.pad(data.mask[box], padding)
    residuals = np.pad((result.residuals / result.noise)[box], padding) * mask
    pixel, unit = data.pixel_scale, mask.size**2 / mask.sum()  # white noise has power one
    spectrum = spectra.power_spectrum(residuals, pixel, pixel)
    if with_noise:
        noise = spectra.noise_spectrum(mask, data.correlation, pixel).power * unit
        noise *= expected_chi2(result)
        scatter = np.exp(np.sqrt(2 / spectrum.modes * mask.size / mask.sum()))
        axes.fill_between(
            spectrum.k, noise / scatter, noise * scatter, color="0.85", label="noise, ±1σ"
        )
    axes.plot(spectrum.k, spectrum.power * unit, color=colour, label=label)


def _own_power(axes: Axes, result: Result, label: str, colour: str, truth: Truth | None) -> None:
    k, detected = np.geomspace(*power_law.wavenumbers(result), 41), own_gain(result)["detected"]
    band, prefix = power_law.band(result, k, bool(detected)), f"{label}: " if label else ""
    if detected:
        for name in ("interval_95", "interval_68"):
            axes.fill_between(k, *band[name], color=colour, alpha=0.2, linewidth=0)
        axes.plot(k, band["median"], color=colour, label=f"{prefix}median, 68% and 95%")
    else:
        limit = band["upper_95"]
        axes.plot(k, limit, color=colour, label=f"{prefix}95% upper limit")
        axes.errorbar(k[::5], limit[::5], 0.6 * limit[::5], uplims=True, fmt="none", color=colour)
    if truth and (true := truth.spectrum(k)) is not None:
        axes.plot(k, true, "k--", label="truth")


def _masked_power(axes: Axes, result: Result, label: str, colour: str, truth: Truth | None) -> None:
    dpsi = result.dpsi
    assert dpsi is not None
    drawn, best = masked_spectrum(dpsi, dpsi.draws), masked_spectrum(dpsi, dpsi.value)
    k, bands = best.k, np.quantile(drawn.power, [0.025, 0.975, 0.16, 0.84], axis=0)
    for low, high in bands.reshape(2, 2, -1):
        axes.fill_between(k, low, high, color=colour, alpha=0.18, linewidth=0)
    log_amplitude, beta = np.median(drawn.power_law(), axis=0)
    text = f"{label or 'draws'}: log A = {log_amplitude:.2f}, β = {beta:.2f}"
    axes.plot(k, 10**log_amplitude * k**beta, color=colour, linewidth=1, label=text)
    axes.plot(k, best.power, ".", color=colour, label=None if label else "MAP field")
    if truth and truth.dpsi is not None:
        true = masked_spectrum(dpsi, truth.at_nodes(result, dpsi))
        text = "truth: log A = {:.2f}, β = {:.2f}".format(*true.power_law())
        axes.plot(k, true.power, "k--", label=text)


def source_weights(result: Result) -> np.ndarray:
    """The weight of the source's prior at each vertex, as the fit had it at the MAP."""
    weights, dpsi, given = result.weights, result.dpsi, result.spec.dpsi
    if weights is None:
        return np.ones(len(result.source.x))
    x, y = result.registration(*weights.markers.T)
    landed = np.array(trace(result.lens, x, y))
    if dpsi and given and is_joint(result):
        slopes = np.array([along @ dpsi.value.ravel() for along in dpsi.grid.derivatives()])
        slopes[1] *= -1 if given.mirror_y else 1
        landed -= slopes @ dpsi.grid.extrapolating_weights(x, y).T
    return weights.at(np.column_stack([result.source.x, result.source.y]), landed.T)


def correlations(result: Result, truth: Truth | None) -> Figure:
    # Without a detection, a fitted power law has no best value to draw.
    undetected = power_law.measured(result) and not own_gain(result)["detected"]
    dpsi = None if undetected else result.dpsi
    figure, (axes,) = sheet(1, 1 + bool(dpsi), 6.2, 4.2, bars=False)
    source, spec = result.source, result.spec
    grid, true = source_grid(result), None
    if truth and truth.source is not None:
        picture = RegularGridInterpolator(truth.source_axes, truth.source.T, "linear", False, 0.0)
        true = picture(grid.points)
    kind = REGULARIZATIONS[spec.each_band[0].source.regularization.type]
    prior = kind.covariance(grid, owned_by("source", result.parameters))
    prior = prior * np.outer(*2 * [source_weights(result)])
    _two_point(axes[0], "Source", grid.points, source.coverage > 0, source.value, prior, true)
    if dpsi and spec.dpsi:
        kind = DPSI_PRIORS[spec.dpsi.regularization.type]
        prior = kind.covariance(dpsi.grid, kind.with_strength(owned_by("dpsi", result.parameters)))
        for _ in range(2):  # the same modes come out of the prior, on both sides
            rows = prior.reshape(-1, *dpsi.value.shape)
            prior = knowable(result, dpsi, rows).reshape(prior.shape).T
        true = None
        if truth and truth.dpsi is not None:
            true = knowable(result, dpsi, truth.at_nodes(result, dpsi)).ravel()
        flat, inside = knowable(result, dpsi, dpsi.value).ravel(), dpsi.inside.ravel()
        _two_point(axes[1], dpsi_title(result), dpsi.grid.points, inside, flat, prior, true)
    return figure


def _two_point(
    axes: Axes,
    title: str,
    points: np.ndarray,
    used: np.ndarray,
    fitted: np.ndarray,
    prior: np.ndarray,
    true: np.ndarray | None,
) -> None:
    chosen = np.flatnonzero(used if used.sum() > 1 else ~used | used)
    chosen = chosen[:: -(-len(chosen) // _MOST_POINTS)]
    points = points[chosen]
    reach = 0.7 * np.ptp(np.quantile(points, [0.05, 0.95], axis=0), axis=0).max()
    edges = np.linspace(0, reach, min(21, int(np.sqrt(len(points)) / 1.5) + 3))
    curves = [("reconstruction", "C0.-", np.outer(*2 * [fitted[chosen]]))]
    curves.append(("prior at the MAP", "C1-", prior[np.ix_(chosen, chosen)]))
    curves += [] if true is None else [("truth", "k--", np.outer(*2 * [true[chosen]]))]
    for label, style, products in curves:
        axes.plot(
            edges[1:] - edges[1] / 2, spectra.two_point(points, products, edges), style, label=label
        )
    axes.axhline(0, color="0.8", linewidth=0.7, zorder=0)
    axes.set(title=title, xlabel="separation (arcsec)", ylabel="ξ(r), scaled to 1 in the first bin")
    axes.legend(fontsize=9)
