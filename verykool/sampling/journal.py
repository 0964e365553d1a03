"""The checkpoint: every likelihood value, appended to a file as it arrives.

The samplers are deterministic. Started again they ask for the same points, get the answers from
here at no cost, and carry on. Nothing is ever rewritten, so a kill can only tear the last record.
Another processor rounds differently and asks for very nearly the same points, which `Recall` finds.
"""

import math
import os
import struct
import time
import zlib
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from verykool.errors import RunError

_TAIL = struct.Struct("<dd")  # log-likelihood (NaN if the call failed), seconds since the start
_SYNC_SECONDS = 5.0
# In the unit cube. Across it log P changes by 0.001 at most, 10σ from a peak that is 10⁻⁵ wide.
_SAME_POINT = 1e-9


def key_of(unit: np.ndarray) -> bytes:
    """The name under which a call is kept: its point, to 12 decimals."""
    return (np.round(unit, 12) + 0.0).astype("<f8").tobytes()


def point_of(key: bytes) -> np.ndarray:
    return np.frombuffer(key, "<f8")


class Recall:
    """Finds the call of an earlier attempt that differs from a new one only by rounding.

    One miss is costly: its new value differs in the last digits, the sampler steps elsewhere, and
    no later call is found either.
    """

    def __init__(self, keys: Iterable[bytes] = ()) -> None:
        self._keys = list(keys)

    @staticmethod
    def _place(key: bytes) -> np.ndarray:
        return np.nan_to_num(point_of(key), nan=-1.0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree([self._place(key) for key in self._keys])

    def __call__(self, key: bytes) -> bytes:
        """The earlier call's key, or `key` itself if there is none."""
        if not self._keys:
            return key
        _, nearest = self._tree.query(self._place(key), p=np.inf, distance_upper_bound=_SAME_POINT)
        return self._keys[nearest] if nearest < len(self._keys) else key


class Journal:
    """Without a `path` it is kept in memory only."""

    def __init__(self, path: Path | None, dimensions: int) -> None:
        self.path = path
        self.values: dict[bytes, float] = {}
        self.failures, self.best = 0, -math.inf
        self._began = self._synced = time.monotonic()
        self._stream = None
        if path is not None:
            self._stream = path.open("a+b", buffering=0)
            self._stream.truncate(self._replay(path.read_bytes(), 8 * dimensions))
        self.recall = Recall(self.values)

    def _replay(self, content: bytes, key_size: int) -> int:
        """Take in the sound records, and return their length."""
        size, good, seconds = key_size + _TAIL.size, 0, 0.0
        while (record := content[good : good + size]) and len(record) == size:
            if content[good + size : good + size + 4] != _checksum(record):
                break
            value, seconds = _TAIL.unpack(record[key_size:])
            self._remember(record[:key_size], value)
            good += size + 4
        self._began -= seconds
        return good

    def _remember(self, key: bytes, value: float) -> None:
        self.values[key] = value
        self.failures += math.isnan(value)
        if value > self.best:
            self.best = value

    @property
    def seconds(self) -> float:
        """Spent so far, earlier attempts included."""
        return time.monotonic() - self._began

    def add(self, key: bytes, value: float) -> None:
        if key in self.values:
            return
        self._remember(key, value)
        if self._stream is None:
            return
        record = key + _TAIL.pack(value, self.seconds)
        record += _checksum(record)
        try:
            while record:
                record = record[self._stream.write(record) :]
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._stream.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise RunError(
                f"Cannot write the checkpoint {self.path} ({error.strerror}). "
                "Free some space, and the same command resumes."
            ) from None

    def clear(self) -> None:
        """Forget every call, and the state that a sampler built from them."""
        self.values.clear()
        self.recall = Recall()
        self.failures, self.best, self._began = 0, -math.inf, time.monotonic()
        if self.path is not None and self._stream is not None:
            self._stream.truncate(0)
            for other in [*self.path.parent.glob("*.h5"), *self.path.parent.glob("*.npz")]:
                other.unlink()

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()


def _checksum(record: bytes) -> bytes:
    return zlib.crc32(record).to_bytes(4, "little")
