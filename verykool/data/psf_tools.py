"""What the tools that make PSFs say in their files: the kind of PSF, and its sampling."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from verykool.data.fits import opened
from verykool.data.psf import EFFECTIVE, OPTICAL
from verykool.data.wcs import number

STPSF = ("DET_DIST", "DET_SAMP", "OVERDIST", "OVERSAMP")  # its planes, the most lifelike first
TINY_TIM, PSFEX, OWN_CARD = "Tiny Tim", "PSFEx", "its PSFKIND card"
_STDPSF_SAMPLES = 4.0  # of every file in STScI's library of effective PSFs, which does not say so
_MAKERS = ("ORIGIN", "CREATOR", "SOFTWARE", "SOFTNAME", "PROGRAM", "AUTHOR")


@dataclass(frozen=True)
class Maker:
    """A tool, and the kind of PSF that it writes when it oversamples."""

    name: str
    kind: str


def maker(header: dict[str, Any], plane: str) -> Maker | None:
    """From a plane's cards and its name."""
    signed = " ".join(str(header.get(card, "")) for card in _MAKERS).lower().replace(" ", "")
    if (kind := str(header.get("PSFKIND", "")).strip().lower()) in (EFFECTIVE, OPTICAL):
        return Maker(OWN_CARD, kind)
    if "PSF_SAMP" in header or "psfex" in signed:
        return Maker(PSFEX, EFFECTIVE)
    # STPSF writes its grids for photutils, and so integrates them over the pixel.
    if header.keys() & {"DET_YX0", "NXPSFS"} or "photutils" in signed or plane == "EPSF":
        return Maker("photutils", EFFECTIVE)
    if plane in STPSF or "DET_SAMP" in header or "stpsf" in signed or "webbpsf" in signed:
        return Maker("STPSF", OPTICAL)
    if header.keys() >= {"X_COMA", "SPHERICL"} or "tinytim" in signed:
        return Maker(TINY_TIM, OPTICAL)
    return None


def stated_samples(cards: dict[str, Any]) -> tuple[float | None, str]:
    """The samples across a detector's pixel, and the words that say so."""
    if (step := number(cards, "PSF_SAMP")) > 0:
        return 1 / step, f"its header has PSF_SAMP = {step:g}"
    for card in ("DET_SAMP", "OVERSAMP", "OVERSAMPLING"):
        if (ratio := number(cards, card)) > 0:
            return ratio, f"its header has {card} = {ratio:g}"
    if "NXPSFS" in cards:
        return _STDPSF_SAMPLES, f"a STDPSF file has {_STDPSF_SAMPLES:g} samples to a pixel"
    return None, ""


def psfex_model(path: Path, hdu: Any) -> tuple[np.ndarray, dict[str, Any]] | None:
    """The constant term of a PSFEx model, which is the PSF at mid-field, and its cards.

    None for any other file. Such a model is a table, and not an image.
    """
    with opened(path, f"data.psf: {path}") as units:
        for index, unit in enumerate(units):
            wanted = hdu is None or str(hdu).upper() in (str(index), unit.name)
            if wanted and not unit.is_image and "PSF_MASK" in unit.columns.names:
                shape = -1, unit.header["PSFAXIS2"], unit.header["PSFAXIS1"]
                terms = np.array(unit.data["PSF_MASK"][0], float).reshape(shape)
                return terms[0], {"PSF_SAMP": unit.header["PSF_SAMP"]}
    return None
