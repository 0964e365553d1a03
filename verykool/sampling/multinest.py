"""Nested sampling with MultiNest (Feroz, Hobson & Bridges 2009), through pymultinest.

MultiNest writes no files here: its own cut long paths short, garble small numbers, and are resumed
unchecked. The posterior comes from its callback, and the journal resumes it.

Its plain log Z is too high wherever its ellipsoids cut off part of a likelihood contour (Dittmann
2024), so every run ends with a second estimate. That is not its own importance nested sampling,
which errs the other way, and depends on what the library has run before in the same process.
"""

import contextlib
import math
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.errors import RunError
from verykool.sampling import mpi, multinest_library
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.importance import Draws, importance
from verykool.sampling.journal import Recall, key_of
from verykool.sampling.mixture import fit
from verykool.sampling.pool import call
from verykool.sampling.problem import Problem, Samples, Settings

_LOG_ZERO = -1e100
_FAILED = -1e90  # above _LOG_ZERO, or MultiNest would take such points out of the prior
_STACK_BYTES = 256 << 20
_CHECKS = 300  # calls for each parameter, in the second estimate
_ADVICE = "Check the result with sampler.type: nautilus."


def sample(evaluator: Evaluator, settings: Settings) -> Samples:
    problem, pool = evaluator.problem, evaluator.pool
    last: dict[str, Any] = {}

    def dump(*state: Any) -> None:
        last.update(posterior=state[4].copy(), log_z=state[7])
        evaluator.log_z = state[7]

    def likelihood(unit: np.ndarray) -> float:
        while isinstance(pool, mpi.MpiPool) and mpi.world().iprobe():
            evaluator.record(*mpi.world().recv())
        key = evaluator.journal.recall(key_of(unit))
        if key not in evaluator.journal.values:
            if settings.max_calls and len(evaluator.journal.values) >= settings.max_calls:
                raise RunError(
                    f"MultiNest has not converged within sampler.max_calls ({settings.max_calls}). "
                    "Raise it, and the run resumes."
                )
            evaluator.record(key, call(problem, key))
        return evaluator.journal.values[key]

    if isinstance(pool, mpi.MpiPool):
        pool.enlist(_assist, settings, evaluator.journal.values, evaluator.journal.recall)
        _run(problem, settings, likelihood, dump)
        for _ in range(1, pool.size):
            while (message := mpi.world().recv()) is not None:
                evaluator.record(*message)
    else:
        _run(problem, settings, likelihood, dump)
    if not last:
        raise RunError("MultiNest ended without a posterior. Try sampler.type: nautilus.")
    unit, (log_likelihood, weights) = last["posterior"][:, :-2], last["posterior"][:, -2:].T
    weights = weights / weights.sum()
    # Skilling's error, √(information / live points), which pymultinest does not pass on.
    information = max(float(weights @ (log_likelihood - last["log_z"])), 1e-3)
    error = math.sqrt(information / _live_points(problem, settings))
    second = cross_check(evaluator, unit, weights, settings.seed)
    both = {"log_z_importance": second.log_z, "log_z_importance_error": second.error}
    return Samples(
        unit,
        weights,
        log_likelihood,
        last["log_z"],
        error,
        diagnostics=both if second.effective >= verdicts.FEWEST_FOR_LOG_Z else {},
        findings=(_bias(last["log_z"], error, second),),
    )


