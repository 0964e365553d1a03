"""The evidence at one point, in stages that are redone only when their own inputs change.

The unknowns are the sources, the amplitudes of the blocks and δψ, in that order. The smooth
model's Cholesky factor is the leading block of the joint one, so δψ adds only a Schur complement.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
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
from verykool.inversion.setup import BandPoint, Perturbation, Sources, slices
from verykool.inversion.tiles import add_upper
from verykool.lens.geometry import Pair
from verykool.parameters import Values
from verykool.regularization.base import Precision
from verykool.regularization.weights import held_psf, maps_of, with_psf

T = TypeVar("T")


@dataclass(frozen=True)
class SourcePlane:
    """One source's grid under one lens."""

    grid: Grid
    rays: np.ndarray  # where they land: (2, rays)
    weights: sparse.csr_array  # the interpolation, from every vertex to the rays
    scale: np.ndarray | None  # w at every vertex, if the prior follows the light
    kept: np.ndarray | None  # the vertices solved for; None for all

    @property
    def solved(self) -> np.ndarray | slice:
        return slice(None) if self.kept is None else self.kept


@dataclass(frozen=True)
class Geometry:
    """The sources' vertices are listed one source after another, and so are those solved for."""

    planes: list[SourcePlane]
    design: Design
    gram: np.ndarray
    rays: int

    @cached_property
    def weights(self) -> sparse.csr_array:
        return _side_by_side([plane.weights for plane in self.planes], self.rays)

    @cached_property
    def _solved(self) -> list[np.ndarray]:
        return [np.arange(len(plane.grid.points))[plane.solved] for plane in self.planes]

    @property
    def parts(self) -> list[slice]:
        """Where each source lies among the unknowns."""
        return slices(map(len, self._solved))

    @property
    def solved(self) -> np.ndarray:
        starts = slices(len(plane.grid.points) for plane in self.planes)
        each = (own + part.start for own, part in zip(self._solved, starts, strict=True))
        return np.concatenate([np.zeros(0, int), *each])


