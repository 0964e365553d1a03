"""Each source as FITS images, on one grid for all bands, in flux for each of that grid's pixels."""

from typing import Any

import numpy as np

from verykool.analysis.source_plane import aperture_corners, seen_corners, source_grid
from verykool.config.point_source import sheet_of
from verykool.data import frame
from verykool.data.fits import image_bytes, table_bytes
from verykool.data.zero_point import JANSKY
from verykool.results.result import Result

_PIXELS = 256
_MARGIN = 1.2  # the image's side over that of the apertures


def flux_cards(zero_point: float | None) -> dict[str, Any]:
    """For an image in the data's own unit, of which a result keeps only the zero point."""
    if zero_point is None:
        return {"BUNIT": ("adu/pixel", "the data's own unit, with no zero point")}
    janskys = 10 ** (0.4 * (JANSKY - zero_point))
    unit = "Jy/pixel" if zero_point == JANSKY else f"{janskys:.7e} Jy/pixel"
    return {"BUNIT": unit, "MAGZERO": (zero_point, "AB magnitude of a sum of 1"), "MAGSYS": "AB"}


def stem(result: Result, name: str) -> str:
    """How a source's files begin. The first's do as those of a fit with only one."""
    if name == result.spec.source_names[0]:
        return "source"
    return name if name.removeprefix("source").isdigit() else f"source-{name}"


def files(result: Result, notes: list[str]) -> dict[str, bytes]:
    written: dict[str, bytes] = {}
    for name in result.spec.source_names:
        views = {band: view.source_views[name] for band, view in result.views.items()}
        x, y = _axes(list(views.values()))
        for band, view in views.items():
            start = f"{band}_" * bool(band) + stem(result, name)
            own = _of_source(view, x, y, result.sky.header(x, y))
            written |= {f"{start}{ending}.fits": content for ending, content in own.items()}
            if view.source.measured is None:
                why = "was not measured"
                if "source.flux" in view.properties:
                    why = "has no stored aperture, as an older verykool fitted it"
                notes.append(f"{start}.fits is the fitted source, which {why}. Do not sum it.")
    if written and (sheet := sheet_of(result.parameters)) != 1:
        notes.append(
            "The sources are drawn without the mass sheet and external convergence. To allow for "
            f"them, multiply lengths by {sheet:.4g}. The fluxes already do."
        )
    return written


def _axes(views: list[Result]) -> tuple[np.ndarray, np.ndarray]:
    """A square over the apertures of every band, or else over all that the data reach."""
    measured = [box for view in views if (box := aperture_corners(view)) is not None]
    corners = np.vstack(measured or [seen_corners(view) for view in views])
    side = np.ptp(corners, axis=0).max() * (_MARGIN if measured else 1)
    x, y = ((a.min() + a.max()) / 2 + frame.axis(_PIXELS, side / _PIXELS) for a in corners.T)
    return x, y


def _of_source(view: Result, x: np.ndarray, y: np.ndarray, wcs: dict[str, Any]) -> dict[str, bytes]:
    source, places = view.source, np.reshape(np.meshgrid(x, y), (2, -1))
    weights, area = source_grid(view).weights(*places), ((x[1] - x[0]) / view.data.pixel_scale) ** 2
    header = wcs | flux_cards(view.data.zero_point)

    def image(values: np.ndarray, **cards: Any) -> bytes:
        return image_bytes(values.reshape(len(y), len(x)), header | cards)

    on_grid = np.where(weights.sum(axis=1) > 0.5, area, np.nan)
    fitted = image(on_grid * (weights @ source.value))
    columns = {name: getattr(source, name) for name in ("x", "y", "value", "sigma")}
    written = {"": fitted, "_fitted": fitted, "_sigma": image(on_grid * (weights @ source.sigma))}
    written["_vertices"] = table_bytes(columns)
    if source.measured is not None:
        inside, flux = source.in_aperture(*places), view.properties["source.flux"]
        light = area * (weights @ source.measured) * inside
        # The picture is that of the MAP's lens, but the reported flux is a median over all lenses.
        scale = flux.median / light.sum()
        written[""] = image(
            scale * light,
            FLUX=(flux.median, "the reported flux: this image's sum"),
            FLUXERR=flux.error,
            FLUXSCAL=(scale, "the median's flux over the MAP's; applied"),
        )
        written["_aperture"] = image_bytes(inside.reshape(len(y), len(x)).astype(np.uint8), wcs)
    return written
