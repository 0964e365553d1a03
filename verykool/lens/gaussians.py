"""A galaxy as a sum of Gaussians on one axis, whose flux, deflection and depth are all analytic."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from verykool.lens.geometry import Pair, circle_in_ellipse

Row = tuple[float, float, float]
Rows = tuple[Row, ...]

_SERSIC_COUNT = 30
_SERSIC_SHARES = 2e-5, 1 - 1e-4  # of a Sérsic's light, between whose radii it is matched
_ROUNDEST = 1 - 1e-7  # the deflection's formula is 0/0 at q = 1


@dataclass(frozen=True)
class Gaussians:
    """Σ peak · exp(−(u² + v²/q²) / 2σ²), with one of `rows` for each: peak, σ and q."""

    rows: Rows

    @cached_property
    def columns(self) -> np.ndarray:
        return np.transpose(self.rows)

    @cached_property
    def fluxes(self) -> np.ndarray:
        """Of each, in the peaks' unit times arcsec²."""
        peak, sigma, q = self.columns
        return 2 * np.pi * peak * sigma**2 * q

    @property
    def flux(self) -> float:
        return float(self.fluxes.sum())

    @cached_property
    def widths(self) -> np.ndarray:
        """The σ of the round Gaussian with the same peak and flux as each."""
        return self.columns[1] * np.sqrt(self.columns[2])

    @cached_property
    def _exponents(self) -> np.ndarray:
        return -0.5 * (circle_in_ellipse(self.columns[2]) / self.widths[:, None]) ** 2

    def shares_within(self, radius: np.ndarray | float) -> np.ndarray:
        """The share of each Gaussian that lies in a circle, along the last axis."""
        return -np.expm1(np.multiply.outer(np.square(radius), self._exponents)).mean(axis=-1)

    def within(self, radius: np.ndarray | float) -> np.ndarray:
        """The flux in a circle."""
        return self.shares_within(radius) @ self.fluxes

    @cached_property
    def _growth(self) -> Pair:
        radii = np.geomspace(self.widths.min() / 10, 5 * self.columns[1].max(), 200)
        return np.maximum.accumulate(self.within(radii)), np.log(radii)

    def radius_holding(self, flux: np.ndarray | float) -> np.ndarray:
        """That of the circle which holds this flux."""
        return np.exp(np.interp(flux, *self._growth))

    @property
    def half_light_radius(self) -> float:
        return float(self.radius_holding(self.flux / 2))

    def with_wings(self, reach: float, factor: np.ndarray | float) -> Pair:
        """The flux and half-light radius, if the light beyond `reach` is multiplied by `factor`."""
        inside = self.within(reach)
        flux = inside + factor * (self.flux - inside)
        beyond = np.maximum(flux / 2 - inside, 0)
        return flux, self.radius_holding(flux / 2 - beyond + beyond / factor)

    def density(self, r: np.ndarray) -> np.ndarray:
        """Per arcsec³, of the sphere that each Gaussian projects from once it is made round."""
        exponents = np.maximum(-0.5 * (r[:, None] / self.widths) ** 2, -200)  # underflow is slow
        return np.exp(exponents) @ (self.columns[0] / (math.sqrt(2 * math.pi) * self.widths))

    def deflection(self, u: np.ndarray, v: np.ndarray) -> Pair:
        """Along the axes, if this is κ. It is the field of a Gaussian beam of charge."""
        total, height = np.zeros(np.broadcast(u, v).shape, complex), np.abs(v)
        for peak, sigma, ratio in self.rows:
            q = min(ratio, _ROUNDEST)
            scale = sigma * math.sqrt(2 * (1 - q**2))
            shape = np.exp(-0.5 * (u**2 + (v / q) ** 2) / sigma**2)
            outer, inner = (u + 1j * height) / scale, (q * u + 1j * height / q) / scale
            strength = 2 * math.sqrt(math.pi) * peak * q * sigma**2 / scale
            total += strength * (special.wofz(outer) - shape * special.wofz(inner))
        return total.imag, np.sign(v) * total.real


@lru_cache(8)
def gaussians_of(rows: Rows) -> Gaussians:
    """One object for each table, so that what it caches is kept between calls."""
    return Gaussians(rows)


@lru_cache(8)
def sersic_terms(n: float) -> Pair:
    """The peaks and σ of Gaussians that sum to a Sérsic profile which is 1 at r_eff = 1.

    They are fitted by linear least squares, so they vary smoothly with n.
    """
    k, *ends = special.gammaincinv(2 * n, [0.5, *_SERSIC_SHARES])
    least, most = (np.array(ends) / k) ** n
    sigma = np.geomspace(least, most / 2, _SERSIC_COUNT)
    r = np.geomspace(least / 2, 2 * most, 8 * _SERSIC_COUNT)
    profile, edge = (np.exp(-k * (at ** (1 / n) - 1)) for at in (r, most))
    design = np.exp(-0.5 * (r[:, None] / sigma) ** 2) / (profile + edge)[:, None]
    norms = np.linalg.norm(design, axis=0)
    gram = (design / norms).T @ (design / norms) + 1e-9 * np.eye(_SERSIC_COUNT)
    return np.linalg.solve(gram, (profile / (profile + edge)) @ design / norms) / norms, sigma
