"""The pixels that a pipeline's quality flags mark as bad."""

import re

import numpy as np

from verykool.config.data import Data, Flags
from verykool.core.diagnostics import Diagnostic
from verykool.data.exposure import Exposure
from verykool.data.plane_names import text
from verykool.data.planes import Plane, choose

_EVERY_BIT = -1
# JWST and Euclid sum up in the first bit (DO_NOT_USE, INVALID) whether a pixel is of use. Their
# other bits also mark mended pixels and detected objects.
_FIRST_BIT = ("JWST", "EUCLID")
# Rubin and HSC name their bits in the header. Those not listed, such as DETECTED, mark good pixels.
_ALWAYS_BAD = {"BAD", "SAT", "SATURATED", "NO_DATA", "UNMASKEDNAN"}
# A coadd inherits these from any one of its exposures, although the others give a good value.
_BAD_IN_ONE_EXPOSURE = {"INTRP", "INTERPOLATED", "CR", "COSMIC_RAY", "EDGE", "DETECTION_EDGE"}
_BAD_IN_ONE_EXPOSURE |= {"SUSPECT"}
_OF_A_COADD = {"TRACT", "PATCH"}
_OF_ONE_EXPOSURE = {"VISIT", "DETECTOR", "DETNAME", "DET-ID", "CCDNUM", "EXPID", "EXP-ID"}
# The Legacy Surveys' SATUR and ALLMASK bits. The rest tell of stars and galaxies nearby.
_LEGACY_BAD = {"G": (2, 5), "R": (3, 6), "Z": (4, 7), "I": (14, 15)}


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
        plane = _own_flags(planes, data, exposure, diagnostics)
    if plane is None:
        return None
    with np.errstate(invalid="ignore"):
        values = exposure.pixels(plane, dtype=np.int64)
    return values & (given.bits or _bad_bits(plane, exposure.image)) != 0


def _own_flags(
    planes: list[Plane], data: Data, exposure: Exposure, diagnostics: list[Diagnostic]
) -> Plane | None:
    """The plane of flags in the image's file."""
    image = exposure.image
    own = [p for p in planes if p.belongs_to(image) and not exposure.numbered(p)]
    own = [p for p in own if p.stored_shape in (image.stored_shape, image.shape)]
    if flags := [plane for plane in own if plane.role == "flags"]:
        return flags[0]
    named = [data.mask.file, data.mask.exclude.file if data.mask.exclude else None]
    for plane in (plane for plane in own if plane.role == "mask"):
        if _named_bits(plane) or (data.flags and data.flags.bits):
            return plane
        if any(path and path.samefile(plane.path) for path in named):
            return None  # the spec says what it means
        if "DES_EXT" in plane.cards or (plane.name == "MSK" and any(p.name == "WGT" for p in own)):
            return plane  # the Dark Energy Survey's, which is non-zero where bad
        # CCDData writes the image first, with its unit, and then a byte that is 1 where bad.
        if image.main and plane.cards.get("BITPIX") == 8:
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
    """The value of each: MP_SAT = 1, or MSKN0001 = 'SAT' with MSKM0001 = 2, gives SAT: 2."""
    cards = {key.removeprefix("HIERARCH "): value for key, value in plane.header.items()}
    named = {k[3:]: 1 << int(v) for k, v in cards.items() if k.startswith("MP_") and v in range(63)}
    for key in cards:
        if found := re.fullmatch(r"MSKN(\d{1,4})", key):
            value = cards.get(f"MSKM{found[1]}", 1 << int(found[1]))
            if isinstance(value, int) and 0 < value < 2**63:
                named[text(cards, key).upper()] = value
    return named


def _is_one_exposure(image: Plane) -> bool:
    """Cut-out services keep few cards, and mostly serve coadds, so an exposure has to say so."""
    header = {key.rpartition(" ")[2]: value for key, value in image.header.items()}
    if product := text(header, "DATASETTYPE"):  # in full, LSST BUTLER DATASETTYPE
        return "coadd" not in product.lower()
    return bool(header.keys() & _OF_ONE_EXPOSURE) and not header.keys() & _OF_A_COADD


def _bad_bits(plane: Plane, image: Plane) -> int:
    if named := _named_bits(plane):
        bad = _ALWAYS_BAD | (_BAD_IN_ONE_EXPOSURE if _is_one_exposure(image) else set())
        return int(np.bitwise_or.reduce([0, *(named[name] for name in bad & named.keys())]))
    if "MASKBITS" in (plane.name, text(plane.cards, "IMAGETYP").upper()):
        stated = [image.band, *(text(image.header, key) for key in ("BAND", "BANDS", "FILTER"))]
        bands = [band.upper() for band in stated if band.upper() in _LEGACY_BAD][:1] or _LEGACY_BAD
        return sum(1 << bit for band in bands for bit in _LEGACY_BAD[band])
    origin = " ".join(str(plane.header.get(key)) for key in ("TELESCOP", "SOFTINST")).upper()
    return 1 if any(name in origin for name in _FIRST_BIT) else _EVERY_BIT
