"""The stages of a fit. No file is touched here, unless the caller gives a checkpoint."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from threadpoolctl import threadpool_limits

from verykool.analysis.diagnose import judge_fit
from verykool.core.diagnostics import Diagnostic
from verykool.inversion.solution import Solution
from verykool.model import Model
from verykool.model.target import Target
from verykool.results.parts import DpsiMap
from verykool.results.result import Result
from verykool.run.assemble import assemble, inverting
from verykool.run.climb import Climbed, climb
from verykool.run.control import Control, Say, ignore
from verykool.run.joint import JointClimb
from verykool.run.joint_maps import joint_maps
from verykool.run.joint_posterior import sample_joint, smooth_evidence
from verykool.run.joint_search import first_state
from verykool.run.properties import Scenes, scenes_of, with_properties
from verykool.run.reconstruct import reconstruct
from verykool.run.sample import Sampled, choose_sampler, open_pool, sample
from verykool.sampling.evaluator import Status
from verykool.sampling.pool import Pool

Fitted = tuple[Model, Sampled, Solution, DpsiMap | None, Scenes]  # the model has its weights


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
    name = choose_sampler(model.spec, control.say) if model.priors else "none"
    with (
        threadpool_limits(1),
        inverting(model),
        closing(open_pool(target := Target(model), name, control)) as pool,
    ):
        climbed = climb(target, name, pool, control, diagnostics)
        finish = _jointly if model.spec.joint else _directly
        model, sampled, solution, dpsi, scenes = finish(
            target, climbed, name, pool, control.after(climbed.calls), diagnostics
        )
        diagnostics += target.guard.diagnose(model.point(sampled.best))
        result = assemble(model, sampled, solution, dpsi, diagnostics)
        result = with_properties(result, model, scenes, diagnostics)
    diagnostics += judge_fit(result)
    for diagnostic in diagnostics[len(model.diagnostics) :]:
        control.warn(diagnostic.message)
    seconds = time.monotonic() - began + climbed.earlier_seconds + sampled.earlier_seconds
    calls = result.evidence["n_calls"] + climbed.calls + len(scenes.others)
    result.evidence.update(seconds=seconds, jobs=pool.size, n_calls=calls)
    return replace(result, diagnostics=diagnostics)


def _directly(
    target: Target,
    climbed: Climbed,
    name: str,
    pool: Pool,
    control: Control,
    diagnostics: list[Diagnostic],
) -> Fitted:
    """A smooth model, or the paper's single linear step in δψ: the sampler calls the evidence."""
    model = target.model.with_weights(climbed.weights)
    sampled = Sampled({}, None, {"log_z_error": 0.0, "sampler": "none", "n_calls": 1})
    if model.priors:
        pool = pool.using(Target(model, target.guard).problem(climbed.peaks))
        sampled = sample(model, name, pool, control, diagnostics)
    return model, sampled, *reconstruct(model, sampled, diagnostics), scenes_of(model, sampled)


def _jointly(
    target: Target,
    climbed: Climbed,
    name: str,
    pool: Pool,
    control: Control,
    diagnostics: list[Diagnostic],
) -> Fitted:
    """The lens and δψ as one solution: the sampler works in the last linear problem."""
    joint = JointClimb(target, control)
    last = joint.converge(first_state(joint, climbed, control, diagnostics), diagnostics)
    sampled = sample_joint(last, name, pool, control, diagnostics)
    maps = joint_maps(last, sampled, diagnostics)
    smooth = smooth_evidence(last, sampled.evidence["log_z"], climbed, pool, control)
    sampled.evidence.update(smooth, n_calls=joint.calls)
    return target.model.with_weights(last.state.weights), sampled, *maps
