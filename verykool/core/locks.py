"""A lock on a file that ends with its process, however that ends.

Only the kernel's own locks do. A file whose presence stands for the lock, which is what `filelock`
falls back on, outlives a killed job and shuts out the one that is queued to carry on.
"""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import IO


class Held(Enum):
    HERE = auto()
    ELSEWHERE = auto()
    UNSUPPORTED = auto()  # as on NFS without its lock daemon, or Lustre mounted without flock


@contextmanager
def locked(path: Path) -> Iterator[Held]:
    """Try once for the lock on `path`, which is made if need be, and say who holds it."""
    with path.open("ab") as stream:
        if _take(stream):
            # Its last holder may have deleted the file since it was opened here.
            current = path.exists() and os.path.samestat(path.stat(), os.fstat(stream.fileno()))
            held = Held.HERE if current else Held.ELSEWHERE
        else:
            # File systems differ in their error numbers, so try a file that nobody else can hold.
            with tempfile.NamedTemporaryFile(dir=path.parent) as probe:
                held = Held.ELSEWHERE if _take(probe) else Held.UNSUPPORTED
        yield held


def _take(stream: IO[bytes]) -> bool:
    try:
        fcntl.flock(stream.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
