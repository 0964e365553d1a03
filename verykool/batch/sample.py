"""The lenses of a batch, from a table or from a folder of specs."""

import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from verykool.batch.lens import Start
from verykool.batch.table import column_name, read_rows
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import write_atomically
from verykool.errors import InputError, suggest

CATALOGUE, PAGE, CLUSTER_LOGS = "catalogue.ecsv", "index.html", "cluster-logs"

_NAME_BYTES = 200  # file systems allow 255
_NOISE = "sigma", "weight", "variance"  # together they go in the order of the bands
_YES, _NO = ("true", "yes", "y", "t", "1", "x"), ("false", "no", "n", "f", "0")


@dataclass(frozen=True)
class Entry:
    """A lens as the user listed it. `place` is where, for messages."""

    name: str
    place: str
    start: Start


@dataclass(frozen=True)
class Column:
    """An option of `init`, as a column of the table.

    Attributes:
        flag: Such as ``--pixel-scale``.
        words: How many values it takes; none for a switch.
        is_file: Whether its value may be a path.
        repeats: Whether it may be given several times, once for each band.
        required: Whether every table of images needs it.
    """

    flag: str
    words: int = 1
    is_file: bool = False
    repeats: bool = False
    required: bool = False


def folder_name(name: str) -> str:
    """The name itself, unless it could lead elsewhere: then the culprits are spelt as in a URL."""
    safe = re.sub(r"^\.|[/\\]", lambda found: f"%{ord(found[0]):02X}", name)
    if safe.casefold() in (CATALOGUE, PAGE, CLUSTER_LOGS):
        safe = f"%{ord(safe[0]):02X}{safe[1:]}"
    if len(encoded := os.fsencode(safe)) > _NAME_BYTES:
        digest = hashlib.sha256(encoded).hexdigest()[:16]
        safe = f"{encoded[: _NAME_BYTES - 17].decode(errors='ignore')}-{digest}"
    return safe


def spec_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in (".yaml", ".yml"))


def from_folder(folder: Path) -> Iterator[Entry]:
    """A lens for each spec, named as its file is. Its run.yaml extends that file."""
    specs = [spec for spec in spec_files(folder) if not spec.name.startswith(".")]
    if not specs:
        raise InputError(f"{folder} holds no .yaml file. Give a folder of specs, or a table.")
    for spec in specs:
        _check_name(spec.stem, str(folder))
        yield Entry(spec.stem, spec.name, Start(_extend, (str(spec.absolute()),)))


def _extend(arguments: Sequence[str], spec: Path) -> list[Diagnostic]:
    parent = json.dumps(arguments[0], ensure_ascii=False)
    write_atomically(spec, f"extends: {parent}\n".encode())
    return []


def from_table(
    path: Path,
    columns: Mapping[str, Column],
    init: Callable[[Sequence[str], Path], list[Diagnostic]],
    defaults: Mapping[str, str],
) -> Iterator[Entry]:
    """A lens for each row.

    Args:
        path: The table.
        columns: Those that it may have, besides `name`.
        init: Writes a spec from flags.
        defaults: Cells for the rows that leave them empty.
    """
    rows = read_rows(path)
    header = _header(path, next(rows, ("", []))[1], columns)
    empty, folder = True, path.absolute().parent
    for place, cells in rows:
        named = list(zip(header, cells, strict=False))
        if any(cells[len(header) :]) or any(cell and not column for column, cell in named):
            raise InputError(
                f"{path}, {place}: a cell has no heading. Put quotes round any that holds a comma."
            )
        name = dict(named).get("name", "")
        _check_name(name, f"{path}, {place}")
        given = [(column, cell) for column, cell in named if cell and column != "name"]
        given += [item for item in defaults.items() if item[0] not in dict(given)]
        arguments, files = [], []
        for column, cell in sorted(
            given, key=lambda item: "sigma" if item[0] in _NOISE else item[0]
        ):
            option = columns[column]
            if option.is_file and _is_path(cell, folder):
                cell = str(folder / os.path.expanduser(cell))
                files.append(Path(cell if os.path.exists(cell) else re.sub(r"\[[^/]*]$", "", cell)))
            arguments += _flags(option, cell, f"{path}, {place}: {column}")
        empty = False
        yield Entry(name, place, Start(init, tuple(arguments), tuple(files)))
    if empty:
        raise InputError(f"{path} has no lenses. Give it a row for each, below the header.")


def _header(path: Path, cells: list[str], columns: Mapping[str, Column]) -> list[str]:
    header: list[str] = []
    for cell in cells:
        name = column_name(cell)
        unnumbered = re.sub(r"_\d+$", "", name)  # ECSV and FITS cannot repeat a heading
        if name not in columns and unnumbered in columns and columns[unnumbered].repeats:
            name = unnumbered
        if name and name != "name" and name not in columns:
            valid = suggest(name, ["name", *columns])
            raise InputError(f"{path}: no column is called '{cell[:60]}'. {valid}.")
        if name and name in header and not (name in columns and columns[name].repeats):
            raise InputError(f"{path} has two columns called '{name}'. Remove one.")
        header.append(name)
    needed = [] if "visibilities" in header else [n for n, c in columns.items() if c.required]
    for name in ["name", *needed]:
        if name not in header:
            raise InputError(f"{path} has no column '{name}'. Its first row must be the headings.")
    return header


def _check_name(name: str, place: str) -> None:
    if not name.strip():
        raise InputError(f"{place}: a lens has no name. Give it one.")
    if any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name):
        raise InputError(f"{place}: the name {name!r} is not one line of text. Change it.")


def _is_path(cell: str, folder: Path) -> bool:
    """In place of a file `init` may take a number, `none`, or a shape such as `gaussian:0.1`."""
    try:
        float(cell)
    except ValueError:
        if not re.fullmatch(r"(?i)none|[a-z]+(:[^/:]*)+", cell):
            return True
    return os.path.isfile(folder / cell)


def _flags(option: Column, cell: str, place: str) -> list[str]:
    if option.words == 0:
        if cell.lower() not in _YES + _NO:
            raise InputError(f"{place} must be yes or no, not '{cell}'.")
        return [option.flag] if cell.lower() in _YES else []
    if option.words == 1:
        return [f"{option.flag}={cell}"]
    words = re.split(r"[,\s]+", cell)
    if len(words) != option.words:
        raise InputError(f"{place} takes {option.words} values, parted by spaces, not '{cell}'.")
    return [option.flag, *words]
