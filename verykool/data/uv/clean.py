"""A CLEAN image (Clark 1980). It guides masks and searches, and is never what is fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from verykool.data import frame
from verykool.data.gridded import Gridded, convolved
from verykool.data.psf import Psf

_GAIN = 0.15
_DEPTH = 3.0  # σ
_CYCLES = 40
_STEPS = 500  # in a cycle
_ACTIVE = 6000  # the brightest pixels, on which a cycle works
_FEWEST = 100  # visibilities, from which their scatter can be told
_MAIN_LOBE = 0.35  # of the dirty beam's peak
_WIDEST = 25  # pixels from the middle of the restoring beam to its edge


@dataclass(frozen=True)
class Cleaned:
    """`image` is in Jy per pixel. `scatter` is that of the data about it, in their stated σ."""

    image: np.ndarray
    beam: Psf
    scatter: float | None


def clean(gridded: Gridded) -> Cleaned:
    dirty, beam = gridded.dirty_image, gridded.dirty_beam
    sky, left = np.zeros(dirty.shape), dirty
    for _ in range(_CYCLES):
        # The weights may be wrong, so the depth follows what is left of the data.
        floor = _DEPTH * gridded.sigma * _scatter(gridded, sky, left)
        if (top := np.abs(left).max()) <= floor:
            break
        active = np.argsort(np.abs(left), axis=None)[-_ACTIVE:]
        rows, columns = np.unravel_index(active, dirty.shape)
        places, values = rows * beam.shape[1] + columns, left.flat[active]
        floor = max(floor, 0.3 * top, abs(values[0]))
        for _ in range(_STEPS):
            k = np.abs(values).argmax()
            if abs(values[k]) < floor:
                break
            sky.flat[active[k]] += (step := _GAIN * values[k])
            values -= step * beam.take(beam.size // 2 + places - places[k])
        left = dirty - gridded.dirty(sky)
    kernel = _restoring_beam(beam)
    return Cleaned(
        convolved(sky, kernel) + left * kernel.max(),
        Psf(kernel, (len(kernel) // 2,) * 2),
        _scatter(gridded, sky, left) if gridded.count >= _FEWEST else None,
    )


def _scatter(gridded: Gridded, sky: np.ndarray, left: np.ndarray) -> float:
    chi2 = gridded.power - gridded.weight * float((sky * (gridded.dirty_image + left)).sum())
    # Each component takes one degree of freedom, and a wide field has thousands that fit noise.
    freedom = max(2 * gridded.count - int(np.count_nonzero(sky)), gridded.count)
    return float(np.sqrt(max(chi2, 1e-12 * gridded.power) / freedom))


def _restoring_beam(beam: np.ndarray) -> np.ndarray:
    """The Gaussian that best fits the dirty beam's main lobe, summing to one."""
    middle = np.zeros(beam.shape, bool)
    middle.flat[beam.size // 2] = True
    lobe = ndimage.binary_propagation(middle, mask=beam > _MAIN_LOBE)
    lobe |= ndimage.binary_dilation(middle, np.ones((3, 3)))
    x, y = (axis[lobe] for axis in frame.coordinates(beam.shape, 1.0))
    heights = beam[lobe].clip(0.05)
    terms = np.column_stack([x * x, 2 * x * y, y * y]) * heights[:, None]
    a, b, c = np.linalg.lstsq(terms, -2 * np.log(heights) * heights, rcond=None)[0]
    values, vectors = np.linalg.eigh([[a, b], [b, c]])
    values = values.clip((3 / _WIDEST) ** 2)
    side = 2 * int(np.ceil(3 / np.sqrt(values[0]) - 1e-9)) + 1
    along = np.tensordot(vectors.T, frame.coordinates((side, side), 1.0), 1)
    kernel = np.exp(-np.tensordot(values, along**2, 1) / 2)
    return kernel / kernel.sum()
