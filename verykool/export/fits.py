"""FITS maps with a WCS, and a table of the samples of every property."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from verykool.analysis import subhalos
from verykool.data import frame
from verykool.data.fits import image_bytes, table_bytes
from verykool.export import sources
from verykool.export.getdist import distinct
from verykool.results.parts import unit_of
from verykool.results.result import Result
from verykool.results.scan import Scan


def files(result: Result, notes: list[str]) -> dict[str, bytes]:
    """A band's files begin with its name. Sources and δψ have the first band's WCS."""
    written = sources.files(result, notes)
    for band, view in result.views.items():
        own = _of_image(view)
        written |= {f"{band}_" * bool(band) + name: content for name, content in own.items()}
    if result.property_samples:
        written["properties.fits"] = _properties(result)
    if dpsi := result.dpsi:
        fields = {"dpsi": dpsi.value, "dpsi_sigma": dpsi.sigma}
        fields |= {"dkappa": dpsi.kappa, "dkappa_sigma": dpsi.kappa_sigma}
        written |= _maps(fields, result.sky.header(dpsi.x, dpsi.y))
    return written | (_of_scan(result, result.scan) if result.scan else {})


def _maps(images: Mapping[str, np.ndarray], header: dict[str, Any]) -> dict[str, bytes]:
    return {f"{name}.fits": image_bytes(values, header) for name, values in images.items()}


def _of_image(result: Result) -> dict[str, bytes]:
    data = result.data
    y, x = (frame.axis(max(size, 2), data.pixel_scale) for size in data.mask.shape)
    header = result.sky.header(x, y)
    written = _maps({"mask": data.mask.astype(np.uint8)}, header)
    if gridded := result.visibilities:
        dirty = {"dirty_image": gridded.dirty_image, **result.maps}
        sky = {"sky": dirty.pop("sky"), "cleaned": data.image}
        written |= _maps(dirty, header | {"BUNIT": "Jy/beam", "RMS": gridded.sigma})
        return written | _maps(sky, header | sources.flux_cards(data.zero_point))
    fitted = {"model": result.model, "residuals": result.residuals, "light": result.light}
    fitted["points"] = result.points
    fitted |= {f"{sources.stem(result, n)}_arcs": each.image for n, each in result.sources.items()}
    images = {name: np.where(data.mask, v, np.nan) for name, v in fitted.items() if v is not None}
    images |= {"data": data.image, "sigma": result.noise}
    normalized = np.where(data.mask, result.residuals / result.noise, np.nan)
    written |= _maps({"normalized_residuals": normalized}, header)
    return written | _maps(images, header | sources.flux_cards(data.zero_point))


def _properties(result: Result) -> bytes:
    """A row for each sample. Names lose their dots, as FITS allows a column none."""
    drawn = result.property_samples
    count = len(next(iter(drawn.values())))
    weights = result.posterior.weights if result.posterior else np.full(count, 1 / count)
    names = [name[-68:] for name in distinct(drawn)]
    units = dict(zip(names, map(unit_of, drawn), strict=True))
    return table_bytes({"weight": weights, **dict(zip(names, drawn.values(), strict=True))}, units)


def _of_scan(result: Result, scan: Scan) -> dict[str, bytes]:
    header = result.sky.header(scan.x, scan.y) | {"PROFILE": scan.profile}
    written = {
        f"scan_{name}.fits": image_bytes(getattr(scan, name), header)
        for part in ("evidence", "negative_evidence")
        for name in (part, f"remaining_{part}")
    }
    header |= {"BUNIT": scan.unit, "MEASURE": scan.measure, "THRESH": scan.threshold}
    for plane in (None, *scan.planes):
        limits, suffix = subhalos.sensitivity(scan, plane), f"_{plane}" if plane else ""
        own = header | {"REDSHIFT": scan.planes[plane].redshift} if plane else header
        columns = {scan.measure: np.array(limits["masses"]), "area": np.array(limits["areas"])}
        units = {scan.measure: scan.unit, "area": "arcsec2"}
        written[f"scan_limit{suffix}.fits"] = image_bytes(scan.limit_on(plane), own)
        written[f"scan_area{suffix}.fits"] = table_bytes(columns, units)
    return written
