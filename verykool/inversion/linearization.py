"""The evidence, made linear about one model.

A small change of any kind moves the rays by Δβ, and so the image by a = B (∇s · Δβ): the paper's
equation 3, for any deflection. With such images as the columns of A, whitened, and G the Cholesky
factor of H,

    E = G⁻¹ Mᵀ A        F = AᵀA − EᵀE        g = Aᵀ (d − M ŝ)

F is the curvature and g the slope of log P along those changes, with the source and the blocks
marginalized. g leaves out the change of the log-determinants. That matters only along changes
which merely warp the source, since the source then follows and no image changes. The lowest warps
are therefore further columns of A, and are marginalized too.

One more determinant matters if the model has a δψ. A lens that shrinks the source needs a smaller
δψ for the same image, which δψ's prior would reward without end. So δψ is measured in units of the
source's size: a change that enlarges the source by some fraction enlarges δψ by that fraction too.

Bands share the lens and nothing else, so their cells are listed one band after another, and so are
the rows of A.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from verykool.core import linalg
from verykool.inversion.bands import Inversions
from verykool.inversion.dataset import without_rms
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint, Point
from verykool.sampling.problem import Quadratic

_WARP_STRAIN = 0.3  # the rms of each curved warp's prior, as a share of the source's size
# Of the warps, where mass beside the smooth lens is sought. With less, δψ can run away by warping a
# smooth source to suit its prior.
WARP_ORDER = 5


class Linearization:
    """About `point`, with its δψ if it has one. Changes are followed at the lit cells' centres.

    The warps are the linear ones, and Hermite functions up to `warp_order`. A smooth lens cannot
    make the curved ones, but δψ can. Each of `others` lies one of `steps` along a free coordinate
    of the lens or the blocks.

    Attributes:
        bands: Each band's part. `cells` and `rows` say where that is in the arrays.
        x, y: The cells' centres, in the lens's frame.
        rays: Where they land in the source plane, with shape (2, cells).
        gradient: ∇s there.
        residuals: d − M ŝ, whitened.
        lens: A column of A for each free coordinate.
        lens_growth: The fraction by which each of those enlarges the source.
        terms, prior: What the model's terms, and the priors taken as Gaussian, say of them.
    """

    def __init__(
        self,
        inversions: Inversions,
        point: Point,
        warp_order: int = 0,
        others: Sequence[Point] = (),
        steps: np.ndarray | float = 1.0,
        prior: Quadratic | None = None,
    ) -> None:
        self.point, self.prior = point, prior or Quadratic.flat(len(others))
        self.bands = bands = [LinearBand(*each, warp_order) for each in inversions.at(point)]
        self.cells = _slices(len(band.x) for band in bands)
        self.rows = _slices(len(band.residuals) for band in bands)
        self.x, self.y, self.rays, self.gradient, self.residuals = (
            np.hstack([getattr(band, name) for band in bands])
            for name in ("x", "y", "rays", "gradient", "residuals")
        )
        shifts = self.shifts(others)
        self.lens = self.changes(others, shifts) / steps
        self.lens_growth = self.growth(shifts) / steps
        rows = np.reshape([o.residuals for o in others], (len(others), len(point.residuals)))
        self._term_rows = rows = (rows - point.residuals).T / steps
        self.terms = Quadratic(rows.T @ rows, -point.residuals @ rows)

    def _by_band(
        self, act: Callable[["LinearBand", np.ndarray], np.ndarray], array: np.ndarray, parts: Any
    ) -> np.ndarray:
        done = [act(band, array[part]) for band, part in zip(self.bands, parts, strict=True)]
        return np.concatenate(done) if len(done) > 1 else done[0]

    def images(self, shifts: np.ndarray) -> np.ndarray:
        """Columns of A, from Δβ with shape (2, cells, columns)."""
        by_cell = np.einsum("ar,ark->rk", self.gradient, shifts)
        if self.point.tracer.field is not None:
            by_cell += np.outer(self._field_image, self.growth(shifts))
        return self.observed(by_cell)

    def observed(self, by_cell: np.ndarray) -> np.ndarray:
        """Columns of A, from more light on the sky, with shape (cells, columns)."""
        return self._by_band(LinearBand.observed, by_cell, self.cells)

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `images`."""
        by_cell = self._by_band(LinearBand.transposed, columns, self.rows)
        shifts = self.gradient[:, :, None] * by_cell
        if self.point.tracer.field is not None:
            shifts += self.growth_per_shift[:, :, None] * (self._field_image @ by_cell)
        return shifts

    @cached_property
    def _field_image(self) -> np.ndarray:
        smooth_rays = np.array(self.point.tracer.smooth.rays(self.x, self.y))
        return (self.gradient * (self.rays - smooth_rays)).sum(axis=0)

    @cached_property
    def growth_per_shift(self) -> np.ndarray:
        """The regression of a Δβ on β, as weights on that Δβ. Cells count by how much they show."""
        counts = [band.dataset.cells_in_mask / band.dataset.typical_noise for band in self.bands]
        weights = np.hypot(*self.gradient) * np.hstack(counts) + 1e-300
        offsets = self.rays - (self.rays @ weights / weights.sum())[:, None]
        return weights * offsets / ((weights * offsets**2).sum() + 1e-300)

    def shifts(self, others: Sequence[Point]) -> np.ndarray:
        """Δβ for a change of the smooth lens to that of each other point: (2, cells, points)."""
        shifts = np.zeros((*self.rays.shape, len(others)))
        for k, other in enumerate(others):
            for band, cells, own in zip(self.bands, self.cells, other.bands, strict=True):
                if (own.tracer.masses, own.offset) != (band.point.tracer.masses, band.point.offset):
                    shifts[:, cells, k] = band.cored_rays(own) - band.own_cored_rays
        return shifts

    def changes(self, others: Sequence[Point], shifts: np.ndarray) -> np.ndarray:
        """Columns of A, for a change of the lens and the blocks to those of each other point."""
        columns = self.images(shifts)
        for column, other in zip(columns.T, others, strict=True):
            for band, rows, own in zip(self.bands, self.rows, other.bands, strict=True):
                if without_rms(own.blocks) != without_rms(band.point.blocks):
                    column[rows] += band.block_change(own)
        return columns

    def growth(self, shifts: np.ndarray) -> np.ndarray:
        """The fraction by which each column of Δβ enlarges the source."""
        return np.tensordot(self.growth_per_shift, shifts, 2)

    def curvature(self, columns: np.ndarray) -> Quadratic:
        """F and g for these columns of A."""
        matrix = columns.T @ self.unexplained(columns)
        return Quadratic((matrix + matrix.T) / 2, self.slope(columns))

    def marginal(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `unexplained` and `slope`, with the lens marginalized too."""
        left, lens = self._lens_posterior
        follows = np.linalg.solve(lens.matrix, left.T @ columns)
        return self.unexplained(columns) - left @ follows, self.slope(
            columns
        ) - lens.slope @ follows

    def pull(self, other: Point) -> np.ndarray:
        """How `lens`'s g changes under another lens, whose deflection is taken exactly.

        The source follows any affine change of its plane, so that part is undone first.
        """
        pairs = zip(self.bands, other.bands, strict=True)
        shifts = np.hstack([band.unwarped_shift(own) for band, own in pairs])
        pixels = shifts.ravel() @ self._lens_pulls
        return -pixels - (other.residuals - self.point.residuals) @ self._term_rows

    @cached_property
    def _lens_pulls(self) -> np.ndarray:
        return self.transposed(self.unexplained(self.lens)).reshape(-1, self.lens.shape[1])

    @cached_property
    def _lens_posterior(self) -> tuple[np.ndarray, Quadratic]:
        return self.unexplained(self.lens), self.curvature(self.lens) + self.terms + self.prior

    def slope(self, columns: np.ndarray) -> np.ndarray:
        """g alone."""
        return columns.T @ np.hstack([band.unwarped_residuals for band in self.bands])

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """What the source, its warps and the blocks leave of each column: F = Aᵀ · this."""
        return self._by_band(LinearBand.unexplained, columns, self.rows)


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
        # At the centres, as every change is, so that one which only warps the source is a warp.
        self.rays = np.array(point.tracer.rays(self.x, self.y))
        self.gradient = dataset.at_centres(inversion.source_gradient(point).T).T
        self.own_cored_rays = self.cored_rays(point)
        # Squared, so that the source's centre and size are those of its light and not of the noise.
        light = dataset.cells(geometry.weights @ inversion.source_values(point)) ** 2 + 1e-300
        self._shares = light / light.sum()
        self.residuals = self._past_source(dataset.data[:, None] / point.noise_scale)[:, 0]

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


def _slices(lengths: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]


def _hermite(x: np.ndarray, order: int) -> list[np.ndarray]:
    """The Hermite functions up to this order, all of one norm."""
    functions = [np.zeros(len(x)), np.exp(-0.5 * np.minimum(x**2, 200))]
    for n in range(order):
        functions.append(
            np.sqrt(2 / (n + 1)) * x * functions[-1] - np.sqrt(n / (n + 1)) * functions[-2]
        )
    return functions[1:]
