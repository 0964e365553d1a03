"""Read images, or windows of them, from FITS files, however they were saved."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from verykool.core import limits
from verykool.data import packing
from verykool.data.plane_names import band_names, stated_types, text
from verykool.data.planes import Plane, choose
from verykool.errors import InputError

Window = tuple[slice, slice]  # rows and columns, within the plane

_CUT = "Give a cut-out around the lens: init's --centre and --size, or data.cutout."
_MOST_LAYERS = 20_000  # more than any spectrograph's cube has
_NARROWEST = 8  # pixels; a shorter last axis holds colours, and the WCS would not match


@dataclass(frozen=True)
class Image:
    values: np.ndarray
    header: dict[str, Any]


def read_image(path: Path, hdu: int | str | None, key: str, kind: str = "") -> Image:
    """The 2-D array in `path` as native floats. `key` names it in messages."""
    plane = choose(list_planes(path, key), hdu, kind)
    return Image(read_plane(plane, exact_zeros=kind == "mask"), plane.header)


@contextmanager
def opened(path: Path, where: str) -> Iterator[fits.HDUList]:
    try:
        if not path.is_file():
            raise InputError(f"{where}: no such file. Paths are relative to the file naming them.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy's remarks on sloppy cards
            # Opened here, because astropy would fetch a name that looks like a URL.
            with path.open("rb") as stream, fits.open(stream, memmap=False) as units:
                yield units
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in astropy in many ways
        raise InputError(
            f"{where} cannot be read as a FITS image ({error}). Is it whole, and FITS?"
        ) from None


def list_planes(path: Path, key: str) -> list[Plane]:
    """The images that a file holds. No pixel is read."""
    where = f"{key}: {path}"
    with opened(path, where) as units:
        primary = _cards(units[0].header)
        hdus = [
            Plane(path, where, i, str(unit.name).strip().upper(), unit.shape, cards, primary)
            for i, unit in enumerate(units)
            if unit.is_image and len(unit.shape) >= 2
            for cards in [_cards(unit.header) if i else primary]
        ]
    if not hdus:
        raise InputError(f"{where} holds no 2-D image.")
    if hdus[0].main:
        primary = primary | hdus[0].cards
    types = stated_types([hdu.cards for hdu in hdus])
    hdus = [replace(h, type=word, primary=primary) for h, word in zip(hdus, types, strict=True)]
    return [plane for hdu in _with_bands(hdus) for plane in _layers(hdu)]


def _with_bands(hdus: list[Plane]) -> list[Plane]:
    """Planes of one name may differ only in their BAND or FILTER card."""
    for key in ("BAND", "FILTER"):
        bands = [text(hdu.cards, key) for hdu in hdus]
        kinds = [(hdu.role, hdu.band, hdu.version) for hdu in hdus]
        if all(bands) and len(set(zip(kinds, bands, strict=True))) > len(set(kinds)):
            return [replace(hdu, stated_band=band) for hdu, band in zip(hdus, bands, strict=True)]
    return hdus


def _layers(hdu: Plane) -> list[Plane]:
    """The bands of a cube. Anything else is left whole."""
    lengths = [length for length in hdu.stored_shape if length != 1]
    if len(lengths) != 3 or not 1 < lengths[0] <= _MOST_LAYERS:
        return [hdu]
    if lengths[2] < min(_NARROWEST, lengths[0]):
        return [hdu]
    names = band_names(hdu.cards, lengths[0])
    names = names if all(names) else band_names(hdu.primary, lengths[0])
    return [replace(hdu, layer=k, stated_band=name) for k, name in enumerate(names)]


def read_plane(
    plane: Plane, window: Window | None = None, dtype: Any = float, exact_zeros: bool = False
) -> np.ndarray:
    """A plane's pixels. With a `window` only those are read, so a mosaic may be of any size.

    `exact_zeros` is for a map in which zero has a meaning that lossy compression must not blur.
    """
    shape = plane.shape if window is None else tuple(s.stop - s.start for s in window)
    with opened(plane.path, plane.where) as units:
        if window is None and plane.path.stat().st_size > limits.FITS_BYTES:
            raise InputError(f"{plane.where} is over {limits.FITS_BYTES >> 30} GB. {_CUT}")
        # The image, its noise and its mask are held together, each with a working copy.
        most = int(min(limits.IMAGE_PIXELS, limits.available_memory() / 64))
        if math.prod(shape) > most:
            raise InputError(
                f"{plane.where} has {math.prod(shape):,} pixels and the limit here is {most:,}. "
                f"{_CUT}"
            )
        unit = units[plane.index]
        cuts = dict(zip(plane.axes, window or [slice(0, n) for n in shape], strict=True))
        index = tuple(
            cuts.get(k, (plane.layer or 0) if length > 1 else 0)
            for k, length in enumerate(plane.stored_shape)
        )
        step = packing.rounding_step(unit, plane, index) if exact_zeros else 0.0
        whole = shape == plane.shape and plane.layer is None
        values = np.asarray(unit.data if whole else unit.section[index]).reshape(shape)
        if np.any(step):
            values = np.where(np.abs(values) <= packing.HALF * step, 0, values)
        return np.array(packing.linear(values, plane), dtype=dtype)


def _cards(header: fits.Header) -> dict[str, Any]:
    cards = {}
    for card in header.cards:
        if card.keyword in ("HISTORY", "COMMENT", ""):
            continue
        try:
            card.verify("silentfix+ignore")
            cards[card.keyword.upper()] = card.value
        except (fits.VerifyError, ValueError):
            continue
    return cards


def image_bytes(values: np.ndarray, header: dict[str, Any]) -> bytes:
    """A FITS file's content. A card may be a pair of its value and a comment."""
    buffer, cards = io.BytesIO(), fits.Header()
    cards.update(header)
    fits.PrimaryHDU(values, cards).writeto(buffer)
    return buffer.getvalue()


def table_bytes(columns: dict[str, np.ndarray], units: dict[str, str] | None = None) -> bytes:
    buffer, units = io.BytesIO(), units or {}
    kinds = {name: f"{v.itemsize}A" if v.dtype.kind == "S" else "D" for name, v in columns.items()}
    table = [fits.Column(n, kinds[n], units.get(n), array=v) for n, v in columns.items()]
    fits.BinTableHDU.from_columns(table).writeto(buffer)
    return buffer.getvalue()
