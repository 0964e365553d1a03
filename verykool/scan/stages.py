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
from verykool.results.explanations import Explanations
from verykool.results.result import Result
from verykool.results.scan import Candidate, Scan
from verykool.run.described import described
from verykool.sampling.evaluator import Status
from verykool.scan import judge, planes, redshift, sensitivity
from verykool.scan.candidates import Examiner, Trial, estimates
from verykool.scan.exact import Fit, HaloFits
from verykool.scan.false_alarm import draw_null
from verykool.scan.families import FAMILIES, Family
from verykool.scan.stage import Base, Stage
from verykool.scan.survey import PROBES, REACH, Peak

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
    explain: bool = True,
    free_redshift: bool = False,
) -> Result:
    """The same result, with a search for subhalos in its `scan`. No file is read or written.

    Args:
        result: A finished fit. Any δψ is left out, and the smooth model fitted again.
        profile: The halos' kind: ``pseudo_jaffe``, ``nfw`` or ``sis``.
        redshifts: Those of the lens and the source, if the result's spec has none.
        say: Gets remarks.
        watch: Gets the progress of the exact fits.
        explain: Whether to try light, dust and multipoles. Without, any of them may be detected.
        free_redshift: Whether to fit each candidate's redshift too, and to give the limits for
            halos in front of the lens and behind it.
    """
    if profile not in FAMILIES:
        raise InputError(f"No profile is called '{profile}'. {suggest(profile, FAMILIES)}.")
    given, began = _redshifts(result, redshifts), time.monotonic()
    if free_redshift and not given:
        raise InputError(
            "--free-redshift needs the lens's and the source's redshifts, and this fit's spec has "
            "none. Give --redshifts ZL ZS, or add `redshifts` to the spec."
        )
    try:
        with threadpool_limits(1), np.errstate(all="ignore"):
            search = _Search(result, profile, given, HaloFits(result, Fitter(watch, say), explain))
            while search.fit_a_candidate():
                pass
            found = search.conclude()
            found = search.off_the_plane(found) if free_redshift else found
    except (NumericalError, np.linalg.LinAlgError) as error:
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
            "out, or edit the spec and run it again."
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
    """`stage` has every halo that has passed so far."""

    def __init__(
        self, result: Result, profile: str, redshifts: Redshifts | None, fitter: HaloFits
    ) -> None:
        self._result, self._profile, self._say = result, profile, fitter.fitter.say
        self.fitter, model = fitter, fitter.smooth.target.model
        if (needed := scan_memory(model.size)) > limits.available_memory():
            raise InputError(
                f"A scan of {model.size.pixels:,} pixels needs about {needed / 1e9:.1f} GB of "
                "memory, which is more than is available. Fit a tighter mask."
            )
        redshifts = redshifts and redshifts.at(fitter.smooth.best)  # the cosmology may be fitted
        self.family: Family = FAMILIES[profile](_einstein_radius(fitter.smooth), redshifts)
        self.stage = Stage.about(Base.of(fitter.smooth, self.family), fitter)
        if behind := fitter.psf_behind(self.stage.best.standing):
            self.stage = Stage.about(Base.of(behind, self.family), fitter)
        survey, self._others = self.stage.bare.survey, self.stage.best.standing
        self._gains = self._gains_without_halos() if fitter.explain else {}
        self._first_maps = survey.map, survey.negative_map
        self._first_peaks = [survey.peaks(each, _LISTED)[0] for each in self._first_maps]
        self._say(f"Mapped {len(survey.map):,} places.")
        seed = model.spec.sampler.seed
        self.null = draw_null(survey, np.random.default_rng([seed, 1]))
        self.examiner = Examiner(self.fitter, self.family, self.null, seed)
        self.passed: list[Candidate] = []
        self.rejected: list[Candidate] = []  # of the present stage
        self._tried: list[tuple[float, float]] = []  # where its exact fits began and ended
        self._failures: list[Trial] = []

    @property
    def fit(self) -> Fit:
        return self.stage.best.fit

    def _gains_without_halos(self) -> dict[str, float]:
        bare, best = self.stage.bare, self.stage.best
        gains = bare.standing.alone(self.fitter.fitter, best.standing)
        gains["others"] = max(self.stage.lift, *gains.values())
        return gains | {"dpsi": self.stage.lift + best.survey.spread_gain}

    def _is_new(self, place: tuple[float, float]) -> bool:
        return all(math.dist(place, other) > REACH * self.family.radius for other in self._tried)

    def _untried(self) -> list[tuple[Base, Peak]]:
        """The highest first, of those about either fit."""
        each = [(b, p) for b in self.stage.bases for p in b.survey.peaks(b.survey.map, _LISTED)]
        each.sort(key=lambda pair: -pair[1].gain)
        return [(base, peak) for base, peak in each if self._is_new((peak.x, peak.y))]

    def fit_a_candidate(self) -> bool:
        """False if none is worth it. Halos cannot make up a mass that is spread out."""
        if len(self.passed) == _MOST_HALOS or len(self._failures) == _MOST_REJECTED:
            return False
        if self.passed and self.passed[-1].shape == "spread":
            return False
        first, could_pass = not self._tried and not self.passed, self.examiner.could_pass
        worthy = [pair for pair in self._untried() if could_pass(self.stage, *pair, first)]
        if not worthy:
            return False
        base, peak = worthy[0]
        self._say(f"Fitting a halo at ({peak.x:+.2f}, {peak.y:+.2f}), of Δlog Z {peak.gain:.1f}.")
        found = self.examiner.climb(base.fit, base.survey, peak)
        is_new = self._is_new(end := found.place(found.halos[-1]))
        self._tried += [(peak.x, peak.y), end]
        if not is_new:  # the wing of a candidate that was rejected
            return True
        base.fit = self.fitter.weighed(base.fit, found)
        trial = self.examiner.exact(self.stage, base, peak, found)
        if trial.candidate.objections or trial.stage is None:
            self.rejected.append(trial.candidate)
            self._failures.append(trial)
        else:  # those rejected so far may have been this halo's wings
            self.passed.append(trial.candidate)
            self.stage, self.rejected, self._tried = trial.stage, [], []
            self._say("It passes. Scanning again with it in place.")
        return True

    def _unfitted(self) -> list[Candidate]:
        listed: list[Candidate] = []
        for base, peak in self._untried():
            if len(listed) < _LISTED and self._is_new(place := (peak.x, peak.y)):
                listed.append(self.examiner.linear(self.stage, base, peak))
                self._tried.append(place)
        return listed

    def _explanations(self, candidates: list[Candidate]) -> Explanations | None:
        """Mass is the halos that passed or, if none did, the best candidate."""
        if not self.fitter.explain:
            return None
        halos = self.passed or [max(candidates, key=lambda each: (each.exact, each.gain))]
        gains = self._gains | {"mass": sum(each.gain for each in halos)}
        gains["all"] = gains["others"] + sum(each.mass_gain for each in halos)
        whole = self.stage.best.standing.linear if self.passed else None
        return described(gains, self._others, whole)

    def conclude(self) -> Scan:
        best, family, threshold = self.stage.best, self.family, self.null.threshold
        best.fit = fit = self.fitter.weighed(best.fit) if best.fit.halos else best.fit
        survey = best.survey
        negative = survey.peaks(survey.negative_map, _LISTED)[0]
        is_own = self.fitter.unchanged and not fit.halos and not best.standing.parts
        doubts, again = judge.doubts(self._result, fit, is_own, negative.gain > threshold)
        edges = judge.edges(fit)
        self.passed = [
            self._final(candidate, name, bool(doubts), set(edges))
            for candidate, name in zip(self.passed, fit.halos, strict=True)
        ]
        others = self.rejected + self._unfitted()
        board = best.standing.chooser.board if self.fitter.explain else None
        limit = sensitivity.limits(survey, max(threshold, negative.gain), board)
        candidates = sorted(self.passed + others, key=lambda each: (not each.detected, -each.gain))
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
            rival_threshold=verdicts.ON_FINER_GRID * threshold,
            positive_peak=peaks[0],
            negative_peak=peaks[1],
            remaining_negative_peak=peaks[2],
            reduced_chi2=again.reduced_chi2,
            n_calls=self.fitter.fitter.calls,
            seconds=0.0,
            candidates=candidates,
            diagnostics=self._diagnostics(doubts, negative, candidates),
            explanations=self._explanations(candidates),
            fitted=(again.bands or {"": again.band}) if fit.halos else {},
        )

    def _to_follow(self, found: Scan) -> list[tuple[int, Stage, str]]:
        """The rank, stage and name of each halo that passed or, if none did, of the best other.

        A halo on another plane may fail as a subhalo, since patches can make up the difference.
        """
        if self.passed:
            pairs = zip(self.passed, self.fit.halos, strict=True)
            return [(found.candidates.index(own), self.stage, name) for own, name in pairs]
        best = max(self._failures, key=lambda trial: trial.candidate.gain, default=None)
        if not (best and best.candidate.gain > found.threshold):
            return []
        stage = best.stage or Stage.about(Base.of(best.fit, self.family), self.fitter, self.stage)
        return [(found.candidates.index(best.candidate), stage, best.fit.halos[-1])]

    def off_the_plane(self, found: Scan) -> Scan:
        """The same scan, with its candidates' redshifts and the limits on two more planes."""
        candidates, standing = list(found.candidates), self.stage.best.standing
        rng = np.random.default_rng([self._result.spec.sampler.seed, 2])
        earlier: list[redshift.Node] = []
        for rank, stage, name in self._to_follow(found):
            # At a wrong redshift a halo leaves residuals, which pass for more halos or set limits.
            own, needed = candidates[rank], found.threshold + sensitivity.PRICE
            if any(node.rise_from(name, self.fitter.fitter) < needed for node in earlier):
                candidates[rank] = replace(own, objections=[*own.objections, "earlier_halo"])
                continue
            self._say(f"Freeing the redshift of the halo at ({own.x:+.2f}, {own.y:+.2f}).")
            nodes = redshift.along_the_line(stage, name, self.fitter)
            candidates[rank] = replace(own, line_of_sight=redshift.summarized(nodes, rng))
            if (top := max(nodes, key=lambda node: node.log_z)).family.depth:
                earlier.append(top)
            if self.passed:
                standing = max(standing, *(n.standing for n in nodes), key=lambda each: each.merit)
        self._say("Mapping a plane in front of the lens, and one behind it.")
        others = planes.other_planes(standing, self.family, found.threshold, self.fitter.explain)
        missed = planes.unfitted_peaks(others, candidates, found.threshold, self.family.radius)
        return replace(
            found,
            candidates=sorted(candidates, key=lambda each: not each.detected),
            planes=others,
            diagnostics=found.diagnostics + missed,
            n_calls=self.fitter.fitter.calls,
        )

    def _final(self, candidate: Candidate, name: str, doubted: bool, edges: set[str]) -> Candidate:
        """A halo that passed, as the last fit has it, with the tests that need that fit."""
        found = estimates(self.family, self.fit.draws(name))
        tests = {
            "later_halo": name != self.fit.halos[-1]
            and found["b"].median < _HELD * found["b"].error,
            "prior_edge": any(
                f"{name}.{key}" in edges for key in ("x0", "y0", self.family.strength)
            ),
            "invalid_evidence": not self.fit.valid,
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
        found += judge.rough_errors([trial.fit for trial in self._failures])
        if negative.gain > self.null.threshold:
            message = (
                f"A halo of negative mass at ({negative.x:+.2f}, {negative.y:+.2f}) would have a "
                f"log Bayes factor of {negative.gain:.1f}. There are none, so the model lacks "
                "something that can mimic a halo. The sensitivity allows for that. "
                "A joint fit can tell what it is."
            )
            found.append(Diagnostic("scan_negative_mass", message))
        for each in (c for c in candidates if c.detected):
            found += judge.on_detection(each)
        if any("not_fitted" in each.objections for each in candidates):
            message = (
                "A peak that passes in the linear problem was not fitted, as a scan ends after "
                f"{_MOST_HALOS} halos or {_MOST_REJECTED} rejections. Improve the smooth model, or "
                "add the halos that were found to its spec, and scan that."
            )
            found.append(Diagnostic("scan_unfinished", message))
        if not self.fitter.smooth.target.model.lens_is_free:
            message = (
                "No parameter of the lens has a prior, so the scan fixes it. The Bayes factors and "
                "the sensitivity are then too optimistic, unless the lens is known exactly."
            )
            found.append(Diagnostic("scan_lens_held", message))
        if {f"{name}.concentration" for name in self.fit.halos} & set(judge.edges(self.fit)):
            low, high = self.family.ranges["concentration"]
            message = (
                f"A halo's concentration is at an end of its prior, {low:g} to {high:g}, which "
                "shapes M200 too. Quote the mass within 1 kpc, or fit an nfw_halo in the spec."
            )
            found.append(Diagnostic("scan_concentration", message))
        return found
