"""The stages of a fit. No file is touched here, unless the caller gives a checkpoint."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from verykool.analysis.diagnose import judge_fit
from verykool.analysis.point_checks import judge_points
from verykool.analysis.properties import Scenes, scenes_of, with_properties
from verykool.core.diagnostics import Diagnostic, tell
from verykool.inversion.solution import Solution
from verykool.model import Model
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.results.explanations import Explanations
from verykool.results.parts import DpsiMap
from verykool.results.result import Result
from verykool.run import joint
from verykool.run.assemble import assemble, errors_of, inverting
from verykool.run.control import Control, Say, ignore
from verykool.run.explanations import Whole, explain
from verykool.run.joint_maps import joint_maps
from verykool.run.reconstruct import reconstruct
from verykool.run.sample import Sampled, choose_sampler, open_pool, sample
from verykool.run.search import Found, find_peaks
from verykool.run.settings import depends_on_settings
from verykool.sampling.evaluator import Status
from verykool.sampling.objective import Objective
from verykool.sampling.pool import Pool

# The model has its weights.
Fitted = tuple[Model, Sampled, Solution, DpsiMap | None, Scenes, Explanations | None]


def fit(
    model: Model,
    jobs: int = 1,
    say: Say = ignore,
    warn: Say = ignore,
    watch: Callable[[Status], None] = ignore,
) -> Result:
    """Sample a model's free parameters, and reconstruct its source and δψ. No file is written.

    Args:
        model: What to fit.
        jobs: The number of processes. With more than one, a script must call this under
            ``if __name__ == "__main__":``.
        say: Gets remarks.
        warn: Gets the message of each diagnostic.
        watch: Gets the progress.
    """
    return run_stages(model, Control(jobs, say, warn, watch))


def run_stages(model: Model, control: Control) -> Result:
    began, diagnostics = time.monotonic(), list(model.diagnostics)
    tell(diagnostics, control.say, control.warn)
    name = choose_sampler(model.spec, control.say) if model.priors else "none"
    with (
        threadpool_limits(1),
        inverting(model),
        closing(open_pool(target := Target.of(model), name, control)) as pool,
    ):
        found = find_peaks(target, name, pool, control, diagnostics)
        finish = _jointly if model.spec.joint else _directly
        model, sampled, solution, dpsi, scenes, explanations = finish(
            target, found, name, pool, control.after(found.calls), diagnostics
        )
        diagnostics += target.guard.diagnose(model.point(sampled.best))
        result = assemble(model, sampled, solution, dpsi, diagnostics)
        result = replace(result, explanations=explanations)
        result.evidence.update(errors_of(result.evidence, model, scenes.best))
        result = with_properties(result, model, scenes, diagnostics)
        diagnostics += judge_points(result, scenes.best)
    diagnostics += judge_fit(result)
    tell(diagnostics[len(model.diagnostics) :], control.say, control.warn)
    seconds = time.monotonic() - began + found.earlier_seconds + sampled.earlier_seconds
    calls = result.evidence["n_calls"] + found.calls
    result.evidence.update(seconds=seconds, jobs=pool.size, n_calls=calls)
    return replace(result, diagnostics=diagnostics)


def _directly(
    target: Target,
    found: Found,
    name: str,
    pool: Pool,
    control: Control,
    diagnostics: list[Diagnostic],
) -> Fitted:
    """A smooth model, or the paper's single linear step in δψ: the sampler calls the evidence."""
    model = target.model.with_weights(found.weights)
    target = Target.of(model, target.guard)
    if model.priors:
        peaks = target.chart.to_chart(found.peaks)
        if len(target.dpsi) and len(peaks):  # δψ's prior has a plateau, where no slope leads off
            best = Objective(target.problem).best_draw(peaks[0], target.dpsi)
            peaks[:, target.dpsi] = best[target.dpsi]
        problem = replace(target.problem, peaks=tuple(target.chart.inside(peaks)))
        sampled = sample(model, name, pool.using(problem), control, diagnostics)
    else:
        sampled = Sampled.held(target.log_p(model.point()))
    diagnostics += depends_on_settings(target, sampled.best)
    target.inversions.forget()
    scenes = scenes_of(model, sampled.best, sampled.samples)
    return model, sampled, *reconstruct(model, sampled, diagnostics), scenes, None


def _jointly(
    target: Target,
    found: Found,
    name: str,
    pool: Pool,
    control: Control,
    diagnostics: list[Diagnostic],
) -> Fitted:
    """The lens and δψ as one solution: the sampler works in the last linear problem."""
    fitter = Fitter(control.watch, control.say)
    alone, settled = joint.converge(target, found, fitter, control, diagnostics)
    dpsi, whole = target.model.spec.dpsi, Whole(alone, settled)
    if dpsi and dpsi.explain:
        whole = explain(alone, settled, found, fitter)
    last, second = whole.last, whole.second
    diagnostics += whole.doubts
    own, sampled = joint.sample_joint(last, second, name, pool, fitter, control, diagnostics)
    maps, evidence = joint_maps(last, second, own, diagnostics), sampled.evidence
    log_z = own.evidence["log_z"]  # of δψ alone
    if last is not alone:
        log_z = joint.log_z_of(alone, fitter)
    if last is not alone or second:
        evidence["dpsi_log_z"] = log_z if settled else math.nan
    evidence.update(
        joint.smooth_evidence(alone, np.nan_to_num(log_z, nan=-np.inf), found, pool, fitter)
    )
    evidence.update(n_calls=fitter.calls, log_z_valid=evidence["log_z_valid"] and whole.converged)
    return target.model.with_weights(last.state.weights), sampled, *maps, whole.explanations
