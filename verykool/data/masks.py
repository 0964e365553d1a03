"""The pixels that a spec's `data.mask` selects."""

from collections.abc import Callable

import numpy as np

from verykool.config.data import Mask
from verykool.config.values import File
from verykool.data import frame

Marker = Callable[[File, str], np.ndarray]  # the pixels that a file marks, given it and its key


def build_mask(
    given: Mask, shape: tuple[int, ...], pixel_scale: float, marked: Marker
) -> np.ndarray:
    mask = np.ones(shape, bool)
    if given.file:
        mask &= marked(File.model_validate({"file": given.file, "hdu": given.hdu}), "data.mask")
    if given.annulus:
        mask &= frame.annulus(shape, pixel_scale, given.annulus, given.centre)
    if given.exclude:
        mask &= ~marked(given.exclude, "data.mask.exclude")
    for x, y, radius in given.exclude_circles:
        mask &= ~frame.annulus(shape, pixel_scale, (0, radius), (x, y))
    return mask
