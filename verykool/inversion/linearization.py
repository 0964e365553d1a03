"""The evidence, made linear about one model.

A small change of any kind moves the rays by Δβ, and so the image by a = B (∇s · Δβ): the paper's
equation 3, for any deflection. With such images as the columns of A, whitened, and G the Cholesky
factor of H,

    E = G⁻¹ Mᵀ A        F = AᵀA − EᵀE        g = Aᵀ (d − M ŝ)

F is the curvature and g the slope of log P along those changes, with the source and the lens light
marginalized. g leaves out the change of the log-determinants. That matters only along changes
which merely warp the source, since the source then follows and no image changes. The lowest warps
are therefore further columns of A, and are marginalized too.

One more determinant matters if the model has a δψ. A lens that shrinks the source needs a smaller
δψ for the same image, which δψ's prior would reward without end. So δψ is measured in units of the
source's size: a change that enlarges the source by some fraction enlarges δψ by that fraction too.
"""

from functools import cached_property
from typing import Any

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point
from verykool.lens.tracing import trace

_WARP_STRAIN = 0.3  # the rms of each curved warp's prior, as a share of the source's size


class Linearization:
    """About `point`, with its δψ if it has one. Changes are followed at the lit cells' centres.

    The warps are the linear ones, and Hermite functions up to `warp_order`. A smooth lens cannot
    make the curved ones, but δψ can.

    Attributes:
        x, y: Those centres, on a square grid of spacing `cell_size`.
        rays: Where they land in the source plane, with shape (2, cells).
        gradient: ∇s there.
        residuals: d − M ŝ, whitened.
    """

    def __init__(self, inversion: Inversion, point: Point, warp_order: int = 0) -> None:
        self._warp_order = warp_order
        self.point, self._imaging = point, (imaging := inversion.imaging)
        geometry, smooth = inversion.geometry(point), inversion.smooth(point)
        self._design, self._factor = geometry.design, smooth.factor
        self._light = inversion.normal(point).vectors[:, :-1] / point.noise_scale
        self._amplitudes = smooth.mean[geometry.design.size :]
        self.x, self.y = imaging.blur.x[imaging.blur.lit], imaging.blur.y[imaging.blur.lit]
        self.rays = imaging.cells(geometry.rays.T).T
        self.gradient = imaging.cells(inversion.source_gradient(point).T).T
        self._smooth_rays = np.array(trace(point.lens, self.x, self.y))
        self.cell_size = imaging.blur.cell_size
        self._cored_rays = np.array(trace(point.lens, self.x, self.y, self.cell_size))
        # Squared, so that the source's centre and size are those of its light and not of the noise.
        light = imaging.cells(geometry.weights @ inversion.source_values(point)) ** 2 + 1e-300
        self._shares = light / light.sum()
        data = imaging.data / point.noise_scale
        self.residuals = data - self._model(smooth.mean[:, None])[:, 0]

    def images(self, shifts: np.ndarray) -> np.ndarray:
        """Columns of A, from Δβ with shape (2, cells, columns)."""
        by_cell = np.einsum("ar,ark->rk", self.gradient, shifts)
        if self.point.field is not None:
            by_cell += np.outer(self._field_image, self.growth(shifts))
        return self.observed(by_cell)

    def observed(self, by_cell: np.ndarray) -> np.ndarray:
        """Columns of A, from more light on the sky, with shape (cells, columns)."""
        return self._imaging.tiles.response.times(by_cell) / self.point.noise_scale

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `images`."""
        by_cell = self._imaging.tiles.response.transposed_times(columns) / self.point.noise_scale
        shifts = self.gradient[:, :, None] * by_cell
        if self.point.field is not None:
            shifts += self.growth_per_shift[:, :, None] * (self._field_image @ by_cell)
        return shifts

    @cached_property
    def _field_image(self) -> np.ndarray:
        return (self.gradient * (self.rays - self._smooth_rays)).sum(axis=0)

    @cached_property
    def growth_per_shift(self) -> np.ndarray:
        """The regression of a Δβ on β, as weights on that Δβ. Cells count by how much they show."""
        weights = np.hypot(*self.gradient) * self._imaging.cells_in_mask + 1e-300
        offsets = self.rays - (self.rays @ weights / weights.sum())[:, None]
        return weights * offsets / ((weights * offsets**2).sum() + 1e-300)

    def shifts(self, others: list[Point]) -> np.ndarray:
        """Δβ for a change of the smooth lens to that of each other point: (2, cells, points)."""
        # A cell averages over a cusp. Without a core, one that lay on it would swamp F.
        shifts, core = np.zeros((*self.rays.shape, len(others))), self.cell_size
        for k, other in enumerate(others):
            if other.lens != self.point.lens:
                shifts[..., k] = trace(other.lens, self.x, self.y, core) - self._cored_rays
        return shifts

    def changes(self, others: list[Point], shifts: np.ndarray) -> np.ndarray:
        """Columns of A, for a change of the lens and its light to those of each other point."""
        columns, imaging = self.images(shifts), self._imaging
        for column, other in zip(columns.T, others, strict=True):
            if other.light != self.point.light:
                light = imaging.noise.matrix @ (imaging.light(other.light) @ self._amplitudes)
                column += light / self.point.noise_scale - self._light @ self._amplitudes
        return columns

    def growth(self, shifts: np.ndarray) -> np.ndarray:
        """The fraction by which each column of Δβ enlarges the source."""
        return np.tensordot(self.growth_per_shift, shifts, 2)

    def curvature(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and g for these columns of A."""
        unexplained = self.unexplained(columns)
        matrix = columns.T @ unexplained
        return (matrix + matrix.T) / 2, self.slope(columns)

    def slope(self, columns: np.ndarray) -> np.ndarray:
        """g alone."""
        return columns.T @ self._unwarped_residuals

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """What the source, its warps and the lens light leave of each column: F = Aᵀ · this."""
        left = self._past_source(columns)
        warps, rest, inverse = self._warps
        return left - rest @ (inverse @ (warps.T @ left))

    @cached_property
    def _unwarped_residuals(self) -> np.ndarray:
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
        """M times columns of source values and light amplitudes, whitened."""
        size = self._design.size
        lensed = self._design.times(unknowns[:size]) / self.point.noise_scale
        return lensed + self._light @ unknowns[size:]

    def _past_source(self, columns: np.ndarray) -> np.ndarray:
        """(I − M H⁻¹ Mᵀ) columns."""
        with_source = self._design.transposed_times(columns) / self.point.noise_scale
        right = np.vstack([with_source, self._light.T @ columns])
        return columns - self._model(linalg.solve_factored(self._factor, right))


def _hermite(x: np.ndarray, order: int) -> list[np.ndarray]:
    """The Hermite functions up to this order, all of one norm."""
    functions = [np.zeros(len(x)), np.exp(-0.5 * np.minimum(x**2, 200))]
    for n in range(order):
        functions.append(
            np.sqrt(2 / (n + 1)) * x * functions[-1] - np.sqrt(n / (n + 1)) * functions[-2]
        )
    return functions[1:]
