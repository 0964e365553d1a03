"""Undo what archives do to pixel values to make their files small."""

import math
from typing import Any

import numpy as np
from astropy.io import fits

from verykool.data.planes import Plane
from verykool.data.wcs import number
from verykool.errors import InputError

HALF = 0.501  # of a rounding step: the most that a value moves, with room for single precision
_SLIGHT = 0.1  # of a noise map's typical value: dither is far less than this
_LARGEST_ASINH = 30.0  # 10¹² times the sky's noise


def rounding_step(unit: Any, plane: Plane, index: tuple[int | slice, ...]) -> np.ndarray | float:
    """The step to which the pixels at `index` were rounded when saved; 0 if they are exact.

    fpack rounds each tile to a step of its own, ZSCALE, after adding a random dither. A zero then
    comes back as any value within half a step.
    """
    if isinstance(unit, fits.CompImageHDU) and "ZSCALE" in unit.compressed_data.names:
        tile = [int(side) for side in unit.tile_shape]
        counts = [math.ceil(n / side) for n, side in zip(plane.stored_shape, tile, strict=True)]
        steps = np.abs(unit.compressed_data["ZSCALE"]).reshape(counts)
        tiles = [np.r_[cut] // side for cut, side in zip(index, tile, strict=True)]
        return steps[np.ix_(*tiles)].reshape([len(tiles[axis]) for axis in plane.axes])
    scale = abs(number(plane.cards, "BSCALE", 1.0))
    scaled = scale != 1 and number(plane.cards, "BITPIX") > 0 and "BSOFTEN" not in plane.cards
    return scale if scaled else 0.0


def without_dither(noise: np.ndarray) -> np.ndarray:
    """A noise map with its zeros restored, if it was dithered and has since been unpacked.

    Its rounding step is then lost, but the zeros that became negative show how far they strayed.
    """
    negative = np.unique(noise[np.isfinite(noise) & (noise < 0)])
    if len(negative) < 3:  # a pipeline's mark for a bad pixel, such as −1
        return noise
    reach = 2 * -negative[0]
    kept = noise[np.isfinite(noise) & (noise > reach)]
    if not kept.size or reach > _SLIGHT * np.median(kept):
        return noise
    return np.where(np.abs(noise) <= reach, 0.0, noise)


def linear(values: np.ndarray, plane: Plane) -> np.ndarray:
    """Fluxes, from the inverse hyperbolic sine in which Pan-STARRS saves its whole stacks."""
    if not (softening := number(plane.cards, "BSOFTEN")) or "BOFFSET" not in plane.cards:
        return values
    if number(plane.cards, "BITPIX") > 0:
        angle = 0.4 * math.log(10) * values.astype(float)
        return number(plane.cards, "BOFFSET") + 2 * softening * np.sinh(angle)
    if (np.abs(values) > _LARGEST_ASINH).any():  # already converted, under the old header
        return values
    raise InputError(
        f"{plane.where} has Pan-STARRS's cards BSOFTEN and BOFFSET, but was saved again, so its "
        "values may or may not still be asinh-scaled. Give the archive's own file, or convert it "
        "to fluxes and delete both cards."
    )
