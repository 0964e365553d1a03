"""The stages of a fit. No file is touched here, unless the caller gives a checkpoint."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from threadpoolctl import threadpool_limits

from verykool.analysis.diagnose import judge_fit
from verykool.core.diagnostics import Diagnostic
from verykool.model import Model
from verykool.model.target import Target
from verykool.results.result import Result
from verykool.run.assemble import assemble, inverting, with_diagnostics
from verykool.run.climb import climb
from verykool.run.control import Control, Say, ignore
from verykool.run.reconstruct import iterate_dpsi
from verykool.run.resample import linear_warnings
from verykool.run.sample import Sampled, choose_sampler, open_pool, sample, sample_again
from verykool.sampling.evaluator import Status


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
    for diagnostic in diagnostics:
        control.warn(diagnostic.message)
    with threadpool_limits(1):
        target, sampled = _sample(Target(model), control, diagnostics)
        model = target.model
        with inverting(sampled.best):
            diagnostics += linear_warnings(model, sampled.best)
            iterated = iterate_dpsi(model, sampled.best, diagnostics)
        if iterated and model.spec.resampled:
            sampled = sample_again(model, sampled, iterated.dpsi, control, diagnostics)
        diagnostics += target.guard.diagnose(model.point(sampled.best))
        result = assemble(model, sampled, iterated, diagnostics)
    diagnostics += judge_fit(result)
    for diagnostic in diagnostics[len(model.diagnostics) :]:
        control.warn(diagnostic.message)
    result.evidence["seconds"] = time.monotonic() - began + sampled.earlier_seconds
    return with_diagnostics(result, diagnostics)


def _sample(
    target: Target, control: Control, diagnostics: list[Diagnostic]
) -> tuple[Target, Sampled]:
    model = target.model
    if not model.priors:
        once = {"log_z_error": 0.0, "sampler": "none", "n_calls": 1, "jobs": control.jobs}
        return target, Sampled({}, None, once)
    name = choose_sampler(model.spec, control.say)
    with closing(open_pool(target, name, control)) as pool:
        if name != "laplace" and not model.needs_weights:
            return target, sample(target, name, pool, control, diagnostics)
        climbed = climb(target, pool, control, diagnostics)
        target = Target(model.with_weights(climbed.weights), target.guard)
        pool = pool.using(target.problem(climbed.peaks))
        control = control.after(climbed.calls)
        sampled = sample(target, name, pool, control, diagnostics)
    sampled.evidence["n_calls"] += climbed.calls
    return target, replace(
        sampled, earlier_seconds=sampled.earlier_seconds + climbed.earlier_seconds
    )
