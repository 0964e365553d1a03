"""FITS maps with a WCS. The source comes as a table of its vertices, and resampled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import LinearNDInterpolator

from verykool.analysis import subhalos
from verykool.data import frame
from verykool.data.fits import image_bytes, table_bytes
from verykool.data.wcs import Sky
from verykool.results.result import Result
from verykool.results.scan import Scan

_SOURCE_PIXELS = 256


def source_table(result: Result) -> bytes:
    return table_bytes(
        {name: getattr(result.source, name) for name in ("x", "y", "value", "sigma")}
    )


def files(result: Result, notes: list[str]) -> dict[str, bytes]:
    """A band's files begin with its name. Sources and δψ have the first band's WCS."""
    written: dict[str, bytes] = {}
    for band, view in result.views.items():
        own = _of_image(view) | _of_source(view, result.sky)
        written |= {f"{band}_" * bool(band) + name: content for name, content in own.items()}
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
        return written | _maps(sky, header | {"BUNIT": "Jy/pixel"})
    fitted = {"model": result.model, "residuals": result.residuals, "light": result.light}
    fitted["normalized_residuals"] = result.residuals / result.noise
    images = {name: np.where(data.mask, v, np.nan) for name, v in fitted.items() if v is not None}
    return written | _maps(images | {"data": data.image, "sigma": result.noise}, header)


def _of_source(result: Result, sky: Sky) -> dict[str, bytes]:
    source = result.source
    points = np.column_stack([source.x, source.y])
    seen = points[source.coverage > 0] if (source.coverage > 0).sum() > 2 else points
    steps = frame.axis(_SOURCE_PIXELS, np.ptp(seen, axis=0).max() / _SOURCE_PIXELS)
    x, y = ((along.min() + along.max()) / 2 + steps for along in seen.T)
    images = {
        name: LinearNDInterpolator(points, values)(*np.meshgrid(x, y))
        for name, values in (("source", source.value), ("source_sigma", source.sigma))
    }
    return _maps(images, sky.header(x, y)) | {"source_vertices.fits": source_table(result)}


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
