"""The checkpoint: every likelihood value, appended to a file as it arrives.

The samplers are deterministic. Started again they ask for the same points, get the answers from
here at no cost, and carry on. Nothing is ever rewritten, so a kill can only tear the last record.
"""

import math
import os
import struct
import time
import zlib
from pathlib import Path

import numpy as np

from verykool.errors import RunError
from verykool.sampling.problem import Level

_TAIL = struct.Struct("<dd")  # log-likelihood (NaN if the call failed), seconds since the start
_SYNC_SECONDS = 5.0


def key_of(unit: np.ndarray, level: Level) -> bytes:
    # Rounded, so that a last bit which differs between two runs still finds its answer.
    return bytes([level]) + (np.round(unit, 12) + 0.0).astype("<f8").tobytes()


def point_of(key: bytes) -> tuple[np.ndarray, Level]:
    return np.frombuffer(key[1:], "<f8"), Level(key[0])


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
            self._stream.truncate(self._replay(path.read_bytes(), 1 + 8 * dimensions))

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
        if not key[0] and value > self.best:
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
                "Free some space, and the same command carries on."
            ) from None

    def clear(self) -> None:
        """Forget every call, and the state that a sampler built from them."""
        self.values.clear()
        self.failures, self.best, self._began = 0, -math.inf, time.monotonic()
        if self.path is not None and self._stream is not None:
            self._stream.truncate(0)
            for other in set(self.path.parent.glob("*.h5")):
                other.unlink()

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()


def _checksum(record: bytes) -> bytes:
    return zlib.crc32(record).to_bytes(4, "little")
