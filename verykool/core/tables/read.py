"""Open a table. Its format is told by the content, not the name."""

import codecs
import zlib
from collections.abc import Callable
from pathlib import Path

from verykool.core.tables.table import Table
from verykool.core.tables.text import TextTable, first_bytes
from verykool.errors import InputError

_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # xlsx, ods and Numbers; xls


def open_table(path: Path, known: Callable[[str], object]) -> Table:
    """`known` says whether a `Heading.name` is expected, which tells the headings from a title."""
    try:
        start = first_bytes(path)[0]
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path} as CSV, ECSV or FITS: {error}") from None
    if start.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a spreadsheet's own file. Save it as CSV.")
    is_ecsv = start.removeprefix(codecs.BOM_UTF8).startswith(b"# %ECSV")
    if not (is_ecsv or start.startswith(b"SIMPLE  =")):
        return TextTable(path, known)
    from verykool.core.tables.typed import EcsvTable, FitsTable  # slow to import

    return EcsvTable(path, known) if is_ecsv else FitsTable(path)
