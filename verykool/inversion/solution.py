"""The reconstruction at one point: its fields, their errors and every term of the evidence."""

from dataclasses import dataclass

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point


@dataclass(frozen=True)
class Solution:
    """`model` and `light` hold the fitted pixels. Errors are marginal over the other unknowns."""

    terms: dict[str, float]
    model: np.ndarray
    light: np.ndarray
    amplitudes: np.ndarray
    vertices: np.ndarray
    source: np.ndarray
    source_sigma: np.ndarray
    coverage: np.ndarray  # the number of rays that each vertex serves
    dpsi: np.ndarray | None


def solve(inversion: Inversion, point: Point) -> Solution:
    """`inversion` must be `complete`."""
    imaging, field = inversion.imaging, inversion.perturbation
    geometry, smooth = inversion.geometry(point), inversion.smooth(point)
    terms = inversion.normalization(point, joint=field is not None)
    size, log_det = geometry.design.size, linalg.log_det(smooth.factor)
    reduced, dpsi, by_ray, penalty = smooth.reduced, None, np.zeros(len(imaging.x)), 0.0
    inverse = np.tril(linalg.invert_lower(smooth.factor.copy(order="F")))
    variance = np.einsum("ij,ij->j", inverse, inverse)
    if field:
        coupling, block = inversion.coupling(point), inversion.dpsi(point)
        dpsi = block.mean
        reduced = reduced - coupling.below.T @ dpsi[field.touched]
        by_ray = coupling.response @ dpsi[field.touched]
        log_det += linalg.log_det(block.factor)
        prior = inversion.dpsi_prior(point).matrix
        penalty = point.dpsi["lambda"] * float(dpsi @ linalg.symmetric_dot(prior, dpsi))
        leak = np.zeros((len(dpsi), len(inverse)))
        leak[field.touched] = coupling.below @ inverse
        variance += (linalg.solve_lower(block.factor, leak) ** 2).sum(axis=0)
    unknowns = linalg.solve_lower(smooth.factor, reduced, transposed=True)
    source, amplitudes = unknowns[:size], unknowns[size:]
    light = inversion.light(point) @ amplitudes
    model = imaging.image(geometry.weights @ source + by_ray) + light
    pulled = linalg.symmetric_dot(inversion.source_prior(point).matrix, source)
    penalty += point.source["lambda"] * float(source @ pulled) + float(amplitudes @ amplitudes)
    whitened = imaging.noise.matrix @ (imaging.fitted - model) / point.noise_scale
    terms |= {
        "chi2": -0.5 * float(whitened @ whitened),
        "penalty": -0.5 * penalty,
        "log_det_hessian": -0.5 * log_det,
    }
    return Solution(
        terms={**terms, "total": sum(terms.values())},
        model=model,
        light=light,
        amplitudes=amplitudes * imaging.light_widths(point.light),
        vertices=geometry.grid.points,
        source=source,
        source_sigma=np.sqrt(variance[:size]),
        coverage=imaging.cells(geometry.weights).sum(axis=0) / imaging.blur.split**2,
        dpsi=dpsi,
    )
