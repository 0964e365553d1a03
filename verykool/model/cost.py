"""The size of a model and the memory that it will need, found before anything large is built."""

import math
from dataclasses import dataclass

from scipy import ndimage

from verykool.config.spec import Spec
from verykool.core import limits
from verykool.data import frame
from verykool.data.noise import reach
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.grids.adaptive import vertex_pixels
from verykool.inversion.tiles import SIDE

_LIBRARIES = 300e6  # bytes that NumPy, SciPy, Numba and the rest take in each process


@dataclass(frozen=True)
class Size:
    """The counts that decide a model's cost."""

    pixels: int  # in the mask
    rays: int  # sub-pixels whose light can reach the mask
    source: int  # unknowns in s
    dpsi: int  # unknowns in δψ
    response: int  # entries in the operator from the sky to whitened data
    seen: float  # the share of all unknowns that one tile of pixels depends on

    @property
    def memory(self) -> float:
        """An estimate of the bytes in one process's arrays, at their peak.

        Each coefficient counts the float64 arrays of that size that are alive at once: the blocks
        of H (equation 18) with their priors and factors, the tiles of the blurred operator, the
        PSF's sparse matrix, and the interpolation weights of each ray.
        """
        dense = 6 * self.source**2 + 4 * self.source * self.dpsi + 10 * self.dpsi**2
        tiles = 2 * self.pixels * self.seen * (3 * self.source + self.dpsi)
        return 8 * (dense + tiles + 6 * self.response + (150 if self.dpsi else 50) * self.rays)


def measure(spec: Spec, observation: Observation) -> Size:
    """Count a model's pixels and unknowns without building it."""
    grid, psf, subpixels = spec.source.grid, observation.psf, spec.data.subpixels
    width = math.ceil(max(psf.values.shape) / psf.oversampling)
    box = frame.bounding_box(observation.mask, margin=width // 2)
    rows, columns = ndimage.maximum_filter(observation.mask[box], width).nonzero()
    shape = observation.mask.shape
    if grid.type == "regular":
        source = math.prod(grid.shape)
    elif grid.region == "frame":
        source = math.prod(math.ceil(side / grid.n) for side in shape)
    else:
        source = len(vertex_pixels(shape, grid.n, (rows + box[0].start, columns + box[1].start))[0])
    source //= grid.thin**2 if grid.type == "adaptive" else 1  # a lower bound
    source = min(source, grid.vertices or source) if grid.type == "adaptive" else source
    pixels = int(observation.mask.sum())
    width += 2 * reach(observation.correlation)[0]
    cells = (subpixels if psf.oversampling > 1 else 1) ** 2
    return Size(
        pixels=pixels,
        rays=len(rows) * subpixels**2,
        source=source,
        dpsi=math.prod(spec.dpsi.shape) if spec.dpsi else 0,
        response=pixels * min(width**2, len(rows)) * cells,
        seen=min((width + SIDE) ** 2 / len(rows), 1.0),
    )


def total_memory(size: Size, jobs: int) -> float:
    """Bytes for a run: its workers, and the main process when it has any."""
    return (size.memory + _LIBRARIES) * (jobs + 1 if jobs > 1 else 1)


def refuse_if_too_big(size: Size, jobs: int) -> None:
    """Raise an InputError, saying what to shrink, if `jobs` processes would not fit in memory."""
    shrink = (
        "Raise source.grid.n, use source.grid.region: mask, tighten data.mask, or lower "
        "dpsi.shape, source.grid.shape, data.psf.size or data.subpixels."
    )
    unknowns = f"{size.source:,} source and {size.dpsi:,} δψ unknowns on {size.pixels:,} pixels"
    if size.source + size.dpsi > limits.UNKNOWNS:
        raise InputError(f"{unknowns} pass the limit of {limits.UNKNOWNS:,} unknowns. {shrink}")
    machine, available = limits.machine_memory(), limits.available_memory()
    if size.memory > available:
        raise InputError(
            f"{unknowns} need about {size.memory / 1e9:.1f} GB of memory, and "
            f"{available / 1e9:.1f} GB is available. {shrink}"
        )
    if jobs > 1 and total_memory(size, jobs) > machine:
        fit = max(int(machine / (size.memory + _LIBRARIES)) - 1, 1)
        raise InputError(
            f"{jobs} jobs need about {total_memory(size, jobs) / 1e9:.1f} GB of memory, and "
            f"{machine / 1e9:.1f} GB is available. Use --jobs {fit}."
        )
