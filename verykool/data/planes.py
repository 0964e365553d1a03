"""The 2-D planes of a FITS file, what each says that it is, and which one is meant."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from verykool.config.data import NOISE_KINDS
from verykool.data.plane_names import declared_noise, meaning
from verykool.errors import InputError

WORDS = {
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
_LISTED = 12  # bands of a cube that a message names


@dataclass(frozen=True)
class Plane:
    """One image in a FITS file: an HDU, or one layer of a cube.

    Attributes:
        where: Begins each message about it.
        index: The number of its HDU.
        name: EXTNAME.
        cards: Its own header.
        primary: The file's first header.
        type: What a card such as EXTTYPE calls it.
        layer: Which of a cube's bands it is, counted from 0.
        stated_band: The band that its header gives it, in a file of several.
    """

    path: Path
    where: str
    index: int
    name: str
    stored_shape: tuple[int, ...]
    cards: dict[str, Any]
    primary: dict[str, Any]
    type: str = ""
    layer: int | None = None
    stated_band: str = ""

    @property
    def header(self) -> dict[str, Any]:
        """Its own cards, over those of the file's first header."""
        return self.primary | self.cards

    @property
    def main(self) -> bool:
        """Whether it is the primary array, or was until fpack moved it to an extension."""
        return self.index == 0 or (self.index == 1 and "SIMPLE" in self.cards)

    @property
    def axes(self) -> list[int]:
        """The stored axes of its rows and columns."""
        lengths, axes = self.stored_shape, list(range(len(self.stored_shape)))
        for spare in [k for k in axes if lengths[k] == 1][: len(axes) - 2]:
            axes.remove(spare)
        if len(axes) != 2 + (self.layer is not None) or min(lengths) < 1:
            raise InputError(
                f"{self.where} has shape {lengths}. Save the one 2-D plane that you mean."
            )
        return axes[-2:]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[k] for k in self.axes)

    @property
    def depth(self) -> int:
        """The number of layers in its cube."""
        return 1 if self.layer is None else next(n for n in self.stored_shape if n > 1)

    @cached_property
    def title(self) -> str:
        """Its name, or its type if the name says nothing."""
        return self.name if meaning(self.name)[0] else self.type or self.name

    @cached_property
    def role(self) -> str:
        """What it says that it is, or "" if it does not say."""
        role = meaning(self.title)[0]
        return declared_noise(self.cards) or role if role in (*_NOISE, "") else role

    @cached_property
    def band(self) -> str:
        """As its header states, or else the rest of its name: VIS for VIS_RMS."""
        return self.stated_band or meaning(self.title)[1]

    @property
    def version(self) -> str:
        """EXTVER, which tells apart the chips of one exposure."""
        return str(self.cards.get("EXTVER", 1))

    @property
    def label(self) -> str:
        band = self.stated_band or self.layer
        return f"{self.index} ({self.title or 'unnamed'}{'' if band is None else f', band {band}'})"

    def beside(self, other: "Plane") -> bool:
        """Whether both are in one file."""
        return self.path.samefile(other.path)

    def same_as(self, other: "Plane | None") -> bool:
        if other is None or (self.index, self.layer) != (other.index, other.layer):
            return False
        return self.beside(other)

    def belongs_to(self, image: "Plane") -> bool:
        """Whether it is of the image's band and chip. Cubes with no names match layer by layer."""
        if self.version != image.version:
            return False
        if self.stated_band and image.stated_band:
            return self.stated_band.upper() == image.stated_band.upper()
        if self.layer is not None and image.layer is not None:
            ours, theirs = ((p.layer, p.depth, meaning(p.title)[1]) for p in (self, image))
            return ours == theirs
        if self.layer is not None and not self.stated_band:
            return False
        shared = image.layer is not None and not self.band  # one map for all of a cube's bands
        return shared or self.band.upper() == image.band.upper()


def by_number(hdu: int | str | None) -> bool:
    """Whether `hdu` gives the HDU's number. Its name then counts for nothing."""
    return str(hdu).partition(",")[0].strip().isdecimal()


