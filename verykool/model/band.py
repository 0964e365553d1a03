"""One data set of a model, with its own source."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from verykool.config.data import Data
from verykool.config.spec import BandSpec, SourceGrid
from verykool.data.arcs import lensed_light, on_arcs, signal_to_noise
from verykool.errors import InputError
from verykool.grids.adaptive import MESHES, vertex_pixels
from verykool.grids.grading import brightest_first
from verykool.grids.regular import RegularGrid
from verykool.inversion.dataset import Dataset
from verykool.inversion.imaging import Imaging
from verykool.inversion.psf_wings import made_for
from verykool.inversion.setup import BandPoint, Source
from verykool.regularization import REGULARIZATIONS
from verykool.regularization.weights import Weights, held_psf, mapped, with_psf


class Band:
    """`given` is this band's point at the spec's values."""

    def __init__(
        self, spec: BandSpec, dataset: Dataset, given: BandPoint, weights: Weights | None
    ) -> None:
        self.spec, self.dataset, self.observation = spec, dataset, dataset.observation
        self._given = given
        held = held_psf(weights)
        if held and not (self._holds_psf and held.made_for == made_for(self.observation)):
            weights = with_psf(weights, None)
        self.source = replace(self._source_on(spec.source.grid), weights=weights)

    def with_weights(self, weights: Weights | None) -> Self:
        other = copy.copy(self)
        other.source = replace(self.source, weights=weights)
        return other

    def with_grid(self, grid: SourceGrid, dither: int = 0) -> Self:
        """Each `dither` chooses other `vertices` of the same density, as a shifted image would."""
        other = copy.copy(self)
        other.source = replace(self._source_on(grid, dither), weights=self.source.weights)
        return other

    @property
    def psf_errors(self) -> bool:
        """Whether the PSF's errors are fitted."""
        data = self.spec.data
        return isinstance(self.dataset, Imaging) and isinstance(data, Data) and data.psf.errors

    @property
    def _holds_psf(self) -> bool:
        return self.psf_errors or (isinstance(self.dataset, Imaging) and bool(self.dataset.wings))

    @property
    def needs_map(self) -> bool:
        """Whether the source's prior is to follow the light, by weights that are not made yet."""
        return self.spec.source.regularization.adapt is True and not mapped(self.source.weights)

    @property
    def needs_psf(self) -> bool:
        """Whether the PSF has wings or errors that are not fitted yet."""
        return self._holds_psf and not held_psf(self.source.weights)

    @property
    def needs_weights(self) -> bool:
        return self.needs_map or self.needs_psf

    @cached_property
    def lensed(self) -> np.ndarray:
        """The fitted pixels, less the lens light at the spec's values."""
        light = self.dataset.seen(self._given.light)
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

    def _source_on(self, given: SourceGrid, dither: int = 0) -> Source:
        observation = self.observation
        regularization = REGULARIZATIONS[self.spec.source.regularization.type]
        x, y = observation.coordinates
        if given.type == "regular":
            extent = given.extent
            if extent is None:
                u, v = self._given.tracer.rays(*self.dataset.fitted_places())
                pad = observation.pixel_scale
                extent = (u.min() - pad, u.max() + pad, v.min() - pad, v.max() + pad)
            return Source(regularization, RegularGrid(given.shape, extent))
        lit = self.dataset.blur.lit_pixels() if given.region == "mask" else None
        pixels = vertex_pixels(x.shape, given.n, lit)
        if given.thin > 1:
            kept = on_arcs(observation, self.lensed)[pixels]
            kept |= (np.array(pixels) // given.n % given.thin == 0).all(axis=0)
            pixels = pixels[0][kept], pixels[1][kept]
        if given.vertices and len(pixels[0]) > given.vertices:
            signal = signal_to_noise(observation, self.lensed)[pixels]
            rows, columns = np.array(pixels) // given.n
            order = brightest_first(rows + 3 * (dither // 2), columns + 3 * dither, signal)
            kept = np.sort(order[: given.vertices])
            pixels = pixels[0][kept], pixels[1][kept]
        if min(len(np.unique(axis)) for axis in pixels) < 2 or len(pixels[0]) < 4:
            raise InputError(
                f"source.grid.n: {given.n} leaves {len(pixels[0])} vertices, too few for a mesh. "
                "Lower it, or widen the mask."
            )
        mesh = MESHES[given.interpolation]
        core = given.n * observation.pixel_scale if mesh.smooth else 0.0
        return Source(regularization, mesh, (x[pixels], y[pixels]), core)
