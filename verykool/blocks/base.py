"""A block: unknowns that the data are linear in, each with an image and a Gaussian prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from verykool.parameters import Parametric, Values

RMS = "rms"  # a block's parameter of this name multiplies the width of its prior


class Cells(Protocol):
    """The square cells of sky whose light can reach a band's mask, in that band's own frame."""

    x: np.ndarray
    y: np.ndarray
    cell_size: float
    effective: bool  # whether the PSF holds a cell's width, so that no image is to be averaged


class Block(Parametric, ABC):
    """The sky gains Σ aₖ fₖ. The amplitudes aₖ are marginalized with the source, never sampled.

    A subclass declares its `parameters` and implements `images`. A parameter called `rms` is a
    hyper-parameter, like the source's λ: it scales the prior, and `images` never sees it.
    """

    # If true, each fₖ is in the image's unit and is the rms of its own prior. If not, the
    # amplitudes are all but free.
    absolute = True
    peaked = False  # whether its images have detail that is finer than a pixel
    as_seen = False  # whether it was fitted under the PSF as given, which then stays its own

    @abstractmethod
    def images(self, cells: Cells, p: Values) -> np.ndarray:
        """Each fₖ before the PSF, with shape (amplitudes, *cells.x.shape)."""


Blocks = Sequence[tuple[Block, Values]]
