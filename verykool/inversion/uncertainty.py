"""The covariance of δψ, as roots: a root R has R Rᵀ equal to the covariance."""

from dataclasses import dataclass

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint
from verykool.inversion.tiles import add_upper


@dataclass(frozen=True)
class Roots:
    posterior: np.ndarray
    fixed_source: np.ndarray  # the posterior, were the source and the lens light known
    prior: np.ndarray


def covariance_roots(inversion: Inversion, point: BandPoint) -> Roots:
    assert inversion.perturbation is not None
    prior = point.dpsi["lambda"] * inversion.dpsi_prior(point).matrix
    fixed = prior.copy(order="F")
    gram = inversion.coupling(point).design.gram() / point.noise_scale**2
    add_upper(fixed.T, inversion.perturbation.touched, gram.T)
    factors = inversion.dpsi(point).factor, linalg.cholesky(fixed), linalg.cholesky(prior)
    return Roots(*(np.tril(linalg.invert_lower(factor)).T for factor in factors))


def draw_dpsi(
    inversion: Inversion, point: BandPoint, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the field at these parameters, the source marginalized: (count, nodes)."""
    block = inversion.dpsi(point)
    noise = rng.normal(size=(len(block.reduced), count))
    return linalg.solve_lower(block.factor, block.reduced[:, None] + noise, transposed=True).T
