"""The process in which lenses are modelled, one after another, so that imports are paid once.

It receives a function and a lens. It sends any number of requests for memory, each of which is
answered when the memory is free, and then an `Outcome`. `supervisor` is the other end.
"""

import gc
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from verykool.batch.lens import FAILED, Lens, Outcome
from verykool.core.allocator import importing, keep_freed_memory
from verykool.core.files import explained
from verykool.errors import InputError, NumericalError, RunError

Work = Callable[[Lens, Callable[[float], None]], Outcome]


def model_lens(lens: Lens, reserve: Callable[[float], None]) -> Outcome:
    """`steps.model_lens`, imported late so that only runners load the numerical libraries."""
    with importing():
        from verykool.batch import steps

    return steps.model_lens(lens, reserve)


def serve(supervisor: Connection) -> None:
    def reserve(size: float) -> None:
        supervisor.send(size)
        supervisor.recv()

    while True:
        try:
            order = supervisor.recv_bytes()
        except EOFError:
            return
        work, lens = pickle.loads(order)
        supervisor.send(_attempt(work, lens, reserve))
        gc.collect()  # figures hold their arrays in cycles


def _attempt(work: Work, lens: Lens, reserve: Callable[[float], None]) -> Outcome:
    try:
        _log_to(lens)
        return work(lens, reserve)
    except (InputError, RunError, NumericalError) as error:
        reason = str(error)
    except OSError as error:
        reason = explained(error)
    except MemoryError:
        reason = "It ran out of memory. Raise source.grid.n, or tighten the mask."
    except Exception as error:
        with suppress(OSError):
            traceback.print_exc()
        reason = f"It crashed with {type(error).__name__}: {error}"
    with suppress(OSError):  # the log's disk may be what is full
        print(f"Error: {reason}", file=sys.stderr)
    return Outcome(FAILED, reason)


def _log_to(lens: Lens) -> None:
    """Send all output to the lens's log, that of compiled libraries too."""
    lens.log.parent.mkdir(parents=True, exist_ok=True)
    with lens.log.open("ab") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    print(time.strftime("--- %Y-%m-%d %H:%M:%S"), os.uname().nodename, "process", os.getpid())


def _die_with_supervisor() -> None:
    """Nothing is written to our standard input, which closes however the supervisor ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_die_with_supervisor, daemon=True).start()
    keep_freed_memory()
    serve(Connection(int(sys.argv[1])))
