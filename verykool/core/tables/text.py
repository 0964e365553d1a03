"""A table in a text file, which is never held whole in memory."""

import codecs
import csv
import gzip
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from verykool.core.tables import layout
from verykool.core.tables.cells import SWITCH, Notation
from verykool.core.tables.layout import SPACES
from verykool.core.tables.table import Row, Table
from verykool.errors import InputError

GZIP = b"\x1f\x8b"
_HEAD = 200  # lines besides comments, from which the layout and the notation are told
_LONGEST = 1 << 16  # characters in one of those lines
_BLOCK = 20_000  # lines parsed at once
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Excel's plain "CSV" is Windows-1252, which may not show until the last line.
codecs.register_error("verykool.windows", _as_windows)


def _switch(cell: str) -> float:
    return SWITCH[word] if (word := cell.strip().lower()) in SWITCH else float(cell)


def first_bytes(path: Path) -> tuple[bytes, bool]:
    """The start of the content, and whether the file is gzipped."""
    with path.open("rb") as stream:
        if not (start := stream.read(16)).startswith(GZIP):
            return start, False
    with gzip.open(path) as unzipped:
        return unzipped.read(16), True


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) > 3 and not (any(start[1:4:2]) and any(start[:4:2])):
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


class TextTable(Table):
    def __init__(self, path: Path, known: Callable[[str], object]) -> None:
        self.path, self.head, count = path, list[str](), 0
        with self._opened() as stream:
            while count < _HEAD and (line := stream.readline(_LONGEST)):
                self.head.append(line)
                count += not layout.is_comment(line)
            found = layout.find_layout(self.head, known)
            self.headings, self.remarks = found.headings, found.remarks
            self.delimiter, self.start = found.delimiter, found.start
            lines = map(layout.uncommented, self.head[self.start :])
            rows = [layout.split(s, self.delimiter) for s in lines if not layout.is_blank(s)]
        self._cells = len(rows[0]) if rows else 0  # with any empty ones at the end
        self.width = len(self.headings or (layout.trimmed(rows[0]) if rows else ()))
        words = (cell for row in rows for cell in row)
        self.notation = Notation(words, "." if self.delimiter == "," else "")
        self._is_quoted = any('"' in line for line in self.head[self.start :])

    @contextmanager
    def _opened(self, skip: int = 0) -> Iterator[IO[str]]:
        try:
            start, zipped = first_bytes(self.path)
            opener = gzip.open if zipped else open
            with opener(
                self.path, "rt", encoding=_encoding(start), errors="verykool.windows"
            ) as stream:
                for _ in range(skip):
                    stream.readline(_LONGEST)
                yield stream
        except (OSError, EOFError, UnicodeError, csv.Error) as error:
            raise InputError(f"Cannot read {self.path} as CSV, ECSV or FITS: {error}") from None

    def rows(self) -> Iterator[Row]:
        with self._opened(self.start) as stream:
            for number, cells in self._split(stream):
                place = f"line {self.start + number}"
                if self.delimiter == SPACES and not cells[0].startswith("#"):
                    self._check_count(cells, self.width, place)  # a gap would shift the rest
                yield place, cells

    def _check_count(self, cells: list[str], least: int, place: str) -> None:
        if len(cells) < least or any(cells[self.width :]):
            raise InputError(
                f"{self.path}, {place}: the row has {len(cells)} cells, but the table has "
                f"{self.width} columns. Fix the row, and quote any cell that holds the delimiter."
            )

    def _split(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with the number of its line."""
        lines = ("\n" if line.startswith("```") else line for line in lines)
        if self.delimiter == SPACES:
            rows = ((k, layout.split(line, SPACES)) for k, line in enumerate(lines, 1))
        else:
            reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
            rows = ((reader.line_num, cells) for cells in reader)
        titles = [each.text for each in self.headings]
        for number, cells in rows:
            cells = [cell.strip().strip("\x1a\ufeff") for cell in cells]
            if layout.trimmed(cells) not in ([], titles):  # joined tables repeat their headings
                yield number, cells

    def numbers(
        self, columns: Sequence[int], step: int = 100_000, switches: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        above, parts, count = self.start, [], 0
        with self._opened(self.start) as stream:
            while lines := list(islice(stream, min(_BLOCK, step))):
                if (part := self._by_numpy(lines, columns, switches)) is None:
                    part = self._by_cell(lines, above, columns, switches)
                parts.append(part)
                above, count = above + len(lines), count + len(lines)
                if count >= step:
                    whole, parts, count = np.hstack(parts), [], 0
                    yield whole
        if parts:
            yield np.hstack(parts)

    def _by_numpy(
        self, lines: list[str], columns: Sequence[int], switches: Collection[int]
    ) -> np.ndarray | None:
        """Far faster than `_by_cell`, to which it leaves any block that is not plain."""
        text, notation = "".join(lines), self.notation
        if self._cells < self.width or ("#" in text and _SPREADSHEET_ERROR.search(text)):
            return None
        if "," in notation.decimal:
            if "." in text or self.delimiter == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        # A field for every cell, so that a row with one too many or too few is noticed.
        fields = [(str(k), "f8" if k in columns else "U1") for k in range(self._cells)]
        delimiter = None if self.delimiter == SPACES else self.delimiter
        quote = '"' if self._is_quoted else None
        words: dict[int | str, Callable[[str], float]] = dict.fromkeys(switches, _switch)
        try:
            with warnings.catch_warnings(action="ignore"):  # that the block has only comments
                table = np.loadtxt(lines, fields, "#", delimiter, words, ndmin=1, quotechar=quote)
        except ValueError:
            return None
        if any((table[name] != "").any() for name, _ in fields[self.width :]):
            return None
        return np.array([table[str(k)] for k in columns])

    def _by_cell(
        self, lines: list[str], above: int, columns: Sequence[int], switches: Collection[int]
    ) -> np.ndarray:
        rows, least = [], self.width if self.delimiter == SPACES else max(columns) + 1
        bare = ("\n" if layout.is_comment(line) else layout.uncommented(line) for line in lines)
        for number, cells in self._split(bare):
            self._check_count(cells, least, f"line {above + number}")
            place = f"{self.path}, line {above + number}, column"
            rows.append(
                [self.notation.number(cells[k], f"{place} {k + 1}", k in switches) for k in columns]
            )
        return np.reshape(rows, (-1, len(columns))).T
