"""Find the headings, the units and the delimiter among the first lines of a text table."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from verykool.core.tables.cells import Heading, heading, is_missing, is_number, is_unit

SPACES = " "  # as a delimiter: any run of spaces and tabs
_DELIMITERS = ",", ";", "\t", SPACES
_SAMPLE = 20  # rows, from which the delimiter is told
_FEWEST = 3  # numbers in a row of data. A title may hold one or two
# `u [m]` and `Re(V) (Jy)` are each one heading.
_WORD = re.compile(r"""(?:"[^"]*"|[^\s(\[]+|(?=[(\[]))(?:\s*(?:\[[^\]]*\]|\([^)]*\)))*\S*""")
_UNIT_WORD = re.compile(r"\[[^\]]*\]|\S+")


@dataclass(frozen=True)
class Layout:
    """`start` counts the lines above the first row. `remarks` are those that head no column."""

    headings: list[Heading]
    delimiter: str
    start: int
    remarks: list[str]


def is_blank(line: str) -> bool:
    """Also Excel's note of the delimiter, and the fence about a table pasted from Markdown."""
    return bool(re.fullmatch(r'[\s,;"\x1a]*|"?sep=."?\s*|```\w*\s*', line))


def is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, are cells."""
    return bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", line))


def uncommented(line: str) -> str:
    return re.sub(r"""(?:^|(?<=[\s\d.,;"]))#(?!N/A|[A-Z/0]+[!?])[^"]*$""", "", line)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t\r\n]+', line)]
    cells = next(csv.reader([line.rstrip("\r\n")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def find_layout(lines: Sequence[str], known: Callable[[str], object]) -> Layout:
    """The headings are the line with the most names that are `known`, above any row of numbers."""
    filled = [k for k, line in enumerate(lines) if not is_blank(line)]
    plain = [k for k in filled if not is_comment(lines[k])]
    first = next((k for k in plain if _count(lines[k])), len(lines))
    width = _count(lines[first]) if first < len(lines) else 0
    best, top, titles, delimiter = (0, False), -1, list[str](), ","
    for k in (k for k in filled if k < first):
        for each in _DELIMITERS:
            cells, comment = _titles(lines[k], each), is_comment(lines[k])
            score = len({name for cell in cells if known(name := heading(cell).name)})
            opens = all(known(heading(cell).name) for cell in cells[:2])
            if comment and 2 * score <= len(cells) and not (opens and width):
                continue  # prose
            if width not in (0, len(cells)) and (comment or each == SPACES):
                continue  # its words are not one for each column
            # Of two comments that are as good, the one nearer to the rows is taken.
            if score > 1 and ((score, not comment) > best or (best == (score, False) and k > top)):
                best, top, titles, delimiter = (score, not comment), k, cells, each
    if top < 0 and (above := [k for k in plain if k < first]):
        # No line is recognized. The likeliest is taken, so that a message can quote it.
        k = above[-1] if width else above[0]
        each = max(_DELIMITERS[:3], key=lines[k].count)
        each = each if each in lines[k] else SPACES
        if width in (0, len(cells := _titles(lines[k], each))):
            top, titles, delimiter = k, cells, each
        elif is_number(cells[0]):
            first = k  # a damaged row, which will be refused by its number
    headings, start = [heading(title) for title in titles], top + 1 if titles else first
    for k in (k for k in filled if top >= 0 and k > top):
        cells = _titles(lines[k], delimiter, _UNIT_WORD)
        if all(map(is_unit, cells)):
            for j, unit in enumerate(cells[: len(titles)]):
                if unit := heading(f"x {unit}").unit or unit.strip("-=[]"):
                    headings[j] = heading(titles[j], unit)
            start = k + 1
        elif not is_comment(lines[k]):
            break
    rows = [lines[k] for k in plain if k >= start][:_SAMPLE]
    remarks = [lines[k].strip() for k in filled if k < start and (top < 0 or k < top)]
    return Layout(headings, _delimiter(rows, delimiter, len(titles)), start, remarks)


def _titles(line: str, delimiter: str, word: re.Pattern[str] = _WORD) -> list[str]:
    line = re.sub(r"(?i)^ *#+ *(col(umn)?s\b[\s:=]*)?", "", line)
    if delimiter == SPACES:
        found = word.findall(uncommented(line))
        return [each.replace('"', "").rstrip(",;") for each in found if each]
    return trimmed(split(uncommented(line) if " # " in line else line, delimiter))


def _numbers_in(line: str, delimiter: str) -> int:
    """How many cells the line has, or 0 if any is a word."""
    cells = trimmed(split(uncommented(line), delimiter))
    numbers = [cell for cell in cells if not is_missing(cell)]
    return len(cells) if len(numbers) >= _FEWEST and all(map(is_number, numbers)) else 0


def _count(line: str) -> int:
    counts = (_numbers_in(line, each) for each in (",", ";", SPACES, "\t"))
    return next(filter(None, counts), 0)


def _delimiter(rows: list[str], of_headings: str, width: int) -> str:
    """Headings in a comment often have commas where the rows have spaces."""

    def fitting(each: str) -> int:
        counts = [_numbers_in(row, each) for row in rows]
        return sum(count == width if width else count > 0 for count in counts)

    if not width:
        seen = [each for each in ",;" if rows and each in uncommented(rows[0])]
        return max([*seen, SPACES, "\t"], key=fitting)
    return max([of_headings, *_DELIMITERS], key=fitting)
