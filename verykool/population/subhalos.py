"""f_sub, the share of the projected mass near the ring that is in subhalos.

Halos are a Poisson process, whose density in mass and place is f_sub · n. A scan gives R, the
likelihood ratio of one more halo. If the halos' signals added without cross terms, then

    log L = f_sub ∫ n (R − 1)

so halos that the data cannot see cancel, and no threshold is needed. But two halos cannot both
explain one peak of R. So the part of R above a ceiling is taken out of that integral, and each
connected peak of it holds one halo or none: it adds log(1 + f_sub ∫ n (R − ceiling)). A detected
halo, which the scan has put in the model, is such a peak too.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from verykool.config.distances import Redshifts
from verykool.core.diagnostics import Diagnostic
from verykool.lens.mass_function import MassFunction, density_at_ring
from verykool.population import posterior
from verykool.population.member import Lacks, Member, Question
from verykool.results.population import SUBHALOS, Answer
from verykool.results.scan import Candidate, Scan

LARGEST = 0.5  # f_sub: the end of its prior
_CEILING = 1.0  # of log R
_NODES = LARGEST * np.append(0, np.geomspace(1e-6, 1, 300))  # at which one lens alone is shown
_POOLED = 400


@dataclass(frozen=True)
class Counts:
    """One lens's log L = `rate` · f_sub + Σ log(1 + f_sub · exp(`peaks`)).

    Attributes:
        detectable: The number of halos that the scan would detect, if f_sub were 1.
        found: The number that it did detect, and `outside` those beyond the mass function.
        rejected: The number of peaks above the threshold that the scan put down to something else.
        by_threshold: Whether the scan has only its limits, and no map for each mass.
    """

    rate: float
    peaks: np.ndarray
    detectable: float
    found: int
    outside: int = 0
    rejected: int = 0
    by_threshold: bool = False
    kind: tuple[str, str] = ("", "")  # the scan's profile and measure

    def log_likelihood(self, f: np.ndarray) -> np.ndarray:
        logs = np.log(f + 1e-300)[:, None]
        return self.rate * f + np.logaddexp(0, logs + self.peaks).sum(axis=1)


def counts_of(scan: Scan, halos: MassFunction, density: float) -> Counts:
    """`density` is the lens's whole projected mass near the ring, in M☉ per arcsec²."""
    cell, limits = density * scan.step**2, scan.limit[np.isfinite(scan.limit)]
    detectable = cell * float(halos.between(limits, np.inf).sum())
    detected = [each for each in scan.candidates if each.detected]
    within = [each for each in detected if _within(each, scan, halos)]
    peaks = [_detection(each, scan, halos, density) for each in within]
    rejected = [c for c in scan.candidates if not c.detected and c.linear_gain > scan.threshold]
    known = detectable, len(within), len(detected) - len(within), len(rejected)
    kind = scan.profile, scan.measure
    if scan.by_mass is None or scan.masses is None:
        return Counts(-detectable, np.array(peaks), *known, True, kind)
    logs = np.log(scan.masses)
    edges = np.concatenate([1.5 * logs[:1] - 0.5 * logs[1], (logs[1:] + logs[:-1]) / 2])
    edges = np.exp(np.append(edges, 2 * logs[-1] - edges[-1]))
    numbers = cell * halos.between(edges[:-1], edges[1:])
    ratios = np.nan_to_num(scan.by_mass[numbers > 0].astype(float), nan=0.0)
    numbers = numbers[numbers > 0]
    rate = float(numbers @ np.expm1(ratios.clip(max=_CEILING)).sum(axis=(1, 2)))
    above = (ratios > _CEILING).any(axis=0)
    labels, count = ndimage.label(above, np.ones((3, 3)))
    if count:
        ratios, places = ratios[:, above].clip(_CEILING), labels[above]
        with np.errstate(divide="ignore"):
            excess = ratios + np.log(-np.expm1(_CEILING - ratios)) + np.log(numbers)[:, None]
        each = special.logsumexp(excess, axis=0)
        dropped = {_label_at(labels, scan, candidate) for candidate in rejected}
        peaks += [np.logaddexp.reduce(each[places == k]) for k in set(places.tolist()) - dropped]
    return Counts(rate, np.array(peaks), *known, False, kind)


def _within(halo: Candidate, scan: Scan, halos: MassFunction) -> bool:
    return halos.low <= halo.estimates[scan.measure].median <= halos.high