def _side_by_side(parts: list[sparse.csr_array], rows: int) -> sparse.csr_array:
    if len(parts) == 1:
        return parts[0]
    return sparse.hstack(parts, format="csr") if parts else sparse.csr_array((rows, 0))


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
        sources: Sources,
        perturbation: Perturbation | None = None,
        complete: bool = False,
    ) -> None:
        self._given, self.sources, self.perturbation = dataset, sources, perturbation
        self.dataset = dataset.holding(held_psf(sources.weights))
        self._complete, self._numbers = complete, range(len(sources.each))
        self._last: dict[str, tuple[Any, Any]] = {}

    def _stage(self, name: str, key: Any, compute: Callable[[], T]) -> T:
        if name not in self._last or self._last[name][0] != key:
            self._last.pop(name, None)  # frees its matrices for the new ones
            self._last[name] = key, compute()
        return self._last[name][1]

    def holding(self, held: HeldPsf) -> "Inversion":
        """With this of the PSF, and no linear step in δψ. Stages that still hold are shared."""
        sources = replace(self.sources, weights=with_psf(self.sources.weights, held))
        other = Inversion(self._given, sources, complete=self._complete)
        same = [f"prior {k}" for k in self._numbers]
        same += ["geometry"] * (other.dataset.blur is self.dataset.blur)
        other._last = {name: self._last[name] for name in same if name in self._last}
        return other

    def forget(self) -> None:
        """Free the stages' matrices."""
        self._last.clear()

    def trace(
        self, point: BandPoint, x: np.ndarray, y: np.ndarray, core: float = 0.0, which: int = 0
    ) -> Pair:
        """From the data set's own frame, to the plane of source number `which`."""
        tracer = point.tracer.to(point.depths[which])
        return tracer.rays(*self.dataset.placed(x, y, point.offset), core)

    def mesh(self, point: BandPoint, which: int) -> tuple[Grid, np.ndarray, sparse.csr_array]:
        """A source's grid, where the rays land on it, and the interpolation to them."""
        source, dataset = self.sources.each[which], self.dataset
        rays = np.array(self.trace(point, dataset.x, dataset.y, 0.0, which))
        if isinstance(source.grid, RegularGrid):
            grid: Grid = source.grid
        else:
            grid = source.grid(np.stack(self.trace(point, *source.vertices, source.core, which), 1))
        if source.region is None:
            return grid, rays, grid.weights(*rays)
        own, counts = grid.weights(*rays[:, source.region]), np.zeros(len(dataset.x) + 1, np.int32)
        counts[1:][source.region] = np.diff(own.indptr)
        entries = own.data, own.indices, counts.cumsum(dtype=np.int32)
        return grid, rays, sparse.csr_array(entries, shape=(len(dataset.x), source.size))

    def _plane(self, point: BandPoint, which: int) -> tuple[SourcePlane, sparse.csr_array]:
        """With the interpolation from the vertices that are solved for to the cells."""
        source, (grid, rays, weights) = self.sources.each[which], self.mesh(point, which)
        solved, kept, scale = self.dataset.cells(weights), None, None
        if following := maps_of(self.sources.weights, which + 1)[which]:
            x, y = following.markers.T
            scale = following.at(grid.points, np.stack(self.trace(point, x, y, 0.0, which), 1))
        if source.regularization.marginalizes and not self._complete and grid is not source.grid:
            used = np.bincount(solved.indices, minlength=source.size) > 0
            if used.any() and not used.all():
                kept = np.flatnonzero(used)
                entries = solved.data, (used.cumsum() - 1)[solved.indices], solved.indptr
                solved = sparse.csr_array(entries, shape=(solved.shape[0], len(kept)))
        return SourcePlane(grid, rays, weights, scale, kept), solved

    def geometry(self, point: BandPoint) -> Geometry:
        def compute() -> Geometry:
            dataset, each = self.dataset, [self._plane(point, k) for k in self._numbers]
            cells = _side_by_side([solved for _, solved in each], len(dataset.cells_in_mask))
            design = dataset.design(cells)
            return Geometry([plane for plane, _ in each], design, design.gram(), len(dataset.x))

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

    def source_prior(self, point: BandPoint, which: int = 0) -> Precision:
        plane, source = self.geometry(point).planes[which], self.sources.each[which]
        moving = None if plane.grid is source.grid and plane.scale is None else _rays_key(point)

        def compute() -> Precision:
            prior = source.regularization.precision(plane.grid, point.sources[which], plane.kept)
            return prior if plane.scale is None else prior.scaled(plane.scale[plane.solved])

        return self._stage(f"prior {which}", (moving, _shape(point.sources[which])), compute)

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
            normal, geometry = self.normal(point), self.geometry(point)
            gram, weight = geometry.gram, point.noise_scale**-2
            n, rms = len(gram), self.dataset.rms(point.blocks)
            priors = [
                (p["lambda"], self.source_prior(point, k).matrix)
                for k, p in enumerate(point.sources)
            ]
            hessian = linalg.combine(weight, gram, *(priors or [(0.0, gram)])[0], spare=len(rms))
            for part, (strength, prior) in zip(geometry.parts[1:], priors[1:], strict=True):
                hessian[part, part] += strength * np.tril(prior)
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
        held, size = held_psf(self.sources.weights), self.sources.size
        return (
            held.source_errors if held and len(held.source_errors) == size else np.zeros((size, 0))
        )

    def source_values(self, point: BandPoint) -> np.ndarray:
        """The smooth solution ŝ at every vertex, solved for or not."""
        geometry, mean, found = self.geometry(point), self.smooth(point).mean, [np.zeros(0)]
        for k, (plane, part) in enumerate(zip(geometry.planes, geometry.parts, strict=True)):
            values = mean[part]
            if plane.kept is not None:
                scale = np.ones(len(plane.grid.points)) if plane.scale is None else plane.scale
                pull = linalg.symmetric_dot(self.source_prior(point, k).matrix, values)
                extend = self.sources.each[k].regularization.extend
                values = scale * extend(
                    plane.grid, point.sources[k], plane.kept, scale[plane.kept] * pull
                )
                values[plane.kept] = mean[part]
            found.append(values)
        return np.concatenate(found)

    def source_gradients(self, point: BandPoint) -> list[np.ndarray]:
        """Each source's ∇ŝ where each ray lands, with shape (2, rays)."""
        every, found = self.source_values(point), []
        for k, plane in enumerate(self.geometry(point).planes):
            values, prior = every[self.sources.parts[k]], self.source_prior(point, k)
            if plane.grid.smooth and prior.nugget:
                # A nugget is white noise, which has no slope: left in, it only makes log P rough.
                white = prior.nugget * linalg.symmetric_dot(prior.matrix, values[plane.solved])
                white *= 1 if plane.scale is None else plane.scale[plane.solved] ** 2
                values[plane.solved] -= white
            found.append(np.array([plane.weights @ part for part in plane.grid.gradient(values)]))
        return found

    def pulled_back(
        self, point: BandPoint, gradients: list[np.ndarray], plane: float = 0.0
    ) -> np.ndarray:
        """g, such that a small deflection α at this depth changes each ray's light by −g · α."""
        x, y = self.dataset.placed(self.dataset.x, self.dataset.y, point.offset)
        pairs = zip(point.depths, gradients, strict=False)
        each = (point.tracer.to(depth).pulled_back(own, x, y, plane) for depth, own in pairs)
        return sum(each, np.zeros((2, len(x))))

    def coupling(self, point: BandPoint) -> Coupling:
        def compute() -> Coupling:
            assert self.perturbation is not None
            geometry, smooth, normal = self.geometry(point), self.smooth(point), self.normal(point)
            gradient = self.pulled_back(point, self.source_gradients(point))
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

    def followed(self, point: BandPoint, other: BandPoint) -> tuple[list[Grid], np.ndarray]:
        """The grids and the best unknowns under a nearby lens, by one Newton step from here."""
        dataset, geometry, unknowns = self.dataset, self.geometry(point), self.unknowns(point)
        meshes = [self.mesh(other, k) for k in self._numbers]
        source, amplitudes = np.split(unknowns, [geometry.design.size])
        by_ray = _side_by_side([mesh[2] for mesh in meshes], len(dataset.x)) @ source
        change = dataset.from_rays((by_ray - geometry.weights @ source)[:, None])
        columns, rms = self.normal(point).vectors[:, :-1], dataset.rms(point.blocks)
        if without_rms(other.blocks) != without_rms(point.blocks):
            change[:, 0] += (dataset.columns(other.blocks) - columns) @ (rms * amplitudes)
        right = np.append(geometry.design.transposed_times(change), rms * (change.T @ columns))
        step = linalg.solve_factored(self.smooth(point).factor, right) / point.noise_scale**2
        return [mesh[0] for mesh in meshes], unknowns - step

    def normalization(self, point: BandPoint, joint: bool) -> dict[str, float]:
        """The terms that need no solve."""
        count = self.dataset.count
        terms = {
            "data_norm": -0.5 * count * math.log(2 * math.pi),
            "log_det_noise": -0.5 * self.dataset.log_det_noise
            - count * math.log(point.noise_scale),
        }
        priors = {"source": [(self.source_prior(point, k), p) for k, p in enumerate(point.sources)]}
        if joint:
            priors["dpsi"] = [(self.dpsi_prior(point), point.dpsi)]
        for name, each in priors.items():
            terms[f"{name}_strength"] = (
                sum(len(c.matrix) * math.log(p["lambda"]) for c, p in each) / 2
            )
            terms[f"log_det_{name}"] = -0.5 * sum(prior.log_det_covariance for prior, _ in each)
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
    return point.tracer, point.offset, point.depths


def _smooth_key(point: BandPoint) -> tuple[Any, ...]:
    return _rays_key(point), point.blocks, point.sources, point.noise_scale, point.overlay
