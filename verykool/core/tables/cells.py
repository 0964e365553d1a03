"""What one cell says: a heading with its unit, or a number as any locale writes it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from verykool.errors import InputError

_BRACKETED = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
_UNIT = re.compile(
    r"(?i)[-=]*|(1 ?/ ?)?\(?(([kmgu]|µ|μ|kilo|mega)?[- ]?(λ|lambda|wavelengths?|jy|hz)"
    r"|[kcm]?m|met(er|re)s?|n?s|d|days?|h|yr|arcsec|arcmin|mas|deg(rees?)?|rad(ians?)?|mag|[″\"°])"
    r"\)?(/(s|pix|pixel))?((\^|\*\*)?-?2|²|⁻²)?"
)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
SWITCH = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "": 0.0}
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
# For each decimal mark, a number whose thousands may be parted by the other mark or by a space.
_FORMS = {
    ".": re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d?\d?(?:[, '’]\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII
    ),
    ",": re.compile(rf"[-+]?(?:\d+|[1-9]\d?\d?(?:[. '’]\d{{3}})+)(?:,\d+)?{_EXPONENT}", re.ASCII),
}
_FLOAT = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?", re.ASCII)
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Heading:
    """`Pixel scale (mas)` has the name `pixel_scale` and the unit `mas`."""

    text: str
    name: str
    unit: str = ""


def heading(text: str, unit: str = "") -> Heading:
    name = text = text.strip()
    if found := _BRACKETED.fullmatch(text):
        name, unit = found[1], unit or found[2] or found[3] or ""
    elif (found := re.fullmatch(r"(.+?)(?:\s*/\s*|\s+in\s+)(.+)", text)) and is_unit(found[2]):
        name, unit = found[1], unit or found[2]
    name = unicodedata.normalize("NFKC", name).strip("-# ").lower()
    return Heading(text, re.sub(r"[-\s]+", "_", name), unit.strip())


def is_unit(cell: str) -> bool:
    """Whether a cell could be in a row of units. Anything in brackets could."""
    return bool(_UNIT.fullmatch(cell) or re.fullmatch(r"\[.*\]|\(\D.*\)|\(1 ?/.*\)", cell))


def _typed(cell: str) -> str:
    """With the digits, spaces and minus sign of a keyboard."""
    if cell.isascii():
        return cell
    wide = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    return re.sub(r"\s", " ", re.sub("[−–]", "-", cell.translate(wide)))


def _marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    return [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]


def _is_special(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("nan", "inf", "infinity")


def is_number(cell: str) -> bool:
    return bool(_marks(_typed(cell))) or _is_special(cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class Notation:
    """How a table writes numbers. `1,234` and `1.234` are read as its other cells show.

    Attributes:
        decimal: The marks seen before decimals.
        thousands: The marks seen between thousands.
    """

    def __init__(self, sample: Iterable[str] = (), decimal: str = "") -> None:
        self.decimal, self.thousands = set(decimal), set[str]()
        for cell in map(_typed, sample):
            if len(marks := _marks(cell)) == 1:
                self.decimal.add(marks[0])
                self.thousands |= {_OTHER[marks[0]]} & set(cell)

    def plain(self, cell: str, place: str) -> str | None:
        """The number as Python writes it, or None if the cell holds no number."""
        if not (marks := _marks(typed := _typed(cell))):
            return None
        mark = marks[0]
        if len(marks) == 2 and (seen := set(typed) & set(marks)):
            mark = self._decimal_mark(seen.pop(), cell, place)
        digits = re.sub(f"[{_OTHER[mark]} '’]", "", typed)
        return re.sub("[dD]", "e", digits.replace(",", "."))

    def _decimal_mark(self, seen: str, cell: str, place: str) -> str:
        if seen in self.thousands and seen not in self.decimal:
            return _OTHER[seen]
        if seen not in self.thousands and (seen in self.decimal or not self.decimal):
            return seen
        raise InputError(
            f"{place}: the '{seen}' in {cell} may mark decimals or thousands. Save the table with "
            "one decimal mark, and no mark between thousands."
        )

    def number(self, cell: str, place: str, is_switch: bool = False) -> float:
        """NaN for an empty cell. A switch may also be true or false, and is off if empty."""
        if is_switch and cell.lower() in SWITCH:
            return SWITCH[cell.lower()]
        if is_missing(cell):
            return math.nan
        if "," not in self.decimal and _FLOAT.fullmatch(cell):
            return float(cell)
        if (plain := cell if _is_special(cell) else self.plain(cell, place)) is None:
            raise InputError(
                f"{place}: {cell[:40]!r} does not belong in a table of numbers. Write it as in "
                "-1234.5, or remove the row."
            )
        return float(plain)