def choose(
    planes: list[Plane], hdu: int | str | None, kind: str, image: Plane | None = None
) -> Plane:
    """The plane that `hdu` names, or else the one that says it is of this `kind`.

    Asked for one kind of noise, it may give another: see its `role`. Among several bands or
    chips, that of `image` is taken. With no `kind`, any plane will do.
    """
    found = candidates(planes, hdu, kind, image)
    if len(found) > 1 and image:
        found = [plane for plane in found if plane.belongs_to(image)] or found
    if len(found) != 1:
        wanted = WORDS[kind or "image"] if hdu is None or found else f"hdu {hdu!r}"
        problem = f"cannot tell which plane is {wanted}" if found else f"no plane is {wanted}"
        first = (found or planes)[0]
        how = f"the hdu by its name or number, as {first.path.name}[{first.index}]"
        if first.layer is not None:
            how = f"a band by its name or number, as {first.path.name}[{first.index},band=0]"
        raise InputError(
            f"{first.where}: {problem}. It holds {_listing(planes)}. Give another file, or choose "
            f"{how}."
        )
    plane = found[0]
    twice = kind in _NOISE and plane.same_as(image)
    if twice or (not by_number(hdu) and contradicts(plane, kind, planes)):
        fix = "Choose another hdu, or give another file."
        if not twice:
            fix += f" If its name is wrong, choose it by number: {plane.path.name}[{plane.index}]."
        raise InputError(
            f"{plane.where}: plane {plane.label} is {WORDS['image' if twice else plane.role]}, "
            f"not {WORDS[kind]}. The file holds {_listing(planes)}. {fix}"
        )
    return plane


def candidates(
    planes: list[Plane], hdu: int | str | None, kind: str, image: Plane | None = None
) -> list[Plane]:
    """Those that `hdu` may mean. It is written as SCI, 1, "SCI,2", r, "SCI,r" or "1,band=0"."""
    if hdu is None:
        return _likely(planes, kind, image)
    first, *rest = (re.sub(r"\s*=\s*", "=", part.strip()) for part in str(hdu).upper().split(","))
    named = [p for p in planes if first and first in (p.name, p.title, str(p.index))]
    found = named or [plane for plane in planes if _in_band(plane, first)]
    for word in filter(None, rest):
        found = [plane for plane in found if word == plane.version or _in_band(plane, word)]
    return found if named or not found else _likely(found, kind, image)


def selector(plane: Plane, planes: list[Plane], numbered: bool = False) -> str:
    """The plainest `hdu` that names this one of a file's planes."""
    namesakes = {other.index for other in planes if plane.title in (other.name, other.title)}
    usable = len(namesakes) == 1 and re.fullmatch(r"[A-Z][\w.-]*", plane.title)
    hdu = plane.title if usable and not numbered else str(plane.index)
    if plane.layer is None:
        return hdu
    plain = re.fullmatch(r"[A-Za-z][\w.-]*", plane.stated_band)
    band = f"band={plane.stated_band if plain else plane.layer}"
    return band if _one_hdu(planes) and not numbered else f"{hdu},{band}"


def _in_band(plane: Plane, word: str) -> bool:
    if word.removeprefix("BAND=").isdecimal():  # a bare number is an HDU's, or a chip's
        return word == f"BAND={plane.layer}"
    return bool(plane.band) and word.removeprefix("BAND=") == plane.band.upper()


def _listing(planes: list[Plane]) -> str:
    shown = [plane.label for plane in planes if (plane.layer or 0) < _LISTED]
    return ", ".join(shown) + (", and more bands" if len(shown) < len(planes) else "")


def _likely(planes: list[Plane], kind: str, image: Plane | None) -> list[Plane]:
    if not kind:
        return [plane for plane in planes if plane.main] or planes
    if image and (band := image.band.upper()) and any(p.band.upper() == band for p in planes):
        planes = [plane for plane in planes if plane.band.upper() in (band, "")]
    # σ comes before a weight, which in some archives is only relative.
    for role in (kind, "noise", *NOISE_KINDS) if kind in NOISE_KINDS else (kind,):
        if found := [plane for plane in planes if plane.role == role]:
            return found
    if _one_hdu(planes):
        return planes
    # Other planes must say what they are. The file's main one is what the user pointed to.
    own = image.index if image and planes[0].beside(image) else None
    silent = [plane for plane in planes if not plane.role and plane.index != own]
    if image and own is None and image.name not in ("", "PRIMARY", "COMPRESSED_IMAGE"):
        # A mosaic camera's files name each plane for its chip.
        silent_twins = [plane for plane in silent if plane.name == image.name]
        if silent_twins:
            return silent_twins
    return [plane for plane in silent if plane.main] or (silent if kind == "image" else [])


def _one_hdu(planes: list[Plane]) -> bool:
    return len({plane.index for plane in planes}) == 1


def contradicts(plane: Plane, kind: str, planes: list[Plane]) -> bool:
    """Whether the name of one of a file's planes rules it out as this kind."""
    if not (kind and plane.role) or plane.role == kind:
        return False
    if plane.role == "image" and _one_hdu(planes):
        return False
    if kind in _NOISE:
        return plane.role not in _NOISE
    return kind == "image" or (kind == "psf" and plane.role != "image")
