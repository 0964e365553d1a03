"""A search for subhalos, as a result keeps it. docs/how-to/scan.md describes each field."""

import math
from dataclasses import dataclass, field

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.results.explanations import Explanations
from verykool.results.parts import BandFit, Estimate


@dataclass(frozen=True)
class LineOfSight:
    """A candidate with its redshift free.

    Attributes:
        estimates: Its `redshift` and the other quantities, marginalized over the redshift.
        gain: The log Bayes factor against a subhalo.
        in_front: The probability that it lies in front of the lens.
        redshifts: Those at which it was fitted.
        gains: The log Bayes factor against a subhalo, at each of those.
        masses, masses_low, masses_high: Its median mass there, and the ends of the 68% interval.
        grid, density: The redshift's posterior.
    """

    estimates: dict[str, Estimate]
    gain: float
    in_front: float
    redshifts: np.ndarray
    gains: np.ndarray
    masses: np.ndarray
    masses_low: np.ndarray
    masses_high: np.ndarray
    grid: np.ndarray
    density: np.ndarray


@dataclass(frozen=True)
class Plane:
    """The limits for halos at another redshift, by where they are seen, and the best peak there."""

    redshift: float
    limit: np.ndarray
    peak: tuple[float, ...]


@dataclass(frozen=True)
class Candidate:
    estimates: dict[str, Estimate]
    gain: float
    gain_error: float  # NaN without an exact fit
    linear_gain: float
    false_alarm: float
    exact: bool
    rivals: dict[str, float]  # the gain with each in both models; only those that were tried
    objections: list[str]
    flux: float
    flux_error: float
    shares: dict[str, float] = field(default_factory=dict)  # each band's part of the rise in log P
    flux_band: str = ""
    mass_gain: float = math.nan  # with every other explanation in both models; NaN if not tried
    compact_gain: float = math.nan  # the halo against a random δψ
    line_of_sight: LineOfSight | None = None

    @property
    def x(self) -> float:
        return self.estimates["x"].median

    @property
    def y(self) -> float:
        return self.estimates["y"].median

    @property
    def detected(self) -> bool:
        return not self.objections

    @property
    def shape(self) -> str:
        """Of a detected mass: ``compact``, ``spread``, or ``undecided``."""
        if abs(self.compact_gain) > verdicts.COMPACT:
            return "compact" if self.compact_gain > 0 else "spread"
        return "undecided"

    @property
    def has_light(self) -> bool:
        return self.flux > verdicts.LUMINOUS * self.flux_error


@dataclass(frozen=True)
class Scan:
    """Maps have columns at `x` and rows at `y`, and are NaN where nothing was searched.

    A peak is its x, y and gain. What is `remaining` has the halos that passed in place.
    """

    profile: str
    measure: str  # the quantity that `limit` and `prior_range` are in
    host_radius: float
    prior_range: tuple[float, ...]
    x: np.ndarray
    y: np.ndarray
    step: float
    evidence: np.ndarray
    negative_evidence: np.ndarray
    remaining_evidence: np.ndarray
    remaining_negative_evidence: np.ndarray
    limit: np.ndarray  # infinite where no halo would be detected
    null_gains: np.ndarray
    threshold: float
    rival_threshold: float
    positive_peak: tuple[float, ...]
    negative_peak: tuple[float, ...]
    remaining_negative_peak: tuple[float, ...]
    reduced_chi2: float
    n_calls: int
    seconds: float
    candidates: list[Candidate]
    diagnostics: list[Diagnostic]
    redshifts: tuple[float, ...] | None = None
    explanations: Explanations | None = None
    fitted: dict[str, BandFit] = field(default_factory=dict)  # by band, if any halo is detected
    planes: dict[str, Plane] = field(default_factory=dict)  # `front` and `behind`, if asked for

    @property
    def unit(self) -> str:
        """That of `measure`, as astropy spells it."""
        return "arcsec" if self.measure == "b" else "solMass"

    def limit_on(self, plane: str | None) -> np.ndarray:
        """On one of `planes` or, for None, on the lens's."""
        return self.planes[plane].limit if plane else self.limit

    def area(self, masses: np.ndarray, plane: str | None = None) -> np.ndarray:
        """In arcsec², where a halo of each of these masses would be detected."""
        limit = self.limit_on(plane)
        limits = np.sort(limit[np.isfinite(limit)])
        return np.searchsorted(limits, masses, side="right") * self.step**2