def _detection(halo: Candidate, scan: Scan, halos: MassFunction, density: float) -> float:
    """log ∫ n R. The halo's Bayes factor is ∫ R under the scan's own prior."""
    mass, area = halo.estimates[scan.measure].median, (~np.isnan(scan.limit)).sum() * scan.step**2
    ends = np.clip([mass / 1.01, mass * 1.01], halos.low, halos.high)
    per_log_mass = density * halos.between(*ends) / math.log(ends[1] / ends[0])
    low, high = scan.prior_range
    return halo.gain + math.log(per_log_mass * area * math.log(high / low))


def _label_at(labels: np.ndarray, scan: Scan, candidate: Candidate) -> int:
    """That of the peak which is nearest."""
    rows, columns = np.nonzero(labels)
    k = np.hypot(scan.x[columns] - candidate.x, scan.y[rows] - candidate.y).argmin()
    return int(labels[rows[k], columns[k]])


@dataclass(frozen=True)
class Subhalos(Question):
    halos: MassFunction = field(default_factory=MassFunction)

    def likelihood(self, member: Member) -> Counts:
        if (scan := member.field("scan")) is None:
            raise Lacks("has no scan. Run `verykool scan` on it, or `verykool batch --scan`.")
        if scan.redshifts is None:
            raise Lacks("has a scan with no masses in M☉. Scan it again with --redshifts ZL ZS.")
        redshifts = Redshifts(lens=scan.redshifts[0], source=scan.redshifts[1])
        slopes = (f"{name}.slope" for name in ("lens", next(iter(member.spec.lens))))
        slope = next((member.parameters[n] for n in slopes if n in member.parameters), 2.0)
        scales = redshifts.within(member.spec.cosmology).scales
        return counts_of(scan, self.halos, density_at_ring(slope, scales))

    def model(self, member: Member) -> dict[str, Hashable]:
        return {"the scan's profile": member.field("scan").profile}

    def doubts(self, member: Member, codes: set[str]) -> set[str]:
        """A halo can spoil the smooth fit. To leave out such a lens would lower the count."""
        scan = member.field("scan")
        own = {each.code for each in scan.diagnostics if each.doubt}
        mended = any(each.detected for each in scan.candidates) and not own
        return own | codes - ({"poor_fit"} if mended else set())

    def answer(self, likelihoods: Sequence[Counts], diagnostics: list[Diagnostic]) -> Answer:
        heights = np.array([each.log_likelihood(_NODES) for each in likelihoods])
        f = posterior.on_nodes(_NODES[1:], heights.sum(axis=0)[1:])
        detectable = np.array([each.detectable for each in likelihoods])
        logs = np.column_stack([each.log_likelihood(f[:_POOLED]) for each in likelihoods])
        curves = special.softmax(heights, axis=1)
        lenses = {
            "alone": np.array([posterior.on_grid(_NODES, curve) for curve in curves]),
            "share": detectable / (detectable.sum() or 1.0),
            "shift": posterior.shifts(f[:_POOLED], logs),
            "found": np.array([each.found for each in likelihoods]),
            "predicted": np.median(f) * detectable,
        }
        (profile, measure), found = likelihoods[0].kind, int(lenses["found"].sum())
        facts = {"found": found, "upper_limit": not found, "profile": profile, "measure": measure}
        facts |= {"mass_slope": self.halos.slope, "mass_range": (self.halos.low, self.halos.high)}
        facts |= {} if found else {"f_sub_upper_95": float(np.quantile(f, 0.95))}
        diagnostics += _warnings(likelihoods, f)
        samples = {"f_sub": f, "predicted": f * detectable.sum()}
        return Answer(SUBHALOS, "f_sub", samples, lenses, facts)


def _warnings(likelihoods: Sequence[Counts], f: np.ndarray) -> list[Diagnostic]:
    found = []
    if count := sum(each.by_threshold for each in likelihoods):
        message = (
            f"{count} scans have no map for each mass, so only their detections and limits count. "
            "Scan them again to use the peaks below the threshold too."
        )
        found.append(Diagnostic("scan_by_threshold", message))
    if count := sum(each.outside for each in likelihoods):
        message = f"{count} detected halos lie outside --mass-range, and do not count. Widen it."
        found.append(Diagnostic("halo_outside_range", message))
    if count := sum(each.rejected for each in likelihoods):
        message = (
            f"{count} peaks pass the scans' thresholds, but may be light, dust or a fault of the "
            "model, and do not count. If they are halos, f_sub is too low."
        )
        found.append(Diagnostic("peaks_rejected", message))
    if np.quantile(f, 0.975) > 0.8 * LARGEST:
        message = (
            f"f_sub presses on the end of its prior, {LARGEST:g}, so these scans hardly limit it. "
            "Add lenses, or raise the upper end of --mass-range."
        )
        found.append(Diagnostic("population_prior_edge", message, doubt=True))
    return found
