"""One data set of a model, with its own sources."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from verykool.config.data import Data
from verykool.config.sources import Region
from verykool.config.spec import BandSpec, SourceGrid
from verykool.data.arcs import lensed_light, on_arcs, signal_to_noise
from verykool.errors import InputError
from verykool.grids.adaptive import MESHES, vertex_pixels
from verykool.grids.grading import brightest_first
from verykool.grids.regular import RegularGrid
from verykool.inversion.dataset import Dataset
from verykool.inversion.imaging import Imaging
from verykool.inversion.psf_wings import made_for
from verykool.inversion.setup import BandPoint, Source, Sources
from verykool.regularization import REGULARIZATIONS
from verykool.regularization.weights import Weights, held_psf, maps_of, with_psf

Regrid = Callable[[SourceGrid, int], SourceGrid]  # from a source's grid, and its number of vertices

_FEWEST = 20


class Band:
    """`given` is this band's point at the spec's values."""

    def __init__(
        self,
        spec: BandSpec,
        dataset: Dataset,
        given: BandPoint,
        weights: Weights | None,
        regions: Sequence[Region | None],
    ) -> None:
        self.spec, self.dataset, self.observation = spec, dataset, dataset.observation
        self._given, self._regions = given, regions
        held = held_psf(weights)
        if held and not (self._holds_psf and held.made_for == made_for(self.observation)):
            weights = with_psf(weights, None)
        self.sources = self._sources_on(lambda grid, size: grid, 0, weights)

    @property
    def source(self) -> Source:
        """The first."""
        return self.sources.each[0]

    def with_weights(self, weights: Weights | None) -> Self:
        other = copy.copy(self)
        other.sources = replace(self.sources, weights=weights)
        return other

    def with_grids(self, change: Regrid, dither: int = 0) -> Self:
        """Each `dither` chooses other `vertices` of the same density, as a shifted image would."""
        other = copy.copy(self)
        other.sources = self._sources_on(change, dither, self.sources.weights)
        return other

    def _sources_on(self, change: Regrid, dither: int, weights: Weights | None) -> Sources:
        sizes = [each.size for each in self.sources.each] if "sources" in vars(self) else None
        each = [
            self._source_on(k, change(source.grid, sizes[k] if sizes else 0), dither)
            for k, source in enumerate(self.spec.sources.values())
        ]
        return Sources(each, weights)

    def _within(self, which: int, x: np.ndarray, y: np.ndarray, arcs: bool = False) -> np.ndarray:
        """Whether places in the band's frame lie in this source's region, or in its `arcs`."""
        if (region := self._regions[which]) is None:
            return np.ones(x.shape, bool)
        region = region.brightest if arcs else region
        return region.holds(*self.dataset.placed(x, y, self._given.offset))

    def arcs_of(self, which: int) -> np.ndarray:
        """`lensed` in a source's region, less any smaller regions of other sources."""
        if not any(self._regions):
            return self.lensed
        mask = self.observation.mask
        x, y = (axis[mask] for axis in self.observation.coordinates)
        each = [self._within(k, x, y, arcs=True) for k in range(len(self._regions))]
        smaller = [other for other in each if other.sum() < each[which].sum()]
        return self.lensed * np.all([each[which], *(~other for other in smaller)], axis=0)

    @property
    def has_points(self) -> bool:
        return bool(self._given.points)

    @property
    def psf_errors(self) -> bool:
        """Whether the PSF's errors are fitted."""
        data = self.spec.data
        return isinstance(self.dataset, Imaging) and isinstance(data, Data) and data.psf.errors

    @property
    def _holds_psf(self) -> bool:
        return self.psf_errors or (isinstance(self.dataset, Imaging) and bool(self.dataset.wings))

    @property
    def unmapped(self) -> list[bool]:
        """Whether each source's prior is to follow the light, by weights that are not made yet."""
        sources = self.spec.sources.values()
        pairs = zip(sources, maps_of(self.sources.weights, len(sources)), strict=True)
        return [source.regularization.adapt is True and not made for source, made in pairs]

    @property
    def needs_map(self) -> bool:
        return any(self.unmapped)

    @property
    def needs_psf(self) -> bool:
        """Whether the PSF has wings or errors that are not fitted yet."""
        return self._holds_psf and not held_psf(self.sources.weights)

    @property
    def needs_weights(self) -> bool:
        return self.needs_map or self.needs_psf

    @cached_property
    def lensed(self) -> np.ndarray:
        """The fitted pixels, less the lens light and any point images at the spec's values."""
        light = self.dataset.seen([*self._given.light, *self._given.points])
        shapes = np.hstack(
            [np.zeros((self.observation.mask.sum(), 0)), *(s.pictures for s in light)]
        )
        bound = np.array([seen.key[0].absolute for seen in light for _ in seen.sky], bool)
        return lensed_light(self.observation, shapes, bound)

    @cached_property
    def signal(self) -> float:
        """The signal-to-noise ratio at the arcs' peak."""
        sigma = self.observation.sigma[self.observation.mask]
        return float(np.quantile(self.lensed / sigma, 0.995))

    def _source_on(self, which: int, given: SourceGrid, dither: int) -> Source:
        observation, (name, own) = self.observation, list(self.spec.sources.items())[which]
        regularization, region = REGULARIZATIONS[own.regularization.type], None
        if self._regions[which]:
            region = self._within(which, self.dataset.x, self.dataset.y)
            if region[self.dataset.rays_in_mask].sum() < _FEWEST * self.spec.data.subpixels**2:
                raise InputError(
                    f"sources.{name}.region holds under {_FEWEST} fitted pixels. It is in arcsec "
                    "from the middle of the first band's frame. Move it, or widen data.mask."
                )
        x, y = observation.coordinates
        if given.type == "regular":
            extent = given.extent
            if extent is None:
                inside = self._within(which, x, y)[observation.mask]
                tracer = self._given.tracer.to(self._given.depths[which])
                u, v = tracer.rays(*self.dataset.fitted_places()[:, inside])
                pad = observation.pixel_scale
                extent = (u.min() - pad, u.max() + pad, v.min() - pad, v.max() + pad)
            return Source(regularization, RegularGrid(given.shape, extent), region=region)
        lit = self.dataset.blur.lit_pixels() if given.region == "mask" else None
        pixels = vertex_pixels(x.shape, given.n, lit)
        kept = self._within(which, x[pixels], y[pixels])
        pixels = pixels[0][kept], pixels[1][kept]
        if given.thin > 1:
            kept = on_arcs(observation, self.arcs_of(which))[pixels]
            kept |= (np.array(pixels) // given.n % given.thin == 0).all(axis=0)
            pixels = pixels[0][kept], pixels[1][kept]
        if given.vertices and len(pixels[0]) > given.vertices:
            signal = signal_to_noise(observation, self.arcs_of(which))[pixels]
            rows, columns = np.array(pixels) // given.n
            order = brightest_first(rows + 3 * (dither // 2), columns + 3 * dither, signal)
            kept = np.sort(order[: given.vertices])
            pixels = pixels[0][kept], pixels[1][kept]
        if min(len(np.unique(axis)) for axis in pixels) < 2 or len(pixels[0]) < 4:
            raise InputError(
                f"{name}.grid.n: {given.n} leaves {len(pixels[0])} vertices, too few for a mesh. "
                "Lower it, or widen the mask."
            )
        mesh = MESHES[given.interpolation]
        core = given.n * observation.pixel_scale if mesh.smooth else 0.0
        return Source(regularization, mesh, (x[pixels], y[pixels]), core, region)
