"""Count each visibility once, though a file repeats it or lists its conjugate too.

Two measurements never share their noise. So rows with the same baseline and the same value are
copies, whereas a baseline that was measured twice is kept twice.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from verykool.data.uv.chunks import Chunk

T = TypeVar("T")

SAMPLE = 1 << 20  # hashes in memory while no copy is known
ROOM = 1 << 22  # and while the copies are being listed
_LAST = 2**64 - 1


class Distinct:
    """The usable visibilities, without their copies, in a memory that does not grow with them.

    A copy has its original's hash, so one range of hashes can be searched at a time. The first is
    searched during a pass that is needed anyway. If it holds no copy, the rest are not searched:
    it is every visibility of a small file, and over half a million of a large one.

    Attributes:
        copies: How many are left out.
    """

    def __init__(self, chunks: Callable[[], Iterator[Chunk]]) -> None:
        self.copies, self._chunks, self._searched = 0, chunks, False
        self._is_copy = np.zeros(0, np.uint8)  # a bit for each visibility

    def reduce(self, function: Callable[[Iterable[Chunk]], T]) -> T:
        """What `function` makes of all the chunks."""
        if not self._searched:
            result = function(self._search(0, SAMPLE))
            while self.copies and self._high < _LAST:
                for _ in self._search(self._high + 1, ROOM):
                    pass
            self._searched = True
            if not self.copies:
                return result
        return function(self._originals())

    def _numbered(self) -> Iterator[tuple[int, Chunk]]:
        start = 0
        for chunk in self._chunks():
            yield start, (chunk := chunk.usable())
            start += len(chunk.u)

    def _originals(self) -> Iterator[Chunk]:
        for start, chunk in self._numbered():
            if not self.copies:
                yield chunk
                continue
            numbers = start + np.arange(len(chunk.u))
            bits = self._is_copy.take(numbers >> 3, mode="clip") >> (numbers & 7)
            yield chunk.where(bits & 1 == 0)

    def _search(self, low: int, room: int) -> Iterator[Chunk]:
        """Passes every chunk on, and marks the copies whose hashes are from `low` to `_high`."""
        self._high, held = _LAST, [np.zeros((2, 0), np.uint64)]
        for start, chunk in self._numbered():
            hashes = _hashes(chunk)
            within = np.flatnonzero((hashes >= low) & (hashes <= self._high))
            held.append(np.array([hashes[within], (start + within).astype(np.uint64)]))
            if sum(part.shape[1] for part in held) > room:
                held = [np.hstack(held)]
                held = [self._mark(held[0])]
                if held[0].shape[1] > room // 2:
                    held = [held[0][:, : room // 2].copy()]
                    self._high = int(held[0][0, -1])
            yield chunk
        self._mark(np.hstack(held))

    def _mark(self, held: np.ndarray) -> np.ndarray:
        """Marks the copies among these hashes and numbers. Returns the originals, sorted."""
        held[:] = held[:, np.argsort(held[0], kind="stable")]
        later = np.flatnonzero(held[0, 1:] == held[0, :-1]) + 1
        if not len(later):
            return held
        numbers = held[1, later].astype(np.int64)
        # The last byte stays empty, and stands for every visibility beyond it.
        short = max(int(numbers.max() >> 3) + 2 - len(self._is_copy), 0)
        self._is_copy = np.pad(self._is_copy, (0, short))
        np.bitwise_or.at(self._is_copy, numbers >> 3, (1 << (numbers & 7)).astype(np.uint8))
        self.copies = int(np.bitwise_count(self._is_copy).sum())
        return np.delete(held, later, axis=1)


def _hashes(chunk: Chunk) -> np.ndarray:
    """The same for a visibility and its conjugate, and in single or double precision."""
    u, v, imaginary = chunk.u, chunk.v, chunk.values.imag
    sign = np.copysign(1.0, np.where(u != 0, u, np.where(v != 0, v, imaginary)))
    parts = np.empty((len(u), 4), np.float32)
    with np.errstate(over="ignore"):
        for k, part in enumerate((sign * u, sign * v, chunk.values.real, sign * imaginary)):
            parts[:, k] = part
    parts += 0.0  # −0 becomes 0
    baseline, value = parts.view(np.uint64).T
    return _mixed(_mixed(baseline) ^ value)


def _mixed(words: np.ndarray) -> np.ndarray:
    """The last step of the SplitMix64 generator, in which every bit moves every other."""
    words = (words ^ (words >> 30)) * 0xBF58476D1CE4E5B9
    words = (words ^ (words >> 27)) * 0x94D049BB133111EB
    return words ^ (words >> 31)
