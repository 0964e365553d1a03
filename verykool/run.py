"""A fit from end to end: check, sample, reconstruct and write."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from verykool import cost, provenance
from verykool.analysis.diagnose import fit_warnings, prior_edges
from verykool.config.load import to_yaml
from verykool.config.spec import Spec
from verykool.errors import InputError, NumericalError, RunError
from verykool.inversion.iterate import Iterated
from verykool.model import Model
from verykool.reconstruct import iterate_dpsi, reconstruct
from verykool.resample import Resampling, linear_warnings
from verykool.results import storage
from verykool.results.result import Fitted, Posterior, Result, SourceMap
from verykool.sampling import SAMPLERS, mpi, multinest_library
from verykool.sampling.evaluator import Evaluator, Status
from verykool.sampling.journal import Journal
from verykool.sampling.pool import Pool, ProcessPool
from verykool.sampling.problem import Problem, Samples, Settings, effective_size
from verykool.target import Target
from verykool.version import __version__
from verykool.workspace import Workspace

Say = Callable[[str], None]


def run(
    spec: Spec,
    output: Path,
    jobs: int = 1,
    overwrite: bool = False,
    say: Say = lambda message: None,
    warn: Say = lambda message: None,
    watch: Callable[[Status], None] = lambda status: None,
) -> Result:
    """`say` gets remarks, `warn` what the result records as warnings, and `watch` the progress."""
    provenance.protect_inputs(spec.data, output)
    workspace, began = Workspace(output, overwrite), time.monotonic()
    with workspace.claimed(say), threadpool_limits(1):
        model = Model(spec)
        target, notes, checksums = Target(model), list(model.notes), provenance.checksums(model)
        for note in notes:
            warn(note)
        best, posterior = {}, None
        evidence: dict[str, Any] = {"log_z_error": 0.0, "sampler": "none", "n_calls": 1}
        if model.priors:
            problem, name = target.problem(), choose_sampler(spec, say)
            jobs = _jobs(name, jobs, model, say)
            path = workspace.checkpoint(provenance.fingerprint(model, name), say)
            with closing(Journal(path, problem.size)) as journal:
                if journal.values:
                    say(f"Resuming from a checkpoint of {len(journal.values):,} calls.")
                with closing(_pool(problem, jobs)) as pool:
                    evaluator = Evaluator(pool, journal, watch)
                    samples = _sample(name, evaluator, spec, notes)
                began = time.monotonic() - journal.seconds
            best = dict(zip(model.priors, evaluator.peak().tolist(), strict=True))
        with _inverting(best):
            notes += linear_warnings(model, best)
            iterated = iterate_dpsi(model, best, notes)
            second = Resampling(model, best, iterated.dpsi) if iterated and spec.resampled else None
        if second:
            say("Sampling the lens and δψ's prior again, about the iterated δψ.")
            samples = second.merged(samples, _again(name, second.problem, spec, notes, watch))
        if model.priors:
            posterior = _posterior(model, problem, samples)
            evidence = _evidence(name, samples, journal)
            notes += prior_edges(model.entries, model.priors, samples.unit, samples.weights)
        notes += target.guard.warnings(model.point(best))
        evidence = {"reliable": True, **evidence, "seed": spec.sampler.seed, "jobs": jobs}
        result = _result(model, best, posterior, iterated, evidence, notes, checksums)
        notes += fit_warnings(result)
        result.evidence["seconds"] = time.monotonic() - began
        for note in notes[len(model.notes) :]:
            warn(note)
        workspace.finish(storage.to_bytes(result))
    return result


def choose_sampler(spec: Spec, say: Say) -> str:
    name, parallel = spec.sampler.type, mpi.world() is not None
    if name == "auto":
        name = "multinest" if multinest_library.find(parallel) else "nautilus"
        missing = ", as the MultiNest library was not found" if name == "nautilus" else ""
        say(f"sampler: auto takes {name}{missing}.")
    if name == "multinest":
        multinest_library.load(parallel)
    if name == "importance" and spec.source.grid.interpolation == "barycentric":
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


def _pool(problem: Problem, jobs: int) -> Pool:
    if mpi.world():
        return mpi.MpiPool(problem)
    return ProcessPool(problem, jobs) if jobs > 1 else Pool(problem)


def _sample(name: str, evaluator: Evaluator, spec: Spec, notes: list[str]) -> Samples:
    given = spec.sampler
    settings = Settings(**{f.name: getattr(given, f.name) for f in dataclasses.fields(Settings)})
    sampler = import_module(SAMPLERS[name])
    with threadpool_limits(1):  # again, for the libraries that the sampler has just loaded
        samples: Samples = sampler.sample(evaluator, settings)
        if given.refine.steps:
            from verykool.sampling.refine import refine

            steps, walkers = given.refine.steps, given.refine.walkers
            samples, remarks = refine(evaluator, samples, steps, walkers, given.seed)
            notes += remarks
    if failures := evaluator.journal.failures:
        notes.append(
            f"{failures:,} of {len(evaluator.journal.values):,} calls failed numerically, and "
            "count as zero likelihood. A nugget, or narrower priors on lambda and length, helps."
        )
    notes += samples.doubts
    return samples


def _again(
    name: str, problem: Problem, spec: Spec, notes: list[str], watch: Callable[[Status], None]
) -> Samples:
    """In this process alone. Under MPI, MultiNest would wait for the other ranks."""
    evaluator, remarks = Evaluator(Pool(problem), watch=watch), list[str]()
    samples = _sample("nautilus" if name == "multinest" else name, evaluator, spec, remarks)
    notes += [f"In the second sampling: {remark}" for remark in remarks]
    return samples


def _evidence(name: str, samples: Samples, journal: Journal) -> dict[str, Any]:
    return {
        "log_z": float(samples.log_z),
        "log_z_error": float(samples.log_z_error),
        "sampler": name,
        "n_calls": len(journal.values),
        "n_failed": journal.failures,
        "reliable": not samples.doubts,
        "effective_samples": effective_size(samples.weights),
        **samples.diagnostics,
    }


def _posterior(model: Model, problem: Problem, samples: Samples) -> Posterior:
    kept = samples.weights > 1e-30 * samples.weights.max()
    values, names = problem.values(samples.unit[kept]), list(model.priors)
    derived = [model.derived(dict(zip(names, row, strict=True))) for row in values.tolist()]
    moving = [name for name in derived[0] if any(d[name] != derived[0][name] for d in derived)]
    return Posterior(
        names=names + moving,
        samples=np.column_stack([values, *([d[name] for d in derived] for name in moving)]),
        weights=samples.weights[kept] / samples.weights[kept].sum(),
        log_likelihood=samples.log_likelihood[kept],
        periods=np.array([prior.period for prior in model.priors.values()] + [0.0] * len(moving)),
        sampled=np.arange(len(names) + len(moving)) < len(names),
    )


@contextmanager
def _inverting(best: dict[str, float]) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except NumericalError as error:
        # With nothing sampled, the spec's own values are what is wrong.
        raise (RunError if best else InputError)(
            f"The inversion fails: {error}. Check the lens, and that lambda suits the data's unit."
        ) from None


def _result(
    model: Model,
    best: dict[str, float],
    posterior: Posterior | None,
    iterated: Iterated | None,
    evidence: dict[str, Any],
    notes: list[str],
    checksums: dict[str, str],
) -> Result:
    with _inverting(best):
        log_evidence = model.log_evidence(best)
        model.inversion.forget()
        solution, dpsi = reconstruct(model, best, posterior, notes, iterated)
    observation, spec = model.observation, model.spec

    def framed(fitted: np.ndarray) -> np.ndarray:
        image = np.zeros(observation.mask.shape)
        image[observation.mask] = fitted
        return image

    data = spec.data.model_copy(update={"pixel_scale": observation.pixel_scale})
    psf, (x, y) = observation.psf, solution.vertices.T
    return Result(
        config=to_yaml(spec.model_copy(update={"data": data})),
        free=spec.letters,
        version=__version__,
        data=Fitted(
            observation.image,
            observation.sigma,
            observation.mask,
            psf.values,
            observation.pixel_scale,
            np.array(psf.origin),
            psf.oversampling,
            observation.correlation,
        ),
        sky=observation.sky,
        posterior=posterior,
        evidence={"log_z": log_evidence, **evidence},
        parameters=model.values(best) | model.derived(best),
        terms=solution.terms,
        model=framed(solution.model),
        residuals=observation.image - framed(solution.model),
        light=framed(solution.light) if spec.light else None,
        amplitudes=solution.amplitudes if spec.light else None,
        source=SourceMap(x, y, solution.source, solution.source_sigma, solution.coverage),
        dpsi=dpsi,
        warnings=notes,
        versions=provenance.versions(),
        checksums=checksums,
    )
