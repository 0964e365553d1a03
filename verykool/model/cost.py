"""The size of a model and the memory that it will need, found before anything large is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from verykool.config.spec import BandSpec, SourceGrid, Spec
from verykool.core import limits
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.grids.adaptive import vertex_pixels
from verykool.inversion.kinds import kind_of

_LIBRARIES = 300e6  # bytes that NumPy, SciPy, Numba and the rest take in each process


@dataclass(frozen=True)
class BandSize:
    """The counts that decide one band's cost."""

    pixels: int  # in the mask
    rays: int  # sub-pixels whose light can reach the mask
    source: int  # unknowns in s
    response: int  # entries in the operator from the sky to whitened data
    seen: float  # the share of all unknowns that one tile of pixels depends on


@dataclass(frozen=True)
class Size:
    """The counts that decide a model's cost, summed over its bands."""

    bands: tuple[BandSize, ...]
    dpsi: int  # unknowns in δψ

    @property
    def pixels(self) -> int:
        return sum(band.pixels for band in self.bands)

    @property
    def rays(self) -> int:
        return sum(band.rays for band in self.bands)

    @property
    def source(self) -> int:
        return sum(band.source for band in self.bands)

    def with_sources(self, counts: Sequence[int]) -> "Size":
        pairs = zip(self.bands, counts, strict=True)
        return Size(tuple(replace(band, source=count) for band, count in pairs), self.dpsi)

    @property
    def memory(self) -> float:
        """An estimate of the bytes in one process's arrays, at their peak.

        Each coefficient counts the float64 arrays of that size that are alive at once: the blocks
        of H (equation 18) with their priors and factors, the tiles of the blurred operator, the
        PSF's sparse matrix, and the interpolation weights of each ray.
        """
        count = 10.0 * self.dpsi**2 + (150 if self.dpsi else 50) * self.rays
        for band in self.bands:
            count += 6 * band.source**2 + 4 * band.source * self.dpsi + 6 * band.response
            count += 2 * band.pixels * band.seen * (3 * band.source + self.dpsi)
        return 8 * count


def measure(spec: Spec, observations: Sequence[Observation]) -> Size:
    """Count a model's pixels and unknowns without building it."""
    bands = tuple(_measure(*each) for each in zip(spec.each_band, observations, strict=True))
    return Size(bands, math.prod(spec.dpsi.shape) if spec.dpsi else 0)


def _measure(band: BandSpec, observation: Observation) -> BandSize:
    subpixels, shape = band.data.subpixels, observation.mask.shape
    footprint = kind_of(observation).footprint(observation, subpixels)

    def vertices(grid: SourceGrid) -> int:
        if grid.type == "regular":
            return math.prod(grid.shape)
        count = math.prod(math.ceil(side / grid.n) for side in shape)
        count = (
            count if grid.region == "frame" else len(vertex_pixels(shape, grid.n, footprint.lit)[0])
        )
        return min(count // grid.thin**2, grid.vertices or count)  # a lower bound, if it is thinned

    source = sum(vertices(each.grid) for each in band.sources.values())
    rays = len(footprint.lit[0]) * subpixels**2
    return BandSize(int(observation.mask.sum()), rays, source, footprint.response, footprint.seen)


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
    if max(band.source for band in size.bands) + size.dpsi > limits.UNKNOWNS:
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
