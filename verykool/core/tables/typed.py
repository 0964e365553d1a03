"""ECSV and FITS tables, whose columns state their types and units. astropy reads them."""

import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from astropy import table as astropy_table
from astropy.table.meta import YamlParseError, get_header_from_yaml

from verykool.core.tables.cells import Heading, heading
from verykool.core.tables.table import Row, Table
from verykool.core.tables.text import TextTable
from verykool.errors import InputError


class EcsvTable(TextTable):
    """Its numbers are read as any text's are, since astropy would hold them all in memory."""

    def __init__(self, path: Path, known: Callable[[str], object]) -> None:
        super().__init__(path, known)
        comments = list(takewhile(lambda line: line.lstrip()[:1] in "#", self.head))
        try:
            header = get_header_from_yaml(s[1:].rstrip() for s in comments[1:] if s[:2] != "##")
            units = {each["name"]: each.get("unit", "") for each in header["datatype"]}
        except (YamlParseError, TypeError, KeyError):
            raise InputError(f"Cannot read a table from {path}: its header is damaged.") from None
        self.headings = [heading(str(name), str(unit)) for name, unit in units.items()]
        self.delimiter, self.start = header.get("delimiter", " "), len(comments) + 1
        self.remarks = ()
        self.width = len(self.headings)

    def rows(self) -> Iterator[Row]:
        with self._opened() as stream:
            lines = [line.rstrip("\n") for line in stream]
        return _rows(_read(self.path, lines, format="ascii.ecsv"))


class FitsTable(Table):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.headings = _headings(_read(path, path, format="fits", memmap=True))
        self.width = len(self.headings)

    def rows(self) -> Iterator[Row]:
        return _rows(_read(self.path, self.path, format="fits"))

    def numbers(
        self, columns: Sequence[int], step: int = 100_000, switches: Collection[int] = ()
    ) -> Iterator[np.ndarray]:
        table = _read(self.path, self.path, format="fits", memmap=True)
        chosen = [table.columns[k] for k in columns]
        for column in chosen:
            if column.ndim > 1 or column.dtype.kind not in "biuf":
                raise InputError(f"{self.path}: give {column.name} one real number in each row.")
        for start in range(0, len(table), step):
            parts = (column[start : start + step] for column in chosen)
            yield np.array([np.ma.asarray(part, float).filled(np.nan) for part in parts])


def _read(path: Path, source: Any, **options: Any) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return astropy_table.Table.read(source, **options)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"Cannot read a table from {path}: {error}") from None


def _headings(table: Any) -> list[Heading]:
    return [heading(name, str(getattr(table[name], "unit", None) or "")) for name in table.colnames]


def _rows(table: Any) -> Iterator[Row]:
    for number, row in enumerate(table, 1):
        if any(cells := [_text(cell).strip() for cell in row]):
            yield f"row {number}", cells


def _text(cell: Any) -> str:
    if cell is np.ma.masked or (isinstance(cell, np.floating) and np.isnan(cell)):
        return ""
    if isinstance(cell, np.ndarray):
        return " ".join(map(_text, cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
