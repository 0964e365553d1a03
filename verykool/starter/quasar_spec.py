"""A lensed quasar as the `point_source` and `cosmology` of a spec."""

from typing import Any

import numpy as np

from verykool.config import suggested
from verykool.config.distances import Redshifts
from verykool.lens.cosmology import days_per_arcsec2
from verykool.starter.delays import Row, check_order, delay_rows, timed_images
from verykool.starter.quasar import Quasar

_PLACE_ERROR = 0.01  # arcsec, or a fifth of a pixel: far wider than what the image allows
_H0, _USUAL = (20, 150), 70.0


def point_source(
    quasar: Quasar, rows: list[Row], redshifts: dict[str, Any] | None, pixel_scale: float
) -> dict[str, Any]:
    """The values of the template."""
    error = suggested.rounded(max(_PLACE_ERROR, pixel_scale / 5), 2)
    images = {
        name: {
            axis: {"value": (at := round(along, 4) + 0.0), "normal": [at, error]}
            for axis, along in zip("xy", place, strict=True)
        }
        for name, place in quasar.images.items()
    }
    values = {"images": images, "core": round(quasar.core, 3), "delays": [], "H0": None}
    if not rows:
        return values
    names = timed_images(rows, quasar.images, quasar.origin)
    check_order(rows, names, quasar.times)
    hubble = _hubble(rows, [quasar.times[name] for name in names], redshifts)
    return values | {"delays": delay_rows(rows, names), "H0": {"value": hubble, "uniform": [*_H0]}}


def _hubble(rows: list[Row], times: list[float], redshifts: dict[str, Any] | None) -> int:
    """The H0 with which the starting model best gives the delays."""
    usual = Redshifts.model_validate(redshifts).at({"cosmology.H0": _USUAL})
    model = days_per_arcsec2(usual.delay_distance) * (np.array(times[1:]) - times[0])
    measured, errors = np.transpose([(row.delay, row.error) for row in rows[1:]])
    stretch = (model * measured / errors**2).sum() / ((model / errors) ** 2).sum()
    return round(float(np.clip(_USUAL / max(stretch, 1e-3), 1.5 * _H0[0], 0.8 * _H0[1])))


def remarks_on(quasar: Quasar, host: bool) -> list[str]:
    places = ", ".join(f"{name} ({x:.3f}, {y:.3f})" for name, (x, y) in quasar.images.items())
    lines = [f"quasar's images, in order of arrival: {places}"]
    lines += [
        f"{band} point error: {error:.2g} of the PSF's peak, measured at the images".strip()
        for band, error in quasar.errors.items()
    ]
    if quasar.core:
        lines.append(f"saturated cores: left out to {quasar.core:.2f}″ from each image")
    return lines + ["host: none is seen, so the spec has no `source`"] * (not host)
