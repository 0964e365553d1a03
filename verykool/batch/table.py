"""The cells of a table of lenses, as `init` wants them written."""

import re

from verykool.core.tables.cells import Heading, Notation
from verykool.errors import InputError

_ARCSEC = dict.fromkeys(("arcsec", "arcsecond", "arcseconds", "as", "″", '"', "''"), 1.0)
_ANGLES = _ARCSEC | {"mas": 1e-3, "arcmin": 60.0, "deg": 3600.0, "degrees": 3600.0}
_SIZES = "pixel_scale", "size", "radius", "second_radius", "primary_beam", "aperture", "seeing"
_PLACES = "centre", "images", "second_images"  # degrees would be a place on the sky, not an offset
# The units that a column may have, each with its value in the first, which is that of `init`.
_UNITS = dict.fromkeys(_SIZES, _ANGLES) | dict.fromkeys(_PLACES, _ARCSEC)
_UNITS["velocity_dispersion"] = {"km/s": 1.0, "kms-1": 1.0, "m/s": 1e-3}


def unit_factor(column: str, heading: Heading, where: str) -> float:
    unit = re.sub(r"\s|/ *(pix|pixel|px)$|pix-1$", "", heading.unit.lower())
    if not unit or column not in _UNITS:
        return 1.0
    if unit not in (units := _UNITS[column]):
        raise InputError(f"{where}: {column} is in {heading.unit}. Give it in {next(iter(units))}.")
    return units[unit]


def plain_numbers(
    cell: str, column: str, count: int, factor: float, notation: Notation, place: str
) -> str:
    """A cell of `count` numbers with decimal points, times `factor`. Other cells are unchanged."""
    words = cell.split()
    if len(words) == 1 and (count > 1 or column in _PLACES):
        words = cell.split(",")  # 1,2 is then two numbers
    if count == 1 and column not in _PLACES:
        words = [cell]
    numbers = [notation.plain(word, place) for word in words]
    if None in numbers or (numbers == words and factor == 1):
        if factor != 1:
            raise InputError(f"{place}: '{cell}' is not a number. Leave its unit to the heading.")
        return cell
    return " ".join(f"{float(n) * factor:.12g}" if factor != 1 else n for n in numbers if n)
