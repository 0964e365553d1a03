"""The parts of a result. docs/reference/results.md describes each field."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from verykool.blocks.psf import HeldPsf
from verykool.data.gridded import Gridded
from verykool.data.psf import Psf
from verykool.data.registration import Registration
from verykool.data.wcs import Sky
from verykool.grids.regular import RegularGrid
from verykool.regularization.weights import Weights

_UNITS = dict.fromkeys(("half_light_radius", "x", "y", "theta_E"), "arcsec") | {
    "half_light_kpc": "kpc",
    "magnitude": "mag",
    **dict.fromkeys(("einstein_mass", "stellar_mass", "dark_mass"), "solMass"),
    "velocity_dispersion": "km/s",
    "position_angle": "deg",
    "delay": "d",
    "time_delay_distance": "Mpc",
}


def unit_of(name: str) -> str:
    """Of one of a result's `properties`, as astropy writes it."""
    short = name.rpartition(".")[2]
    return "mag" if short.startswith("colour_") else _UNITS.get(short, "")


class Estimate(NamedTuple):
    """Of one quantity's posterior. `error` is its σ, and the intervals are equal-tailed."""

    median: float
    error: float
    low_68: float
    high_68: float
    low_95: float
    high_95: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None) -> "Estimate":
        weights = np.ones(len(values)) if weights is None else weights
        levels = [0.5, 0.16, 0.84, 0.025, 0.975]
        median, *ends = np.quantile(values, levels, weights=weights, method="inverted_cdf").tolist()
        if not np.ptp(values):  # rounding would give a held value an error
            return cls(median, 0.0, *ends)
        squares = (values - np.average(values, weights=weights)) ** 2
        return cls(median, float(np.average(squares, weights=weights)) ** 0.5, *ends)


@dataclass(frozen=True)
class Fitted:
    image: np.ndarray
    sigma: np.ndarray
    mask: np.ndarray
    psf: np.ndarray
    pixel_scale: float
    psf_origin: np.ndarray
    psf_oversampling: int
    correlation: np.ndarray | None = None
    sky_scatter: float | None = None
    zero_point: float | None = None
    # Files without these were fitted with a whole, optical PSF of flat squares.
    psf_effective: bool = False
    psf_core: int | None = None
    psf_smooth: bool = False

    @property
    def whole_psf(self) -> Psf:
        row, column = self.psf_origin.tolist()
        kind = self.psf_oversampling, self.psf_effective, self.psf_core, self.psf_smooth
        return Psf(self.psf, (row, column), *kind)


@dataclass(frozen=True)
class Posterior:
    names: list[str]
    samples: np.ndarray
    weights: np.ndarray
    log_likelihood: np.ndarray
    periods: np.ndarray  # zero for a parameter whose prior does not wrap round
    sampled: np.ndarray  # false for derived parameters

    def unwrapped(self) -> np.ndarray:
        """The samples, with each periodic parameter in one piece about its circular mean."""
        samples = self.samples.copy()
        for column, period in zip(samples.T, self.periods, strict=True):
            if period:
                middle = np.angle(self.weights @ np.exp(2j * np.pi * column / period))
                middle = nearest(middle * period / (2 * np.pi), column.mean(), period)
                column[:] = nearest(column, middle, period)
        return samples

    def with_derived(self, columns: dict[str, np.ndarray]) -> "Posterior":
        none = np.zeros(len(columns))
        return replace(
            self,
            names=[*self.names, *columns],
            samples=np.column_stack([self.samples, *columns.values()]),
            periods=np.append(self.periods, none),
            sampled=np.append(self.sampled, none > 0),
        )

    def renamed(self, names: dict[str, str]) -> "Posterior":
        """Only the columns that `names` has, under the names that it gives them."""
        kept = np.array([name in names for name in self.names])
        return replace(
            self,
            names=[names[name] for name in self.names if name in names],
            samples=self.samples[:, kept],
            periods=self.periods[kept],
            sampled=self.sampled[kept],
        )

    def quantiles(self, values: np.ndarray, levels: list[float]) -> np.ndarray:
        """Of `values`, which has a row for each sample."""
        return np.quantile(values, levels, axis=0, weights=self.weights, method="inverted_cdf")


def nearest(angle: Any, target: float, period: float) -> Any:
    """The equivalent of `angle` that lies closest to `target`. A period of zero leaves it."""
    return angle - period * np.round((angle - target) / period) if period else angle


@dataclass(frozen=True)
class SourceMap:
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    coverage: np.ndarray
    image: np.ndarray | None = None  # its lensed light on the frame, if it is one of several
    # What `source.flux` sums: these values at the vertices, where the map `aperture` is true.
    measured: np.ndarray | None = None
    aperture: np.ndarray | None = None
    aperture_extent: np.ndarray | None = None

    def in_aperture(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        assert self.aperture is not None and self.aperture_extent is not None
        return within(self.aperture, self.aperture_extent, x, y)


def within(inside: np.ndarray, extent: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether (x, y) lie in true cells of a map whose edges are [xmin, xmax, ymin, ymax]."""
    (rows, columns), (left, right, bottom, top) = inside.shape, extent
    row = np.floor((y - bottom) / (top - bottom) * rows).clip(-1, rows)
    column = np.floor((x - left) / (right - left) * columns).clip(-1, columns)
    return np.pad(inside, 1)[row.astype(int) + 1, column.astype(int) + 1]


@dataclass(frozen=True)
class BandFit:
    """One band's part of a result. A `Result` has these fields too, for its first band."""

    data: Fitted
    sky: Sky
    registration: Registration  # to the lens's frame, before the fitted offset
    terms: dict[str, float]
    model: np.ndarray
    residuals: np.ndarray
    light: np.ndarray | None
    amplitudes: np.ndarray | None
    source: SourceMap
    weights: Weights | None
    visibilities: Gridded | None
    maps: dict[str, np.ndarray]
    held_psf: HeldPsf | None = None
    sources: dict[str, SourceMap] = field(default_factory=dict)  # all, if there are several
    points: np.ndarray | None = None  # the light of a point source's images


@dataclass(frozen=True)
class DpsiMap:
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    kappa: np.ndarray
    kappa_sigma: np.ndarray
    inside: np.ndarray
    detrended_sigma: np.ndarray
    fixed_source_sigma: np.ndarray
    prior_sigma: np.ndarray
    draws: np.ndarray
    peaks: np.ndarray  # rows of x, y, aperture mass in arcsec², its error
    aperture: float
    merit: np.ndarray | None = None
    mass: np.ndarray | None = None  # in `analysis.fields.Window` about each node
    mass_sigma: np.ndarray | None = None
    mass_prior_sigma: np.ndarray | None = None
    wavenumbers: np.ndarray | None = None  # the lowest and highest that the data constrain
    spectrum_log_powers: np.ndarray | None = None
    spectrum_slopes: np.ndarray | None = None
    spectrum_flats: np.ndarray | None = None
    spectrum_log_likelihood: np.ndarray | None = None  # with axes of those three, in reverse
    negative_peaks: np.ndarray | None = None  # as `peaks`, with masses below zero

    @property
    def grid(self) -> RegularGrid:
        rows, columns = self.value.shape
        return RegularGrid((rows, columns), (self.x[0], self.x[-1], self.y[0], self.y[-1]))
