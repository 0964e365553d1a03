"""Read one image from a FITS file, however it was saved."""

import io
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from verykool.core import limits
from verykool.errors import InputError

# The extension names that mark each kind of map, for files that hold several.
EXTENSIONS = {
    "image": ("SCI", "IMAGE", "DATA"),
    "sigma": ("ERR", "SIGMA", "RMS", "NOISE"),
    "variance": ("VAR", "VARIANCE"),
    "weight": ("WHT", "WEIGHT", "IVAR"),
    "mask": ("MASK",),
    "psf": ("PSF",),
}


@dataclass(frozen=True)
class Image:
    values: np.ndarray
    header: dict[str, Any]


def read_image(path: Path, hdu: int | str | None, key: str, kind: str = "") -> Image:
    """The 2-D array in `path` as native floats. `key` names it in messages."""
    where = f"{key}: {path}"
    try:
        if not path.is_file():
            raise InputError(f"{where}: no such file. Paths are relative to the file naming them.")
        if path.stat().st_size > limits.FITS_BYTES:
            raise InputError(f"{where} is over {limits.FITS_BYTES >> 30} GB. Give a cut-out.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy's remarks on sloppy cards
            # Opened here, because astropy would fetch a name that looks like a URL.
            with path.open("rb") as stream, fits.open(stream, memmap=False) as units:
                unit = _choose(units, hdu, kind, where)
                _check_shape(unit.shape, where)
                values = np.array(unit.data, dtype=float)
                values = values.reshape(_plane(values.shape))
                return Image(values, _cards(units[0].header) | _cards(unit.header))
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in astropy in many ways
        raise InputError(
            f"{where} cannot be read as a FITS image ({error}). Is it whole, and FITS?"
        ) from None


def _choose(units: fits.HDUList, hdu: int | str | None, kind: str, where: str) -> Any:
    if hdu is None and not kind and len(units[0].shape) >= 2:
        return units[0]
    images = {i: unit for i, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2}
    if not images:
        raise InputError(f"{where} holds no 2-D image.")
    names = {i: str(unit.name).strip().upper() for i, unit in images.items()}
    listing = ", ".join(f"{i} ({name or 'unnamed'})" for i, name in names.items())
    if hdu is not None:
        found = [i for i in images if hdu == i or str(hdu).upper() == names[i]]
    else:
        found = [i for i in images if names[i] in EXTENSIONS.get(kind, ())]
        if not found:
            # An extension named as another kind of map would be misread in silence.
            other = {n for k, group in EXTENSIONS.items() if k != kind for n in group}
            if len(images) == 1:
                other -= set(EXTENSIONS["image"])
            found = [i for i in images if not kind or names[i] not in other]
            found = [0] if 0 in found else found
    if len(found) != 1:
        wanted = f"hdu {hdu!r}" if hdu is not None else f"the {kind or 'image'}"
        raise InputError(
            f"{where}: cannot tell which image is {wanted}. It holds {listing}. "
            "Choose one by number or name, as {file: ..., hdu: 1}."
        )
    return images[found[0]]


def _plane(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without its spare axes of length one."""
    lengths = list(shape)
    while len(lengths) > 2 and 1 in lengths:
        lengths.remove(1)
    return tuple(lengths)


def _check_shape(shape: tuple[int, ...], where: str) -> None:
    if len(_plane(shape)) != 2 or min(shape) < 1:
        raise InputError(f"{where} has shape {shape}. Save the one 2-D plane that you mean.")
    pixels = math.prod(shape)
    # The image, its noise and its mask are held together, each with a working copy.
    most = int(min(limits.IMAGE_PIXELS, limits.available_memory() / 64))
    if pixels > most:
        raise InputError(
            f"{where} has {pixels:,} pixels and the limit here is {most:,}. "
            "Give a cut-out around the lens."
        )


def _cards(header: fits.Header) -> dict[str, Any]:
    cards = {}
    for card in header.cards:
        try:
            card.verify("silentfix+ignore")
            cards[card.keyword.upper()] = card.value
        except (fits.VerifyError, ValueError):
            continue
    return cards


def image_bytes(values: np.ndarray, header: dict[str, Any]) -> bytes:
    """A FITS file's content."""
    buffer = io.BytesIO()
    fits.PrimaryHDU(values, fits.Header(list(header.items()))).writeto(buffer)
    return buffer.getvalue()


def table_bytes(columns: dict[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    table = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    fits.BinTableHDU.from_columns(table).writeto(buffer)
    return buffer.getvalue()
