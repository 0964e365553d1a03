"""Hand lenses to Dask a few at a time, and gather their outcomes."""

import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import replace

from distributed import Future, KilledWorker, Reschedule, Status, get_worker

from verykool.batch.cluster import Workers, local_workers
from verykool.batch.lens import FAILED, Lens, Limits, Outcome
from verykool.batch.record import finished
from verykool.batch.runner import Work, model_lens
from verykool.batch.supervisor import supervise
from verykool.core import interrupts
from verykool.errors import RunError

_AHEAD = 4  # lenses at the scheduler for each thread. It never holds the whole sample.
_TICK_SECONDS = 0.5
_CENSUS_SECONDS = 5.0
_SCHEDULER_LOST = "The Dask scheduler was lost or restarted. The same command resumes."


def outcomes(
    lenses: Iterable[Lens],
    workers: Workers,
    limits: Limits,
    work: Work = model_lens,
    at_once: int | None = None,
    tick: Callable[[int], None] = lambda threads: None,
) -> Iterator[tuple[Lens, Outcome]]:
    """Each lens with its outcome, as it ends.

    Args:
        lenses: Read only as they are needed.
        workers: Where to run them.
        limits: Their time and memory.
        work: What to do with each.
        at_once: The most to run at once. By default as many as the workers have threads.
        tick: Called often, with the number of threads that the workers have.
    """
    client, waiting = workers.client, iter(lenses)
    running: dict[Future, Lens] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    threads, census = 0, 0.0
    while True:
        interrupts.check()
        if client.status != "running":
            raise RunError(_SCHEDULER_LOST)
        if time.monotonic() > census:
            workers.replace_lost()
            threads = sum(client.nthreads().values())
            census = time.monotonic() + (_CENSUS_SECONDS if threads else 1.0)
        room = (at_once or _AHEAD * max(threads, 1)) - len(running)
        for lens in itertools.islice(waiting, max(room, 0)):
            key = f"lens-{uuid.uuid4().hex}"
            future = client.submit(_on_worker, work, lens, limits, key=key, pure=False)
            running[future] = lens
            future.add_done_callback(ended.put)
        if not running:
            return
        tick(threads)
        try:
            future = ended.get(timeout=_TICK_SECONDS)
        except queue.Empty:
            continue
        outcome = _outcome(future)
        if outcome is None:
            future.add_done_callback(ended.put)
        else:
            yield running.pop(future), outcome


def fit_all(lenses: Iterable[Lens], jobs: int, say: Callable[[str], None]) -> dict[str, Outcome]:
    """Model lenses on `jobs` cores of this machine, with no catalogue and no time limit.

    A script must call this under ``if __name__ == "__main__":``. The outcomes are by name.
    `say` gets a line as each lens ends.
    """
    lenses = list(lenses)
    found = {lens.name: outcome for lens in lenses if (outcome := finished(lens))}
    if left := [lens for lens in lenses if lens.name not in found]:
        at_once = min(jobs, len(left))
        left = [replace(lens, jobs=jobs // at_once) for lens in left]  # no core stays idle
        with local_workers(at_once) as workers:
            for lens, outcome in outcomes(left, workers, Limits(seconds=float("inf"))):
                found[lens.name] = outcome
                say(f"{lens.name}: {outcome.status} ({len(found)} of {len(lenses)})")
    return {lens.name: found[lens.name] for lens in lenses}


def _outcome(future: Future) -> Outcome | None:
    """None if the worker was lost with the answer in hand, so that another must give it."""
    try:
        return future.result(timeout=_CENSUS_SECONDS)
    except TimeoutError:
        return None
    except KilledWorker:
        return Outcome(FAILED, "Each worker that took it was lost. The same command tries again.")
    except (CancelledError, OSError):
        raise RunError(_SCHEDULER_LOST) from None
    except Exception as error:
        raise RunError(
            f"A worker cannot run lenses ({type(error).__name__}: {error}). Workers need the same "
            "versions of Python and verykool as this command."
        ) from None


def _on_worker(work: Work, lens: Lens, limits: Limits) -> Outcome:
    worker = get_worker()

    def check() -> None:
        if worker.status not in (Status.running, Status.paused):
            raise Reschedule

    memory = limits.memory or worker.memory_manager.memory_limit
    return supervise(work, lens, replace(limits, memory=memory), check)
