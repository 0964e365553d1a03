"""The AB magnitude of one unit of an image, where its header leaves no doubt."""

import math
import re
from typing import Any

from verykool.core.diagnostics import Diagnostic
from verykool.data.plane_names import text
from verykool.data.wcs import number

JANSKY = 8.90
_PREFIXES = {"": 1.0, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_JANSKYS = {p + unit: size for p, size in _PREFIXES.items() for unit in ("jy", "jansky")}
_JANSKYS |= dict.fromkeys(("nanomaggy", "nanomaggie", "nanomaggies", "nmgy"), 3.631e-6)
_COUNTS = ("electrons", "electron", "e-", "e", "counts", "count")
_RATES = {f"{count}/{second}" for count in _COUNTS for second in ("s", "sec")}
_STERADIAN = (648_000 / math.pi) ** 2  # arcsec²
_AB_CARDS = "ABMAGZP", "ZPAB", "ZP_AB", "MZP_AB"
_SURVEY_CARDS = "MAGZERO", "MAGZP", "PHOTZP", "ZP_STACK"
_LOOSE_CARDS = "MAGZPT", "ZEROPNT", "ZEROPT", "ZPT", "ZP"  # read only if there is no other
_SAME = 0.02  # magnitudes by which two cards may differ


def zero_point(header: dict[str, Any], pixel_scale: float) -> float | None:
    return header_zero_point(header, pixel_scale, [])[0]


def header_zero_point(
    header: dict[str, Any], pixel_scale: float, diagnostics: list[Diagnostic]
) -> tuple[float | None, str]:
    """The zero point, or None, and the cards that it comes from."""
    if janskys := _janskys(text(header, "BUNIT"), pixel_scale):
        return JANSKY - 2.5 * math.log10(janskys), "BUNIT"
    found = _calibrated(header) or _stated(header, _AB_CARDS)
    problem = ""
    if not found:
        found = _stated(header, _SURVEY_CARDS)
        if (flux := number(header, "FLUXMAG0")) > 0:  # HSC and Rubin
            found["FLUXMAG0"] = 2.5 * math.log10(flux)
        found = found or _stated(header, _LOOSE_CARDS)
        problem = _not_ab(header, found)
    if not found:
        return None, ""
    if max(found.values()) - min(found.values()) > _SAME:
        problem = "they disagree"
    if not problem:
        return next((value, cards) for cards, value in found.items())
    listing = " and ".join(f"{value:.6g} by {cards}" for cards, value in found.items())
    diagnostics.append(
        Diagnostic(
            "zero_point_unclear",
            f"data.image: its header gives a zero point of {listing}, but {problem}, so no "
            "magnitudes are given. Set data.zero_point (--zero-point for init) to the AB magnitude "
            "of a pixel value of 1.",
        )
    )
    return None, ""


def _janskys(bunit: str, pixel_scale: float) -> float | None:
    """In a pixel whose value is 1. A factor may come first, as in 10.0*nanoJansky."""
    parts = re.fullmatch(r"(?:([\d.]+(?:[eE][-+]?\d+)?)[* ]+)?(.*?)(?i:/pix(el)?)?", bunit)
    if parts is None:
        return None
    written = parts[2].replace(" ", "")
    if written.lower() in ("mjy/sr", "mjysr-1"):  # JWST
        size: float | None = 1e6 * pixel_scale**2 / _STERADIAN
    else:
        size = 1e-3 if written == "mJy" else _JANSKYS.get(written.lower())
    return size and size * number({"factor": parts[1] or 1}, "factor")


def _calibrated(header: dict[str, Any]) -> dict[str, float]:
    """HST's and Pan-STARRS's calibrations are for one count in a second."""
    unit = text(header, "BUNIT").replace(" ", "").lower().removesuffix("/pixel")
    flux, pivot, seconds = (number(header, key) for key in ("PHOTFLAM", "PHOTPLAM", "EXPTIME"))
    exposed = 2.5 * math.log10(seconds) if seconds > 0 else None
    if flux > 0 and pivot > 0:
        per_second = -2.5 * math.log10(flux) - 5 * math.log10(pivot) - 2.408
        if unit in _RATES:
            return {"PHOTFLAM and PHOTPLAM": per_second}
        if unit in _COUNTS and exposed is not None:
            return {"PHOTFLAM, PHOTPLAM and EXPTIME": per_second + exposed}
    stacked = "ZPT_0000" in header or "STK_ID" in header
    if (per_second := number(header, "FPA.ZP")) and exposed is not None and stacked:
        return {"FPA.ZP and EXPTIME": per_second + exposed}
    return {}


def _stated(header: dict[str, Any], keys: tuple[str, ...]) -> dict[str, float]:
    """Pipelines write 0, −1 or 99 where they have no calibration."""
    return {key: value for key in keys if 0 < (value := number(header, key)) < 60}


def _not_ab(header: dict[str, Any], found: dict[str, float]) -> str:
    """Why these cards do not give the AB magnitude of a pixel value of 1; or else ""."""
    system = " ".join(text(header, key) for key in ("PHOTSYS", "MAGSYS", "MAGTYPE")).upper()
    origin = " ".join(text(header, key) for key in ("TELESCOP", "ORIGIN")).upper()
    if "VEGA" in system or ("AB" not in system and re.search(r"\b(WISE|2MASS)\b", origin)):
        return "that is in Vega magnitudes"
    if "MAGZPT" in found and ("MAGZRR" in header or "EXTINCT" in header):  # VISTA, UKIRT, VST
        return "that is for one second at the zenith, and may be in Vega magnitudes"
    return ""