def cross_check(evaluator: Evaluator, unit: np.ndarray, weights: np.ndarray, seed: int) -> Draws:
    """New draws about MultiNest's posterior, so that its prior volumes play no part in log Z."""
    evaluator.stage = "checking log Z"
    problem, rng = evaluator.problem, np.random.default_rng(seed)
    chart, u = problem.chart, problem.chart.to_chart(problem.values(unit[weights > 0]))
    centre, weights = u[weights[weights > 0].argmax()], weights[weights > 0]
    guess = fit(centre + chart.offsets(u, centre), np.log(weights), None, rng, flexible=True)

    def log_density(u: np.ndarray) -> np.ndarray:
        return chart.log_posterior(u, centre, lambda k: evaluator.of_values(chart.inside(u[k])))

    calls = _CHECKS * problem.size
    return importance(log_density, guess, rng, calls // 3, lambda draws: len(draws.u) >= calls)


def _bias(plain: float, error: float, second: Draws) -> Diagnostic:
    """What the second estimate of log Z says about MultiNest's own."""
    if second.effective < verdicts.FEWEST_FOR_LOG_Z:
        return Diagnostic(
            "multinest_unchecked",
            "MultiNest's log Z is often too high by more than its error, and importance sampling "
            f"could not check it here ({second.effective:.0f} effective draws). {_ADVICE}",
            doubt=True,
        )
    both = (
        f"MultiNest gives log Z = {plain:.2f} ± {error:.2f}. Importance sampling about its "
        f"posterior gives {second.log_z:.2f} ± {second.error:.2f} (log_z_importance), which is "
        "the better estimate."
    )
    gap = abs(plain - second.log_z) / math.hypot(error, second.error)
    if gap <= verdicts.MULTINEST_BIAS:
        return Diagnostic("multinest_checked", f"{both} The two agree.")
    return Diagnostic(
        "multinest_biased",
        f"{both} They are {gap:.1f}σ apart, so MultiNest has probably cut off the posterior's "
        f"tails. {_ADVICE}",
        doubt=True,
    )


def _assist(
    problem: Problem, settings: Settings, known: dict[bytes, float], recall: Recall
) -> None:
    """MultiNest on a rank other than 0, which is sent each new value for the checkpoint."""
    sent: list[Any] = []

    def likelihood(unit: np.ndarray) -> float:
        key = recall(key_of(unit))
        if key in known:
            return known[key]
        value = call(problem, key)
        sent[:] = [request for request in sent if not request.Test()]
        sent.append(mpi.world().isend((key, value), dest=0))
        return value

    _run(problem, settings, likelihood, None)
    mpi.world().send(None, dest=0)
    for request in sent:
        request.wait()


def _live_points(problem: Problem, settings: Settings) -> int:
    return max(settings.live_points or 100, problem.size + 2)


def _failed(unit: np.ndarray) -> float:
    """What MultiNest is told of a call that failed: next to nothing, and never the same twice.

    Nested sampling takes each point that it drops to stand for an equal share of the remaining
    prior. Among equal values that is false, and log Z comes out too high. So the failures are
    ranked, by digits of the point that have no bearing on where the likelihood is high.
    """
    return _FAILED * (1 + float(1e4 * unit.sum() % 1))


def _run(
    problem: Problem,
    settings: Settings,
    likelihood: Callable[[np.ndarray], float],
    dump: Callable[..., None] | None,
) -> None:
    """MultiNest gets a thread and the likelihood stays in this one.

    Exceptions and signals then act as usual, where inside its callback they would be swallowed.
    """
    run = multinest_library.load(mpi.world() is not None)
    questions: queue.SimpleQueue[np.ndarray | None] = queue.SimpleQueue()
    answers: queue.SimpleQueue[float] = queue.SimpleQueue()
    abandoned = threading.Event()

    def ask(cube: Any, dimensions: int, parameters: int) -> float:
        if abandoned.is_set():
            return -_FAILED  # a plateau, on which MultiNest stops and frees its arrays
        questions.put(np.array(cube[:dimensions]))
        return answers.get()

    def drive() -> None:
        try:
            run(
                ask,
                None,
                problem.size,
                # No wrapped_params: they raise log Z by 0.8 when an angle peaks on its cut.
                importance_nested_sampling=False,
                multimodal=settings.multimodal,
                n_live_points=_live_points(problem, settings),
                evidence_tolerance=settings.tolerance,
                sampling_efficiency=settings.efficiency,
                n_iter_before_update=20,
                seed=settings.seed % 30081,  # its generator's range
                resume=False,
                write_output=False,
                log_zero=_LOG_ZERO,
                dump_callback=dump,
                outputfiles_basename=os.devnull,
            )
        finally:
            flush_fortran()
            questions.put(None)

    def flush_fortran() -> None:
        library = multinest_library.find(mpi.world() is not None)
        with contextlib.suppress(AttributeError):
            library._gfortran_flush_i4(None)  # type: ignore[union-attr]

    usual = threading.stack_size(_STACK_BYTES)
    thread = threading.Thread(target=drive, daemon=True)
    with _silenced_output():
        thread.start()
        threading.stack_size(usual)
        try:
            while (unit := questions.get()) is not None:
                value = likelihood(unit)
                answers.put(value if value > _FAILED else _failed(unit))
        finally:
            if not mpi.world():
                abandoned.set()
                answers.put(-_FAILED)
                thread.join(5)


@contextlib.contextmanager
def _silenced_output() -> Iterator[None]:
    """MultiNest prints a banner to standard output, which is kept for results."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
