"""f_sub, the share of the projected mass near the ring that is in subhalos.

Halos are a Poisson process. A scan's limits say which masses it would have detected at each place,
so the number that it detects is Poisson too, with a mean in proportion to f_sub.

Peaks below the threshold are not used. A scan's maps are for one more halo, and to sum them over
mass and place leaves out the cross terms between halos. That overstates f_sub severalfold.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from verykool.config.distances import Redshifts
from verykool.core.diagnostics import Diagnostic
from verykool.lens.mass_function import MassFunction, density_at_ring
from verykool.population import posterior
from verykool.population.member import Lacks, Member, Question
from verykool.results.parts import Estimate
from verykool.results.population import SUBHALOS, Answer
from verykool.results.scan import Scan

LARGEST = 0.5  # f_sub: the end of its prior


@dataclass(frozen=True)
class Counts:
    """Of one scan.

    Attributes:
        above: The number of halos that it would detect above each of `_ladder`, if f_sub were 1.
        masses: Those of the halos that it did detect. `outside` counts any beyond the mass range.
        rejected: The number of peaks above the threshold that it put down to something else.
    """

    above: np.ndarray
    masses: list[float]
    outside: int
    rejected: int
    profile: str
    measure: str

    @property
    def detectable(self) -> float:
        return float(self.above[0])

    @property
    def found(self) -> int:
        return len(self.masses)


def _ladder(halos: MassFunction) -> np.ndarray:
    return np.geomspace(halos.low, halos.high, 40)


def counts_of(scan: Scan, halos: MassFunction, density: float) -> Counts:
    """`density` is the lens's whole projected mass near the ring, in M☉ per arcsec²."""
    limits = scan.limit[np.isfinite(scan.limit)]
    own, rungs = (halos.between(each, np.inf) for each in (limits, _ladder(halos)))
    above = density * scan.step**2 * np.minimum(own, rungs[:, None]).sum(axis=1)
    clumps = [each for each in scan.candidates if each.detected and each.shape != "spread"]
    masses = [each.estimates[scan.measure].median for each in clumps]
    found = [mass for mass in masses if halos.low <= mass <= halos.high]
    rejected = sum(each.detected or each.gain > scan.threshold for each in scan.candidates)
    rejected -= len(clumps)
    return Counts(above, found, len(masses) - len(found), rejected, scan.profile, scan.measure)


def _quantiles(found: int, detectable: float, count: int) -> np.ndarray:
    """Evenly spaced ones of f_sub, whose posterior is a gamma distribution, cut at `LARGEST`."""
    levels = (np.arange(count) + 0.5) / count
    if (within := special.gammainc(found + 1, detectable * LARGEST)) < 1e-200:
        return LARGEST * levels ** (1 / (found + 1))
    return special.gammaincinv(found + 1, within * levels) / detectable


@dataclass(frozen=True)
class Subhalos(Question):
    halos: MassFunction = field(default_factory=MassFunction)

    def likelihood(self, member: Member) -> Counts:
        if (scan := member.scan) is None:
            raise Lacks("has no scan. Run `verykool scan` on it, or `verykool batch --scan`.")
        if scan.redshifts is None:
            raise Lacks("has a scan with no masses in M☉. Scan it again with --redshifts ZL ZS.")
        redshifts = Redshifts(lens=scan.redshifts[0], source=scan.redshifts[1])
        slopes = (f"{name}.slope" for name in ("lens", next(iter(member.spec.lens))))
        slope = next((member.parameters[n] for n in slopes if n in member.parameters), 2.0)
        scales = redshifts.within(member.spec.cosmology).scales
        return counts_of(scan, self.halos, density_at_ring(slope, scales))

    def model(self, member: Member) -> dict[str, Hashable]:
        return {"the scan's profile": member.scan and member.scan.profile}

    def doubts(self, member: Member, codes: set[str]) -> set[str]:
        """A halo can spoil the smooth fit. To leave out such a lens would lower the count."""
        scan = member.scan
        assert scan is not None
        own = {each.code for each in scan.diagnostics if each.doubt}
        mended = any(each.detected for each in scan.candidates) and not own
        return own | codes - ({"poor_fit"} if mended else set())

    def answer(self, likelihoods: Sequence[Counts], diagnostics: list[Diagnostic]) -> Answer:
        detectable = np.array([each.detectable for each in likelihoods])
        counts, first = np.array([each.found for each in likelihoods]), likelihoods[0]
        f = _quantiles(found := int(counts.sum()), detectable.sum(), posterior.SAMPLES)
        f = np.random.default_rng(0).permutation(f)  # so that it is independent of other answers
        alone = [Estimate.of(_quantiles(each.found, each.detectable, 200)) for each in likelihoods]
        pulls = posterior.shifts(f, np.column_stack([np.log(f), -f]))
        lenses = {
            "alone": np.array(alone),
            "share": detectable / (detectable.sum() or 1.0),
            "shift": pulls @ [counts, detectable],
            "found": counts,
            "predicted": np.median(f) * detectable,
        }
        facts: dict[str, Any] = {"found": found, "upper_limit": not found}
        facts |= {"profile": first.profile, "measure": first.measure}
        facts |= {"mass_slope": self.halos.slope, "mass_range": (self.halos.low, self.halos.high)}
        facts |= _by_mass(likelihoods, self.halos) if found else {}
        facts |= {} if found else {"f_sub_upper_95": float(np.quantile(f, 0.95))}
        diagnostics += _warnings(likelihoods, f)
        samples = {"f_sub": f, "predicted": f * detectable.sum()}
        return Answer(SUBHALOS, "f_sub", samples, lenses, facts)


def _by_mass(likelihoods: Sequence[Counts], halos: MassFunction) -> dict[str, float]:
    """f_sub is fitted to the whole count, so only its split by mass tests the mass function."""
    above = np.sum([each.above for each in likelihoods], axis=0)
    middle = float(np.exp(np.interp(-above[0] / 2, -above, np.log(_ladder(halos)))))
    heavier = sum(mass > middle for each in likelihoods for mass in each.masses)
    return {"middle_mass": middle, "found_heavier": int(heavier)}


def _warnings(likelihoods: Sequence[Counts], f: np.ndarray) -> list[Diagnostic]:
    found = []
    if count := sum(each.outside for each in likelihoods):
        message = f"{count} detected halos lie outside --mass-range, and do not count. Widen it."
        found.append(Diagnostic("halo_outside_range", message))
    if count := sum(each.rejected for each in likelihoods):
        message = (
            f"{count} peaks pass the scans' thresholds, but may be light, dust, spread-out mass "
            "or a fault of the model, and do not count. If they are halos, f_sub is too low."
        )
        found.append(Diagnostic("peaks_rejected", message))
    if np.quantile(f, 0.975) > 0.8 * LARGEST:
        message = (
            f"f_sub piles up at the end of its prior, {LARGEST:g}, so these scans hardly limit it. "
            "Add lenses, or raise the upper end of --mass-range."
        )
        found.append(Diagnostic("population_prior_edge", message, doubt=True))
    return found
