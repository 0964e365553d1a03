"""What stays the same from call to call, and the point in parameter space that does not."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from verykool.blocks.base import Blocks
from verykool.blocks.point import PointImage
from verykool.errors import NumericalError
from verykool.grids.base import Grid
from verykool.grids.regular import RegularGrid
from verykool.inversion.dataset import Dataset
from verykool.lens.foreground import Foreground, Overlay
from verykool.lens.geometry import Pair
from verykool.lens.light import Light
from verykool.lens.tracing import Deflection, Tracer
from verykool.parameters import Values
from verykool.regularization.base import Regularization
from verykool.regularization.weights import Weights
from verykool.terms.base import Terms


@dataclass(frozen=True)
class BandPoint:
    """The non-linear parameters that one band depends on."""

    tracer: Tracer
    sources: Sequence[Values]  # those of each source's prior
    dpsi: Values = dataclasses.field(default_factory=dict)  # those of δψ's prior
    blocks: Blocks = ()  # the lens light first
    noise_scale: float = 1.0
    offset: tuple[float, float] = (0.0, 0.0)  # of the band, from where its WCS puts it
    overlay: Overlay | None = None  # its part of the point's foreground
    depths: Sequence[float] = (1.0,)  # of each source, as `lens.tracing` counts them

    @property
    def points(self) -> Blocks:
        return [(block, p) for block, p in self.blocks if isinstance(block, PointImage)]

    def with_source(self, which: int, prior: Values) -> "BandPoint":
        sources = [prior if k == which else each for k, each in enumerate(self.sources)]
        return dataclasses.replace(self, sources=sources)

    @property
    def light(self) -> Blocks:
        return [(block, p) for block, p in self.blocks if isinstance(block, Light)]


@dataclass(frozen=True)
class Point:
    """The non-linear parameters of one call. All bands have the same tracer and prior on δψ."""

    bands: tuple[BandPoint, ...]
    terms: Terms = ()
    foreground: Foreground | None = None

    @property
    def tracer(self) -> Tracer:
        return self.bands[0].tracer

    @property
    def dpsi(self) -> Values:
        return self.bands[0].dpsi

    def changed(self, **by_band: Sequence[Any]) -> "Point":
        """With these fields replaced. Each is given as a value for every band."""
        bands = (
            dataclasses.replace(band, **{key: values[k] for key, values in by_band.items()})
            for k, band in enumerate(self.bands)
        )
        return dataclasses.replace(self, bands=tuple(bands))

    def behind(self, foreground: Foreground) -> "Point":
        return dataclasses.replace(self.changed(overlay=foreground.overlays), foreground=foreground)

    def with_field(self, field: Deflection | None) -> "Point":
        """With a δψ that is part of the lens, and is traced exactly."""
        return self.changed(tracer=[Tracer(self.tracer.masses, field)] * len(self.bands))

    @cached_property
    def residuals(self) -> np.ndarray:
        """Those of all the terms."""
        return np.hstack([[], *self.term_residuals])

    @cached_property
    def term_residuals(self) -> list[np.ndarray]:
        tracers = self.tracer.smooth, self.tracer
        return [term.residuals(tracers[term.feels_dpsi], p) for term, p in self.terms]

    @property
    def log_terms(self) -> float:
        """What the terms add to log P. Raises NumericalError if one has no answer here."""
        total = sum(term.log_norm(p) for term, p in self.terms) - 0.5 * (self.residuals**2).sum()
        if not np.isfinite(total):
            raise NumericalError("a term of the likelihood is not finite")
        return float(total)


@dataclass(frozen=True)
class Source:
    """`grid` is a fixed grid, or makes a mesh from the rays through `vertices`."""

    regularization: Regularization
    grid: RegularGrid | Callable[[np.ndarray], Grid]
    vertices: Pair = (np.zeros(0), np.zeros(0))
    core: float = 0.0  # see `trace`
    region: np.ndarray | None = None  # whether it lights each of the data set's rays, if not all

    @property
    def size(self) -> int:
        return len(self.grid.points if isinstance(self.grid, RegularGrid) else self.vertices[0])


@dataclass(frozen=True)
class Sources:
    """Those of one band, which are solved for together. A point source may have none."""

    each: Sequence[Source]
    weights: Weights | None = None  # of the priors that follow the light, and of the PSF

    @property
    def size(self) -> int:
        return sum(source.size for source in self.each)

    @property
    def parts(self) -> list[slice]:
        """Where each lies in a vector over all their vertices."""
        return slices(source.size for source in self.each)


def slices(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]


class Perturbation:
    """δψ on its grid, and the deflection that it gives each ray."""

    def __init__(
        self, grid: RegularGrid, regularization: Regularization, mirror_y: bool, dataset: Dataset
    ) -> None:
        self.grid, self.regularization, self.mirror_y = grid, regularization, mirror_y
        along_x, along_y = self.operators(dataset.x, dataset.y)
        # One complex matrix gives both components one pattern, which every call then reuses.
        both = (along_x + 1j * along_y).tocsr()
        self.touched, columns = np.unique(both.indices, return_inverse=True)
        self._pattern = columns.astype(np.int32), both.indptr.astype(np.int32)
        self._along = both.data.real.copy(), both.data.imag.copy()
        self._counts = np.diff(both.indptr)

    def operators(self, x: np.ndarray, y: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From δψ at the nodes to its deflection along x and along y, at these points."""
        weights = self.grid.extrapolating_weights(x, y)
        along_x, along_y = self.grid.derivatives()
        return weights @ along_x, weights @ (-along_y if self.mirror_y else along_y)

    def response(self, gradient_x: np.ndarray, gradient_y: np.ndarray) -> sparse.csr_array:
        """−∇s · ∇: from δψ at the `touched` nodes to the change in brightness along each ray."""
        data = np.repeat(-gradient_x, self._counts) * self._along[0]
        data -= np.repeat(gradient_y, self._counts) * self._along[1]
        shape = len(self._counts), len(self.touched)
        return sparse.csr_array((data, *self._pattern), shape=shape)


Extent = tuple[float, float, float, float]


def mask_extent(datasets: Sequence[Dataset]) -> Extent:
    """xmin, xmax, ymin, ymax of the fitted pixels' centres, at least a pixel across."""
    x, y = np.hstack([dataset.fitted_places() for dataset in datasets])
    left, bottom, pixel = (
        float(x.min()),
        float(y.min()),
        min(d.observation.pixel_scale for d in datasets),
    )
    return left, max(float(x.max()), left + pixel), bottom, max(float(y.max()), bottom + pixel)
