"""Spread likelihood calls over MPI ranks. Rank 0 runs the command; the others serve it."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from verykool.errors import InputError, RunError
from verykool.sampling.pool import Pool, call, for_workers
from verykool.sampling.problem import Problem

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")  # set by MPI's launchers
_SRUN_LINKS = ("PMIX_RANK", "PMI_RANK", "I_MPI_PMI_LIBRARY")  # signs that srun can join up ranks
_stranded = False


@cache
def world() -> Any:
    """The communicator, if a launcher started several ranks, and otherwise None."""
    if any(map(_several, _SIZES)):
        return _join()
    # SLURM's count is also set in an interactive shell, and for tasks that are separate runs.
    linked = any(name in os.environ for name in _SRUN_LINKS) and "SLURM_PTY_PORT" not in os.environ
    if linked and _several("SLURM_STEP_NUM_TASKS"):
        with suppress(InputError):  # tasks that share an output are then stopped by its lock
            return _join()
    return None


def _several(variable: str) -> bool:
    return os.environ.get(variable, "1") not in ("", "1")


def _join() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Started under MPI, but mpi4py does not load ({error}), so every rank would run "
            "alone. Install it with `pip install mpi4py`, or leave out mpirun and use --jobs."
        ) from None
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            "Started as several ranks, but mpi4py sees one. Build mpi4py against the MPI "
            "library that the launcher belongs to."
        )
    return MPI.COMM_WORLD.Dup()  # MultiNest talks on the original


@contextmanager
def on_rank_zero() -> Iterator[bool]:
    """Yields true in the one process that is to do the work. Other ranks serve it first."""
    global _stranded
    if world() is None:
        yield True
        return
    _stranded = True
    try:
        if world().rank:
            _serve()
        yield world().rank == 0
    except (InputError, RunError):
        raise
    except Exception:
        traceback.print_exc()
        world().Abort(1)
    if world().rank == 0:
        world().bcast(None)
    _stranded = False


def end_if_stranded(status: int) -> None:
    """After a failure the other ranks would wait for this one for ever, so end them all."""
    if _stranded:
        sys.stderr.flush()
        world().Abort(status)


def _serve() -> None:
    """Do as rank 0 asks until it sends None."""
    problem = None
    while (order := world().bcast(None)) is not None:
        if isinstance(order, Problem):
            problem = order
            threadpool_limits(1)
        else:
            function, arguments = order
            function(problem, *arguments)


class MpiPool(Pool):
    _BATCH = 8  # calls by each rank between two writes of the checkpoint

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.size = world().size
        world().bcast(for_workers(problem))

    def enlist(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Have the other ranks call function(problem, *arguments)."""
        world().bcast((function, arguments))

    def map(self, keys: Sequence[bytes]) -> Iterator[float]:
        step = self._BATCH * self.size
        for batch in (keys[start : start + step] for start in range(0, len(keys), step)):
            self.enlist(_share, batch)
            shares = _share(self.problem, batch)
            for share in shares:
                if isinstance(share, RunError):
                    raise share
            yield from (shares[i % self.size][i // self.size] for i in range(len(batch)))


def _share(problem: Problem, keys: Sequence[bytes]) -> list[Any]:
    try:
        mine: Any = [call(problem, key) for key in keys[world().rank :: world().size]]
    except RunError as error:
        mine = error
    return world().gather(mine)
