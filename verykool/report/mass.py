"""The figure of a composite's stars and dark matter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from verykool.analysis.weighing import galaxies
from verykool.lens.galaxy import Galaxy, mass_within
from verykool.results.result import Result

if TYPE_CHECKING:
    from verykool.mock.truth import Truth

_DRAWS = 300
_PARTS = ("stars", "C1"), ("dark matter", "C0"), ("both", "0.25")


def _curves(galaxy: Galaxy, edges: np.ndarray) -> np.ndarray:
    """The κ of the stars, the dark matter and both between these radii, and the dark fraction."""
    stars, dark = (mass_within(part, edges) for part in (galaxy.stellar, galaxy.dark))
    kappa = np.diff([stars, dark, stars + dark]) / np.diff(np.pi * edges**2)
    share = dark / (stars + dark)
    return np.vstack([kappa, (share[1:] + share[:-1]) / 2])


def profiles(result: Result, truth: Truth | None) -> Figure:
    """Of a composite, averaged round circles."""
    rows, posterior = np.zeros(0, int), result.posterior
    if posterior:
        rows = np.searchsorted(posterior.weights.cumsum(), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    best, *others = galaxies(result, rows)
    half, ring = best.half_radius(), best.ring[0]
    edges = np.geomspace(0.05 * np.nanmin([ring, half]), 4 * np.nanmax([ring, half]), 90)
    radii, scales = np.sqrt(edges[1:] * edges[:-1]), best.scales
    units = np.array([scales.critical_mass / scales.kpc**2 if scales else 1.0] * 3 + [1.0])[:, None]
    drawn = np.array([units * _curves(galaxy, edges) for galaxy in others or [best]])
    bands = np.quantile(drawn, [0.5, 0.16, 0.84, 0.025, 0.975], axis=0)
    true = truth.galaxy if truth and truth.galaxy and truth.galaxy.stellar else None

    figure = Figure((12.4, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    for k, (label, colour) in enumerate([*_PARTS, ("", "C0")]):
        axes, (median, *ends) = left if label else right, bands[:, k]
        axes.plot(radii, median, color=colour, label=label)
        for low, high in (ends[:2], ends[2:]):
            axes.fill_between(radii, low, high, color=colour, alpha=0.2, linewidth=0)
        if true and true.dark:
            axes.plot(radii, (units * _curves(true, edges))[k], "--", color=colour)
    for axes in (left, right):
        axes.axvline(ring, color="k", linestyle=":", label="Einstein radius")
        axes.axvline(half, color="k", linestyle="-.", linewidth=0.8, label="half-light radius")
        axes.set(xscale="log", xlim=radii[[0, -1]], xlabel="R (″)")
        if scales:
            kpc = scales.kpc
            top = axes.secondary_xaxis("top", (lambda r, s=kpc: r * s, lambda r, s=kpc: r / s))
            top.set_xlabel("R (kpc)")
    both = bands[0, 2]
    left.set(
        yscale="log", ylim=(both[-1] / 30, 2 * both[0]), ylabel="Σ (M☉/kpc²)" if scales else "κ"
    )
    right.set(ylim=(0, 1), ylabel="dark fraction within R, projected")
    left.legend(frameon=False, loc="lower left")
    return figure
