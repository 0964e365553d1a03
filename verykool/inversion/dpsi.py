"""The lens and δψ as one linear problem, about a model that has both.

In the compressed residuals y, with the source marginalized,

    y = K Δη + Jᵀ (c − c₀) + unit noise

Δη is the step in the lens, and c holds δψ's coefficients, which are c₀ now. Every coefficient is
kept, though there are far more of them than numbers in y. The residuals of a term that feels δψ,
such as a quasar's positions and delays, are the last numbers in y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from verykool.core import linalg
from verykool.inversion.bands import Inversions
from verykool.inversion.compression import Compressed
from verykool.inversion.fields import Basis, Root
from verykool.inversion.linearization import Linearization
from verykool.inversion.setup import BandPoint, Point
from verykool.parameters import Values
from verykool.sampling.problem import Quadratic

_RANK = 1e-11  # a combination with less than this share of the largest curvature is a repeat
_INFORMED = 0.03  # the squared signal-to-noise ratio from which a combination of δψ counts
_AT_ONCE = 1_500_000  # cells × columns. Deflections have several arrays of that size


def _in_parts(
    act: Callable[[np.ndarray], np.ndarray], columns: np.ndarray, linear: Linearization
) -> np.ndarray:
    count = math.ceil(columns.shape[1] * len(linear.x) / _AT_ONCE)
    if (count := min(count, columns.shape[1])) <= 1:
        return act(columns)
    return np.hstack([act(np.ascontiguousarray(c)) for c in np.array_split(columns, count, 1)])


def field_images(linear: Linearization, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
    """Columns of A for columns of δψ's coefficients."""

    def images(part: np.ndarray) -> np.ndarray:
        return -linear.images(basis.deflections(part, linear.x, linear.y))

    return _in_parts(images, coefficients, linear)


def _field_pulls(linear: Linearization, basis: Basis, columns: np.ndarray) -> np.ndarray:
    """The transpose of `field_images`."""

    def pulls(part: np.ndarray) -> np.ndarray:
        return -basis.transposed(linear.transposed(part), linear.x, linear.y)

    return _in_parts(pulls, columns, linear)


@dataclass(frozen=True)
class Given:
    """The problem with δψ marginalized under one prior: log P = height + g·Δη − ½ ΔηᵀFΔη."""

    factor: np.ndarray  # of y's covariance, I + Jᵀ C J
    height: float  # relative to the smooth evidence at the model that was linearized
    lens: Quadratic


