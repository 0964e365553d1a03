"""Run a lens in a process that can be ended alone, and hold it to its time and memory."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe

import cloudpickle
import psutil

from verykool.batch.lens import FAILED, Lens, Limits, Outcome
from verykool.batch.memory import Budget
from verykool.batch.runner import Work
from verykool.core.limits import machine_memory

_LOOK_SECONDS = 0.2
_ATTEMPTS = 3  # a process may die through no fault of its lens, which then resumes its checkpoint
_BLOATED = 1e9  # bytes. A runner that holds more between lenses is replaced.
_THREADS = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL")]
_THREADS += ["VECLIB_MAXIMUM_THREADS"]

_lock = threading.Lock()
_budgets: dict[float | None, Budget] = {}
_idle: list["_Runner"] = []


class _Died(Exception):
    """The runner ended by itself, or someone ended it."""


class _Overdrawn(Exception):
    """The runner took memory that others had reserved, or more than there is."""


class _Runner:
    """A process of `runner`."""

    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        environment = os.environ | dict.fromkeys(_THREADS, "1")
        environment |= {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment |= {"PYTHONIOENCODING": "utf-8:replace"}
        command = [sys.executable, "-uP", "-X", "faulthandler", "-m", "verykool.batch.runner"]
        with theirs:
            self.process = subprocess.Popen(
                [*command, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,  # Ctrl-C is the command's to handle
            )

    def memory(self, with_children: bool = False) -> float:
        try:
            process = psutil.Process(self.process.pid)
            family = [process, *(process.children() if with_children else [])]
            return sum(member.memory_info().rss for member in family)
        except psutil.Error:
            return 0.0

    def end(self) -> str:
        """Returns how it ended. Its children end with it."""
        self.process.kill()
        status = self.process.wait()
        self.connection.close()
        assert self.process.stdin
        self.process.stdin.close()
        return f"exit status {status}" if status >= 0 else signal.Signals(-status).name


def supervise(
    work: Work, lens: Lens, limits: Limits, check: Callable[[], None] = lambda: None
) -> Outcome:
    """Call `work` on a lens in a runner. Whatever goes wrong there, an outcome is returned.

    Args:
        work: What to do, usually `runner.model_lens`.
        lens: The lens.
        limits: Its memory is shared by all the threads that call this.
        check: Called now and then. It may raise, to give up the lens.
    """
    with _lock:
        if limits.memory not in _budgets:
            _budgets[limits.memory] = Budget(limits.memory or machine_memory())
        budget = _budgets[limits.memory]
    at_least = 0.0
    for _ in range(_ATTEMPTS):
        runner, outcome = _take_runner(), None
        try:
            outcome = _watch(runner, work, lens, limits.seconds, budget, at_least, check)
            return outcome
        except _Died:
            with suppress(subprocess.TimeoutExpired):
                runner.process.wait(1)  # its connection closes just before it ends
            how = runner.end()
            hint = ", perhaps for want of memory" if how == "SIGKILL" else ""
            reason = f"Its process kept dying ({how}){hint}. See {lens.log.name}."
        except _Overdrawn:
            reason = (
                f"It ran out of memory, of which a worker has {budget.total / 1e9:.2g} GB. Give it "
                "more, raise source.grid.n, or tighten the mask."
            )
            if at_least or runner.memory() > budget.total:
                break
            at_least = budget.total  # once more, with nothing beside it
        except TimeoutError:
            reason = (
                f"It passed the time limit of {limits.seconds:g} s. The same command resumes "
                "from its checkpoint, and --time-limit gives it longer."
            )
            break
        finally:
            if outcome and runner.memory() < _BLOATED:
                _idle.append(runner)
            else:
                runner.end()
            budget.release(runner)
    with suppress(OSError), lens.log.open("a") as log:
        log.write(f"Error: {reason}\n")
    return Outcome(FAILED, reason)


def _take_runner() -> _Runner:
    with _lock:
        while _idle:
            if (runner := _idle.pop()).process.poll() is None:
                return runner
            runner.end()
        return _Runner()


def _watch(
    runner: _Runner,
    work: Work,
    lens: Lens,
    seconds: float,
    budget: Budget,
    at_least: float,
    check: Callable[[], None],
) -> Outcome:
    connection, deadline = runner.connection, time.monotonic() + seconds
    try:
        connection.send_bytes(cloudpickle.dumps((work, lens)))
        while time.monotonic() < deadline:
            check()
            if connection.poll(_LOOK_SECONDS):
                if isinstance(message := connection.recv(), Outcome):
                    return message
                asked = time.monotonic()
                budget.reserve(runner, max(message, at_least), check)
                deadline += time.monotonic() - asked
                connection.send(None)
            elif budget.overdrawn(runner, runner.memory(with_children=lens.jobs > 1)):
                raise _Overdrawn
    except (EOFError, ConnectionError):
        raise _Died from None
    raise TimeoutError
