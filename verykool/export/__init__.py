"""A result in the formats of other tools."""

from collections.abc import Callable
from pathlib import Path

from verykool.core.files import write_all
from verykool.export import coolest, fits, getdist, population
from verykool.results.population import Population
from verykool.results.result import Result

# Each takes a result and a list for its warnings, and gives the files' names and contents.
FORMATS = {"fits": fits.files, "coolest": coolest.files, "getdist": getdist.files}


def export(
    result: Result | Population,
    kind: str,
    folder: Path,
    overwrite: bool,
    warn: Callable[[str], None],
) -> list[Path]:
    if isinstance(result, Population):
        return write_all(folder, population.files(result, kind), overwrite)
    notes: list[str] = []
    paths = write_all(folder, FORMATS[kind](result, notes), overwrite)
    for note in notes:
        warn(note)
    return paths
