"""Which lenses there are: from result files, or from the catalogue in a batch's folder."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from verykool.batch.lens import DONE, DOUBTFUL
from verykool.batch.sample import CATALOGUE, OWN_COLUMN, folder_name
from verykool.core.tables.read import open_table
from verykool.errors import InputError
from verykool.population.member import Listed

_RUNS = "run", "run_scan"  # such a result is named after its folder


def list_lenses(paths: Sequence[Path], scans: bool, table: Path | None = None) -> list[Listed]:
    """With `scans`, a batch's lens is its scan's file. `table` adds its columns, by name."""
    lenses: list[Listed] = []
    for path in paths:
        if os.path.isdir(path):
            lenses += _of_batch(path, scans)
        elif not os.path.lexists(path):
            raise InputError(f"{path}: no such file. Give results, or the folder of a batch.")
        else:
            name = path.absolute().parent.name if path.stem in _RUNS else path.stem
            lenses.append(Listed(name or path.stem, path))
    if table:
        rows = {name: _numbers(row) for name, row in _rows(table)}
        lenses = [replace(each, columns=each.columns | _row_of(each, rows)) for each in lenses]
    counts = Counter(each.name for each in lenses)
    return [replace(e, name=str(e.path)) if counts[e.name] > 1 else e for e in lenses]


def _row_of(lens: Listed, rows: dict[str, dict[str, float]]) -> dict[str, float]:
    return rows.get(lens.name) or rows.get(lens.name.removesuffix("_scan"), {})


def _of_batch(folder: Path, scans: bool) -> Iterator[Listed]:
    if not os.path.isfile(catalogue := folder / CATALOGUE):
        raise InputError(
            f"{folder} has no {CATALOGUE}. Give the folder that `verykool batch` wrote, or the "
            f"result files themselves, as {folder / '*.h5'}."
        )
    seen = set()
    for name, row in _rows(catalogue):
        seen.add(own := folder_name(name))
        path, status = folder / own / "run.h5", row.get("status", "")
        if scans and os.path.isfile(scan := path.with_name("run_scan.h5")):
            path = scan
        failure = "" if status in (DONE, DOUBTFUL) else f"{status}: {row.get('reason', '')}"
        numbers = _numbers({k: v for k, v in row.items() if k.startswith(OWN_COLUMN)})
        columns = {key.removeprefix(OWN_COLUMN): value for key, value in numbers.items()}
        codes = filter(None, row.get("doubts", "").split(","))
        doubts = tuple(code for code in codes if scans or not code.startswith("scan_"))
        yield Listed(name, path, failure, doubts, columns)
    for own in sorted(set(os.listdir(folder)) - seen):
        if os.path.isfile(folder / own / "run.yaml"):
            failure = f"not in {CATALOGUE}: the batch has not finished it, or no longer lists it."
            yield Listed(own, folder / own / "run.h5", failure)


def _rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """Each lens's name and cells. A cell that starts with a number is cut to that number."""
    table = open_table(path, lambda name: name == "name")
    header = [heading.name for heading in table.headings]
    if "name" not in header:
        raise InputError(f"{path} has no column 'name'. Add one, with each lens's name.")
    for place, cells in table.rows():
        row = dict(zip(header, cells, strict=False))
        if path.name != CATALOGUE:
            for key in row.keys() - {"name"}:
                first = next(iter(row[key].split()), "")
                row[key] = table.notation.plain(first, f"{path}, {place}") or ""
        yield row.pop("name", ""), row


def _numbers(row: dict[str, str]) -> dict[str, float]:
    """NaN for a cell that holds none."""
    numbers = dict.fromkeys(row, math.nan)
    for key, cell in row.items():
        with suppress(ValueError):
            numbers[key] = float(cell)
    return numbers
