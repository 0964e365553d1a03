"""index.html: the catalogue's rows with pictures. It needs no network and no server."""

import math
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from verykool.batch.lens import FAILED, THUMBNAILS
from verykool.batch.progress import Meter
from verykool.batch.roster import Roster
from verykool.core.files import replacing
from verykool.version import __version__

_PAGE_ROWS = 200  # shown at once; a browser is slow to lay out many more
# Each column's heading, and its decimals where it has no error.
_COLUMNS = {
    "theta_E": ("θE (″)", 3),
    "lens.slope": ("slope", 2),
    "galaxy.slope": ("slope", 2),
    "lens.dynamical_slope": ("dynamical slope", 2),
    "lens.dark_fraction": ("dark fraction", 2),
    "reduced_chi2": ("χ²/N", 3),
    "log_z": ("log Z", 1),
    "time": ("time (s)", 0),
}
_ALWAYS = "theta_E", "reduced_chi2", "log_z", "time"  # the rest only if some lens has them
_SPECTRUM = {
    "dpsi.gain": ("Δlog Z of δψ", 1),
    "dpsi.dust_gain": ("Δlog Z of dust", 1),
    "dpsi.light_gain": ("Δlog Z of unlensed light", 1),
    "dpsi.multipoles_gain": ("Δlog Z of multipoles", 1),
    "dpsi.mass_gain": ("Δlog Z of δψ, given those", 1),
    "dpsi.detected": ("δψ detected", 0),
    "dpsi.log_power": ("δψ log power", 2),
    "dpsi.log_power_upper_95": ("log power, 95% upper limit", 2),
    "dpsi.slope": ("δψ slope", 2),
    "dpsi.masked_log10_A": ("masked log A (mostly leakage)", 2),
    "dpsi.masked_beta": ("masked β (mostly leakage)", 2),
}
_SCAN = {
    "scan.detected": ("masses detected", 0),
    "scan.halos": ("of them, compact halos", 0),
    "scan.gain": ("Δlog Z of the best halo", 1),
    "scan.mass_gain": ("the same, given dust, light and multipoles", 1),
    "scan.compact_gain": ("the same, over a random δψ", 1),
    "scan.redshift_gain": ("the same at a free redshift, over a subhalo", 1),
    "scan.negative_gain": ("Δlog Z of the best negative mass", 1),
}


@cache
def _template() -> Template:
    loader = PackageLoader("verykool.batch", "")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return environment.get_template("index.html.j2")


def write_page(path: Path, title: str, roster: Roster, meter: Meter, running: bool) -> None:
    known = _COLUMNS | _SPECTRUM | _SCAN
    # An isothermal lens has a slope too, but it is worth a column only where some were measured.
    del known["galaxy.slope" if "lens.slope_error" in roster.units else "lens.slope"]
    columns = {name: known[name] for name in known if name in _ALWAYS or name in roster.units}
    text = _template().generate(
        title=title,
        roster=roster,
        count=meter.count,
        time_left=meter.time_left,
        running=running,
        now=time.strftime("%Y-%m-%d %H:%M:%S"),
        headings=[heading for heading, _ in columns.values()],
        thumbnails=THUMBNAILS,
        rows=_rows(roster, columns),
        page_rows=_PAGE_ROWS,
        version=__version__,
    )
    with replacing(path) as stream:
        stream.writelines(text)


def _rows(roster: Roster, columns: dict[str, tuple[str, int]]) -> Iterator[dict[str, Any]]:
    for lens, outcome in roster.settled():
        numbers: list[tuple[float | str, str]] = []
        for name, (_, decimals) in columns.items():
            value, error = outcome.values.get(name, math.nan), outcome.values.get(f"{name}_error")
            if not math.isfinite(value):
                numbers.append(("", ""))
            elif name == "dpsi.detected":
                numbers.append((value, "yes" if value else "no"))
            else:
                numbers.append((value, _shown(value, error, decimals)))
        fitted = outcome.status != FAILED or outcome.spec
        drawn = THUMBNAILS if lens.thumbnails and fitted else ()
        folder = quote(lens.result.parent.name, safe="")
        report = "/".join(lens.report_page.parts[-2:])
        yield {
            "name": lens.name,
            "outcome": outcome,
            "numbers": numbers,
            "pictures": {kind: f"{folder}/{lens.thumbnail(kind).name}" for kind in drawn},
            "report": f"{folder}/{report}" if outcome.has_report else None,
            "log": f"{folder}/{lens.log.name}",
        }


def _shown(value: float, error: float | None, decimals: int) -> str:
    """To two figures of the error."""
    if not error or not math.isfinite(error):
        return f"{value:.{decimals}f}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 6)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
