"""Spread likelihood calls over processes, each with one BLAS thread."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from verykool.core.allocator import keep_freed_memory
from verykool.errors import NumericalError, RunError
from verykool.sampling.journal import point_of
from verykool.sampling.problem import Problem

T = TypeVar("T")


def call(problem: Problem, key: bytes) -> float:
    """The log-likelihood, or NaN where it fails numerically. Any other failure ends the run."""
    values = problem.values(point_of(key))
    try:
        value = problem.likelihood(values)
    except NumericalError:
        return math.nan
    except Exception as error:
        raise RunError(
            f"The likelihood raised {type(error).__name__} ({error}) at {problem.describe(values)}"
        ) from error
    if not value < math.inf:
        raise RunError(f"The likelihood is {value} at {problem.describe(values)}")
    return value


def for_workers(problem: Problem) -> Problem:
    return replace(problem, curvature=None, wall=None)


class Pool:
    """This process alone."""

    size = 1

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def map(self, keys: Sequence[bytes]) -> Iterator[float]:
        return (call(self.problem, key) for key in keys)

    def apply(self, function: Callable[[Problem, Any], T], items: Sequence[Any]) -> Iterator[T]:
        """function(problem, item) for each item. Both must pickle."""
        return (function(self.problem, item) for item in items)

    def using(self, problem: Problem) -> "Pool":
        """The same processes, for another problem."""
        return type(self)(problem)

    def close(self) -> None:
        return None


class ProcessPool(Pool):
    def __init__(self, problem: Problem, size: int) -> None:
        super().__init__(problem)
        self.size = size
        self._others = set(multiprocessing.active_children())
        context = multiprocessing.get_context("spawn")
        arguments = for_workers(problem), context.Barrier(size)
        self._executor = ProcessPoolExecutor(size, context, _start, arguments)

    def map(self, keys: Sequence[bytes]) -> Iterator[float]:
        return self.apply(call, keys)

    def using(self, problem: Problem) -> Pool:
        list(self.apply(_adopt, [for_workers(problem)] * self.size))
        self.problem = problem
        return self

    def apply(self, function: Callable[[Problem, Any], T], items: Sequence[Any]) -> Iterator[T]:
        try:
            # Workers start on demand, and inherit this. Ctrl-C is for the main process to handle.
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                answers = self._executor.map(partial(_work, function), items)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
            yield from answers
        except BrokenProcessPool:
            raise RunError(
                "A worker process died, perhaps from lack of memory. The same command resumes "
                "from the checkpoint; fewer --jobs need less memory."
            ) from None

    def close(self) -> None:
        for worker in set(multiprocessing.active_children()) - self._others:
            worker.terminate()
        self._executor.shutdown(cancel_futures=True)


_problem: Problem
_barrier: Any


def _start(problem: Problem, barrier: Any) -> None:
    global _problem, _barrier
    _problem, _barrier = problem, barrier
    threadpool_limits(1)
    keep_freed_memory()
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(function: Callable[[Problem, Any], T], item: Any) -> T:
    return function(_problem, item)


def _adopt(old: Problem, new: Problem) -> None:
    global _problem
    _problem = new
    _barrier.wait()  # so that each worker takes exactly one of these tasks
