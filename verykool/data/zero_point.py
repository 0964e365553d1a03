"""The AB magnitude of one unit of an image, where its header leaves no doubt."""

import math
from typing import Any

from verykool.data.wcs import number

JANSKY = 8.90
_JANSKYS = {"jy": 1.0, "ujy": 1e-6, "njy": 1e-9, "nanomaggy": 3.631e-6, "nanomaggies": 3.631e-6}
_RATES = {f"{count}/s" for count in ("electrons", "electron", "e-", "e", "counts")}
_STERADIAN = (648_000 / math.pi) ** 2  # arcsec²


def zero_point(header: dict[str, Any], pixel_scale: float) -> float | None:
    written = str(header.get("BUNIT", "")).replace(" ", "").removesuffix("/pixel")
    unit = written.lower()
    if unit == "mjy/sr":  # JWST
        return JANSKY - 2.5 * math.log10(1e6 * pixel_scale**2 / _STERADIAN)
    if janskys := 1e-3 if written == "mJy" else _JANSKYS.get(unit):
        return JANSKY - 2.5 * math.log10(janskys)
    flux, pivot = number(header, "PHOTFLAM"), number(header, "PHOTPLAM")
    if unit in _RATES and flux > 0 and pivot > 0:  # HST
        return -2.5 * math.log10(flux) - 5 * math.log10(pivot) - 2.408
    return number(header, "MAGZERO") or None  # Euclid
