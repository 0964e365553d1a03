"""catalogue.ecsv: a row for each lens that has ended, or has an earlier fit."""

import csv
import io
from pathlib import Path

from astropy.table import Column, Table

from verykool.batch.roster import Roster
from verykool.core.files import replacing
from verykool.version import __version__

_TEXT = {
    "name": "The lens",
    "status": "done, doubtful, failed, or outdated while an earlier fit awaits its replacement",
    "doubts": "The codes of the diagnostics that cast doubt on the fit",
}
_LAST = {
    "spec": "A checksum of the spec and data that gave this row's numbers",
    "settings": "The flags --set that were part of that spec",
    "reason": "Why it failed, or the messages of its doubts",
}
# Every catalogue has these, even if all its lenses failed. The parameters follow.
_ALWAYS = {
    "theta_E": ("arcsec", "The main lens's Einstein radius"),
    "theta_E_error": ("arcsec", "Its posterior's standard deviation"),
    "reduced_chi2": ("", "Chi-squared for each fitted pixel"),
    "log_z": ("", "The natural logarithm of the evidence"),
    "log_z_error": ("", "Its error, which includes the scatter from the source's mesh"),
    "time": ("s", "That of the fit alone"),
}


def write_catalogue(path: Path, roster: Roster) -> None:
    """Astropy writes the header. The rows are streamed, since there may be very many."""
    units = roster.units
    numbers = _ALWAYS | {c: (units[c], None) for c in roster.columns if c not in _ALWAYS}
    numbers |= dict.fromkeys(roster.own_columns, ("", "From the table of lenses"))
    columns = [Column([], name, str, description=text) for name, text in _TEXT.items()]
    for name, (unit, text) in numbers.items():
        columns.append(Column([], name, float, unit=unit or None, description=text))
    columns += [Column([], name, str, description=text) for name, text in _LAST.items()]
    header = io.StringIO()
    meta = {"verykool": __version__, "lenses": roster.total}
    Table(columns, meta=meta).write(header, format="ascii.ecsv")
    with replacing(path) as stream:
        stream.write(header.getvalue())
        # All text is quoted, or a name that begins with # would be read as a comment.
        rows = csv.writer(stream, delimiter=" ", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for lens, outcome in roster.settled():
            words = lens.name, outcome.status, ",".join(outcome.doubts)
            known = outcome.values | dict(lens.own)
            values = (known.get(name, "") for name in numbers)
            last = (" ".join(getattr(outcome, name).split()) for name in _LAST)
            rows.writerow([*words, *values, *last])
