"""A setting of the C allocator, for processes that are ours: the command line and its workers."""

import ctypes
import sys
from functools import cache


@cache
def keep_freed_memory() -> None:
    """Stop glibc from returning each call's matrices to the kernel, only to fault them back in."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)
