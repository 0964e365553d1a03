"""The sizes past which verykool refuses its input, and the memory that it may use."""

import sys
from pathlib import Path

import psutil

SPEC_BYTES = 1 << 20
SPEC_DEPTH = 32
SPEC_NODES = 50_000
FITS_BYTES = 4 << 30
HASHED_BYTES = 64 << 20  # a larger mosaic is never read whole, not even for its checksum
REGION_BYTES = 1 << 20
IMAGE_PIXELS = 8192 * 8192
FITTED_PIXELS = 500_000
UNKNOWNS = 30_000
MOCK_RAYS = 6000 * 6000
MOCK_VISIBILITIES = 3_000_000


def process_memory() -> float:
    """Bytes that this process may still allocate under `ulimit -v`."""
    if sys.platform != "linux":
        return float("inf")
    process = psutil.Process()
    cap = process.rlimit(psutil.RLIMIT_AS)[0]
    return float("inf") if cap == psutil.RLIM_INFINITY else cap - process.memory_info().vms


def machine_memory() -> float:
    """Bytes available to all processes: the machine's, or the container's or queue job's."""
    available = float(psutil.virtual_memory().available)
    for cap in _control_group_caps():
        available = min(available, cap)
    return available


def available_memory() -> float:
    """Bytes that this one process can have."""
    return min(process_memory(), machine_memory())


def _control_group_caps() -> list[float]:
    root = Path("/sys/fs/cgroup")
    files = [root / "memory" / "memory.limit_in_bytes"]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
            if not controllers:
                files.append(root / group / "memory.max")
            elif "memory" in controllers:
                files.append(root / "memory" / group / "memory.limit_in_bytes")
    caps = []
    for file in files:
        try:
            caps.append(float(file.read_text()))
        except (OSError, ValueError):  # absent, or "max"
            continue
    return caps
