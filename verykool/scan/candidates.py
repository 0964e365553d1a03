"""A peak of the map as a candidate, and the two questions that are asked of it.

Is there mass? `mass_gain` has light, dust and multipoles in both models. Is it one clump?
`compact_gain` sets the halo against a random δψ, with those in both models too.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from verykool.core import verdicts
from verykool.results.parts import Estimate
from verykool.results.scan import Candidate
from verykool.scan.exact import Fit, HaloFits
from verykool.scan.false_alarm import Null
from verykool.scan.families import Family
from verykool.scan.own_light import flux_at
from verykool.scan.spread import merit_in_place_of
from verykool.scan.stage import Base, Stage
from verykool.scan.survey import Peak, Survey

# A map's gain falls short of the exact one, but not by this factor.
_PROMISING = 0.3
_ROUGH = 3.0  # an error in log Z that could decide a detection
_INSIDE = 0.025  # the least share of a halo's posterior that must lie in the searched area


@dataclass(frozen=True)
class Trial:
    """An exact fit of a candidate. `stage` has it in the model, if its evidence is valid."""

    candidate: Candidate
    fit: Fit
    stage: Stage | None = None


def estimates(family: Family, draws: list[dict[str, float]]) -> dict[str, Estimate]:
    rows = [
        {"x": p["x0"], "y": p["y0"], **family.quantities({key: p[key] for key in family.ranges})}
        for p in draws
    ]
    return {name: Estimate.of(np.array([row[name] for row in rows])) for name in rows[0]}


class Examiner:
    """Turns peaks into candidates. A candidate with no `objections` has passed so far."""

    def __init__(self, fitter: HaloFits, family: Family, null: Null, seed: int) -> None:
        self._fitter, self._family, self._null = fitter, family, null
        self._rng = np.random.default_rng(seed)

    def _objections(self, gain: float, mass_gain: float) -> list[str]:
        if (mass_gain if self._fitter.explain else gain) > self._null.threshold:
            return []
        return ["other_explanation" if gain > self._null.threshold else "below_threshold"]

    def linear(self, stage: Stage, base: Base, peak: Peak) -> Candidate:
        """From the linear problem alone, which detects nothing."""
        beside = stage.best.survey.gain_near(peak)
        mass_gain = max(beside, peak.gain - stage.lift) if base is not stage.best else peak.gain
        spread = stage.best.survey.spread_gain
        return Candidate(
            estimates=estimates(self._family, base.survey.draws(peak, self._rng)),
            gain=peak.gain,
            gain_error=math.nan,
            linear_gain=peak.gain,
            false_alarm=self._null.probability(peak.gain),
            exact=False,
            rivals={},
            objections=self._objections(peak.gain, mass_gain) or ["not_fitted"],
            mass_gain=mass_gain if self._fitter.explain else math.nan,
            compact_gain=mass_gain - spread,
            **self._light(stage.bare, peak.x, peak.y),
        )

    def _light(self, bare: Base, x: float, y: float) -> dict[str, Any]:
        flux, error, band = flux_at(bare.standing.linear, x, y, self._family.radius)
        name = self._fitter.smooth.target.model.bands[band].spec.name
        return {"flux": flux, "flux_error": error, "flux_band": name}

    def could_pass(self, stage: Stage, base: Base, peak: Peak, first: bool) -> bool:
        """The `first` peak above the threshold is fitted whatever it has to beat."""
        threshold = self._null.threshold
        to_beat = threshold + (0.0 if base is stage.best else stage.lift)
        return peak.gain > _PROMISING * to_beat or (first and peak.gain > threshold)

    def climb(self, before: Fit, survey: Survey, peak: Peak) -> Fit:
        """`before`, which `survey` is about, with a halo that starts from this peak."""
        draws = survey.draws(peak, self._rng)
        start = {key: float(np.median([p[key] for p in draws])) for key in draws[0]}
        return self._fitter.with_halo(before, self._family, start, survey.lattice.area)

    def exact(self, stage: Stage, base: Base, peak: Peak, fit: Fit) -> Trial:
        """Of what `climb` found from `base`, which is weighed. The costly tests come last.

        A halo that stands in for dust or light has an awkward posterior, which takes minutes to
        sample. So if `laplace` fails, the halo must first gain something at its peak.
        """
        unrivalled, family = stage.best is stage.bare, self._family
        before, fit = base.fit, self._fitter.weighed(fit, fall_back=unrivalled)
        if not (fit.valid or unrivalled):
            after = Stage.about(Base.of(fit, family), self._fitter, stage)
            if (mass_gain := after.best.standing.merit - stage.best.standing.merit) < 0:
                beaten = replace(
                    self.linear(stage, base, peak),
                    objections=self._objections(peak.gain, mass_gain),
                    mass_gain=mass_gain,
                    compact_gain=mass_gain - stage.best.survey.spread_gain,
                )
                return Trial(beaten, replace(fit, valid=True), after)
            fit = self._fitter.weighed(replace(fit, log_z=None))
        assert fit.log_z is not None and before.log_z is not None
        candidate = self.linear(stage, base, peak)
        if not (fit.valid and before.valid):  # no difference is given but of two valid log Z
            invalid = replace(candidate, objections=["invalid_evidence"])
            return Trial(invalid, replace(fit, valid=False))
        gain, own = fit.log_z - before.log_z, Base.of(fit, family)
        after = Stage.about(own, self._fitter, stage)
        # Merits lack the halo's prior and its tails, which the exact gain has. But a fit that the
        # halo beats by far has only a rough log Z, and so strong a halo has no tails to speak of.
        rest = gain - own.standing.held_merit + base.standing.held_merit
        if before.log_z_error > _ROUGH:
            rest = family.log_prior_factor(base.survey.lattice.area)
        mass_gain = after.best.standing.merit - stage.best.standing.merit + rest
        if base is not stage.bare:
            gain = after.bare.standing.merit - stage.bare.standing.merit + rest
        found = estimates(family, draws := fit.draws(fit.halos[-1]))
        candidate = replace(
            candidate,
            estimates=found,
            gain=gain,
            gain_error=math.hypot(fit.log_z_error, before.log_z_error),
            false_alarm=self._null.probability(gain),
            exact=True,
            shares={name: own - before.band_log_p[name] for name, own in fit.band_log_p.items()},
            objections=self._objections(gain, mass_gain),
            mass_gain=mass_gain if self._fitter.explain else math.nan,
            compact_gain=mass_gain - stage.best.survey.spread_gain,
            rivals=self._beside_each(stage, after, gain),
            **self._light(after.bare, found["x"].median, found["y"].median),
        )
        if candidate.objections:
            return Trial(candidate, fit, after)
        candidate = self._with_costly_tests(candidate, stage, after, mass_gain)
        lattice = base.survey.lattice
        inside = np.mean([len(lattice.within(lattice.step, p["x0"], p["y0"])) > 0 for p in draws])
        objections = candidate.objections + ["outside"] * int(inside < _INSIDE)
        return Trial(replace(candidate, objections=objections), fit, after)

    def _beside_each(self, stage: Stage, after: Stage, gain: float) -> dict[str, float]:
        """The halo's gain with one kind of foreground in both models."""
        if not self._fitter.explain:
            return {}
        without, beside = (each.bare.standing.alone() for each in (stage, after))
        return {kind: gain + max(beside[kind], 0) - max(own, 0) for kind, own in without.items()}

    def _with_costly_tests(
        self, candidate: Candidate, stage: Stage, after: Stage, mass_gain: float
    ) -> Candidate:
        without, best = stage.best, after.best
        halo, whole = best.fit.halos[-1], best.survey.whole
        merit = merit_in_place_of(halo, best.standing, whole, self._family.radius)
        spread = max(merit - without.standing.merit, without.survey.spread_gain)
        rises = [self._fitter.gain_from_finer_grid(each.fit) for each in (best, without)]
        rivals = candidate.rivals | {
            "random_dpsi": mass_gain + best.survey.spread_gain - spread,
            "finer_grid": mass_gain + rises[0] - rises[1],  # NaN if the check was not run
        }
        coarse = rivals["finer_grid"] <= verdicts.ON_FINER_GRID * self._null.threshold
        objections = ["finer_grid"] * int(coarse)
        return replace(
            candidate, compact_gain=mass_gain - spread, rivals=rivals, objections=objections
        )
