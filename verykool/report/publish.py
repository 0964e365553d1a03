"""Write a report's page, with each figure as PNG and PDF and each table as LaTeX beside it."""

import base64
import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import style
from matplotlib.figure import Figure

from verykool.core.files import writable_folder, write_together
from verykool.report.latex import to_latex
from verykool.report.tables import Table
from verykool.version import __version__

_DPI = 110


def publish(
    folder: Path,
    template: str,
    figures: Iterable[tuple[str, Figure]],
    tables: Iterable[Table],
    **context: Any,
) -> Path:
    """Returns the page. `figures` are drawn only as they are taken."""
    writable_folder(folder)
    pictures, files = {}, {}
    with style.context("default"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # matplotlib's, on glyphs and on empty log axes
        for name, figure in figures:
            png = _rendered(figure, "png")
            files[folder / f"{name}.png"] = png
            files[folder / f"{name}.pdf"] = _rendered(figure, "pdf")
            pictures[name] = base64.b64encode(png).decode(), round(figure.get_figwidth() * 90)
    shown = [(table, to_latex(table)) for table in tables]
    for table, latex in shown:
        files[folder / f"{table.name}.tex"] = latex.encode(errors="replace")
    environment = Environment(
        loader=PackageLoader("verykool.report", ""), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template(template).render(
        tables=shown, pictures=pictures, version=__version__, **context
    )
    write_together(files | {folder / "report.html": page.encode(errors="replace")})
    return folder / "report.html"


def _rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=_DPI if kind == "png" else 200)
    return buffer.getvalue()
