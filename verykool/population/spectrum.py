"""The spectrum of δψ that the lenses share: one slope, and a normal spread of `log_power`.

They also share `flat_below`, the wavenumber below which the spectrum is flat. A wrong one would
bias a steep slope, so it is marginalized.

With redshifts, what the lenses share is the spectrum of their projected mass, in M☉ and kpc. For a
lens where an arcsec is D kpc, and an arcsec² at κ = 1 holds M, that has the logarithm

    log_power + 2 log M + (2 + slope) log D + log 4π⁴

at one cycle per kpc. `log_power` is then quoted for a lens with the sample's median M and D.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, NdBSpline, make_interp_spline

from verykool.analysis.power_law import LOG_POWER
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError
from verykool.population import posterior
from verykool.population.member import Member, Question
from verykool.population.spectrum_grid import Grid, read_grid
from verykool.results.population import SPECTRUM, Answer

WIDEST_SCATTER = 1.0  # dex: the end of its prior
_SCATTERS = WIDEST_SCATTER * np.linspace(0, 1, 14) ** 1.5  # closest where the likelihood bends
_STEP, _SLOPE_STEP = 0.05, 0.25
_BEYOND = 4.0 * WIDEST_SCATTER  # how far outside the prior of the mean a lens may lie
_POOLED = 200  # samples of the population, under which each lens is looked at
_EDGE = 0.02  # of a prior's range


class Sample:
    """The likelihoods of all lenses.

    A population is a row of `log_power`, the slope, the scatter and the log of `flat_below`.
    """

    def __init__(self, grids: Sequence[Grid], physical: bool) -> None:
        self._grids, self.logs = grids, np.zeros((len(grids), 2))
        if physical:
            self.logs = np.log10([(s.critical_mass, s.kpc) for g in grids if (s := g.scales)])
        self.reference = np.median(self.logs, axis=0)
        ranges = np.array([(g.log_powers[[0, -1]], g.slopes[[0, -1]]) for g in grids])
        common = np.column_stack([ranges[..., 0].max(axis=0), ranges[..., 1].min(axis=0)])
        if common[0, 0] >= common[0, 1] or common[1, 0] > common[1, 1]:
            raise InputError(
                "The lenses' priors on dpsi.log_power and dpsi.slope have no range in common. "
                "Fit them again under the same priors."
            )
        self._flats = np.log(max((grid.flats for grid in grids), key=len))
        self.ends = np.vstack([common, (0, WIDEST_SCATTER), self._flats[[0, -1]]])
        self._own = np.arange(common[0, 0] - _BEYOND, common[0, 1] + _BEYOND, _STEP)

    def offset(self, k: int, slopes: np.ndarray) -> np.ndarray:
        """A lens's own `log_power`, less that of the same mass spectrum in the reference lens."""
        mass, length = self.reference - self.logs[k]
        return 2 * mass + (2 + slopes) * length

    def _heights(self, k: int, slopes: np.ndarray) -> np.ndarray:
        """A lens's log L at its `flat_below`s, these slopes, and `_own` in the reference lens."""
        grid = self._grids[k]
        rows, axis = _between(grid.slopes, slopes) @ grid.log_likelihood, grid.log_powers
        wanted = self._own + self.offset(k, slopes)[:, None]
        inside = wanted.clip(axis[0], axis[-1])
        piece = np.searchsorted(axis[1:-1], inside)
        cubics = CubicSpline(axis, rows.T).c[:, piece, np.arange(len(slopes))[:, None]]
        offsets = (inside - axis[piece])[..., None]
        heights = np.polynomial.polynomial.polyval(offsets, cubics[::-1], tensor=False)
        # Beyond the grid it goes on falling, or else stays level, as it does where δψ is unseen.
        first, last = (np.diff(rows[..., ends]).clip(max=0) for ends in ([1, 0], [-2, -1]))
        beyond = (wanted - inside) / (axis[1] - axis[0])
        return np.moveaxis(heights, 2, 0) + last * beyond.clip(0) - first * beyond.clip(max=0)

    def _kernel(self, means: np.ndarray, scatters: np.ndarray) -> np.ndarray:
        """The population's share at each of `_own`, along a new last axis."""
        widths = np.hypot(scatters, 0.5 * _STEP)[..., None]  # a narrower one would miss the nodes
        return special.softmax(-0.5 * ((self._own - means[..., None]) / widths) ** 2, axis=-1)

    def posterior(self) -> np.ndarray:
        """The sum of log L over the lenses is made on a grid, and is a spline between its nodes."""
        (low, high), (steep, shallow) = self.ends[:2]
        means = np.linspace(low, high, math.ceil((high - low) / (2 * _STEP)) + 4)
        count = max(round((shallow - steep) / _SLOPE_STEP) + 1, 4) if shallow > steep else 1
        slopes = np.linspace(steep, shallow, count)
        kernel = self._kernel(*np.meshgrid(means, _SCATTERS, indexing="ij"))
        kernel = np.where(kernel > 1e-150, kernel, 0).reshape(-1, len(self._own))
        total = np.zeros((len(self._flats), len(slopes), len(kernel)))
        for k in range(len(self._grids)):
            heights = self._heights(k, slopes)
            top = heights.max(axis=2, keepdims=True)
            total += top + np.log(np.exp((heights - top).clip(-300)) @ kernel.T)
        values = total.reshape(*total.shape[:2], len(means), -1).transpose(2, 1, 3, 0).squeeze()
        axes = [means, slopes, _SCATTERS, self._flats]
        free, knots = [k for k, axis in enumerate(axes) if len(axis) > 1], list[np.ndarray]()
        for k, axis in enumerate(axes[each] for each in free):
            along = make_interp_spline(axis, values, axis=k)
            values, knots = np.moveaxis(along.c, 0, k), [*knots, along.t]
        spline = NdBSpline(tuple(knots), values, 3)
        return posterior.sample(lambda rows: spline(rows[:, free]), self.ends)

    def under(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Each lens's `log_power` as the reference lens would have it, under these populations."""
        kernel, slope = self._kernel(rows[:, 0], rows[:, 2]), np.median(rows[:, 1])
        variances = rows[:, 2] ** 2 + (0.5 * _STEP) ** 2
        slopes = np.linspace(rows[:, 1].min(), rows[:, 1].max() + 1e-9, 8)
        mixing = (
            _between(self._flats, rows[:, 3])[..., None] * _between(slopes, rows[:, 1])[:, None]
        )
        alone, pooled = np.zeros((2, len(self._grids), 6))
        logs, counts, information = np.zeros((len(rows), len(alone))), *np.zeros((2, len(alone)))
        for k, grid in enumerate(self._grids):
            shares = mixing if len(grid.flats) > 1 else mixing.sum(axis=1, keepdims=True)
            heights = np.tensordot(shares, self._heights(k, slopes), 2)
            top = heights.max(axis=1)
            joint = kernel * np.exp((heights.T - top).clip(-300)).T
            total = joint.sum(axis=1)
            logs[:, k], joint = top + np.log(total), joint / total[:, None]
            spread = joint @ self._own**2 - (joint @ self._own) ** 2
            information[k] = np.median((1 - spread / variances) / variances).clip(1e-300)
            pooled[k] = posterior.on_grid(self._own, joint.mean(axis=0))
            alone[k] = np.array(grid.alone) - self.offset(k, slope) * np.array([1, 0, 1, 1, 1, 1])
            counts[k] = grid.effective * self._efficiency(grid, heights, joint)
        found = {"alone": alone, "pooled": pooled, "share": information / information.sum()}
        return found | {"shift": posterior.shifts(rows[:, 0], logs), "effective_samples": counts}

    def _efficiency(self, grid: Grid, heights: np.ndarray, joint: np.ndarray) -> float:
        """Roughly the share of a fit's samples that lie where the population puts the lens."""
        relative = np.exp((heights - grid.log_likelihood.max()).clip(-300, 0))
        return float((relative * joint).sum(axis=1).mean())


def _between(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix that interpolates from these nodes."""
    if len(nodes) == 1:
        return np.ones((len(wanted), 1))
    return CubicSpline(nodes, np.eye(len(nodes)))(wanted)


@dataclass(frozen=True)
class Spectrum(Question):
    """With `angular`, the lenses are combined in arcsec even if they have redshifts."""

    angular: bool = False

    def likelihood(self, member: Member) -> Grid:
        return read_grid(member)

    def model(self, member: Member) -> dict[str, Hashable]:
        redshifts = None if self.angular else member.spec.redshifts
        return {"the cosmology": str(redshifts.cosmology)} if redshifts else {}

    def answer(self, likelihoods: Sequence[Grid], diagnostics: list[Diagnostic]) -> Answer:
        without = sum(grid.scales is None for grid in likelihoods)
        physical = not (self.angular or without)
        if not self.angular and 0 < without < len(likelihoods):
            message = (
                f"{without} of the {len(likelihoods)} lenses have no redshifts, so the spectra "
                "are combined in arcsec, and the lenses' distances add to the scatter."
            )
            diagnostics.append(Diagnostic("redshifts_missing", message))
        sample = Sample(likelihoods, physical)
        rows = sample.posterior()
        samples = dict(zip(("log_power", "slope", "scatter"), rows.T, strict=False))
        samples |= {"flat_below": np.exp(rows[:, 3])} if np.ptp(rows[:, 3]) else {}
        lenses = sample.under(rows[:_POOLED])
        lenses["detected"] = detected = np.array([grid.detected for grid in likelihoods])
        facts: dict[str, Any] = {"units": "physical" if physical else "angular"}
        facts |= {"detections": int(detected.sum()), "upper_limit": not detected.any()}
        if physical:
            mass, length = sample.reference
            at_kpc = rows[:, 0] + 2 * mass + (2 + rows[:, 1]) * length
            samples["log_mass_power"] = at_kpc + math.log10(4 * math.pi**4)
            facts |= {"reference_mass": 10**mass, "reference_kpc": 10**length}
        for name in samples.keys() & {"log_power", "log_mass_power"} if not detected.any() else ():
            facts[f"{name}_upper_95"] = float(np.quantile(samples[name], 0.95))
        diagnostics += _warnings(likelihoods, rows, sample.ends)
        return Answer(SPECTRUM, LOG_POWER, samples, lenses, facts)


def _warnings(grids: Sequence[Grid], rows: np.ndarray, ends: np.ndarray) -> list[Diagnostic]:
    found = []
    if count := sum(math.isfinite(grid.effective) for grid in grids):
        message = (
            f"{count} results have no grid of the spectrum's likelihood, so their samples stand "
            "in. Those say little of its tails. Fit them again for a sample of many lenses."
        )
        found.append(Diagnostic("spectrum_from_samples", message))
    if count := sum(grid.detected and not grid.explained for grid in grids):
        message = (
            f"In {count} lenses δψ improves the fit, but dust and unlensed light were not tried. "
            "Any power of theirs counts here as mass, so the answer may be too high."
        )
        found.append(Diagnostic("spectrum_not_mass", message, doubt=True))
    for column, name, (low, high) in zip(rows.T, ("log_power", "slope"), ends, strict=False):
        outer = np.minimum(column - low, high - column) < _EDGE * (high - low)
        if any(grid.detected for grid in grids) and outer.mean() > 5 * _EDGE:
            message = (
                f"The shared {name} piles up at an end of the fits' prior, {low:g} to {high:g}. "
                f"Fit the lenses again with a wider prior on dpsi.{name}."
            )
            found.append(Diagnostic("population_prior_edge", message, doubt=True))
    return found
