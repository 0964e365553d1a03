"""Figures of power spectra and two-point correlation functions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from scipy.interpolate import RegularGridInterpolator

from verykool.analysis import spectra
from verykool.analysis.perturbations import detrended, masked_spectrum
from verykool.data import frame
from verykool.parameters import owned_by
from verykool.regularization import DPSI_PRIORS, REGULARIZATIONS
from verykool.report.maps import source_grid
from verykool.report.panels import literal, sheet
from verykool.results.result import Result

if TYPE_CHECKING:
    from verykool.mock.truth import Truth

_WAVENUMBER = "k (cycles per arcsec)"
_MOST_POINTS = 1500  # for a correlation function; their million pairs are plenty


def power(results: Mapping[str, Result], truth: Truth | None) -> Figure:
    joint = {name: result for name, result in results.items() if result.dpsi}
    figure, (axes,) = sheet(1, 1 + bool(joint), 6.2, 4.2, bars=False)
    for k, (name, result) in enumerate(results.items()):
        label = literal(name) if len(results) > 1 else ""
        _residual_power(axes[0], result, label or "residuals", f"C{k}", with_noise=k == 0)
        if result.dpsi:
            last = name == list(joint)[-1]
            _dpsi_power(axes[1], result, label, f"C{k}", truth if last else None)
    axes[0].set(title="Residuals", xlabel=_WAVENUMBER, ylabel="power of residuals / σ")
    if joint:
        axes[1].set(title="δψ within the mask", xlabel=_WAVENUMBER, ylabel="P(k) (arcsec⁴)")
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
    box = frame.bounding_box(data.mask)
    padding = [(0, max(8 - size, 0)) for size in data.mask[box].shape]
    mask = np.pad(data.mask[box], padding)
    residuals = np.pad((result.residuals / result.noise)[box], padding) * mask
    pixel, unit = data.pixel_scale, mask.size**2 / mask.sum()  # white noise has power one
    spectrum = spectra.power_spectrum(residuals, pixel, pixel)
    if with_noise:
        noise = spectra.noise_spectrum(mask, data.correlation, pixel).power * unit
        scatter = np.exp(np.sqrt(2 / spectrum.modes * mask.size / mask.sum()))
        axes.fill_between(
            spectrum.k, noise / scatter, noise * scatter, color="0.85", label="noise, ±1σ"
        )
    axes.plot(spectrum.k, spectrum.power * unit, color=colour, label=label)


def _dpsi_power(axes: Axes, result: Result, label: str, colour: str, truth: Truth | None) -> None:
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


def correlations(result: Result, truth: Truth | None) -> Figure:
    figure, (axes,) = sheet(1, 1 + bool(result.dpsi), 6.2, 4.2, bars=False)
    source, spec = result.source, result.spec
    grid, true = source_grid(result), None
    if truth and truth.source is not None:
        picture = RegularGridInterpolator(truth.source_axes, truth.source.T, "linear", False, 0.0)
        true = picture(grid.points)
    kind = REGULARIZATIONS[spec.source.regularization.type]
    prior = kind.covariance(grid, owned_by("source", result.parameters))
    _two_point(axes[0], "Source", grid.points, source.coverage > 0, source.value, prior, true)
    if (dpsi := result.dpsi) and spec.dpsi:
        kind = DPSI_PRIORS[spec.dpsi.regularization.type]
        prior = kind.covariance(dpsi.grid, kind.with_strength(owned_by("dpsi", result.parameters)))
        for _ in range(2):  # the plane comes out of the prior too, on both sides
            prior = detrended(dpsi, prior.reshape(-1, *dpsi.value.shape)).reshape(prior.shape).T
        known = truth is not None and truth.dpsi is not None
        true = detrended(dpsi, truth.at_nodes(result, dpsi)).ravel() if truth and known else None
        flat, inside = detrended(dpsi, dpsi.value).ravel(), dpsi.inside.ravel()
        _two_point(axes[1], "δψ, less its plane", dpsi.grid.points, inside, flat, prior, true)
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
