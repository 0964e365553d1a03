"""A batch's lenses and outcomes, in a temporary database so that memory does not grow with them."""

import itertools
import pickle
import sqlite3
import unicodedata
from collections import Counter
from collections.abc import Iterator

from verykool.batch.lens import Lens, Outcome
from verykool.errors import InputError

_CACHE_KILOBYTES = 256


class Roster:
    """The lenses in the user's order.

    Attributes:
        total: The number of lenses.
        counts: The number that have ended, by status.
        units: The unit, or "", of every number that any outcome has.
    """

    def __init__(self) -> None:
        self.total = 0
        self.counts: Counter[str] = Counter()
        self.units: dict[str, str] = {}
        self._first_with: dict[str, tuple[int, int]] = {}
        self._database = sqlite3.connect("")  # on disk, and gone when this process is
        self._database.executescript(
            f"PRAGMA cache_size = -{_CACHE_KILOBYTES}; PRAGMA journal_mode = OFF;"
            "CREATE TABLE lenses (number INTEGER PRIMARY KEY, folder UNIQUE, place, lens);"
            "CREATE TABLE outcomes (number INTEGER PRIMARY KEY, outcome);"
        )

    def add(self, lens: Lens, place: str) -> None:
        """Raises InputError if another lens has its folder."""
        row = self.total, _folder(lens), place, pickle.dumps(lens)
        try:
            self._database.execute("INSERT INTO lenses VALUES (?, ?, ?, ?)", row)
        except sqlite3.IntegrityError:
            query = "SELECT place, lens FROM lenses WHERE folder = ?"
            earlier, other = self._database.execute(query, [_folder(lens)]).fetchone()
            raise InputError(
                f"Duplicate names: '{pickle.loads(other).name}' ({earlier}) and '{lens.name}' "
                f"({place}) would share a folder. Give each lens its own name."
            ) from None
        self.total += 1

    def settle(self, lens: Lens, outcome: Outcome) -> None:
        query = "SELECT number FROM lenses WHERE folder = ?"
        (number,) = self._database.execute(query, [_folder(lens)]).fetchone()
        row = number, pickle.dumps(outcome)
        self._database.execute("INSERT INTO outcomes VALUES (?, ?)", row)
        self.counts[outcome.status] += 1
        for position, column in enumerate(outcome.values):
            place = number, position
            if place <= self._first_with.setdefault(column, place):
                self._first_with[column] = place
                self.units[column] = outcome.units.get(column, "")

    @property
    def ended(self) -> int:
        return self.counts.total()

    @property
    def columns(self) -> list[str]:
        """The keys of `units`, in an order that does not depend on which lens ended first."""
        return sorted(self.units, key=self._first_with.__getitem__)

    def waiting(self) -> Iterator[Lens]:
        """Those with no outcome. Lenses may be settled meanwhile."""
        query = (
            "SELECT lens FROM lenses LEFT JOIN outcomes USING (number) "
            "WHERE number = ? AND outcome IS NULL"
        )
        rows = (self._database.execute(query, [number]).fetchall() for number in range(self.total))
        return (pickle.loads(lens) for (lens,) in itertools.chain.from_iterable(rows))

    def settled(self) -> Iterator[tuple[Lens, Outcome]]:
        query = "SELECT lens, outcome FROM outcomes JOIN lenses USING (number) ORDER BY number"
        for lens, outcome in self._database.execute(query):
            yield pickle.loads(lens), pickle.loads(outcome)


def _folder(lens: Lens) -> str:
    """As a Mac compares it, so that a table works everywhere or nowhere."""
    return unicodedata.normalize("NFC", lens.result.parent.name).casefold()
