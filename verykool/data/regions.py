"""DS9 region files, as masks."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from verykool.core import limits
from verykool.data.exposure import Exposure
from verykool.errors import InputError

_SYSTEM = re.compile(r"(?im)(^|;)\s*(image|physical|fk4|fk5|icrs|galactic|ecliptic|[jb]\d{4})\b")
_NO_AREA = ("Point", "Text", "Line")


def is_region_file(path: Path) -> bool:
    if path.suffix.lower() in (".reg", ".ds9"):
        return True
    try:
        with path.open("rb") as stream:
            return stream.read(20) == b"# Region file format"
    except OSError:
        return False


def region_mask(path: Path, key: str, exposure: Exposure) -> np.ndarray:
    """The frame's pixels whose centres lie in a shape, and in none that has a minus sign.

    Image coordinates are those of the image's file, as DS9 shows it, even under a cut-out. A file
    of minus signs alone says where not to fit, whether it is the mask or the exclusion.
    """
    from regions import PixCoord, SkyRegion

    where = f"{key}: {path}"
    rows, columns = np.mgrid[exposure.box]
    pixels = PixCoord(columns, rows)
    covered: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for shape in _shapes(path, where, exposure.image.header):
        included = bool(shape.meta.get("include", True))
        if isinstance(shape, SkyRegion):
            if not exposure.placement.celestial:
                raise InputError(
                    f"{where} gives places on the sky, but the image's header does not. Save the "
                    "regions in image coordinates."
                )
            shape = shape.to_pixel(exposure.placement.wcs)
        shape.meta["include"] = True
        covered[included].append(shape.contains(pixels))
    plus, minus = (np.any([np.zeros(rows.shape, bool), *covered[s]], 0) for s in (True, False))
    if covered[True]:
        return plus & ~minus
    return minus if key.endswith("exclude") else ~minus


def _shapes(path: Path, where: str, header: dict[str, Any]) -> list[Any]:
    """Those that have an area."""
    from regions import Regions

    if not path.is_file():
        raise InputError(f"{where}: no such file. Paths are relative to the file naming them.")
    if path.stat().st_size > limits.REGION_BYTES:
        raise InputError(
            f"{where} is over the limit of {limits.REGION_BYTES >> 20} MB for regions."
        )
    text = path.read_text("utf-8-sig", errors="replace")
    text = text if _SYSTEM.search(text) else f"physical\n{text}"  # DS9's default
    # Physical coordinates are the image's own, unless IRAF's cards say that it was cut or binned.
    same = {"LTV1": 0, "LTV2": 0, "LTM1_1": 1, "LTM2_2": 1}
    if all(header.get(card, value) == value for card, value in same.items()):
        text = re.sub(r"(?im)(^|;)\s*physical\b", r"\1image", text)
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            shapes = list(Regions.parse(text, format="ds9"))
        # The library skips what it cannot read, which would leave a wrong mask.
        if skipped := [str(r.message) for r in remarks if "skipping" in str(r.message).lower()]:
            raise ValueError(skipped[0])
    except Exception as error:  # its parser fails in many ways
        raise InputError(
            f"{where} cannot be read as DS9 regions ({error}). Use circles, ellipses, annuli, "
            "boxes and polygons, in image or sky coordinates."
        ) from None
    if shapes := [shape for shape in shapes if not type(shape).__name__.startswith(_NO_AREA)]:
        return shapes
    raise InputError(
        f"{where} holds no region with an area. Draw one, and save it in DS9's format."
    )
