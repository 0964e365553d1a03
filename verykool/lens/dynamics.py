"""The stars' velocity dispersion in an aperture, from the spherical Jeans equation.

With ν the stars' density, β their anisotropy and f = exp ∫ 2β dr/r,

    ν σ_r²(r) = (1/f) ∫_r^∞ f ν Φ′ dr,    σ² = ∫ ν σ_r² A (1 − β sin²i) dV / ∫ ν A dV,

where A is the share of a star's light that the seeing puts in the aperture, and i is the angle from
the line of sight. The lens's mean κ within a circle is the Abel transform of Φ′/r. So σ² is a
weighted sum of that mean κ at a few radii, for any profile, and a uniform sheet adds nothing.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import special

from verykool.lens.cosmology import Scales, dispersion
from verykool.lens.gaussians import Gaussians
from verykool.lens.profile import gauss_legendre

RADII = np.geomspace(3e-4, 3e3, 55)  # arcsec, at which the mean κ is taken
_R = np.geomspace(RADII[0], RADII[-1], 900)  # the radii of the integrals
_FWHM = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Aperture:
    """A fibre's diameter or a slit's two sides, centred on the galaxy, and the seeing's FWHM."""

    size: float | tuple[float, float]
    seeing: float

    def throughput(self, radius: np.ndarray) -> np.ndarray:
        """A: the share of the light from a thin ring that enters, under Gaussian seeing."""
        sigma = max(self.seeing / _FWHM, 0.01 * float(np.min(self.size)))  # _R must resolve it
        if not isinstance(self.size, tuple):
            edge = self.size / 2 / sigma
            return special.chndtr(edge**2, 2, np.minimum(radius / sigma, edge + 10) ** 2)
        angles = np.pi / 2 * (np.arange(200) + 0.5) / 200
        share = np.ones((len(radius), len(angles)))
        for side, cosine in zip(self.size, (np.cos(angles), np.sin(angles)), strict=True):
            at = np.outer(radius, cosine)
            share *= special.ndtr((side / 2 - at) / sigma) - special.ndtr((-side / 2 - at) / sigma)
        return share.mean(axis=1)


@dataclass(frozen=True)
class Orbits:
    """β = 1 − σ_t²/σ_r² is `anisotropy`, or r² / (r² + r_a²) if there is a `radius` r_a."""

    anisotropy: float = 0.0
    radius: float | None = None

    def at(self, r: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """β, and the integrating factor f."""
        if self.radius is None:
            return self.anisotropy, r ** (2 * self.anisotropy)
        factor = r**2 + self.radius**2
        return r**2 / factor, factor


@cache
def _deprojection() -> np.ndarray:
    """The matrix from the mean κ at RADII to r Φ′ at _R, in units of an SIS's σ² at θE = 1″."""
    from scipy.interpolate import CubicSpline

    logs = np.log(RADII)
    slope = CubicSpline(logs, np.eye(len(logs))).derivative()
    matrix, step = np.zeros((len(_R), len(logs))), 0.2
    for cosh in np.cosh(step * (np.arange(60) + 0.5)):  # along R = r cosh t
        inside = _R * cosh < RADII[-1]
        matrix[inside] += slope(np.log(_R[inside] * cosh)) / cosh
    return -2 * step * _R[:, None] * matrix


@lru_cache(4)
def _shells(aperture: Aperture) -> tuple[np.ndarray, np.ndarray]:
    """r³ times the means of A and of A sin²i over each sphere."""
    nodes, weights = gauss_legendre(200)
    angle = np.pi / 2 * nodes**2  # far shells enter only along the line of sight
    sine, weights = np.sin(angle), np.pi * nodes * weights * np.sin(angle)
    share = np.interp(np.outer(_R, sine), _R, aperture.throughput(_R))
    return _R**3 * (share @ weights), _R**3 * (share @ (weights * sine**2))


@lru_cache(4)
def _density(stars: Gaussians) -> np.ndarray:
    return stars.density(_R)


@lru_cache(4)
def jeans_weights(
    stars: Gaussians, aperture: Aperture, orbits: Orbits, scales: Scales
) -> np.ndarray:
    """σ² in (km/s)² is the product of these with the galaxy's mean κ within each of RADII."""
    (seen, across), density, (beta, factor) = _shells(aperture), _density(stars), orbits.at(_R)
    shells, step = (seen - beta * across) / factor, math.log(_R[1] / _R[0])
    within = step * (np.cumsum(shells) - shells / 2)
    unit = dispersion(np.array(1.0), scales) ** 2
    return unit * (density * factor * within) @ _deprojection() / (density @ seen)


def power_law_dispersions(weights: np.ndarray, radius: float, slopes: np.ndarray) -> np.ndarray:
    """In km/s, of spheres with this Einstein radius and each of these slopes."""
    return np.sqrt(weights @ _power_laws(slopes.tobytes()) * radius ** (slopes - 1))


@lru_cache(1)
def _power_laws(slopes: bytes) -> np.ndarray:
    return RADII[:, None] ** (1 - np.frombuffer(slopes))
