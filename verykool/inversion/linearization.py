"""The evidence, made linear about one model.

A small change of any kind moves the rays by Δβ, and so the image by a = B (∇s · Δβ): the paper's
equation 3, for any deflection. With such images as the columns of A, whitened, and L the Cholesky
factor of H,

    E = L⁻¹ Mᵀ A        F = AᵀA − EᵀE        g = Aᵀ (d − M ŝ)

F is the curvature and g the slope of log P along those changes, with the source and the lens light
marginalized. g leaves out the change of the log-determinants. That matters only along changes
which merely warp the source, since the source then follows and no image changes. The lowest warps
are therefore further columns of A, and are marginalized too.
"""

import os
from functools import cached_property
from typing import Any

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point
from verykool.lens.tracing import trace

WARP = os.environ.get("X_WARP", "1")


class Linearization:
    """About `point`, and whatever δψ is the background of `inversion`.

    Attributes:
        rays: Where each ray lands in the source plane, with shape (2, rays).
        gradient: ∇s there.
        residuals: d − M ŝ, whitened.
    """

    def __init__(self, inversion: Inversion, point: Point) -> None:
        self.point, self._imaging = point, inversion.imaging
        geometry, smooth = inversion.geometry(point), inversion.smooth(point)
        self._design, self._factor = geometry.design, smooth.factor
        self._light = inversion.normal(point).vectors[:, :-1] / point.noise_scale
        self.rays, self.gradient = geometry.rays, inversion.source_gradient(point)
        self._amplitudes = smooth.mean[geometry.design.size :]
        self.brightness = geometry.weights @ inversion.source_values(point)
        data = self._imaging.data / point.noise_scale
        self.residuals = data - self._model(smooth.mean[:, None])[:, 0]
        self._perturbed = inversion.background is not None

    @cached_property
    def _smooth_rays(self) -> np.ndarray:
        imaging = self._imaging
        return (
            np.array(trace(self.point.lens, imaging.x, imaging.y)) if self._perturbed else self.rays
        )

    def images(self, shift_x: np.ndarray, shift_y: np.ndarray) -> np.ndarray:
        """Columns of A, from columns of Δβ with a row for each ray."""
        by_ray = self.gradient[0][:, None] * shift_x
        by_ray += self.gradient[1][:, None] * shift_y
        imaging = self._imaging
        return imaging.tiles.response.times(imaging.cells(by_ray)) / self.point.noise_scale

    def to_rays(self, columns: np.ndarray) -> np.ndarray:
        """Bᵀ times whitened images. Times ∇s, this is the transpose of `images`."""
        imaging = self._imaging
        by_cell = imaging.tiles.response.transposed_times(columns / self.point.noise_scale)
        return imaging.from_cells(by_cell)

    def shifts(self, others: list[Point]) -> np.ndarray:
        """Δβ for a change of the smooth lens to that of each other point: (2, rays, points)."""
        x, y, still = self._imaging.x, self._imaging.y, np.zeros(self.rays.shape)
        moved = [
            still if other.lens == self.point.lens else trace(other.lens, x, y) - self._smooth_rays
            for other in others
        ]
        return np.stack(moved, axis=-1) if moved else np.zeros((*still.shape, 0))

    def changes(self, others: list[Point], shifts: np.ndarray) -> np.ndarray:
        """Columns of A, for a change of the lens and its light to those of each other point."""
        columns, imaging = self.images(*shifts), self._imaging
        for column, other in zip(columns.T, others, strict=True):
            if other.light != self.point.light:
                light = imaging.noise.matrix @ (imaging.light(other.light) @ self._amplitudes)
                column += light / self.point.noise_scale - self._light @ self._amplitudes
        return columns

    def growth(self, shifts: np.ndarray) -> np.ndarray:
        """The fraction by which each column of Δβ enlarges the source."""
        weights, offsets = self._about_source(self.rays)
        return np.einsum("ar,ark->k", weights * offsets, shifts) / (weights * offsets**2).sum()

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

    def scaling(self, change: np.ndarray) -> float:
        """The source's growth that best fits the residuals, once the image has this `change`."""
        warps, rest, inverse = self._warps
        return float(inverse[0] @ (warps.T @ self.residuals - rest.T @ change))

    @cached_property
    def _unwarped_residuals(self) -> np.ndarray:
        warps, rest, inverse = self._warps
        return self.residuals - rest @ (inverse @ (warps.T @ self.residuals))

    @cached_property
    def _warps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their images, what the source leaves of those, and their inverse curvature."""
        weights, (x, y) = self._about_source(self.rays)
        size = np.sqrt(weights @ (x**2 + y**2)) + 1e-9
        # δψ is kept in proportion to the source, so the scaling acts on the smooth lens alone.
        scaling = self._about_source(self._smooth_rays)[1]
        one, zero = np.full(len(x), size), np.zeros(len(x))
        modes: list[Any] = [scaling, (one, zero), (zero, one)]
        if WARP >= "1":
            modes += [(x, -y), (y, x), (-y, x)]
        if WARP >= "2":
            for term in (x * x / size, x * y / size, y * y / size):
                modes += [(term, zero), (zero, term)]
        if WARP >= "3":
            for term in (x**3, x * x * y, x * y * y, y**3):
                modes += [(term / size**2, zero), (zero, term / size**2)]
        warps = self.images(*np.stack(modes, axis=-1))
        rest = self._past_source(warps)
        # A unit prior on each, which allows a strain of order one.
        return warps, rest, np.linalg.inv(warps.T @ rest + np.eye(len(modes)))

    def _about_source(self, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's share of the light, and its offset from the light's centroid."""
        weights = self.brightness**2 + 1e-300
        weights /= weights.sum()
        return weights, rays - (rays @ weights)[:, None]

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
