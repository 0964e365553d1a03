"""What a table offers, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from verykool.core.tables.cells import Heading, Notation

Row = tuple[str, list[str]]  # its place, for messages, and its cells


class Table(ABC):
    """A table that can be read through any number of times.

    Attributes:
        headings: One for each column, or none if the table has no headings.
        width: The number of columns.
        remarks: The titles and comments above the first row.
        notation: Reads the numbers in the cells that `rows` gives.
    """

    path: Path
    headings: list[Heading]
    width: int
    remarks: Sequence[str] = ()
    notation = Notation()

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """Each row that is not blank, as text."""

    @abstractmethod
    def numbers(
        self, columns: Sequence[int], step: int = 100_000, switches: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        """Arrays of (columns, rows), with about `step` rows in memory at once.

        An empty cell is NaN. The columns in `switches` may also say true or false.
        """
