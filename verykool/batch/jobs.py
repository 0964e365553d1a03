"""Keep a batch's jobs in a queue: replace those that end, and give up on those that never work."""

import itertools
import re
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from verykool.batch.queues import ENDED, RUNNING, WAITING, Queue, Refused
from verykool.errors import RunError

_ASKING_SECONDS = 2.0, 60.0  # between questions to the queue: at first, and at most
_START_SECONDS = 600.0  # for a running job to bring its worker
_RETURN_SECONDS = 60.0  # for a lost worker, which its job starts again
_PAUSE_SECONDS = 300.0  # between submissions, while some jobs work and the rest keep failing
_SPARE_JOBS = 2  # so many replacements may fail to start too
_LOG_LINES = 12


@dataclass
class _Job:
    """`due` is when a job that has no worker is given up, and `worked` whether it ever had one."""

    worker: str
    due: float | None = None
    worked: bool = False


class Jobs:
    """Call `tend` every few seconds, and `close` at the end.

    Args:
        queue: The kind of queue.
        script: Gives a job's script from its worker's name.
        wanted: How many jobs to keep in the queue.
        logs: The folder of their logs.
        warn: Gets a line about each job that goes wrong.
        clock: The time in seconds.
    """

    def __init__(
        self,
        queue: Queue,
        script: Callable[[str], str],
        wanted: int,
        logs: Path,
        warn: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._queue, self._script, self._wanted, self._logs = queue, script, wanted, logs
        self._warn, self._clock = warn, clock
        self._jobs: dict[str, _Job] = {}
        self._names = (f"worker-{number}" for number in itertools.count(1))
        self._failures, self._last_failure = 0, ("", "")  # since a new worker last arrived
        self._ask_at, self._interval, self._submit_at = 0.0, _ASKING_SECONDS[0], 0.0
        self._under_way = False

    def tend(self, workers: Collection[str]) -> None:
        """`workers` are the names of those that are connected."""
        now = self._clock()
        for job in self._jobs.values():
            if job.worker in workers:
                if not job.worked:
                    self._failures = 0
                job.worked, job.due = True, None
            elif job.worked and job.due is None:
                job.due, self._ask_at = now + _RETURN_SECONDS, now
                self._interval = _ASKING_SECONDS[0]
        absent = [number for number, job in self._jobs.items() if job.worker not in workers]
        if absent and now >= self._ask_at:
            self._ask_after(absent, now)
        failing = self._failures >= self._wanted + _SPARE_JOBS
        if failing and not any(job.worked for job in self._jobs.values()):
            raise RunError(self._account_of_failures())
        if len(self._jobs) < self._wanted and (not failing or now >= self._submit_at):
            self._submit()
            self._submit_at = now + _PAUSE_SECONDS
            self._ask_at, self._interval = now + _ASKING_SECONDS[0], _ASKING_SECONDS[0]
        self._under_way = True

    def close(self) -> None:
        self._cancel(list(self._jobs))

    def _ask_after(self, absent: list[str], now: float) -> None:
        self._interval = min(2 * self._interval, _ASKING_SECONDS[1])
        self._ask_at = now + self._interval
        try:
            states = self._queue.states(absent)
        except Refused:  # silence is no proof that a job has ended
            states = {}
        for number in absent:
            job, state = self._jobs[number], states.get(number)
            if not job.worked and state in (WAITING, RUNNING):
                job.due = (job.due or now + _START_SECONDS) if state == RUNNING else None
            if state == ENDED:
                fate = "ended before its worker arrived"
            elif state not in (None, WAITING, RUNNING):
                fate = f"cannot start ({state})"
            elif job.due is not None and now >= job.due:
                fate = f"ran for {_START_SECONDS / 60:.0f} minutes with no worker"
            else:
                continue
            self._cancel([number])
            del self._jobs[number]
            if not job.worked:  # a job that has worked may simply have met its walltime
                self._failures, self._last_failure = self._failures + 1, (number, fate)
                self._warn(f"Job {number} {fate}.")

    def _submit(self) -> None:
        while len(self._jobs) < self._wanted:
            worker = next(self._names)
            with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".sh") as file:
                file.write(self._script(worker))
                file.flush()
                try:
                    self._jobs[self._queue.submit(Path(file.name))] = _Job(worker)
                except Refused as error:
                    said = f"The queue refused a job:\n{error}\n"
                    if not (self._under_way and self._jobs):
                        raise RunError(f"{said}Fix that, and the same command resumes.") from None
                    self._wanted = len(self._jobs)
                    self._warn(f"{said}The batch goes on with {self._wanted} job(s).")

    def _cancel(self, numbers: list[str]) -> None:
        with suppress(Refused):  # a worker that finds no scheduler ends by itself
            if numbers:
                self._queue.cancel(numbers)

    def _account_of_failures(self) -> str:
        number, fate = self._last_failure
        digits, lines = number.partition(".")[0], list[str]()
        with suppress(OSError):
            for log in sorted(self._logs.iterdir()):
                if digits in re.findall(r"\d+", log.name):
                    lines += log.read_text("utf-8", "replace").strip().splitlines()[-_LOG_LINES:]
        said = f"{self._failures} jobs in a row brought no worker. The last, {number}, {fate}."
        if not lines:
            return f"{said} It left no log in {self._logs}. Check the file given to --cluster."
        return "\n  ".join([f"{said} Its log in {self._logs} ends:", *lines])
