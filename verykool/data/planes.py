"""What each plane of a FITS file says that it is, and which one is meant.

The names are those of HST, JWST, Euclid, Rubin and astropy's CCDData. A name may carry a band, as
VIS_RMS does.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from verykool.config.data import NOISE_KINDS
from verykool.errors import InputError

NAMES = {
    "image": ("SCI", "SCIENCE", "IMAGE", "DATA", "BGSUB", "FLUX"),
    "sigma": ("ERR", "ERROR", "SIGMA", "RMS", "STD", "STDDEV"),
    "variance": ("VAR", "VARIANCE"),
    "weight": ("WHT", "WEIGHT", "IVAR", "INVVAR"),
    "noise": ("NOISE", "UNCERT"),  # of a kind that the name does not tell
    "mask": ("MASK",),
    "flags": ("DQ", "FLG", "FLAG", "FLAGS"),
    "psf": ("PSF",),
    "context": ("CTX", "CON", "AREA", "SAMP", "TIME", "WCSDVARR", "D2IMARR"),
}
_ROLES = {name: role for role, names in NAMES.items() for name in names}
_WHOLE_NAMES = {
    **dict.fromkeys(("OVERSAMP", "OVERDIST", "DET_SAMP", "DET_DIST"), "psf"),  # STPSF (WebbPSF)
    **dict.fromkeys(("VAR_POISSON", "VAR_RNOISE", "VAR_FLAT"), "part"),  # JWST
}
_CCDDATA = {"StdDevUncertainty": "sigma", "VarianceUncertainty": "variance"}
_CCDDATA |= {"InverseVariance": "weight"}
_WORDS = {
    "image": "the image",
    "sigma": "a σ map",
    "variance": "a variance map",
    "weight": "a weight map",
    "noise": "a noise map",
    "mask": "a mask",
    "flags": "a map of flags",
    "psf": "a PSF",
    "context": "the pipeline's bookkeeping",
    "part": "only one part of the variance",
}
_NOISE = (*NOISE_KINDS, "noise")


@dataclass(frozen=True)
class Plane:
    """One image in a FITS file. `where` begins each message about it."""

    path: Path
    where: str
    index: int
    name: str
    stored_shape: tuple[int, ...]
    cards: dict[str, Any]  # its own
    primary: dict[str, Any]

    @property
    def header(self) -> dict[str, Any]:
        """Its own cards, over those of the file's first header."""
        return self.primary | self.cards

    @property
    def axes(self) -> list[int]:
        """The two stored axes that are not spare ones of length one."""
        lengths, axes = self.stored_shape, list(range(len(self.stored_shape)))
        for spare in [k for k in axes if lengths[k] == 1][: len(axes) - 2]:
            axes.remove(spare)
        if len(axes) != 2 or min(lengths) < 1:
            raise InputError(
                f"{self.where} has shape {lengths}. Save the one 2-D plane that you mean."
            )
        return axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[k] for k in self.axes)

    @cached_property
    def _meaning(self) -> tuple[str, str]:
        if self.name in _WHOLE_NAMES:
            return _WHOLE_NAMES[self.name], ""
        words = re.split(r"[_.\- ]+", self.name)
        roles = [_ROLES[word] for word in words if word in _ROLES]
        # In SCI_ERR or PSF_IMAGE, the word for an image is the one that says less.
        role = next((r for r in reversed(roles) if r != "image"), "image" if roles else "")
        if role == "noise":
            role = _CCDDATA.get(str(self.cards.get("UTYPE")), role)
        elif role == "variance" and {"INV", "INVERSE"} & set(words):
            role = "weight"
        return role, "_".join(word for word in words if word not in _ROLES) if role else ""

    @property
    def role(self) -> str:
        """What it says that it is, or "" if it does not say."""
        return self._meaning[0]

    @property
    def band(self) -> str:
        """The rest of its name: VIS for VIS_RMS."""
        return self._meaning[1]

    @property
    def version(self) -> str:
        """EXTVER, which tells apart the chips of one exposure."""
        return str(self.cards.get("EXTVER", 1))

    @property
    def label(self) -> str:
        return f"{self.index} ({self.name or 'unnamed'})"

    def beside(self, other: "Plane") -> bool:
        """Whether both are in one file."""
        return self.path.samefile(other.path)

    def belongs_to(self, image: "Plane") -> bool:
        return (self.band, self.version) == (image.band, image.version)


def choose(
    planes: list[Plane], hdu: int | str | None, kind: str, image: Plane | None = None
) -> Plane:
    """The plane that `hdu` names, or else the one that says it is of this `kind`.

    Asked for one kind of noise, it may give another: see its `role`. Among several bands or
    chips, that of `image` is taken. With no `kind`, any plane will do.
    """
    listing = ", ".join(plane.label for plane in planes)
    found = _named(planes, hdu) if hdu is not None else _likely(planes, kind, image)
    if len(found) > 1 and image:
        found = [plane for plane in found if plane.belongs_to(image)] or found
    if len(found) != 1:
        wanted = f"hdu {hdu!r}" if hdu is not None else _WORDS[kind or "image"]
        problem = f"cannot tell which plane is {wanted}" if found else f"no plane is {wanted}"
        example = f"{planes[0].path.name}[{(found or planes)[0].index}]"
        raise InputError(
            f"{planes[0].where}: {problem}. It holds {listing}. Give another file, or choose the "
            f"hdu by its name or number, as {example}."
        )
    plane = found[0]
    if _contradicts(plane, kind, len(planes) == 1) or (kind in _NOISE and _is(plane, image)):
        what = _WORDS["image" if _is(plane, image) else plane.role]
        raise InputError(
            f"{plane.where}: plane {plane.label} is {what}, not {_WORDS[kind]}. The file holds "
            f"{listing}. Choose another hdu, or give another file."
        )
    return plane


def _is(plane: Plane, other: Plane | None) -> bool:
    return other is not None and plane.index == other.index and plane.beside(other)


def _named(planes: list[Plane], hdu: int | str) -> list[Plane]:
    name, _, version = (part.strip() for part in str(hdu).upper().partition(","))
    return [p for p in planes if name in (p.name, str(p.index)) and version in ("", p.version)]


def _likely(planes: list[Plane], kind: str, image: Plane | None) -> list[Plane]:
    if not kind:
        return planes[:1] if planes[0].index == 0 else planes
    if image and image.band and any(plane.band == image.band for plane in planes):
        planes = [plane for plane in planes if plane.band in (image.band, "")]
    # σ comes before a weight, which in some archives is only relative.
    for role in (kind, "noise", *NOISE_KINDS) if kind in NOISE_KINDS else (kind,):
        if found := [plane for plane in planes if plane.role == role]:
            return found
    if len(planes) == 1:
        return planes
    # Other planes must say what they are. The file's main one is what the user pointed to.
    silent = [plane for plane in planes if not plane.role and not _is(plane, image)]
    return [p for p in silent if p.index == 0] or (silent if kind == "image" else [])


def _contradicts(plane: Plane, kind: str, alone: bool) -> bool:
    """Whether a plane's name rules it out as this kind."""
    if not (kind and plane.role) or plane.role == kind or (alone and plane.role == "image"):
        return False
    if kind in _NOISE:
        return plane.role not in _NOISE
    return kind == "image" or (kind == "psf" and plane.role != "image")
