"""The image's plane and the part of it that is the frame. Every other map must match them."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from verykool.config.data import Cutout, Data
from verykool.core.diagnostics import Diagnostic
from verykool.data.fits import Window, list_planes, read_plane
from verykool.data.planes import WORDS, Plane, by_number, choose, contradicts, selector
from verykool.data.wcs import Placement, Sky, locate, pixel_scale, wcs_cards
from verykool.errors import InputError

_ALIGNED = 0.2  # pixels by which two WCS may differ and still mean the same pixels


class Exposure:
    """The headers of a spec's image, before any pixel is read.

    Attributes:
        window: The rows and columns of the image that make the frame.
        planes: The plane read for each key of the spec so far, if its file holds several.
        guessed: A phrase for each of those that the spec did not name.
        noise_kind: What the noise was read as: sigma, variance or weight.
    """

    def __init__(self, data: Data, diagnostics: list[Diagnostic]) -> None:
        self._files: dict[Path, list[Plane]] = {}
        self._diagnostics, self.noise_kind = diagnostics, data.noise.kind
        self.planes: dict[str, Plane] = {}
        self.guessed: list[str] = []
        self._numbered: list[Plane] = []
        self.image = choose(self.planes_of(data.image.file, "data.image"), data.image.hdu, "image")
        self.record("data.image", self.image, data.image.hdu, "image")
        self.placement = Placement(self.image.header)
        self.window: Window | None = None
        if data.cutout:
            self.window = self._window(data.cutout, data.pixel_scale)
        self._given_scale = data.pixel_scale

    @cached_property
    def _located(self) -> tuple[float, Sky]:
        return locate(self.placement, self.middle, self._given_scale, self._diagnostics)

    @property
    def pixel_scale(self) -> float:
        return self._located[0]

    @property
    def sky(self) -> Sky:
        return self._located[1]

    @property
    def box(self) -> Window:
        """`window`, or all of the image."""
        return self.window or (slice(0, self.image.shape[0]), slice(0, self.image.shape[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(cut.stop - cut.start for cut in self.box)

    @property
    def middle(self) -> tuple[float, float]:
        """The image's column and row at the middle of the frame."""
        rows, columns = self.box
        return (columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2

    def planes_of(self, path: Path, key: str) -> list[Plane]:
        if path not in self._files:
            self._files[path] = list_planes(path, key)
        return [replace(plane, where=f"{key}: {path}") for plane in self._files[path]]

    def choose(self, path: Path, hdu: Any, key: str, kind: str) -> Plane:
        """The plane of this kind that goes with the image."""
        return self.record(key, choose(self.planes_of(path, key), hdu, kind, self.image), hdu, kind)

    def record(self, key: str, plane: Plane, hdu: Any, kind: str = "") -> Plane:
        planes = self._files[plane.path]
        if len(planes) > 1:
            self.planes[key] = plane
            # A file's main plane, with nothing but bookkeeping after it, leaves no choice.
            if hdu is None and (not plane.main or any(p.role for p in planes[1:])):
                self.guessed.append(f"{key} from {plane.path.name}[{self.selector(plane)}]")
        if by_number(hdu):
            self._numbered.append(plane)
            if contradicts(plane, kind, planes):
                self.note_misnamed(key, plane, kind)
        others = [p for p in planes if p.role == plane.role and not p.same_as(self.image)]
        if not plane.belongs_to(self.image) and any(p.belongs_to(self.image) for p in others):
            self._diagnostics.append(
                Diagnostic(
                    "band_mismatch",
                    f"{key} is plane {plane.label}, which belongs to another band or chip than "
                    f"the image, {self.image.label}. Leave out its hdu to get the one that does.",
                    doubt=True,
                )
            )
        return plane

    def note_misnamed(self, key: str, plane: Plane, kind: str) -> None:
        self._diagnostics.append(
            Diagnostic(
                "plane_misnamed",
                f"{key}: plane {plane.label} of {plane.path.name} is read as {WORDS[kind]}, since "
                f"it was chosen by number. Its name says that it is {WORDS[plane.role]}. Check "
                "the number and the key.",
            )
        )

    def numbered(self, plane: Plane) -> bool:
        """Whether the spec has chosen this plane by its number, so that its name is not heeded."""
        return any(plane.same_as(other) for other in self._numbered)

    def selector(self, plane: Plane) -> str:
        """The plainest `hdu` that names this plane alone."""
        return selector(plane, self._files[plane.path], self.numbered(plane))

    def position(self, centre: tuple[float, float] | str, key: str) -> tuple[float, float]:
        """The frame's (x, y) of a place given as `data.cutout.centre` is."""
        x, y = (self._pixel(centre, self.pixel_scale, key) - self.middle) * self.pixel_scale
        return float(x), float(y)

    def _pixel(self, centre: tuple[float, float] | str, scale: float, key: str) -> np.ndarray:
        last = np.array(self.image.shape[::-1]) - 1
        if isinstance(centre, str):
            place = sky_place(centre, key)
            if not self.placement.celestial:
                raise InputError(
                    f"{key}: the image's header gives no place on the sky, so RA and Dec cannot "
                    "be used. Give x and y in arcsec from its middle."
                )
            pixel = self.placement.to_pixel(place)
        else:
            pixel = last / 2 + np.array(centre) / scale
        if not (np.abs(pixel - last / 2) <= last / 2 + 0.5).all():
            x, y = (last + 1) * scale / 2
            about = ""
            if self.placement.celestial:
                about = f", at {self.placement.to_sky(*last / 2).to_string('hmsdms', precision=1)}"
            raise InputError(
                f"{key}: {centre} lies outside the image, which reaches ±{x:.4g}″ in x and "
                f"±{y:.4g}″ in y from its middle{about}. Two bare numbers are arcsec; RA and Dec "
                "need units, as 150.1d +2.2d or 10h00m24s +02d12m00s."
            )
        return pixel

    def _window(self, cutout: Cutout, given: float | None) -> Window:
        scale = pixel_scale(self.placement, self.middle, given)
        pixel = self._pixel(cutout.centre, scale, "data.cutout.centre")
        side = max(round(cutout.size / scale), 1)
        first = np.floor(pixel - (side - 1) / 2 + 0.5 + 1e-6).astype(int).tolist()
        rows, columns = (
            slice(max(start, 0), min(start + side, size))
            for start, size in zip(first[::-1], self.image.shape, strict=True)
        )
        return rows, columns

    def pixels(
        self, plane: Plane, lenient: list[Diagnostic] | None = None, dtype: Any = float
    ) -> np.ndarray:
        """A map's values on the frame.

        One whose WCS puts it elsewhere than the image is refused or, with `lenient`, noted there.
        """
        read = partial(read_plane, plane, dtype=dtype, exact_zeros=plane is not self.image)
        offset = self._offset(plane)
        shift = np.rint(offset.mean(axis=1))[::-1] if np.isfinite(offset).all() else np.zeros(2)
        if np.abs(offset).max() <= _ALIGNED and plane.shape == self.image.shape:
            return read(self.window)
        rows, columns = (
            slice(cut.start + int(step), cut.stop + int(step))
            for cut, step in zip(self.box, shift, strict=True)
        )
        inside = min(rows.start, columns.start) >= 0
        inside &= rows.stop <= plane.shape[0] and columns.stop <= plane.shape[1]
        if shift.any() and inside and np.abs(offset.T - shift[::-1]).max() <= _ALIGNED:
            return read((rows, columns))  # another cut of the same mosaic
        if plane.shape != self.image.shape:
            raise InputError(
                f"{plane.where} has shape {plane.shape} but data.image has {self.image.shape}. "
                "Cut both from the same pixels."
            )
        apart = f"up to {np.abs(offset).max():.1f} pixels" if np.isfinite(offset).all() else "far"
        described = [
            f"{p.to_sky(*self.middle).to_string('hmsdms', precision=3)} with pixels of "
            f"{p.scale(self.middle):.5g}″"
            for p in (Placement(plane.cards), self.placement)
        ]
        message = (
            f"{plane.where}: its WCS is {apart} from the image's. "
            f"It puts the frame's middle at {described[0]}, and the image's at {described[1]}. Cut "
            "both from the same pixels or, if they are, correct the header."
        )
        if lenient is None:
            raise InputError(message)
        lenient.append(Diagnostic("mask_misplaced", message))
        return read(self.window)

    def _offset(self, plane: Plane) -> np.ndarray:
        """Where the plane's own WCS puts the frame's corners, less where the image's does."""
        cards = wcs_cards(plane.cards)
        # The planes of one file share their pixels, and often only the image's WCS is updated.
        same_file = plane.beside(self.image) and plane.shape == self.image.shape
        if same_file and plane.belongs_to(self.image):
            return np.zeros((2, 4))
        placed = self.placement.celestial and "CRVAL1" in self.placement.cards
        if not (placed and "CRVAL1" in cards) or cards == self.placement.cards:
            return np.zeros((2, 4))
        other = Placement(cards)
        if not other.celestial or other.nominal != self.placement.nominal:
            return np.zeros((2, 4))
        ends = [(cut.start, cut.stop - 1) for cut in self.box[::-1]]
        corners = np.reshape(np.meshgrid(*ends), (2, 4))
        return other.to_pixel(self.placement.to_sky(*corners)) - corners


def sky_place(text: str, key: str) -> Any:
    """An ICRS SkyCoord. With no units, sexagesimal RA is in hours."""
    from astropy.coordinates import SkyCoord

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return SkyCoord(text.replace(",", " ").replace("−", "-"), unit=("hourangle", "deg"))
    except Exception:  # its parser fails in many ways
        raise InputError(
            f"{key}: cannot read {text!r}. Give x and y in arcsec, as 1.7 -1.5, or RA and Dec, as "
            "10h00m00.1s +02d00m01.9s or 150.0004d +2.0005d."
        ) from None
