"""The stages of a scan. No file is touched here."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from verykool.config.load import validate
from verykool.config.spec import Redshifts
from verykool.core import limits, verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError, NumericalError, RunError, suggest
from verykool.model.cost import Size
from verykool.model.fitting import Fitter, Say, ignore
from verykool.results.result import Result
from verykool.results.scan import Candidate, Scan
from verykool.sampling.evaluator import Status
from verykool.scan import judge, sensitivity
from verykool.scan.candidates import Examiner, estimates
from verykool.scan.exact import Fit, HaloFits
from verykool.scan.false_alarm import draw_null
from verykool.scan.families import FAMILIES, Family
from verykool.scan.survey import PROBES, REACH, Peak, Survey

_LISTED = 4  # peaks of a map
_MOST_HALOS = 4
_MOST_REJECTED = 2  # exact fits that may fail before the search ends
_HELD = 2.0  # σ from zero: a halo whose b ends below this was standing in for a later one


def scan(
    result: Result,
    profile: str = "pseudo_jaffe",
    redshifts: tuple[float, float] | None = None,
    say: Say = ignore,
    watch: Callable[[Status], None] = ignore,
) -> Result:
    """The same result, with a search for subhalos in its `scan`. No file is read or written.

    Args:
        result: A finished fit. Any δψ is left out, and the smooth model fitted again.
        profile: The halos' kind: ``pseudo_jaffe``, ``nfw`` or ``sis``.
        redshifts: Those of the lens and the source, if the result's spec has none.
        say: Gets remarks.
        watch: Gets the progress of the exact fits.
    """
    if profile not in FAMILIES:
        raise InputError(f"No profile is called '{profile}'. {suggest(profile, FAMILIES)}.")
    given, began = _redshifts(result, redshifts), time.monotonic()
    try:
        with threadpool_limits(1), np.errstate(all="ignore"):
            search = _Search(result, profile, given, Fitter(watch, say))
            while search.fit_a_candidate():
                pass
            found = search.conclude()
    except NumericalError as error:
        raise RunError(f"The scan fails: {error}. Look at the fit's report.") from None
    return replace(result, scan=replace(found, seconds=time.monotonic() - began))


def scan_memory(size: Size) -> float:
    """Bytes that a scan needs beyond its model's: the probes' images, and two sets of templates."""
    return 8 * PROBES * (4 * size.pixels + 4 * 2 * size.pixels) + 500e6


def _redshifts(result: Result, given: tuple[float, float] | None) -> Redshifts | None:
    own = result.spec.redshifts
    if given is None:
        return own
    asked = validate(Redshifts, {"lens": given[0], "source": given[1]}, "--redshifts")
    asked = asked.within(result.spec.cosmology)
    if own and own != asked:
        raise InputError(
            f"--redshifts: this fit's spec has {own.lens:g} and {own.source:g}. Leave the option "
            "out, or mend the spec and run it again."
        )
    return asked


def _einstein_radius(fit: Fit) -> float:
    """The whole lens's or, if it has none, the ring's radius."""
    radius = fit.target.model.point(fit.best).tracer.einstein_radius
    radius = radius if radius > fit.target.model.observation.pixel_scale else fit.target.guard.size
    if not math.isfinite(radius):
        raise InputError(
            "This fit has no Einstein radius and no arcs, so there is nothing to scan."
        )
    return radius


class _Search:
    """`fit` has every halo that has passed so far, and `survey` is about it."""

    def __init__(
        self, result: Result, profile: str, redshifts: Redshifts | None, fitter: Fitter
    ) -> None:
        self._result, self._profile, self._say = result, profile, fitter.say
        self.fitter = HaloFits(result, fitter)
        self.fit, model = self.fitter.smooth, self.fitter.smooth.target.model
        if (needed := scan_memory(model.size)) > limits.available_memory():
            raise InputError(
                f"A scan of {model.size.pixels:,} pixels needs about {needed / 1e9:.1f} GB of "
                "memory, which is more than is available. Fit a tighter mask."
            )
        self.family: Family = FAMILIES[profile](_einstein_radius(self.fit), redshifts)
        self.survey = survey = Survey(self.fit.target, self.fit.values, self.family)
        self._first_maps = survey.map, survey.negative_map
        self._first_peaks = [survey.peaks(each, _LISTED)[0] for each in self._first_maps]
        self._say(f"Mapped {len(survey.map):,} places.")
        seed = model.spec.sampler.seed
        self.null = draw_null(survey, np.random.default_rng([seed, 1]))
        self.examiner = Examiner(self.fitter, self.family, self.null, seed)
        self.passed: list[Candidate] = []
        self.rejected: list[Candidate] = []  # of the present survey
        self._tried: list[tuple[float, float]] = []  # where its exact fits began and ended
        self._failures: list[Fit] = []

    def _is_new(self, place: tuple[float, float]) -> bool:
        return all(math.dist(place, other) > REACH * self.family.radius for other in self._tried)

    def _untried(self) -> list[Peak]:
        peaks = self.survey.peaks(self.survey.map, _LISTED)
        return [peak for peak in peaks if self._is_new((peak.x, peak.y))]

    def fit_a_candidate(self) -> bool:
        """False if none is worth it."""
        if len(self.passed) == _MOST_HALOS or len(self._failures) == _MOST_REJECTED:
            return False
        worthy = (peak for peak in self._untried() if self.examiner.could_pass(self.survey, peak))
        if (peak := next(worthy, None)) is None:
            return False
        self._say(f"Fitting a halo at ({peak.x:+.2f}, {peak.y:+.2f}), which gains {peak.gain:.1f}.")
        found = self.examiner.climb(self.fit, self.survey, peak)
        is_new = self._is_new(end := found.place(found.halos[-1]))
        self._tried += [(peak.x, peak.y), end]
        if not is_new:  # the wing of a candidate that was rejected
            return True
        self.fit = self.fitter.weighed(self.fit, found)
        trial = self.examiner.exact(self.fit, self.survey, peak, found)
        if trial.candidate.objections or trial.survey is None:
            self.rejected.append(trial.candidate)
            self._failures.append(trial.fit)
        else:  # those rejected so far may have been this halo's wings
            self.passed.append(trial.candidate)
            self.fit, self.survey, self.rejected, self._tried = trial.fit, trial.survey, [], []
            self._say("It passes. Scanning again with it in place.")
        return True

    def conclude(self) -> Scan:
        survey, family, fit, threshold = self.survey, self.family, self.fit, self.null.threshold
        negative = survey.peaks(survey.negative_map, _LISTED)[0]
        is_own = self.fitter.unchanged and not fit.halos
        doubts, chi2 = judge.doubts(self._result, fit, is_own, negative.gain > threshold)
        edges = judge.edges(fit)
        halos = [
            self._final(candidate, name, negative.gain, bool(doubts), set(edges))
            for candidate, name in zip(self.passed, fit.halos, strict=True)
        ]
        others = self.rejected + [self.examiner.linear(survey, peak) for peak in self._untried()]
        limit = sensitivity.limits(
            survey, max(threshold, negative.gain), verdicts.BESIDE_RIVALS * threshold
        )
        candidates = sorted(halos + others, key=lambda each: (not each.detected, -each.gain))
        lattice, redshifts = survey.lattice, family.redshifts
        peaks = [(peak.x, peak.y, peak.gain) for peak in (*self._first_peaks, negative)]
        return Scan(
            profile=self._profile,
            measure=family.measure,
            redshifts=(redshifts.lens, redshifts.source) if family.physical else None,
            host_radius=family.radius,
            prior_range=family.measure_range,
            x=lattice.columns,
            y=lattice.rows,
            evidence=lattice.as_map(self._first_maps[0]),
            negative_evidence=lattice.as_map(self._first_maps[1]),
            remaining_evidence=lattice.as_map(survey.map),
            remaining_negative_evidence=lattice.as_map(survey.negative_map),
            limit=lattice.as_map(limit),
            step=lattice.step,
            null_gains=self.null.gains,
            threshold=threshold,
            rival_threshold=verdicts.BESIDE_RIVALS * threshold,
            positive_peak=peaks[0],
            negative_peak=peaks[1],
            remaining_negative_peak=peaks[2],
            reduced_chi2=chi2,
            n_calls=self.fitter.fitter.calls,
            seconds=0.0,
            candidates=candidates,
            diagnostics=self._diagnostics(doubts, negative, candidates),
        )

    def _final(
        self, candidate: Candidate, name: str, negative: float, doubted: bool, edges: set[str]
    ) -> Candidate:
        """A halo that passed, as the last fit has it, with the tests that need that fit."""
        found = estimates(self.family, self.fit.draws(name))
        tests = {
            "later_halo": name != self.fit.halos[-1]
            and found["b"].median < _HELD * found["b"].error,
            "prior_edge": any(
                f"{name}.{key}" in edges for key in ("x0", "y0", self.family.strength)
            ),
            "negative_mass": not candidate.gain > negative,
            "doubtful_fit": doubted,
        }
        objections = [objection for objection, raised in tests.items() if raised]
        return replace(candidate, estimates=found, objections=objections)

    def _diagnostics(
        self, doubts: list[Diagnostic], negative: Peak, candidates: list[Candidate]
    ) -> list[Diagnostic]:
        found = []
        if doubts:
            subject = "Even with the scan's halos, the fit" if self.fit.halos else "The smooth fit"
            codes = ", ".join(doubt.code for doubt in doubts)
            message = (
                f"{subject} is in doubt [{codes}], so nothing counts as detected and the "
                f"sensitivity does not hold. {doubts[0].message}"
            )
            found.append(Diagnostic("scan_fit_doubtful", message, doubt=True))
        found += judge.rough_errors(self._failures)
        if negative.gain > self.null.threshold:
            message = (
                f"A halo of negative mass at ({negative.x:+.2f}, {negative.y:+.2f}) would gain "
                f"{negative.gain:.1f}. There are none, so the model lacks something that can mimic "
                "a halo. A detection must gain more than this, and the sensitivity allows for that."
            )
            found.append(Diagnostic("scan_negative_mass", message))
        least = verdicts.BESIDE_RIVALS * self.null.threshold
        for each in (c for c in candidates if c.detected and c.rivals["light"] <= least):
            message = (
                f"A blob of unlensed light near ({each.x:+.2f}, {each.y:+.2f}) would explain the "
                "data about as well as the halo, though none is needed beside it. Another band can "
                "tell them apart, since a lensed image has the source's colour."
            )
            found.append(Diagnostic("scan_light_mimics", message))
        if any("not_fitted" in each.objections for each in candidates):
            message = (
                "A peak that passes in the linear problem was not fitted, as a scan ends after "
                f"{_MOST_HALOS} halos or {_MOST_REJECTED} rejections. Improve the smooth model, or "
                "add the halos that were found to its spec, and scan that."
            )
            found.append(Diagnostic("scan_unfinished", message))
        if not self.fitter.smooth.target.model.lens_is_free:
            message = (
                "No parameter of the lens has a prior, so the scan holds it. Gains and the "
                "sensitivity are then too good, unless the lens is known exactly."
            )
            found.append(Diagnostic("scan_lens_held", message))
        if {f"{name}.concentration" for name in self.fit.halos} & set(judge.edges(self.fit)):
            low, high = self.family.ranges["concentration"]
            message = (
                f"A halo's concentration presses on its prior, {low:g} to {high:g}, which then "
                "shapes M200 too. Quote the mass within 1 kpc, or fit an nfw_halo in the spec."
            )
            found.append(Diagnostic("scan_concentration", message))
        return found
