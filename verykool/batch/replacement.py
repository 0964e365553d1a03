"""Replace a finished fit, so that the lens has the old one or the new one at every moment.

The new fit, its scan and its pictures are made in a folder of their own, `Lens.replacement`. Their
record gains an outcome only when they are all whole. `swap_in` then moves them into place.
"""

import itertools
import os
import shutil
import sys
from pathlib import Path

from verykool.batch.lens import Lens
from verykool.batch.record import Record, checksum


def companions(lens: Lens, record: Record) -> list[Path]:
    """The scan, the report's folder and the thumbnails, as far as the batch made them."""
    found = lens.pictures if "thumbnails" in record.drawn else []
    found += [lens.report_page.parent] if "report" in record.drawn else []
    found += [lens.scanned] if record.scanned[1:] == [checksum(lens.scanned)] else []
    return [path for path in found if os.path.lexists(path)]


def swap_in(lens: Lens) -> None:
    """Put a whole replacement in the old fit's place. If this is cut short, call it again.

    The old fit's companions go first and the new one's come last, so that no result ever lies
    beside the report or the scan of another.
    """
    new = lens.replacement
    folder, made = new.result.parent, Record.read(new)
    if made.outcome is not None:
        record = Record.read(lens)
        if new.result.exists():
            for path in companions(lens, record):  # a rename cannot leave half of a report
                path.rename(folder / f"replaced-{os.urandom(8).hex()}")
            if os.path.lexists(lens.result) and checksum(lens.result) != record.result:
                set_aside(lens.result, "is not a fit of this spec")
            new.result.replace(lens.result)
        for path in companions(new, made):
            if os.path.lexists(place := lens.result.with_name(path.name)):
                set_aside(place, "is not this batch's")
            path.rename(place)
        record.fitted, record.result, record.outcome = made.fitted, made.result, made.outcome
        record.scanned, record.drawn, record.findings = made.scanned, made.drawn, made.findings
        record.asked, record.stamps = "", {}
        record.write(lens)
        new.record.unlink()
    if not new.record.exists():
        shutil.rmtree(folder, ignore_errors=True)


def set_aside(path: Path, reason: str) -> None:
    """A file that the batch did not write is renamed, never deleted."""
    names = (path.with_suffix(f".old{number}{path.suffix}") for number in itertools.count(1))
    aside = path.rename(next(name for name in names if not os.path.lexists(name)))
    print(f"{path.name} {reason}. It is now {aside.name}.", file=sys.stderr)
