"""Settings of the allocator and the garbage collector, for the command line and its workers."""

import atexit
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each call's matrices to the kernel, only to fault them back in."""
    gc.set_threshold(100_000, 20, 20)  # the usual rate spends a quarter of start-up on collecting
    atexit.register(gc.freeze)  # or the interpreter spends half a second on collecting as it ends
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector off what these imports make, now and later: it lives for good."""
    count, enabled = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > count:
            gc.freeze()
        if enabled:
            gc.enable()
