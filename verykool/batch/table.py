"""Read a table of lenses as text: CSV as spreadsheets save it, ECSV or FITS."""

import codecs
import csv
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from verykool.errors import InputError

Row = tuple[str, list[str]]  # its place, for messages, and its cells

_DECIMAL_COMMAS = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_ARCSEC_COLUMNS = ("pixel_scale", "size")


def read_rows(path: Path) -> Iterator[Row]:
    """The header, then each row that is not blank. A CSV is never held whole in memory."""
    try:
        with path.open("rb") as stream:
            start = stream.read(16)
        if start.startswith(b"PK\x03\x04"):
            raise InputError(f"{path} is a spreadsheet's own file. Save it as CSV.")
        is_ecsv = start.removeprefix(codecs.BOM_UTF8).startswith(b"# %ECSV")
        if is_ecsv or start.startswith((b"SIMPLE  =", b"\x1f\x8b")):
            rows = _astropy_rows(path, "ascii.ecsv" if is_ecsv else "fits")
        else:
            rows = _csv_rows(path, start)
        for place, cells in rows:
            if any(cells := [cell.strip() for cell in cells]):
                yield place, cells
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"Cannot read {path} as CSV, ECSV or FITS: {error}") from None


def column_name(cell: str) -> str:
    """`Pixel scale` and `--pixel-scale` are `pixel_scale`."""
    return re.sub(r"[-\s]+", "_", cell.strip("-# ").lower())


def _encoding(path: Path, start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    try:
        with path.open(encoding="utf-8") as stream:
            while stream.read(1 << 16):
                pass
    except UnicodeDecodeError:
        return "cp1252"  # Excel's plain "CSV"
    return "utf-8-sig"


def _csv_rows(path: Path, start: bytes) -> Iterator[Row]:
    with path.open(encoding=_encoding(path, start), newline="") as stream:
        skipped = 0
        while re.fullmatch(r"\s+|sep=.\s+", first := stream.readline()):
            skipped += 1
        delimiter = max(",;\t", key=first.count)
        lines = itertools.chain([first], stream)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        header: list[str] = []
        for cells in reader:
            if not header:
                header = [column_name(cell) for cell in cells] if any(cells) else []
            elif delimiter != ",":
                names = itertools.chain(header, itertools.repeat(""))
                cells = [
                    cell if name == "name" else _with_decimal_points(cell)
                    for name, cell in zip(names, cells, strict=False)
                ]
            yield f"line {skipped + reader.line_num}", cells


def _with_decimal_points(cell: str) -> str:
    """Spreadsheets that part cells with semicolons write 0.05 as 0,05."""
    numbers = all(_DECIMAL_COMMAS.fullmatch(word) for word in cell.split())
    return cell.replace(",", ".") if numbers else cell


def _astropy_rows(path: Path, kind: str) -> Iterator[Row]:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(path, format=kind)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"Cannot read a table from {path}: {error}") from None
    for name in table.colnames:
        unit = getattr(table[name], "unit", None)
        if column_name(name) in _ARCSEC_COLUMNS and unit not in (None, "", "arcsec", "arcsec/pix"):
            raise InputError(f"{path}: {name} is in {unit}. Give it in arcsec.")
    yield "the header", table.colnames
    for number, row in enumerate(table, 1):
        yield f"row {number}", [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    import numpy as np

    if cell is np.ma.masked or (isinstance(cell, np.floating) and np.isnan(cell)):
        return ""
    if isinstance(cell, np.ndarray):
        return " ".join(map(_text, cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
