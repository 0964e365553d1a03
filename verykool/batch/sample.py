"""The lenses of a batch, from a table or from a folder of specs."""

import difflib
import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from verykool.batch.lens import Start
from verykool.batch.table import plain_numbers, unit_factor
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import write_atomically
from verykool.core.tables.cells import Heading, is_missing, is_number
from verykool.core.tables.read import open_table
from verykool.errors import InputError, suggest

CATALOGUE, PAGE, CLUSTER_LOGS = "catalogue.ecsv", "index.html", "cluster-logs"

OWN_COLUMN = "table."  # in the catalogue, before the name of a column of the user's own

_SLIP = 0.8  # how like an option's name a heading is, if it is taken for a slip
_NAME_BYTES = 200  # file systems allow 255
_NOISE = "sigma", "weight", "variance"  # together they go in the order of the bands
_YES, _NO = ("true", "yes", "y", "t", "1", "x"), ("false", "no", "n", "f", "0")
_DATA = "image", "visibilities"
_NOTES = re.compile(r"(note|comment|remark)s?(_.*)?")  # columns for the user's own words
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|count|mean|average):?")


@dataclass(frozen=True)
class Entry:
    """A lens as the user listed it. `place` is where, for messages."""

    name: str
    place: str
    start: Start
    own: tuple[tuple[str, float], ...] = ()  # the user's own numbers, by their column


@dataclass(frozen=True)
class Column:
    """An option of `init`, as a column of the table.

    Attributes:
        flag: Such as ``--pixel-scale``.
        words: How many values it takes; none for a switch.
        is_file: Whether its value may be a path.
        repeats: Whether it may be given several times, once for each band.
        required: Whether every table of images needs it.
        whole: Whether it takes a whole number, which a table may write as 2.0.
    """

    flag: str
    words: int = 1
    is_file: bool = False
    repeats: bool = False
    required: bool = False
    whole: bool = False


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
    warn: Callable[[str], None] = lambda message: None,
) -> Iterator[Entry]:
    """A lens for each row that names data.

    Args:
        path: The table.
        columns: Those that it may have, besides `name`.
        init: Writes a spec from flags.
        defaults: Cells for the rows that leave them empty.
        warn: Is told of each row that is skipped.
    """
    table = open_table(path, lambda name: name == "name" or _column(name, columns) in columns)
    header = _header(path, table.headings, columns)
    factors = [unit_factor(*each, str(path)) for each in zip(header, table.headings, strict=True)]
    if titles := [line for line in table.remarks if not line.startswith("#")]:
        warn(f"{path}: skipped what stands above the headings, from {titles[0][:60]!r} on.")
    if own := [name for name in dict.fromkeys(header) if _is_own(name, columns)]:
        warn(
            f"{path}: `init` has no option {', '.join(own)}. Those numbers are not used in the "
            "fits, but are copied to the catalogue, for `verykool population --trend`."
        )
    empty, folder = True, path.absolute().parent
    for place, cells in table.rows():
        named = list(zip(header, cells, factors, strict=False))
        if any(cells[len(header) :]) or any(cell and not column for column, cell, _ in named):
            raise InputError(
                f"{path}, {place}: a cell has no heading. Put quotes round any that holds a comma."
            )
        name = next((cell for column, cell, _ in named if column == "name"), "")
        name = unicodedata.normalize("NFC", name).replace("\xa0", " ")
        if not _names_data(name, [cell for column, cell, _ in named if cell and column in _DATA]):
            label = name or next(filter(None, cells))
            warn(f"{path}, {place}: skipped {label[:60]!r}, which names no image or visibilities.")
            continue
        _check_name(name, f"{path}, {place}")
        given = []
        for column, cell, factor in named:
            if cell and column in columns:
                count, where = columns[column].words, f"{path}, {place}: {column}"
                cell = plain_numbers(cell, column, count, factor, table.notation, where)
                given.append((column, cell))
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
        numbers = []
        for column, cell, _ in named:
            if column in own and not is_missing(cell):
                if not is_number(cell):
                    raise _unknown(path, column, columns)
                number = table.notation.number(cell, f"{path}, {place}: {column}")
                numbers.append((OWN_COLUMN + column, number))
        yield Entry(name, place, Start(init, tuple(arguments), tuple(files)), tuple(numbers))
    if empty:
        raise InputError(f"{path} has no lenses. Give each a row that names its data.")


def _names_data(name: str, files: list[str]) -> bool:
    """A spreadsheet's row of totals may have its label, or a count, in the column of the data."""
    if _TOTAL.fullmatch(name):
        return not all(map(is_number, files))
    return any(name or not _TOTAL.fullmatch(file) for file in files)


def _column(name: str, columns: Mapping[str, Column]) -> str:
    unnumbered = re.sub(r"_\d+$", "", name)  # ECSV and FITS cannot repeat a heading
    repeats = name not in columns and unnumbered in columns and columns[unnumbered].repeats
    return unnumbered if repeats else name


def _is_own(name: str, columns: Mapping[str, Column]) -> bool:
    return name not in ("", "name", *columns) and not _NOTES.fullmatch(name)


def _unknown(path: Path, text: str, columns: Mapping[str, Column]) -> InputError:
    valid = suggest(text.lower(), ["name", *columns, "notes"])
    return InputError(
        f"{path}: no column is called '{text[:60]}'. {valid}, and columns of your own numbers "
        "under names unlike those."
    )


def _header(path: Path, headings: list[Heading], columns: Mapping[str, Column]) -> list[str]:
    header: list[str] = []
    for heading in headings:
        name = _column(heading.name, columns)
        if _is_own(name, columns) and difflib.get_close_matches(name, ["name", *columns], 1, _SLIP):
            raise _unknown(path, heading.text, columns)
        if name and name in header and not (name in columns and columns[name].repeats):
            raise InputError(f"{path} has two columns called '{name}'. Remove one.")
        header.append(name)
    needed = [] if "visibilities" in header else [n for n, c in columns.items() if c.required]
    for name in ["name", *needed]:
        if name not in header:
            raise InputError(
                f"{path} has no column '{name}'. Put a row of headings above the lenses."
            )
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
        cell = re.sub(r"(?<=\d)\.0*$", "", cell) if option.whole else cell
        return [f"{option.flag}={cell}"]
    words = re.split(r"[,\s]+", cell)
    if len(words) != option.words:
        raise InputError(f"{place} takes {option.words} values, parted by spaces, not '{cell}'.")
    return [option.flag, *words]
