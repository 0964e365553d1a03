"""An --image that is a cube stands for each of its bands."""

from pathlib import Path

import numpy as np

from verykool.config.values import split_hdu, to_path
from verykool.data.fits import list_planes, read_plane
from verykool.data.planes import Plane, by_number, candidates, selector
from verykool.errors import InputError

_MOST_BANDS = 16  # a cube of more holds spectra
_LOOKED_AT = 4096**2  # pixels; a larger band is not read whole to see if it is empty


def bands_of(image: Path, remarks: list[str]) -> list[Path | None]:
    """A name for each band of a cube, or None for an empty band. Any other image is itself."""
    file, hdu = split_hdu(image)
    planes = list_planes(to_path(file), "data.image")
    found = candidates(planes, hdu, "image")
    if len(found) < 2 or len({plane.index for plane in found}) > 1:
        return [image]
    names = [Path(f"{file}[{selector(plane, planes, by_number(hdu))}]") for plane in found]
    if len(found) > _MOST_BANDS:
        raise InputError(
            f"--image: {file} is a cube of {len(found)} layers, too many to fit as bands. Sum them "
            f"into an image, or choose one, as {names[0].name}."
        )
    empty = [_is_empty(plane) for plane in found]
    if all(empty):
        raise InputError(f"--image: every band of {file} is empty. Does the survey cover the lens?")
    for name in (name for name, blank in zip(names, empty, strict=True) if blank):
        remarks.append(f"image: {name} is empty, and is left out")
    return [None if blank else name for name, blank in zip(names, empty, strict=True)]


def _is_empty(plane: Plane) -> bool:
    """A survey's cut-out has zeros in a band that was not observed there."""
    rows, columns = plane.shape
    if rows * columns > _LOOKED_AT:
        return False
    return not np.nan_to_num(read_plane(plane, (slice(0, rows), slice(0, columns)))).any()
