"""The reconstruction at one point: its fields, their errors and every term of the evidence."""

from dataclasses import dataclass, replace

import numpy as np

from verykool.core import linalg
from verykool.inversion.bands import Inversions
from verykool.inversion.dataset import Modelled
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint, Point


@dataclass(frozen=True)
class SourceSolution:
    vertices: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    coverage: np.ndarray  # the number of pixels that each vertex serves
    image: np.ndarray | None = None  # its light in the fitted pixels, if it is one of several


_NONE = SourceSolution(np.zeros((0, 2)), np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class Solution:
    """Images hold the fitted pixels. Errors are marginal over the other unknowns."""

    terms: dict[str, float]
    model: np.ndarray
    light: np.ndarray
    amplitudes: np.ndarray
    sources: tuple[SourceSolution, ...]
    dpsi: np.ndarray | None
    modelled: Modelled
    points: np.ndarray | None = None  # the light of a point source's images
    bands: tuple["Solution", ...] = ()  # each one's own. The fields above are the first's

    @property
    def first(self) -> SourceSolution:
        return self.sources[0] if self.sources else _NONE

    @property
    def vertices(self) -> np.ndarray:
        return self.first.vertices

    @property
    def source(self) -> np.ndarray:
        return self.first.value

    @property
    def source_sigma(self) -> np.ndarray:
        return self.first.sigma

    @property
    def coverage(self) -> np.ndarray:
        return self.first.coverage


def solve(inversions: Inversions, point: Point) -> Solution:
    """`inversions` must be `complete`. The terms are summed over the bands."""
    bands = tuple(_solve(*each) for each in inversions.at(point))
    terms = {name: sum(band.terms[name] for band in bands) for name in bands[0].terms}
    return replace(bands[0], terms=terms, bands=bands)


def _solve(inversion: Inversion, point: BandPoint) -> Solution:
    dataset, field = inversion.dataset, inversion.perturbation
    geometry, smooth = inversion.geometry(point), inversion.smooth(point)
    terms = inversion.normalization(point, joint=field is not None)
    size, log_det = geometry.design.size, linalg.log_det(smooth.factor)
    dpsi, by_ray, penalty = None, np.zeros(len(dataset.x)), 0.0
    inverse = np.tril(linalg.invert_lower(smooth.factor.copy(order="F")))
    variance = np.einsum("ij,ij->j", inverse, inverse)
    if field:
        coupling, block = inversion.coupling(point), inversion.dpsi(point)
        dpsi = block.mean
        by_ray = coupling.response @ dpsi[field.touched]
        log_det += linalg.log_det(block.factor)
        prior = inversion.dpsi_prior(point).matrix
        penalty = point.dpsi["lambda"] * float(dpsi @ linalg.symmetric_dot(prior, dpsi))
        leak = np.zeros((len(dpsi), len(inverse)))
        leak[field.touched] = coupling.below @ inverse
        variance += (linalg.solve_lower(block.factor, leak) ** 2).sum(axis=0)
    by_ray += point.overlay.by_ray if point.overlay else 0
    unknowns = inversion.unknowns(point)
    source, amplitudes = unknowns[:size], unknowns[size:]
    modelled = dataset.modelled(geometry.weights @ source + by_ray, point.blocks, amplitudes)
    penalty += float(amplitudes @ amplitudes)
    sigma, sources = np.sqrt(variance[:size] + (inversion.hidden_errors**2).sum(axis=1)), []
    for k, (plane, part) in enumerate(zip(geometry.planes, geometry.parts, strict=True)):
        pulled = linalg.symmetric_dot(inversion.source_prior(point, k).matrix, own := source[part])
        penalty += point.sources[k]["lambda"] * float(own @ pulled)
        coverage = dataset.cells(plane.weights).sum(axis=0) / dataset.blur.split**2
        image = dataset.image(plane.weights @ own) if len(geometry.planes) > 1 else None
        sources.append(SourceSolution(plane.grid.points, own, sigma[part], coverage, image))
    points = None
    if point.points:
        pictures = np.hstack([seen.pictures for seen in dataset.seen(point.points)])
        points = pictures @ amplitudes[dataset.point_places(point.blocks)]
    terms |= {
        "chi2": -0.5 * modelled.chi2 / point.noise_scale**2,
        "penalty": dataset.log_prior - 0.5 * penalty,
        "log_det_hessian": -0.5 * log_det,
    }
    widths = np.array([seen.width for seen in dataset.seen(point.light) for _ in seen.sky])
    return Solution(
        terms={**terms, "total": sum(terms.values())},
        model=modelled.model,
        light=modelled.light,
        amplitudes=amplitudes[: len(widths)] * widths,
        sources=tuple(sources),
        dpsi=dpsi,
        modelled=modelled,
        points=points,
    )
