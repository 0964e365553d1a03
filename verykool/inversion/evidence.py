"""The evidence at one point, in stages that are redone only when their own inputs change.

The unknowns are the source, the amplitudes of the blocks and δψ, in that order. The smooth
model's Cholesky factor is the leading block of the joint one, so δψ adds only a Schur complement.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from verykool.blocks.psf import HeldPsf
from verykool.core import linalg
from verykool.errors import NumericalError
from verykool.grids.base import Grid
from verykool.grids.regular import RegularGrid
from verykool.inversion.dataset import Dataset, Design, without_rms
from verykool.inversion.setup import BandPoint, Perturbation, Source
from verykool.inversion.tiles import add_upper
from verykool.lens.geometry import Pair
from verykool.parameters import Values
from verykool.regularization.base import Precision
from verykool.regularization.weights import held_psf, mapped, with_psf

T = TypeVar("T")


@dataclass(frozen=True)
class Geometry:
    grid: Grid
    rays: np.ndarray  # where they land in the source plane: (2, rays)
    weights: sparse.csr_array  # the interpolation, from every vertex to the rays
    scale: np.ndarray | None  # w at every vertex, if the prior follows the light
    kept: np.ndarray | None  # the vertices solved for; None for all
    design: Design
    gram: np.ndarray

    @property
    def solved(self) -> np.ndarray | slice:
        return slice(None) if self.kept is None else self.kept


@dataclass(frozen=True)
class Normal:
    """The rest of the smooth normal equations, for a noise scale of one."""

    vectors: np.ndarray  # whitened: the images of the blocks before any `rms`, then the data
    with_source: np.ndarray  # Mᵀ vectors
    products: np.ndarray  # vectorsᵀ vectors


@dataclass(frozen=True)
class Factor:
    """One diagonal block of H's factor, and its part of G⁻¹ Mᵀ Cd⁻¹ d."""

    factor: np.ndarray
    reduced: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return linalg.solve_lower(self.factor, self.reduced, transposed=True)


@dataclass(frozen=True)
class Coupling:
    """What the data say about δψ at the touched nodes, the smooth unknowns marginalized."""

    gradient: np.ndarray  # of the source along each ray: (2, rays)
    response: sparse.csr_array
    design: Design
    below: np.ndarray  # the joint factor's block under the smooth one
    schur: np.ndarray
    right: np.ndarray


