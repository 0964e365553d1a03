"""σ from a number or a map, converted to the image's unit."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import units

from verykool.config.data import NOISE_KINDS, Noise
from verykool.config.values import File
from verykool.core.diagnostics import Diagnostic
from verykool.data.exposure import Exposure
from verykool.data.observation import POWERS, sigma_from
from verykool.data.packing import without_dither
from verykool.data.plane_names import declared_noise
from verykool.data.planes import Plane
from verykool.errors import InputError

# Archives' spellings that astropy does not know.
_SPELLINGS = {"electrons": "electron", "counts": "count", "e-": "electron", "sec": "s"}


def read_sigma(noise: Noise, exposure: Exposure, diagnostics: list[Diagnostic]) -> np.ndarray:
    """σ of each pixel of the frame.

    A plane that says it is another kind is read as that, unless only its name says so and the spec
    chose it by number.
    """
    given, kind, key = getattr(noise, noise.kind), noise.kind, f"data.noise.{noise.kind}"
    if isinstance(given, File) and given.file.suffix in (".dat", ".txt"):
        with suppress(OSError, ValueError), given.file.open(encoding="utf-8-sig") as stream:
            given = float(stream.read(100))
    if not isinstance(given, File):
        return np.full(exposure.shape, sigma_from(kind, np.array([given]))[0])
    plane = exposure.choose(given.file, given.hdu, key, kind)
    if plane.role in NOISE_KINDS and plane.role != kind:
        if exposure.numbered(plane) and not declared_noise(plane.cards):
            exposure.note_misnamed(key, plane, kind)
        else:
            kind = plane.role
    kind, factor = _in_unit(plane, exposure.image, kind, noise.scale is not None, diagnostics)
    if kind != noise.kind:
        diagnostics.append(
            Diagnostic(
                "noise_converted",
                f"{key}: plane {plane.label} of {plane.path.name} says that it is a {kind}, and is "
                f"read as one. Give it as data.noise.{kind}.",
            )
        )
    exposure.noise_kind = kind
    return factor * sigma_from(kind, without_dither(exposure.pixels(plane)))


def _unit(text: str) -> Any:
    """The astropy unit, or None."""
    respelt = text.lower()
    for theirs, ours in _SPELLINGS.items():
        respelt = re.sub(rf"\b{theirs}(?![\w])", ours, respelt)
    for spelling in (text, respelt):
        with suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return units.Unit(spelling)
    return None


def _in_unit(
    plane: Plane, image: Plane, kind: str, scaled: bool, diagnostics: list[Diagnostic]
) -> tuple[str, float]:
    """The kind of map that BUNIT makes it, and the factor that takes its σ to the image's unit."""
    own, wanted = (str(c.get("BUNIT") or "").strip() for c in (plane.cards, image.header))
    # Pipelines copy the image's BUNIT to its weights and variances, or call them unitless.
    if not wanted or own.upper() in ("", "UNITLESS", "NONE") or own == wanted:
        return kind, 1.0
    both = f"{plane.where} is in {own!r} and the image in {wanted!r}"
    unit, target = _unit(own), _unit(wanted)
    if unit is None or target is None:
        if kind == "sigma" and own.lower() != wanted.lower():
            message = f"{both}. They are taken to be the same unit. If not, convert the map."
            diagnostics.append(Diagnostic("noise_unit", message))
        return kind, 1.0
    if unit == target:
        return kind, 1.0
    for meant in (kind,) if plane.role in NOISE_KINDS else (kind, *NOISE_KINDS):
        if (unit ** POWERS[meant]).is_equivalent(target):
            factor = float((unit ** POWERS[meant]).to(target))
            if abs(factor - 1) > 1e-9:
                message = f"{both}, so its σ is multiplied by {factor:.6g}."
                diagnostics.append(Diagnostic("noise_unit", message))
            return meant, factor
    if scaled:
        return kind, 1.0
    raise InputError(
        f"{both}, and a {kind} in one cannot be converted to the other. Convert the map, or give "
        "the factor on σ as data.noise.scale (--noise-scale for init)."
    )
