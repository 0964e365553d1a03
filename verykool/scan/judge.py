"""Whether the fit that a scan ends with is good enough for its answers to hold."""

import math

import numpy as np

from verykool.analysis.diagnose import judge_fit, prior_edges
from verykool.core.diagnostics import Diagnostic
from verykool.inversion.solution import solve
from verykool.results.result import Result
from verykool.results.scan import Candidate
from verykool.run.assemble import assemble
from verykool.run.sample import Sampled
from verykool.scan.exact import Fit

# Doubts on a result that say nothing of a new fit of its data, or that are looked for again.
_SUPERSEDED = {
    *("prior_edge", "source_unlensed", "positions_unmet", "sampler_unsure", "chain_short"),
    *("dpsi_not_converged", "dpsi_contradicted", "linear_step", "source_prior_held"),
    "dpsi_from_source_prior",
}


def rough_errors(fits: list[Fit]) -> list[Diagnostic]:
    """A doubt for each fit of a halo whose log Z could not be measured."""
    places = [fit.place(fit.halos[-1]) for fit in fits if not fit.valid]
    message = (
        "The evidence for a halo at ({:+.2f}, {:+.2f}) could not be measured, so it is neither "
        "detected nor ruled out. Put it in the spec, and run that with sampler.type: nautilus."
    )
    return [Diagnostic("scan_errors_rough", message.format(*at), doubt=True) for at in places]


def on_detection(candidate: Candidate) -> list[Diagnostic]:
    where, found = f"({candidate.x:+.2f}, {candidate.y:+.2f})", []
    if candidate.shape == "spread":
        message = (
            f"The mass near {where} is better fitted by a random δψ than by one halo, so the scan "
            "ends there, and its halo's mass means little. Measure it with a joint fit."
        )
        found.append(Diagnostic("scan_spread_mass", message))
    if math.isnan(candidate.rivals["finer_grid"]):
        message = (
            f"The check of {where} on a finer source grid was not run: every pixel has a vertex "
            "already, or more would not fit in memory."
        )
        found.append(Diagnostic("scan_finer_grid", message))
    return found


def edges(fit: Fit) -> dict[str, Diagnostic]:
    """By parameter, where the posterior presses on its prior."""
    model, found = fit.target.model, {}
    if fit.samples is None:
        return {}
    weights = np.full(len(fit.samples), 1 / len(fit.samples))
    for (name, prior), column in zip(model.priors.items(), fit.samples.T, strict=True):
        unit = prior.to_unit(column)[:, None]
        if pressed := prior_edges(model.entries, {name: prior}, unit, weights):
            found[name] = pressed[0]
    return found


def doubts(
    result: Result, fit: Fit, is_own: bool, wanting: bool
) -> tuple[list[Diagnostic], Result]:
    """Those on `fit`, and its maps. `is_own` says that it is the result's fit itself.

    A smooth fit may be poor only for want of the halo, so a new one is judged afresh. But if that
    is still `wanting` a negative mass, the halo may only be patching a wrong lens, and the smooth
    fit's doubts stand.
    """
    found = judge_fit(result)
    if is_own:
        return _doubtful([*result.diagnostics, *found]), result
    stale, model = _SUPERSEDED | {diagnostic.code for diagnostic in found}, fit.target.model
    sampled = Sampled(fit.best, None, {})
    solution = solve(model.inverting(model.weights, complete=True), fit.target.point(fit.values))
    again = assemble(model, sampled, solution, None, [])
    standing = found if wanting and fit.halos else []
    found = standing + [each for each in result.diagnostics if each.code not in stale]
    found += judge_fit(again) + fit.target.guard.diagnose(model.point(fit.best))
    found += [edge for name, edge in edges(fit).items() if name.split(".")[0] not in fit.halos]
    return _doubtful(found), again


def _doubtful(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    return list({d.code: d for d in diagnostics if d.doubt}.values())
