"""One band's part of a `Linearization`: what its source, warps and blocks leave of an image."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint
from verykool.lens.foreground import Rays

_WARP_STRAIN = 0.3  # the rms of each curved warp's prior, as a share of the source's size


class LinearSource:
    """One source, as the centres of a band's cells see it.

    Attributes:
        rays: Where they land, with shape (2, cells). A change that only warps those is a warp.
        gradient: ∇s there.
    """

    def __init__(
        self, band: "LinearBand", which: int, by_ray: np.ndarray, gradient: np.ndarray
    ) -> None:
        dataset, point, self._which = band.dataset, band.point, which
        self._placed, self._core = partial(dataset.placed, *band.centres), band.cell_size
        self.rays = np.array(point.tracer.to(point.depths[which]).rays(band.x, band.y))
        self.gradient, self._own = dataset.at_centres(gradient.T).T, self._cored_rays(point)
        # Squared, so that the source's centre and size are those of its light and not of the noise.
        light = dataset.cells(by_ray) ** 2 + 1e-300
        self._shares = light / light.sum()

    def _cored_rays(self, point: BandPoint) -> np.ndarray:
        """A cell averages over a cusp. Without a core, one that lay on it would swamp F."""
        tracer = point.tracer.smooth.to(point.depths[self._which])
        return np.array(tracer.rays(*self._placed(point.offset), self._core))

    def shift(self, other: BandPoint) -> np.ndarray:
        """Δβ under another lens."""
        return self._cored_rays(other) - self._own

    def unwarped_shift(self, other: BandPoint) -> np.ndarray:
        """The same, after the affine map that best undoes it on the arcs."""
        rays = np.vstack([self._cored_rays(other), np.ones(len(self._shares))])
        weighted = rays * self._shares
        matrix = np.linalg.lstsq(weighted @ rays.T, weighted @ self._own.T, rcond=1e-12)[0]
        return matrix.T @ rays - self._own

    def warps(self, order: int) -> np.ndarray:
        """Columns of the light that each adds to the cells, at the rms of its prior."""
        x, y = self.rays - (self.rays @ self._shares)[:, None]
        one, zero = np.full(len(x), np.sqrt(self._shares @ (x**2 + y**2))), np.zeros(len(x))
        modes: list[Any] = [(one, zero), (zero, one), (x, y), (x, -y), (y, x), (-y, x)]
        if order:
            along_x, along_y = (_hermite(a / one, order) for a in (x, y))
            for i, j in np.argwhere(np.tri(order + 1)[::-1]):
                bump = _WARP_STRAIN * one * along_x[i] * along_y[j]
                modes += [(bump, zero), (zero, bump)]
        return np.einsum("ar,kar->rk", self.gradient, np.array(modes))


class LinearBand:
    """One band's part, with its own sources and warps. Its cells lie `cell_size` apart.

    Attributes:
        sources: A point source with no host has one that is dark.
        gradient: At the cells, g such that a deflection α in the lens's plane adds −g · α.
    """

    def __init__(self, inversion: Inversion, point: BandPoint, warp_order: int) -> None:
        self._warp_order, self.point, self.dataset = warp_order, point, inversion.dataset
        dataset, blur = self.dataset, self.dataset.blur
        geometry, smooth = inversion.geometry(point), inversion.smooth(point)
        self._design, self._factor = geometry.design, smooth.factor
        self._rms = dataset.rms(point.blocks) / point.noise_scale
        self._blocks = inversion.normal(point).vectors[:, :-1] * self._rms
        self._linear_step = None
        if field := inversion.perturbation:  # the paper's δψ is marginalized with the source
            self._linear_step = inversion.coupling(point), inversion.dpsi(point), field.touched
        self._amplitudes = smooth.mean[geometry.design.size :]
        self.centres, self.cell_size = (blur.x[blur.lit], blur.y[blur.lit]), blur.cell_size
        self.x, self.y = dataset.placed(*self.centres, point.offset)
        values, dark = inversion.source_values(point), np.zeros((2, len(dataset.x)))
        pairs = zip(geometry.planes, inversion.sources.parts, strict=True)
        arcs = [plane.weights @ values[part] for plane, part in pairs] or [dark[0]]
        gradients = inversion.source_gradients(point) or [dark]
        self.sources = [LinearSource(self, k, arcs[k], own) for k, own in enumerate(gradients)]
        self._arcs, self._gradient = np.sum(arcs, axis=0), inversion.pulled_back(point, gradients)
        self.gradient = self.gradient_at(0.0)
        data = inversion.normal(point).vectors[:, -1:]
        self.residuals = self._past_source(data / point.noise_scale)[:, 0]

    def gradient_at(self, plane: float) -> np.ndarray:
        """As `gradient`, for a deflection at this depth."""
        tracer, pairs = self.point.tracer, zip(self.point.depths, self.sources, strict=True)
        each = [tracer.to(t).pulled_back(s.gradient, self.x, self.y, plane) for t, s in pairs]
        return np.sum(each, axis=0)

    def along_rays(self, dust: float) -> Rays:
        dataset, arcs = self.dataset, self._arcs
        peak = max(float(np.quantile(arcs[dataset.rays_in_mask], 0.995)), dataset.typical_noise)
        x, y = dataset.placed(dataset.x, dataset.y, self.point.offset)
        return Rays(x, y, arcs, self._gradient, peak, dust, dataset.observation.pixel_scale)

    def picture(self, more: np.ndarray | float = 0.0) -> np.ndarray:
        """The model's image on the frame, with `more` light along each ray but no foreground."""
        dataset = self.dataset
        modelled = dataset.modelled(self._arcs + more, self.point.blocks, self._amplitudes)
        image = np.zeros(dataset.observation.mask.shape)
        image[dataset.observation.mask] = modelled.model
        return image

    def observed(self, by_cell: np.ndarray) -> np.ndarray:
        return self.dataset.from_centres(by_cell) / self.point.noise_scale

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `observed`."""
        return self.dataset.to_centres(columns) / self.point.noise_scale

    def block_change(self, other: BandPoint) -> np.ndarray:
        return (self.dataset.columns(other.blocks) * self._rms - self._blocks) @ self._amplitudes

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        left = self._past_source(columns)
        warps, rest, inverse = self._warps
        return left - rest @ (inverse @ (warps.T @ left))

    @cached_property
    def unwarped_residuals(self) -> np.ndarray:
        warps, rest, inverse = self._warps
        return self.residuals - rest @ (inverse @ (warps.T @ self.residuals))

    @cached_property
    def warps(self) -> np.ndarray:
        """Columns of A for the sources' warps, each at the rms of its prior."""
        return self.observed(np.hstack([each.warps(self._warp_order) for each in self.sources]))

    @cached_property
    def _warps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their images, what the source leaves of those, and their inverse curvature."""
        warps, rest = self.warps, self._past_source(self.warps)
        # A unit prior on each, which allows a strain of order one.
        return warps, rest, np.linalg.inv(warps.T @ rest + np.eye(warps.shape[1]))

    def _model(self, unknowns: np.ndarray) -> np.ndarray:
        """M times columns of source values and the blocks' amplitudes, whitened."""
        size = self._design.size
        lensed = self._design.times(unknowns[:size]) / self.point.noise_scale
        return lensed + self._blocks @ unknowns[size:]

    def _past_source(self, columns: np.ndarray) -> np.ndarray:
        """(I − M H⁻¹ Mᵀ) columns."""
        with_source = self._design.transposed_times(columns) / self.point.noise_scale
        right = np.vstack([with_source, self._blocks.T @ columns])
        if self._linear_step is None:
            return columns - self._model(linalg.solve_factored(self._factor, right))
        (coupling, dpsi, touched), scale = self._linear_step, self.point.noise_scale
        reduced = linalg.solve_lower(self._factor, right)
        pull = np.zeros((len(dpsi.factor), columns.shape[1]))
        pull[touched] = coupling.design.transposed_times(columns) / scale - coupling.below @ reduced
        nodes = linalg.solve_factored(dpsi.factor, pull)[touched]
        rest = linalg.solve_lower(self._factor, reduced - coupling.below.T @ nodes, transposed=True)
        return columns - self._model(rest) - coupling.design.times(nodes) / scale


def _hermite(x: np.ndarray, order: int) -> list[np.ndarray]:
    """The Hermite functions up to this order, all of one norm."""
    functions = [np.zeros(len(x)), np.exp(-0.5 * np.minimum(x**2, 200))]
    for n in range(order):
        functions.append(
            np.sqrt(2 / (n + 1)) * x * functions[-1] - np.sqrt(n / (n + 1)) * functions[-2]
        )
    return functions[1:]
