"""Spend a limited number of source vertices where the arcs are bright."""

import numpy as np

_BLANK = 1.0  # the signal-to-noise ratio below which all sky counts alike
# The most that the density varies by. With more, a bright source's wings would have no vertices,
# and the lens and the PSF would be bent to make up for them.
_CONTRAST = 50.0
_ORDERS = 3  # the pattern repeats every 2³ cells


def brightest_first(rows: np.ndarray, columns: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """An order of the cells of a lattice, such that the first N make a good grid for any N.

    Their density follows `signal`, the signal-to-noise ratio, or a lower power of it on bright
    arcs, until every cell is taken. Ordered dithering (Bayer 1973) keeps them evenly spaced.
    """
    threshold = np.full(len(rows), 0.5 / 4**_ORDERS)
    for order in range(_ORDERS):
        row, column = (rows >> order) & 1, (columns >> order) & 1
        threshold += (2 * (row ^ column) + row) / 4 ** (order + 1)
    density = np.maximum(signal / _BLANK, 1.0)
    density **= np.log(_CONTRAST) / np.log(density.max(initial=_CONTRAST))
    return np.argsort(threshold / density, kind="stable")