class Inversion:
    """Of one data set. With `complete`, vertices that no ray touches are solved for too."""

    def __init__(
        self,
        dataset: Dataset,
        source: Source,
        perturbation: Perturbation | None = None,
        complete: bool = False,
    ) -> None:
        self._given, self.source, self.perturbation = dataset, source, perturbation
        self.dataset = dataset.holding(held_psf(source.weights))
        self._complete = complete
        self._last: dict[str, tuple[Any, Any]] = {}

    def _stage(self, name: str, key: Any, compute: Callable[[], T]) -> T:
        if name not in self._last or self._last[name][0] != key:
            self._last.pop(name, None)  # frees its matrices for the new ones
            self._last[name] = key, compute()
        return self._last[name][1]

    def holding(self, held: HeldPsf) -> "Inversion":
        """With this of the PSF, and no linear step in δψ. Stages that still hold are shared."""
        source = replace(self.source, weights=with_psf(self.source.weights, held))
        other = Inversion(self._given, source, complete=self._complete)
        same = ["source prior"] + ["geometry"] * (other.dataset.blur is self.dataset.blur)
        other._last = {name: self._last[name] for name in same if name in self._last}
        return other

    def forget(self) -> None:
        """Free the stages' matrices."""
        self._last.clear()

    def trace(self, point: BandPoint, x: np.ndarray, y: np.ndarray, core: float = 0.0) -> Pair:
        """From the data set's own frame."""
        return point.tracer.rays(*self.dataset.placed(x, y, point.offset), core)

    def mesh(self, point: BandPoint) -> tuple[Grid, np.ndarray]:
        """The source's grid, and where the data set's rays land on it: (2, rays)."""
        source, rays = self.source, np.array(self.trace(point, self.dataset.x, self.dataset.y))
        if isinstance(source.grid, RegularGrid):
            return source.grid, rays
        return source.grid(np.stack(self.trace(point, *source.vertices, source.core), 1)), rays

    def geometry(self, point: BandPoint) -> Geometry:
        def compute() -> Geometry:
            source, dataset = self.source, self.dataset
            grid, rays = self.mesh(point)
            weights, scale = grid.weights(*rays), None
            if following := mapped(source.weights):
                landed = np.stack(self.trace(point, *following.markers.T), axis=1)
                scale = following.at(grid.points, landed)
            solved, kept = dataset.cells(weights), None
            if (
                source.regularization.marginalizes
                and not self._complete
                and grid is not source.grid
            ):
                used = np.bincount(solved.indices, minlength=source.size) > 0
                if used.any() and not used.all():
                    kept = np.flatnonzero(used)
                    entries = solved.data, (used.cumsum() - 1)[solved.indices], solved.indptr
                    solved = sparse.csr_array(entries, shape=(solved.shape[0], len(kept)))
            design = dataset.design(solved)
            return Geometry(grid, rays, weights, scale, kept, design, design.gram())

        return self._stage("geometry", _rays_key(point), compute)

    def normal(self, point: BandPoint) -> Normal:
        def compute() -> Normal:
            dataset = self.dataset
            vectors = np.column_stack([dataset.columns(point.blocks), dataset.data])
            if point.overlay:
                vectors[:, -1:] -= dataset.from_rays(point.overlay.by_ray[:, None])
            with_source = self.geometry(point).design.transposed_times(vectors)
            return Normal(vectors, with_source, vectors.T @ vectors)

        key = _rays_key(point), without_rms(point.blocks), point.overlay
        return self._stage("normal", key, compute)

    def source_prior(self, point: BandPoint) -> Precision:
        geometry = self.geometry(point)
        moving = (
            None
            if geometry.grid is self.source.grid and geometry.scale is None
            else _rays_key(point)
        )

        def compute() -> Precision:
            prior = self.source.regularization.precision(geometry.grid, point.source, geometry.kept)
            return (
                prior if geometry.scale is None else prior.scaled(geometry.scale[geometry.solved])
            )

        return self._stage("source prior", (moving, _shape(point.source)), compute)

    def dpsi_prior(self, point: BandPoint) -> Precision:
        field = self.perturbation
        assert field is not None
        return self._stage(
            "dpsi prior",
            _shape(point.dpsi),
            lambda: field.regularization.precision(field.grid, point.dpsi),
        )

    def smooth(self, point: BandPoint) -> Factor:
        def compute() -> Factor:
            normal, gram = self.normal(point), self.geometry(point).gram
            prior, weight = self.source_prior(point).matrix, point.noise_scale**-2
            n, rms = len(gram), self.dataset.rms(point.blocks)
            hessian = linalg.combine(weight, gram, point.source["lambda"], prior, spare=len(rms))
            hessian[n:, :n] = weight * (normal.with_source[:, :-1] * rms).T
            hessian[n:, n:] = weight * normal.products[:-1, :-1] * np.outer(rms, rms)
            hessian[n:, n:] += np.eye(len(rms))
            right = weight * np.append(normal.with_source[:, -1], normal.products[:-1, -1] * rms)
            factor = linalg.cholesky(hessian)
            return Factor(factor, linalg.solve_lower(factor, right))

        return self._stage("smooth", _smooth_key(point), compute)

    @property
    def hidden_errors(self) -> np.ndarray:
        """Columns of 1σ changes at every vertex, which the PSF's errors could hide."""
        held, size = held_psf(self.source.weights), self.source.size
        return (
            held.source_errors if held and len(held.source_errors) == size else np.zeros((size, 0))
        )

    def source_values(self, point: BandPoint) -> np.ndarray:
        """The smooth solution ŝ at every vertex, solved for or not."""
        geometry, prior = self.geometry(point), self.source_prior(point)
        values = self.smooth(point).mean[: geometry.design.size]
        if geometry.kept is None:
            return values
        scale = np.ones(len(geometry.grid.points)) if geometry.scale is None else geometry.scale
        pull = scale[geometry.kept] * linalg.symmetric_dot(prior.matrix, values)
        rest = self.source.regularization.extend(geometry.grid, point.source, geometry.kept, pull)
        rest *= scale
        rest[geometry.kept] = values
        return rest

    def source_gradient(self, point: BandPoint) -> np.ndarray:
        """∇ŝ where each ray lands, with shape (2, rays)."""
        geometry, prior = self.geometry(point), self.source_prior(point)
        values, solved = self.source_values(point), geometry.solved
        if geometry.grid.smooth and prior.nugget:
            # A nugget is white noise, which has no slope: left in, it only makes log P rough.
            white = prior.nugget * linalg.symmetric_dot(prior.matrix, values[solved])
            values[solved] -= (
                white if geometry.scale is None else geometry.scale[solved] ** 2 * white
            )
        return np.array([geometry.weights @ part for part in geometry.grid.gradient(values)])

    def coupling(self, point: BandPoint) -> Coupling:
        def compute() -> Coupling:
            assert self.perturbation is not None
            geometry, smooth, normal = self.geometry(point), self.smooth(point), self.normal(point)
            gradient = self.source_gradient(point)
            response = self.perturbation.response(*gradient)
            design = self.dataset.design(self.dataset.cells(response))
            projected = design.transposed_times(normal.vectors)
            cross = geometry.design.cross(design, spare=projected.shape[1] - 1)
            cross[:, geometry.design.size :] = projected[:, :-1] * self.dataset.rms(point.blocks)
            weight = point.noise_scale**-2
            if weight != 1:
                cross *= weight
            below = linalg.divide_right(cross, smooth.factor)
            schur = blas.dsyrk(-1.0, below, weight, design.gram(), lower=1, overwrite_c=1)
            right = weight * projected[:, -1] - below @ smooth.reduced
            return Coupling(gradient, response, design, below, schur, right)

        return self._stage("coupling", _smooth_key(point), compute)

    def dpsi(self, point: BandPoint) -> Factor:
        """The posterior of δψ, with the source marginalized."""
        assert self.perturbation is not None
        coupling, touched = self.coupling(point), self.perturbation.touched
        hessian = point.dpsi["lambda"] * self.dpsi_prior(point).matrix
        right = np.zeros(len(hessian))
        right[touched] += coupling.right
        add_upper(hessian.T, touched, coupling.schur.T)
        factor = linalg.cholesky(hessian)
        return Factor(factor, linalg.solve_lower(factor, right))

    def unknowns(self, point: BandPoint) -> np.ndarray:
        """The best source values and amplitudes of the blocks, beside any linear δψ."""
        smooth = self.smooth(point)
        if self.perturbation is None:
            return smooth.mean
        taken = self.coupling(point).below.T @ self.dpsi(point).mean[self.perturbation.touched]
        return Factor(smooth.factor, smooth.reduced - taken).mean

    def followed(self, point: BandPoint, other: BandPoint) -> tuple[Grid, np.ndarray]:
        """The grid and the best source under a nearby lens, by one Newton step from `point`'s."""
        dataset, geometry, (grid, rays) = self.dataset, self.geometry(point), self.mesh(other)
        source, amplitudes = np.split(self.unknowns(point), [geometry.design.size])
        by_ray = grid.weights(*rays) @ source - geometry.weights @ source
        change = dataset.response.times(dataset.cells(by_ray)[:, None])
        columns, rms = self.normal(point).vectors[:, :-1], dataset.rms(point.blocks)
        if without_rms(other.blocks) != without_rms(point.blocks):
            change[:, 0] += (dataset.columns(other.blocks) - columns) @ (rms * amplitudes)
        right = np.append(geometry.design.transposed_times(change), rms * (change.T @ columns))
        step = linalg.solve_factored(self.smooth(point).factor, right) / point.noise_scale**2
        return grid, source - step[: len(source)]

    def normalization(self, point: BandPoint, joint: bool) -> dict[str, float]:
        """The terms that need no solve."""
        count = self.dataset.count
        terms = {
            "data_norm": -0.5 * count * math.log(2 * math.pi),
            "log_det_noise": -0.5 * self.dataset.log_det_noise
            - count * math.log(point.noise_scale),
        }
        priors = {"source": (self.source_prior(point), point.source)}
        if joint:
            priors["dpsi"] = self.dpsi_prior(point), point.dpsi
        for name, (prior, p) in priors.items():
            terms[f"{name}_strength"] = 0.5 * len(prior.matrix) * math.log(p["lambda"])
            terms[f"log_det_{name}"] = -0.5 * prior.log_det_covariance
        return terms

    def log_evidence(self, point: BandPoint, joint: bool = True) -> float:
        """The sum of all terms, with χ² + rᵀRr as dᵀCd⁻¹d − bᵀH⁻¹b. `joint` false omits δψ."""
        with np.errstate(all="ignore"):  # whatever overflows shows in the total
            total = self._log_evidence(point, joint and self.perturbation is not None)
        if not math.isfinite(total):
            raise NumericalError("the evidence is not finite")
        return float(total)

    def _log_evidence(self, point: BandPoint, joint: bool) -> float:
        blocks = [self.smooth(point), self.dpsi(point)] if joint else [self.smooth(point)]
        total = sum(self.normalization(point, joint).values()) + self.dataset.log_prior
        total -= (
            0.5 * (self.normal(point).products[-1, -1] + self.dataset.floor) / point.noise_scale**2
        )
        for block in blocks:
            total += 0.5 * (block.reduced @ block.reduced - linalg.log_det(block.factor))
        return total


def _shape(p: Values) -> Values:
    """The hyper-parameters that C depends on."""
    return {name: value for name, value in p.items() if name != "lambda"}


def _rays_key(point: BandPoint) -> tuple[Any, ...]:
    return point.tracer, point.offset


def _smooth_key(point: BandPoint) -> tuple[Any, ...]:
    return _rays_key(point), point.blocks, point.source, point.noise_scale, point.overlay