class FieldProblem:
    """Along the images of the fields `probes`. With `known`, all but δψ is held.

    Attributes:
        lens: K.
        response: J.
        data: y + Jᵀ c₀, which is what the whole of δψ has to explain.
    """

    def __init__(
        self,
        linear: Linearization,
        basis: Basis,
        coefficients: np.ndarray,
        probes: np.ndarray,
        known: bool = False,
    ) -> None:
        compressed = Compressed.along(linear, field_images(linear, basis, probes), known)
        self.basis, self.coefficients, self.filters = basis, coefficients, compressed.filters
        self.response = _field_pulls(linear, basis, self.filters)
        self.lens, self.terms, data = compressed.lens, compressed.terms, compressed.data
        self.felt, self.felt_data = linear.felt & (not known), np.zeros(0)
        if self.felt.any():
            rows, residuals, rest = linear.term_rows, linear.point.residuals, ~self.felt
            self.terms = Quadratic(rows[rest].T @ rows[rest], -residuals[rest] @ rows[rest])
            pulled = sum(basis.transposed(pulls, x, y) for x, y, pulls in linear.term_pulls())
            self.response, self.felt_data = np.hstack([self.response, pulled]), -residuals[~rest]
            self.lens, data = np.vstack([self.lens, rows[~rest]]), np.append(data, self.felt_data)
            self.filters = np.pad(self.filters, [(0, 0), (0, len(self.felt_data))])
        self.data, self._misfit = data + coefficients @ self.response, data @ data
        self.projector = basis.projector(self.response)

    def __getstate__(self) -> dict[str, object]:
        """Other processes only call `given`, so the largest array need not travel."""
        return {**vars(self), "filters": None}

    def compressed(self, columns: np.ndarray, term_changes: np.ndarray) -> np.ndarray:
        """What a change adds to y, from its columns of A and its change of the terms' residuals."""
        y = self.filters.T @ columns
        y[len(y) - len(self.felt_data) :] = term_changes[self.felt]
        return y

    def given(self, p: Values) -> Given:
        covariance = self.projector(p)
        np.einsum("ii->i", covariance)[:] += 1
        factor = linalg.cholesky(covariance)
        white = linalg.solve_lower(factor, np.column_stack([self.lens, self.data]))
        products = white.T @ white
        height = 0.5 * (self._misfit - products[-1, -1] - linalg.log_det(factor))
        return Given(
            factor, float(height), Quadratic(products[:-1, :-1], products[-1, :-1]) + self.terms
        )

    def mean(self, given: Given, root: Root, explained: np.ndarray) -> np.ndarray:
        """δψ's most probable coefficients, for each column of what else `explained` in y."""
        pull = self.response @ linalg.solve_factored(given.factor, self.data[:, None] - explained)
        return root.times(root.times(pull, transposed=True))

    def draws(
        self, given: Given, root: Root, steps: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients from the posterior, for each row of lens `steps`; and from the prior."""
        prior = root.times(rng.standard_normal((self.basis.size, len(steps))))
        noise = rng.standard_normal((len(self.data), len(steps)))
        explained = self.lens @ steps.T + self.response.T @ prior + noise
        return prior + self.mean(given, root, explained), prior

    def directions(self, root: Root, least: float = 0.0) -> np.ndarray:
        """Orthonormal columns, in units of this prior: where the data say most, in order."""
        white = root.times(self.response, transposed=True)
        power, axes = np.linalg.eigh(blas.dsyrk(1.0, white.T, lower=1))
        kept = np.flatnonzero(power > max(least, _RANK * power[-1]))[::-1]
        return white @ (axes[:, kept] / np.sqrt(power[kept]))


class SourceEvidence:
    """log P as the hyper-parameters of the bands vary, with δψ marginalized, up to a constant.

    How hard the source's prior pulls on a warp depends on that prior, so the warps are marginalized
    anew under each. A pull that stayed fixed would pass for δψ under a weaker prior, and reward it.
    """

    def __init__(
        self, inversions: Inversions, linear: Linearization, problem: FieldProblem, root: Root
    ) -> None:
        self._inversions, self._point = inversions, linear.point
        directions = problem.directions(root, _INFORMED)
        images = field_images(linear, problem.basis, root.times(directions))
        self._cross, self._grams, self._with_data = [], [], []
        each = zip(linear.rows, linear.bands, inversions.at(linear.point), strict=True)
        for rows, band, (inversion, point) in each:
            columns = point.noise_scale * np.hstack([images[rows], band.warps])
            vectors = inversion.normal(point).vectors
            with_source = inversion.geometry(point).design.transposed_times(columns)
            cross = np.vstack([with_source, vectors[:, :-1].T @ columns])
            self._cross.append(np.asfortranarray(cross))
            self._grams.append(columns.T @ columns)
            self._with_data.append(columns.T @ vectors[:, -1])
        self._present = directions.T @ root.solve(problem.coefficients)  # the prior's pull on δψ
        felt = problem.response[:, len(problem.data) - len(problem.felt_data) :]
        felt = root.times(directions).T @ felt
        self._present, self._of_terms = self._present - felt @ problem.felt_data, felt @ felt.T
        self._last: dict[int, tuple[BandPoint, _Share]] = {}

    def __call__(self, other: Point) -> float:
        point = self._point.changed(
            sources=[band.sources for band in other.bands],
            noise_scale=[band.noise_scale for band in other.bands],
            blocks=[band.blocks for band in other.bands],
        )
        if not len(self._present):
            return self._inversions.log_evidence(point)
        shares = [self._share(*each) for each in enumerate(point.bands)]
        unwarped = [share.unwarped(len(self._present)) for share in shares]
        factor = self._factor([each.matrix for each in unwarped])
        slope = sum(each.slope for each in unwarped) - self._present
        return sum(share.log_evidence for share in shares) + 0.5 * float(
            (linalg.solve_lower(factor, slope) ** 2).sum() - linalg.log_det(factor)
        )

    def _share(self, k: int, point: BandPoint) -> "_Share":
        if k not in self._last or self._last[k][0] != point:
            inversion, weight = self._inversions.each[k], point.noise_scale**-2
            total, smooth = inversion.log_evidence(point), inversion.smooth(point)
            rms, cross = inversion.dataset.rms(point.blocks), self._cross[k].copy(order="F")
            cross[len(cross) - len(rms) :] *= rms[:, None]
            explained = weight * linalg.solve_lower(smooth.factor, cross)
            curvature = weight * self._grams[k] - explained.T @ explained
            slope = weight * self._with_data[k] - smooth.reduced @ explained
            self._last[k] = point, _Share(total, explained, curvature, slope)
        return self._last[k][1]

    def _factor(self, curvatures: list[np.ndarray]) -> np.ndarray:
        """The Cholesky factor of F + I, from each band's share of F."""
        return linalg.cholesky(sum(curvatures, np.eye(len(self._present)) + self._of_terms).T)

    def source_errors(self, band: int) -> np.ndarray:
        """The further error at each vertex, from the combinations of δψ that the data inform."""
        inversion, point = self._inversions.each[band], self._point.bands[band]
        geometry = inversion.geometry(point)
        errors = np.zeros(inversion.sources.size)
        if count := len(self._present):
            shares = [self._share(*each) for each in enumerate(self._point.bands)]
            factor = self._factor([share.curvature[:count, :count] for share in shares])
            moved = linalg.solve_lower(
                inversion.smooth(point).factor, shares[band].explained[:, :count], transposed=True
            )
            spread = linalg.solve_lower(factor, moved[: geometry.design.size].T)
            errors[geometry.solved] = np.linalg.norm(spread, axis=0)
        return errors


@dataclass(frozen=True)
class _Share:
    """One band's smooth log P, and its E, F and g along the informed combinations and its warps."""

    log_evidence: float
    explained: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray

    def unwarped(self, count: int) -> Quadratic:
        """F and g of the first `count` columns. The rest are marginalized, under a unit prior."""
        cross, warps = self.curvature[count:, :count], self.curvature[count:, count:]
        follows = np.linalg.solve(warps + np.eye(len(warps)), cross)
        return Quadratic(
            self.curvature[:count, :count] - cross.T @ follows,
            self.slope[:count] - self.slope[count:] @ follows,
        )
