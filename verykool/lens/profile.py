"""What every mass profile offers. A new one needs only its deflection: the rest is numerical.

α = ∇ψ is the deflection, and the Hessian is (ψ_xx, ψ_xy, ψ_yy), whose trace is 2κ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from verykool.lens.geometry import Pair
from verykool.parameters import Parametric, Values

Deflection = Callable[[np.ndarray, np.ndarray], Pair]  # at (x, y)
Hessian = tuple[np.ndarray, np.ndarray, np.ndarray]
Place = tuple[float, float]
Radii = Any  # one number or an array, and what is returned has the same shape

TINY = 1e-12  # added to radii, so that the centre deflects by zero
_STEP = 1e-5  # arcsec, of central differences
_NODES = 48  # of Gauss–Legendre quadrature
_AT_ONCE = 500  # paths
_RING = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
_COS, _SIN = _RING.real.copy(), _RING.imag.copy()


@cache
def gauss_legendre(count: int) -> Pair:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gradient_of(deflection: Deflection, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """∂αᵢ/∂θⱼ on the first two axes, by central differences."""
    along_x = np.subtract(deflection(x + _STEP, y), deflection(x - _STEP, y))
    along_y = np.subtract(deflection(x, y + _STEP), deflection(x, y - _STEP))
    return np.stack([along_x, along_y], axis=1) / (2 * _STEP)


def path_to(x: np.ndarray, y: np.ndarray, centre: Place) -> Pair:
    """From 1″ right of `centre`: round that circle, then radially, which avoids a cusp.

    Gives the nodes and the steps of a quadrature as complex numbers, in rows for each place.
    """
    offset = (x - centre[0] + 1j * (y - centre[1])).reshape(-1, 1)
    turn, stretch = 1j * np.angle(offset), np.log(np.abs(offset) + TINY)
    nodes, weights = gauss_legendre(_NODES)
    z = np.exp(np.hstack([nodes * turn, turn + nodes * stretch]))
    return z + complex(*centre), z * np.hstack([weights * turn, weights * stretch])


def potential_of(deflection: Deflection, x: np.ndarray, y: np.ndarray, centre: Place) -> np.ndarray:
    """∫α·dθ along `path_to` each place."""
    x, y = np.broadcast_arrays(x, y)
    total = np.zeros(x.size)
    for part in (slice(start, start + _AT_ONCE) for start in range(0, x.size, _AT_ONCE)):
        nodes, steps = path_to(x.ravel()[part], y.ravel()[part], centre)
        alpha_x, alpha_y = deflection(nodes.real.ravel(), nodes.imag.ravel())
        total[part] = ((alpha_x - 1j * alpha_y).reshape(steps.shape) * steps).real.sum(axis=1)
    return total.reshape(x.shape)


def mean_convergence_of(deflection: Deflection, radius: Radii, centre: Place) -> Radii:
    """Within a circle. By Gauss's theorem it is the mean outward deflection over the radius."""
    r = np.asarray(radius)[..., None]
    alpha_x, alpha_y = deflection(centre[0] + r * _COS, centre[1] + r * _SIN)
    return (alpha_x @ _COS + alpha_y @ _SIN) / (len(_RING) * radius)


def hessian_from(kappa: np.ndarray, gamma: np.ndarray) -> Hessian:
    """From the convergence and the complex shear γ1 + iγ2."""
    return kappa + gamma.real, gamma.imag, kappa - gamma.real


def centre_of(p: Values) -> Place:
    return p.get("x0", 0.0), p.get("y0", 0.0)


def offset_of(x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
    """x + iy from the profile's centre, never quite zero."""
    z = x - p["x0"] + 1j * (y - p["y0"])
    return np.where(z == 0, TINY, z)


class Mass(Parametric, ABC):
    """A mass profile. A subclass declares its `parameters` and implements `deflection`."""

    @abstractmethod
    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair: ...

    def potential(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        """ψ in arcsec², up to a constant."""
        return potential_of(lambda x, y: self.deflection(x, y, p), x, y, centre_of(p))

    def hessian(self, x: np.ndarray, y: np.ndarray, p: Values) -> Hessian:
        (xx, xy), (yx, yy) = gradient_of(lambda x, y: self.deflection(x, y, p), x, y)
        return xx, (xy + yx) / 2, yy

    def centred_mean(self, radius: Radii, p: Values) -> Radii:
        """The mean κ within a circle about the profile's own centre."""
        return mean_convergence_of(lambda x, y: self.deflection(x, y, p), radius, centre_of(p))

    def mean_convergence(self, radius: Radii, centre: Place, p: Values) -> Radii:
        """The mean κ within any circle."""
        if centre == centre_of(p):
            return self.centred_mean(radius, p)
        return mean_convergence_of(lambda x, y: self.deflection(x, y, p), radius, centre)

    def derived(self, p: Values) -> dict[str, float]:
        return {}


class Circular(Mass):
    """A round profile. A subclass implements `radial`."""

    @abstractmethod
    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        """The size of the deflection at radius r."""

    def radial_potential(self, r: np.ndarray, p: Values) -> np.ndarray:
        """ψ at radius r. By default it is zero at 1″."""
        steps = zip(*gauss_legendre(_NODES), strict=True)
        return np.log(r) * sum(weight * r**t * self.radial(r**t, p) for t, weight in steps)

    def radial_convergence(self, r: np.ndarray, p: Values) -> np.ndarray:
        """κ at radius r, which is d(rα)/dr over 2r."""
        outer, inner = (s * self.radial(s * r, p) for s in (1 + _STEP, 1 - _STEP))
        return (outer - inner) / (4 * _STEP * r)

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        dx, dy = x - p["x0"], y - p["y0"]
        r = np.sqrt(dx**2 + dy**2 + TINY**2)
        scale = self.radial(r, p) / r
        return scale * dx, scale * dy

    def potential(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return self.radial_potential(np.abs(offset_of(x, y, p)), p)

    def hessian(self, x: np.ndarray, y: np.ndarray, p: Values) -> Hessian:
        z = offset_of(x, y, p)
        r = np.abs(z)
        kappa = self.radial_convergence(r, p)
        return hessian_from(kappa, (kappa - self.radial(r, p) / r) * z / z.conj())

    def enclosed(self, radius: float, p: Values) -> float:
        """The projected mass within this radius, in κ arcsec²."""
        return math.pi * radius * float(self.radial(np.array([radius]), p)[0])

    def centred_mean(self, radius: Radii, p: Values) -> Radii:
        return (
            self.radial(np.atleast_1d(radius).astype(float), p).reshape(np.shape(radius)) / radius
        )
