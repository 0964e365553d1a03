"""One worker's memory, shared among the lenses that it runs at once."""

import threading
from collections import deque
from collections.abc import Callable, Hashable

_LOOK_SECONDS = 0.5


class Budget:
    """A lens reserves what it expects to need, and waits its turn until that much is free."""

    def __init__(self, total: float) -> None:
        self.total = total
        self._reserved: dict[Hashable, float] = {}
        self._used: dict[Hashable, float] = {}
        self._waiting: deque[Hashable] = deque()
        self._changed = threading.Condition()

    def reserve(self, holder: Hashable, size: float, check: Callable[[], None]) -> None:
        """Wait, calling `check` now and then. A lens larger than the total gets all of it."""
        size = min(size, self.total)
        with self._changed:
            self._waiting.append(holder)
            try:
                # In order of arrival, or small lenses would keep a large one waiting for ever.
                while self._waiting[0] != holder or self._taken() + size > self.total:
                    self._changed.wait(_LOOK_SECONDS)
                    check()
                self._reserved[holder] = size
            finally:
                self._waiting.remove(holder)
                self._changed.notify_all()

    def overdrawn(self, holder: Hashable, used: float) -> bool:
        """Note what a lens uses. True if memory has run out, and it has taken more than its due."""
        with self._changed:
            self._used[holder] = used
            if holder not in self._reserved:
                return used > self.total
            all_used = sum(self._used.get(other, 0.0) for other in self._reserved)
            return used > self._reserved[holder] and all_used > self.total

    def release(self, holder: Hashable) -> None:
        with self._changed:
            self._reserved.pop(holder, None)
            self._used.pop(holder, None)
            self._changed.notify_all()

    def _taken(self) -> float:
        return sum(max(size, self._used.get(each, 0.0)) for each, size in self._reserved.items())
