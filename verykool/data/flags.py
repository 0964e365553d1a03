"""The pixels that a pipeline's quality flags mark as bad."""

import numpy as np

from verykool.config.data import Data, Flags
from verykool.core.diagnostics import Diagnostic
from verykool.data.exposure import Exposure
from verykool.data.planes import Plane, choose

_EVERY_BIT = -1
# JWST and Euclid sum up in the first bit (DO_NOT_USE, INVALID) whether a pixel is of use. Their
# other bits also mark mended pixels and detected objects.
_FIRST_BIT = ("JWST", "EUCLID")
# Rubin names its bits in the header. Those not listed here, such as DETECTED, mark good pixels.
_RUBIN_BAD = ("BAD", "SAT", "INTRP", "CR", "EDGE", "NO_DATA", "SUSPECT", "UNMASKEDNAN")


def flagged_pixels(
    data: Data, exposure: Exposure, diagnostics: list[Diagnostic]
) -> np.ndarray | None:
    """True where bad. None if there are no flags."""
    given, key = data.flags or Flags(), "data.flags"
    if given.bits == 0:
        return None
    planes = exposure.planes_of(given.file or data.image.file, key)
    if given.file or given.hdu is not None:
        kind = "flags" if any(plane.role == "flags" for plane in planes) else "mask"
        plane: Plane | None = choose(planes, given.hdu, kind, exposure.image)
    else:
        plane = _own_flags(planes, data, exposure.image, diagnostics)
    if plane is None:
        return None
    with np.errstate(invalid="ignore"):
        values = exposure.pixels(plane, dtype=np.int64)
    return values & (given.bits or _bad_bits(plane)) != 0


def _own_flags(
    planes: list[Plane], data: Data, image: Plane, diagnostics: list[Diagnostic]
) -> Plane | None:
    """The plane of flags in the image's file."""
    own = [p for p in planes if p.belongs_to(image) and p.stored_shape == image.stored_shape]
    if flags := [plane for plane in own if plane.role == "flags"]:
        return flags[0]
    named = [data.mask.file, data.mask.exclude.file if data.mask.exclude else None]
    for plane in (plane for plane in own if plane.role == "mask"):
        if _named_bits(plane):
            return plane
        if any(path and path.samefile(plane.path) for path in named):
            return None  # the spec says what it means
        # CCDData writes the image first, with its unit, and then a byte that is 1 where bad.
        if image.index == 0 and plane.cards.get("BITPIX") == 8:
            return plane
        diagnostics.append(
            Diagnostic(
                "mask_plane_unused",
                f"data.image: its file has a plane {plane.label} that does not say whether it "
                "marks good or bad pixels, so it is not used. Give it as data.mask (non-zero is "
                "fitted) or data.mask.exclude, or set data.flags: false.",
            )
        )
    return None


def _named_bits(plane: Plane) -> dict[str, int]:
    cards = {key.removeprefix("HIERARCH "): value for key, value in plane.cards.items()}
    return {k[3:]: v for k, v in cards.items() if k.startswith("MP_") and v in range(63)}


def _bad_bits(plane: Plane) -> int:
    if named := _named_bits(plane):
        return sum({1 << int(bit) for name, bit in named.items() if name in _RUBIN_BAD})
    origin = " ".join(str(plane.header.get(key)) for key in ("TELESCOP", "SOFTINST")).upper()
    return 1 if any(name in origin for name in _FIRST_BIT) else _EVERY_BIT
