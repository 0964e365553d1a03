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

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from verykool.inversion.bands import Inversions
from verykool.inversion.dataset import without_rms
from verykool.inversion.linear_band import LinearBand
from verykool.inversion.setup import Point, slices
from verykool.lens.foreground import Foreground, Scene, relative_depths
from verykool.sampling.problem import Quadratic

# Of the warps, where mass beside the smooth lens is sought. With less, δψ can run away by warping a
# smooth source to suit its prior.
WARP_ORDER = 5


class _Free(NamedTuple):
    """A foreground, marginalized. `left` is what the source leaves of its images."""

    left: np.ndarray
    covariance: np.ndarray
    step: np.ndarray  # to their best, with all else held


class Linearization:
    """About `point`, with its δψ if it has one. Changes are followed at the lit cells' centres.

    The warps are the linear ones, and Hermite functions up to `warp_order`. A smooth lens cannot
    make the curved ones, but δψ can. Each of `others` lies one of `steps` along a free coordinate
    of the lens or the blocks.

    Attributes:
        bands: Each band's part. `cells` and `rows` say where that is in the arrays.
        x, y: The cells' centres, in the lens's frame.
        gradient: ∇s there, with shape (2, cells), summed as `LinearBand` says over the sources.
        residuals: d − M ŝ, whitened.
        lens: A column of A for each free coordinate.
        lens_growth: The fraction by which each of those enlarges the first source.
        source_growths: The same for every source, in rows.
        term_rows: The change of the terms' residuals with each of those.
        terms, prior: What the model's terms, and the priors taken as Gaussian, say of them.
        lift: What marginalizing the foreground adds to log P, once it is `freed`.
    """

    lift = 0.0
    _free: _Free | None = None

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
        self.cells = slices(len(band.x) for band in bands)
        self.rows = slices(len(band.residuals) for band in bands)
        self.x, self.y, self.gradient, self.residuals = (
            np.hstack([getattr(band, name) for band in bands])
            for name in ("x", "y", "gradient", "residuals")
        )
        each = list(zip(*(band.sources for band in bands), strict=True))
        self._rays = np.array([np.hstack([own.rays for own in source]) for source in each])
        self._slopes = np.array([np.hstack([own.gradient for own in source]) for source in each])
        shifts = self.shifts(others)
        self.lens = self.changes(others, shifts) / steps
        self.source_growths = np.einsum("sar,sark->sk", self._growths_per_shift, shifts) / steps
        self.lens_growth = self.source_growths[0]
        self.term_rows = rows = self.term_changes(others, shifts) / steps
        self.terms = Quadratic(rows.T @ rows, -point.residuals @ rows)

    def _by_band(
        self, act: Callable[[LinearBand, np.ndarray], np.ndarray], array: np.ndarray, parts: Any
    ) -> np.ndarray:
        done = [act(band, array[part]) for band, part in zip(self.bands, parts, strict=True)]
        return np.concatenate(done) if len(done) > 1 else done[0]

    def images(self, shifts: np.ndarray, plane: float = 0.0) -> np.ndarray:
        """Columns of A, from Δβ = −α at the depth `plane`, with shape (2, cells, columns)."""
        return self._grown(np.einsum("ar,ark->rk", self._gradient_at(plane), shifts), shifts)

    def _gradient_at(self, plane: float) -> np.ndarray:
        return np.hstack([b.gradient_at(plane) for b in self.bands]) if plane else self.gradient

    def _grown(self, by_cell: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        if self.point.tracer.field is not None:
            by_cell += np.outer(self._field_image, self.growth(shifts))
        return self.observed(by_cell)

    def observed(self, by_cell: np.ndarray) -> np.ndarray:
        """Columns of A, from more light on the sky, with shape (cells, columns)."""
        return self._by_band(LinearBand.observed, by_cell, self.cells)

    def transposed(self, columns: np.ndarray, plane: float = 0.0) -> np.ndarray:
        """The transpose of `images`."""
        by_cell = self._by_band(LinearBand.transposed, columns, self.rows)
        shifts = self._gradient_at(plane)[:, :, None] * by_cell
        if self.point.tracer.field is not None:
            shifts += self.growth_per_shift[:, :, None] * (self._field_image @ by_cell)
        return shifts

    @cached_property
    def _field_image(self) -> np.ndarray:
        assert self.point.tracer.field is not None
        return -(self.gradient * self.point.tracer.field(self.x, self.y)).sum(axis=0)

    @cached_property
    def _growths_per_shift(self) -> np.ndarray:
        """The regression of a Δβ on β, as weights on that Δβ. Cells count by how much they show."""
        counts = [band.dataset.cells_in_mask / band.dataset.typical_noise for band in self.bands]
        found = []
        for rays, slopes in zip(self._rays, self._slopes, strict=True):
            weights = np.hypot(*slopes) * np.hstack(counts) + 1e-300
            offsets = rays - (rays @ weights / weights.sum())[:, None]
            found.append(weights * offsets / ((weights * offsets**2).sum() + 1e-300))
        return np.array(found)

    @property
    def growth_per_shift(self) -> np.ndarray:
        """The first source's, in whose size δψ is measured."""
        return self._growths_per_shift[0]

    def shifts(self, others: Sequence[Point]) -> np.ndarray:
        """Δβ for a change of the smooth lens to each other point's: (sources, 2, cells, points)."""
        shifts = np.zeros((*self._rays.shape, len(others)))
        for k, other in enumerate(others):
            for band, cells, own in zip(self.bands, self.cells, other.bands, strict=True):
                now = band.point.tracer.masses, band.point.offset, band.point.depths
                if (own.tracer.masses, own.offset, own.depths) != now:
                    shifts[:, :, cells, k] = [source.shift(own) for source in band.sources]
        return shifts

    def changes(self, others: Sequence[Point], shifts: np.ndarray) -> np.ndarray:
        """Columns of A, for a change of the lens and the blocks to those of each other point."""
        columns = self._grown(np.einsum("sar,sark->rk", self._slopes, shifts), shifts[0])
        for column, other in zip(columns.T, others, strict=True):
            for band, rows, own in zip(self.bands, self.rows, other.bands, strict=True):
                if without_rms(own.blocks) != without_rms(band.point.blocks):
                    column[rows] += band.block_change(own)
        return columns

    def term_changes(self, others: Sequence[Point], shifts: np.ndarray) -> np.ndarray:
        """The same for the terms' residuals."""
        now = self.point.residuals
        rows = np.reshape([other.residuals for other in others], (len(others), len(now))) - now
        return rows.T + np.outer(self._field_residuals, self.growth(shifts[0]))

    @cached_property
    def felt(self) -> np.ndarray:
        """Whether δψ changes each of the terms' residuals."""
        flags = np.array([term.feels_dpsi for term, _ in self.point.terms], bool)
        return np.repeat(flags, np.array([*map(len, self.point.term_residuals)], int))

    @cached_property
    def _field_residuals(self) -> np.ndarray:
        """δψ's part in them."""
        if self.point.tracer.field is None or not self.felt.any():
            return np.zeros(len(self.felt))
        return self.point.residuals - self.point.with_field(None).residuals

    def term_pulls(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Parts of ∂r/∂α for the `felt` residuals, each as `Term.response` gives it."""
        count, start = int(self.felt.sum()), 0
        for term, p in (each for each in self.point.terms if each[0].feels_dpsi):
            x, y, pulls = term.response(self.point.tracer, p)
            ends = start, count - (start := start + pulls.shape[2])
            yield x, y, np.pad(pulls, [(0, 0), (0, 0), ends])
        yield self.x, self.y, -self.growth_per_shift[..., None] * self._field_residuals[self.felt]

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
        each = [[source.unwarped_shift(own) for source in band.sources] for band, own in pairs]
        pixels = (np.concatenate(each, axis=2) * self._slopes).sum(axis=(0, 1)) @ self._lens_pulls
        return -pixels - (other.residuals - self.point.residuals) @ self.term_rows

    @cached_property
    def _lens_pulls(self) -> np.ndarray:
        return self._by_band(LinearBand.transposed, self.unexplained(self.lens), self.rows)

    @cached_property
    def _lens_posterior(self) -> tuple[np.ndarray, Quadratic]:
        return self.unexplained(self.lens), self.curvature(self.lens) + self.terms + self.prior

    @cached_property
    def marginal_residuals(self) -> np.ndarray:
        """Those whose product with a column of A is its g, as in `marginal`."""
        left, lens = self._lens_posterior
        return self.pulling - left @ np.linalg.solve(lens.matrix, lens.slope)

    @property
    def pulling(self) -> np.ndarray:
        """The same, as in `slope`."""
        residuals = np.hstack([band.unwarped_residuals for band in self.bands])
        return residuals - self._free.left @ self._free.step if self._free else residuals

    def slope(self, columns: np.ndarray) -> np.ndarray:
        """g alone."""
        return columns.T @ self.pulling

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """What the source, its warps and the blocks leave of each column: F = Aᵀ · this."""
        left = self._by_band(LinearBand.unexplained, columns, self.rows)
        if free := self._free:
            left -= free.left @ (free.covariance @ (free.left.T @ columns))
        return left

    @cached_property
    def scene(self) -> Scene:
        """For a foreground in front of this model."""
        datasets = [band.dataset for band in self.bands]
        depths = relative_depths([dataset.wavelength for dataset in datasets])
        bands = [band.along_rays(depth) for band, depth in zip(self.bands, depths, strict=True)]
        radius = np.sqrt(np.hstack([each.fitted_places() for each in datasets]).var(axis=1).sum())
        area = max(d.observation.mask.sum() * d.observation.pixel_scale**2 for d in datasets)
        return Scene(bands, self.point.tracer.centre, float(radius), float(area))

    def of_foreground(self, foreground: Foreground) -> np.ndarray:
        """Columns of A: the foreground's whole image, then its change with each coordinate."""
        blocks = []
        for k, band in enumerate(self.bands):
            each = [part.images(foreground.scene, k) for part in foreground.parts]
            whole = sum((own[:, :1] for own in each), np.zeros((len(band.dataset.x), 1)))
            by_ray = np.hstack([whole, *(own[:, 1:] for own in each)])
            blocks.append(band.dataset.from_rays(by_ray) / band.point.noise_scale)
        return np.vstack(blocks)

    @property
    def freed(self) -> Self:
        """With the point's foreground marginalized too, in every F and g. Here it is held."""
        return self._freed if self.point.foreground else self

    @cached_property
    def _freed(self) -> Self:
        foreground = self.point.foreground
        assert foreground is not None
        images = self.of_foreground(foreground)[:, 1:]
        left, slope = self.unexplained(images), self.slope(images) - foreground.z
        covariance = np.linalg.inv(images.T @ left + np.eye(len(slope)))
        other = copy.copy(self)
        for name in ("_lens_posterior", "_lens_pulls", "marginal_residuals"):
            vars(other).pop(name, None)
        other._free = _Free(left, covariance, covariance @ slope)
        occam = slope @ covariance @ slope + np.linalg.slogdet(covariance)[1]
        other.lift = foreground.log_prior + 0.5 * float(occam)
        return other

    def foreground_beside(self, image: np.ndarray, share: float) -> Foreground | None:
        """This share of the way to the best one, were the model to gain the column `image` of A."""
        if not (self._free and (foreground := self.point.foreground)):
            return self.point.foreground
        step = self._free.step - self._free.covariance @ (image @ self._free.left)
        return Foreground(foreground.moved(share * step).parts, self.scene)
