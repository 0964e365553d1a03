"""`init --delays`: the user's table of time delays, as the rows of a spec's `point_source`."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from verykool.config.point_source import Delay, match_rows
from verykool.config.values import Invalid
from verykool.core import verdicts
from verykool.core.tables.cells import is_missing, is_number
from verykool.core.tables.read import open_table
from verykool.errors import InputError
from verykool.starter.places import Place

_ARCSEC = dict.fromkeys(("", "arcsec", "arcsecond", "arcseconds", "as", "″", '"'), 1.0)
_DAYS = dict.fromkeys(("", "d", "day", "days"), 1.0) | dict.fromkeys(("h", "hr", "hours"), 1 / 24)
_UNITS = dict.fromkeys("xy", _ARCSEC | {"mas": 1e-3}) | dict.fromkeys(("delay", "error"), _DAYS)
_FORM = (
    "It needs the columns x and y (arcsec from the middle of the image), and delay and error "
    "(days after the first row's image)."
)


@dataclass(frozen=True)
class Row:
    """`where` names the file and the row, for messages."""

    where: str
    place: Place
    delay: float
    error: float


def read_delays(path: Path, has_redshifts: bool) -> list[Row]:
    table = open_table(path, lambda name: name in _UNITS)
    names, factors = [heading.name for heading in table.headings], {}
    for name, units in _UNITS.items():
        if names.count(name) != 1:
            many = "two columns" if name in names else "no column"
            raise InputError(f"--delays: {path} has {many} called '{name}'. {_FORM}")
        if (unit := table.headings[names.index(name)].unit).lower() not in units:
            raise InputError(f"--delays: {path} has {name} in {unit}. {_FORM}")
        factors[name] = units[unit.lower()]
    rows: list[Row] = []
    for place, cells in table.rows():
        where, given, numbers = f"{path}, {place}", dict(zip(names, cells, strict=False)), []
        for name, factor in factors.items():
            cell = given.get(name, "")
            if not rows and name in ("delay", "error") and (not cell or is_missing(cell)):
                cell = "0"
            value = table.notation.number(cell, f"{where}: {name}") if is_number(cell) else math.nan
            if not abs(value) < 1e6:
                raise InputError(f"{where}: {name} must be a number, not '{cell[:40]}'.")
            numbers.append(value * factor)
        x, y, delay, error = numbers
        if not rows and (delay or error):
            raise InputError(
                f"{where}: the other delays count from this row's image, so its delay and error "
                "must be 0. Put the reference image first."
            )
        if rows and not error > 0:
            raise InputError(f"{where}: error must be above 0, in days.")
        rows.append(Row(where, (x, y), delay, error))
    if len(rows) < 2:
        raise InputError(f"--delays: {path} needs a row for each of two or more images. {_FORM}")
    if not has_redshifts:
        raise InputError(f"{rows[1].where}: a delay needs distances. Add --redshifts ZL ZS.")
    return rows


def timed_images(rows: list[Row], images: Mapping[str, Place], origin: Place) -> list[str]:
    """The name of each row's image. The table counts from `origin`, the file's middle."""
    places = {name: (x - origin[0], y - origin[1]) for name, (x, y) in images.items()}
    try:
        return match_rows([Delay(x=row.place[0], y=row.place[1]) for row in rows], places)
    except Invalid as error:
        row = rows[int(error.at[0].removeprefix("row ")) - 1]
        raise InputError(f"{row.where}: {error}") from None


def check_order(rows: list[Row], names: list[str], times: Mapping[str, float]) -> None:
    """`times` are the starting model's arrival times, in any unit."""
    span = max(times.values()) - min(times.values())
    for (one, first), (two, second) in itertools.combinations(zip(rows, names, strict=True), 2):
        measured, model = two.delay - one.delay, (times[second] - times[first]) / span
        certain = abs(measured) > verdicts.DELAY_REVERSED * math.hypot(one.error, two.error)
        if certain and measured * model < 0 and abs(model) > verdicts.ORDER_CERTAIN:
            raise InputError(
                f"{two.where}: this has {second} {abs(measured):g} days "
                f"{'after' if measured > 0 else 'before'} {first}, but a lens with these images "
                f"gives the order {', '.join(times)}. A delay is positive for an image that varies "
                "later than the first row's. Check the signs, and which image each row means."
            )


def delay_rows(rows: list[Row], names: list[str]) -> list[dict[str, Any]]:
    later = zip(rows[1:], names[1:], strict=True)
    return [
        {"image": names[0]},
        *({"image": n, "delay": r.delay, "error": r.error} for r, n in later),
    ]
