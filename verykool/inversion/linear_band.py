"""One band's part of a `Linearization`: what its source, warps and blocks leave of an image."""

from functools import cached_property
from typing import Any

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint
from verykool.lens.foreground import Rays

_WARP_STRAIN = 0.3  # the rms of each curved warp's prior, as a share of the source's size


class LinearBand:
    """One band's part, with its own source and warps. Its cells lie `cell_size` apart."""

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
        self._centres, self.cell_size = (blur.x[blur.lit], blur.y[blur.lit]), blur.cell_size
        self.x, self.y = dataset.placed(*self._centres, point.offset)
        self._arcs = geometry.weights @ inversion.source_values(point)
        self._gradient = inversion.source_gradient(point)
        # At the centres, as every change is, so that one which only warps the source is a warp.
        self.rays = np.array(point.tracer.rays(self.x, self.y))
        self.gradient = dataset.at_centres(self._gradient.T).T
        self.own_cored_rays = self.cored_rays(point)
        # Squared, so that the source's centre and size are those of its light and not of the noise.
        light = dataset.cells(self._arcs) ** 2 + 1e-300
        self._shares = light / light.sum()
        data = inversion.normal(point).vectors[:, -1:]
        self.residuals = self._past_source(data / point.noise_scale)[:, 0]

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

    def cored_rays(self, point: BandPoint) -> np.ndarray:
        """A cell averages over a cusp. Without a core, one that lay on it would swamp F."""
        placed = self.dataset.placed(*self._centres, point.offset)
        return np.array(point.tracer.smooth.rays(*placed, self.cell_size))

    def unwarped_shift(self, other: BandPoint) -> np.ndarray:
        """Δβ under another lens, after the affine map that best undoes it on the arcs."""
        rays = np.vstack([self.cored_rays(other), np.ones(len(self.x))])
        weighted = rays * self._shares
        matrix = np.linalg.lstsq(weighted @ rays.T, weighted @ self.own_cored_rays.T, rcond=1e-12)[
            0
        ]
        return matrix.T @ rays - self.own_cored_rays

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
    def _warps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their images, what the source leaves of those, and their inverse curvature."""
        x, y = self._about_source(self.rays)
        one, zero = np.full(len(x), np.sqrt(self._shares @ (x**2 + y**2))), np.zeros(len(x))
        modes: list[Any] = [(one, zero), (zero, one), (x, y), (x, -y), (y, x), (-y, x)]
        if self._warp_order:
            along_x, along_y = (_hermite(a / one, self._warp_order) for a in (x, y))
            for i, j in np.argwhere(np.tri(self._warp_order + 1)[::-1]):
                bump = _WARP_STRAIN * one * along_x[i] * along_y[j]
                modes += [(bump, zero), (zero, bump)]
        by_cell = np.einsum("ar,kar->rk", self.gradient, np.array(modes))
        warps = self.observed(by_cell)
        rest = self._past_source(warps)
        # A unit prior on each, which allows a strain of order one.
        return warps, rest, np.linalg.inv(warps.T @ rest + np.eye(len(modes)))

    def _about_source(self, rays: np.ndarray) -> np.ndarray:
        return rays - (rays @ self._shares)[:, None]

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
