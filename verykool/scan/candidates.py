"""A peak of the map as a candidate: its numbers, and the tests that it must pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from verykool.core import verdicts
from verykool.errors import InputError
from verykool.parameters import Values
from verykool.results.parts import Estimate
from verykool.results.scan import Candidate
from verykool.scan.exact import Fit, HaloFits
from verykool.scan.false_alarm import Null
from verykool.scan.families import Family
from verykool.scan.survey import REACH, Peak, Survey

# A map's gain falls short of the exact one, but not by this factor.
_PROMISING = 0.3
_INSIDE = 0.025  # the least share of a halo's posterior that must lie in the searched area
_OVERWHELMING = 5.0  # thresholds, past which the linear problem cannot be trusted to dismiss a peak


@dataclass(frozen=True)
class Trial:
    """An exact fit of a candidate. `survey` is about `fit`, if it passed the threshold."""

    candidate: Candidate
    fit: Fit
    survey: Survey | None = None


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

    def _objections(self, gain: float, rivals: Values, excused: Sequence[str] = ()) -> list[str]:
        threshold = self._null.threshold
        if not gain > threshold:
            return ["below_threshold"]
        least = verdicts.BESIDE_RIVALS * threshold
        return [name for name, left in rivals.items() if not (left > least or name in excused)]

    def linear(self, survey: Survey, peak: Peak) -> Candidate:
        """From the linear problem alone, which detects nothing."""
        found = estimates(self._family, survey.draws(peak, self._rng))
        rivals = {name: survey.gain_beside(rival, peak) for name, rival in survey.rivals.items()}
        return Candidate(
            estimates=found,
            gain=peak.gain,
            gain_error=math.nan,
            linear_gain=peak.gain,
            false_alarm=self._null.probability(peak.gain),
            exact=False,
            rivals=rivals,
            objections=self._objections(peak.gain, rivals) or ["not_fitted"],
            **self._light(survey, peak.x, peak.y),
        )

    def _light(self, survey: Survey, x: float, y: float) -> dict[str, Any]:
        flux, error, band = survey.blobs.at(x, y)
        name = self._fitter.smooth.target.model.bands[band].spec.name
        return {"flux": flux, "flux_error": error, "flux_band": name}

    def could_pass(self, survey: Survey, peak: Peak) -> bool:
        threshold = self._null.threshold
        if not peak.gain > _PROMISING * threshold:
            return False
        # A strong halo is far from linear, and a random δψ takes up the difference in this problem.
        judges = ["multipoles"] if peak.gain > threshold else list(survey.rivals)
        stands = all(survey.gain_beside(survey.rivals[name], peak) > 0 for name in judges)
        return stands or peak.gain > _OVERWHELMING * threshold

    def climb(self, before: Fit, survey: Survey, peak: Peak) -> Fit:
        """`before`, which `survey` is about, with a halo that starts from this peak."""
        draws = survey.draws(peak, self._rng)
        start = {key: float(np.median([p[key] for p in draws])) for key in draws[0]}
        return self._fitter.with_halo(before, self._family, start, survey.lattice.area)

    def exact(self, before: Fit, survey: Survey, peak: Peak, fit: Fit) -> Trial:
        """Of what `climb` found. `before` is weighed already. The costly tests come last."""
        fitter, family, lattice = self._fitter, self._family, survey.lattice
        fit = fitter.weighed(fit)
        assert fit.log_z is not None and before.log_z is not None
        draws = fit.draws(fit.halos[-1])
        gain, found = fit.log_z - before.log_z, estimates(family, draws)
        if not (fit.valid and before.valid):  # no difference is given but of two valid log Z
            return Trial(
                replace(self.linear(survey, peak), objections=["invalid_evidence"]),
                replace(fit, valid=False),
            )
        candidate = replace(
            self.linear(survey, peak),
            estimates=found,
            gain=gain,
            gain_error=math.hypot(fit.log_z_error, before.log_z_error),
            false_alarm=self._null.probability(gain),
            exact=True,
            shares={name: own - before.band_log_p[name] for name, own in fit.band_log_p.items()},
            rivals={},
            objections=self._objections(gain, {}),
        )
        if candidate.objections:
            return Trial(candidate, fit)
        after = Survey(fit.target, fit.values, family)
        rivals = {n: gain + after.rivals[n].gain - rival.gain for n, rival in survey.rivals.items()}
        x, y = found["x"].median, found["y"].median
        near = np.union1d(peak.places, lattice.within(REACH * family.radius, x, y))
        light = after.blobs.gain(lattice, near)
        rivals["light"] = gain + light - survey.blobs.gain(lattice, near)
        # A halo brightens an arc much as a blob of light would, and one image cannot tell them
        # apart. So light overrules a halo only if it is still wanted beside that halo.
        excused = [] if light > verdicts.BESIDE_RIVALS * self._null.threshold else ["light"]
        if not self._objections(gain, rivals, excused):
            try:
                with_halo, without = (fitter.gain_from_finer_grid(each) for each in (fit, before))
                rivals["finer_grid"] = gain + with_halo - without
            except InputError:  # too large for this machine, so the candidate cannot pass
                rivals["finer_grid"] = math.nan
        objections = self._objections(gain, rivals, excused)
        inside = np.mean([len(lattice.within(lattice.step, p["x0"], p["y0"])) > 0 for p in draws])
        objections += ["outside"] if inside < _INSIDE else []
        candidate = replace(
            candidate, rivals=rivals, objections=objections, **self._light(after, x, y)
        )
        return Trial(candidate, fit, after)
