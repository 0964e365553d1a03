"""The stage of a fit that runs a sampler."""

import dataclasses
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from verykool.config.spec import Spec
from verykool.core.diagnostics import Diagnostic
from verykool.model import Model, cost
from verykool.model.target import Target
from verykool.run.control import Control, Say
from verykool.sampling import SAMPLERS, mpi, multinest_library
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.journal import Journal
from verykool.sampling.pool import Pool, ProcessPool
from verykool.sampling.problem import Samples, Settings, effective_size

_MULTINEST_KEYS = ("efficiency", "tolerance", "multimodal")


@dataclass(frozen=True)
class Sampled:
    best: dict[str, float]  # the MAP of the free parameters
    samples: Samples | None
    evidence: dict[str, Any]
    earlier_seconds: float = 0.0  # spent by the attempts that left the checkpoint

    @classmethod
    def held(cls, log_z: float) -> "Sampled":
        """With nothing free."""
        evidence = {"log_z": log_z, "log_z_error": 0.0, "log_z_valid": True}
        return cls({}, None, evidence | {"sampler": "none", "n_calls": 1})


def sample(
    model: Model, name: str, pool: Pool, control: Control, diagnostics: list[Diagnostic]
) -> Sampled:
    path = control.checkpoint / "calls" if control.checkpoint else None
    with closing(Journal(path, pool.problem.size)) as journal:
        evaluator = Evaluator(pool, journal, control.watch, control.say)
        if journal.values and evaluator.agrees_with_journal():
            control.say(f"Resuming from a checkpoint of {len(journal.values):,} calls.")
        elif journal.values:
            control.say(
                "The checkpoint's likelihoods are not this version's, so it is not resumed."
            )
            journal.clear()
        earlier = journal.seconds
        samples = _sample(name, evaluator, model.spec, diagnostics)
    best = dict(zip(pool.problem.priors, evaluator.peak().tolist(), strict=True))
    calls = {"n_calls": len(journal.values), "n_failed": journal.failures}
    return Sampled(best, samples, summary_of(name, samples) | calls, earlier)


def choose_sampler(spec: Spec, say: Say) -> str:
    name, parallel = spec.sampler.type, mpi.world() is not None
    if name == "auto":
        # MultiNest's log Z is biased high, so it is taken only for settings that are its own.
        given, usual = spec.sampler, Settings()
        own = any(getattr(given, key) != getattr(usual, key) for key in _MULTINEST_KEYS)
        name = "multinest" if own and multinest_library.find(parallel) else "nautilus"
        missing = ", as the MultiNest library was not found" if own and name == "nautilus" else ""
        say(f"sampler: auto takes {name}{missing}.")
    if name == "multinest":
        multinest_library.load(parallel)
    rough = any(
        s.grid.interpolation == "barycentric" for b in spec.each_band for s in b.sources.values()
    )
    if name == "importance" and rough:
        say("The importance sampler expects source.grid.interpolation: natural, which is smooth.")
    return name


def _jobs(sampler: str, jobs: int, model: Model, say: Say) -> int:
    if mpi.world():
        return mpi.world().size
    if sampler == "multinest" and jobs > 1:
        say(f"MultiNest uses one core here. For {jobs}, start with: mpirun -n {jobs} verykool run")
        return 1
    cost.refuse_if_too_big(model.size, jobs)
    return jobs


def open_pool(target: Target, sampler: str, control: Control) -> Pool:
    problem = target.problem
    if not problem.size:
        return Pool(problem)
    jobs = _jobs(sampler, control.jobs, target.model, control.say)
    if mpi.world():
        return mpi.MpiPool(problem)
    return ProcessPool(problem, jobs) if jobs > 1 else Pool(problem)


def _sample(name: str, evaluator: Evaluator, spec: Spec, diagnostics: list[Diagnostic]) -> Samples:
    given = spec.sampler
    settings = Settings(**{f.name: getattr(given, f.name) for f in dataclasses.fields(Settings)})
    sampler = import_module(SAMPLERS[name])
    # Limited again, for the libraries that the sampler has just loaded.
    with threadpool_limits(1), np.errstate(all="ignore"):
        samples: Samples = sampler.sample(evaluator, settings)
        diagnostics += samples.findings
        if given.refine.steps:
            from verykool.sampling.refine import refine

            steps, walkers = given.refine.steps, given.refine.walkers
            samples, remarks = refine(evaluator, samples, steps, walkers, given.seed)
            diagnostics += [Diagnostic("chain_short", remark, doubt=True) for remark in remarks]
    if failures := evaluator.journal.failures:
        diagnostics.append(
            Diagnostic(
                "calls_failed",
                f"{failures:,} of {len(evaluator.journal.values):,} calls failed numerically, and "
                "count as zero likelihood. A nugget, or narrower priors on lambda and length, "
                "helps.",
            )
        )
    diagnostics += [Diagnostic("sampler_unsure", doubt, doubt=True) for doubt in samples.doubts]
    return samples


def summary_of(name: str, samples: Samples) -> dict[str, Any]:
    return {
        "log_z": float(samples.log_z),
        "log_z_error": float(samples.log_z_error),
        "log_z_valid": bool(samples.valid),
        "sampler": name,
        "effective_samples": effective_size(samples.weights),
        **samples.diagnostics,
    }
