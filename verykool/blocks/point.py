"""One image of a point source, whose flux is a linear unknown."""

import numpy as np

from verykool.blocks.base import Block, Cells
from verykool.parameters import CENTRE, Values

# The flux of a unit amplitude, in units of the width of a free block's prior. That width follows
# the brightest fitted pixel, which holds a small part of a point's flux, or less if it is masked.
FLUX = 30.0


class PointImage(Block):
    """An image draws it with the PSF itself, at its exact place, and so not from these `images`."""

    parameters = CENTRE
    absolute = False

    def images(self, cells: Cells, p: Values) -> np.ndarray:
        x, y = (
            np.abs(a - p[key]) / cells.cell_size for a, key in ((cells.x, "x0"), (cells.y, "y0"))
        )
        return FLUX * ((1 - x).clip(0) * (1 - y).clip(0))[None]


POINT_IMAGE = PointImage()
