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
        kept: The number that have not ended, but have the outcome of an earlier fit.
        own_columns: Those of the user's own numbers.
    """

    def __init__(self) -> None:
        self.total = 0
        self.counts: Counter[str] = Counter()
        self.kept = 0
        self.own_columns: dict[str, None] = {}
        self._units: dict[str, str] = {}
        self._kept_units: Counter[tuple[str, str]] = Counter()
        self._first_with: dict[str, tuple[int, int]] = {}
        self._database = sqlite3.connect("")  # on disk, and gone when this process is
        self._database.executescript(
            f"PRAGMA cache_size = -{_CACHE_KILOBYTES}; PRAGMA journal_mode = OFF;"
            "CREATE TABLE lenses (number INTEGER PRIMARY KEY, folder UNIQUE, place, lens);"
            "CREATE TABLE outcomes (number INTEGER PRIMARY KEY, outcome);"
            "CREATE TABLE kept (number INTEGER PRIMARY KEY, outcome);"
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
        self.own_columns |= dict.fromkeys(name for name, _ in lens.own)

    def keep(self, lens: Lens, outcome: Outcome) -> None:
        """Let an earlier fit's outcome stand for the lens until it is settled."""
        row = self._number(lens), pickle.dumps(outcome)
        self._database.execute("INSERT INTO kept VALUES (?, ?)", row)
        self.kept += 1
        self._kept_units += _units_of(outcome)

    def settle(self, lens: Lens, outcome: Outcome) -> None:
        number = self._number(lens)
        for (kept,) in self._database.execute(
            "SELECT outcome FROM kept WHERE number = ?", [number]
        ):
            self.kept -= 1
            self._kept_units -= _units_of(pickle.loads(kept))
        row = number, pickle.dumps(outcome)
        self._database.execute("INSERT INTO outcomes VALUES (?, ?)", row)
        self.counts[outcome.status] += 1
        for position, column in enumerate(outcome.values):
            place = number, position
            if place <= self._first_with.setdefault(column, place):
                self._first_with[column] = place
                self._units[column] = outcome.units.get(column, "")

    def _number(self, lens: Lens) -> int:
        query = "SELECT number FROM lenses WHERE folder = ?"
        return self._database.execute(query, [_folder(lens)]).fetchone()[0]

    @property
    def units(self) -> dict[str, str]:
        """The unit, or "", of every number that any outcome has."""
        return dict(self._kept_units.keys()) | self._units

    @property
    def ended(self) -> int:
        return self.counts.total()

    @property
    def columns(self) -> list[str]:
        """The keys of `units`, in an order that does not depend on which lens ended first."""
        return sorted(self.units, key=lambda name: self._first_with.get(name, (self.total, 0)))

    def waiting(self) -> Iterator[Lens]:
        """Those with no outcome. Lenses may be settled meanwhile."""
        query = (
            "SELECT lens FROM lenses LEFT JOIN outcomes USING (number) "
            "WHERE number = ? AND outcome IS NULL"
        )
        rows = (self._database.execute(query, [number]).fetchall() for number in range(self.total))
        return (pickle.loads(lens) for (lens,) in itertools.chain.from_iterable(rows))

    def settled(self) -> Iterator[tuple[Lens, Outcome]]:
        """Those that have ended, and those that have an earlier fit's outcome meanwhile."""
        query = (
            "SELECT lens, COALESCE(outcomes.outcome, kept.outcome) AS shown FROM lenses "
            "LEFT JOIN outcomes USING (number) LEFT JOIN kept USING (number) "
            "WHERE shown IS NOT NULL ORDER BY number"
        )
        for lens, outcome in self._database.execute(query):
            yield pickle.loads(lens), pickle.loads(outcome)


def _units_of(outcome: Outcome) -> Counter[tuple[str, str]]:
    return Counter((name, outcome.units.get(name, "")) for name in outcome.values)


def _folder(lens: Lens) -> str:
    """As a Mac compares it, so that a table works everywhere or nowhere."""
    return unicodedata.normalize("NFC", lens.result.parent.name).casefold()
