"""The table of mass profiles. Lengths are arcsec; angles are degrees anticlockwise from +y."""

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
from scipy.special import hyp2f1

from verykool.lens.composite import EllipticalNfw, Stellar
from verykool.lens.geometry import Pair, major_radius, principal_axes, rotate
from verykool.lens.profile import TINY, Hessian, Mass, Place, Radii, hessian_from, offset_of
from verykool.lens.profile import Circular as Circular
from verykool.lens.spheres import ByMass as ByMass
from verykool.lens.spheres import (
    Nfw,
    NfwHalo,
    PointMass,
    PseudoJaffe,
    PseudoJaffeHalo,
    Sis,
    TidalHalo,
)
from verykool.parameters import CENTRE, ELLIPSE, MINOR_AXIS, ORIENTATION, Domain, Values


class Elliptical(Mass):
    """A profile of ω = √(q²u² + v²), with Einstein radius b/√q."""

    @abstractmethod
    def along_axes(self, u: np.ndarray, v: np.ndarray, omega: np.ndarray, p: Values) -> Pair: ...

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        u, v = principal_axes(x, y, p)
        omega = np.sqrt((p["q"] * u) ** 2 + v**2 + TINY**2)
        return rotate(*self.along_axes(u, v, omega, p), p["theta"] + 90)

    def derived(self, p: Values) -> dict[str, float]:
        return {"theta_E": p["b"] / math.sqrt(p["q"])}


def _scale_free_hessian(z: np.ndarray, alpha: Pair, kappa: np.ndarray, t: float) -> Hessian:
    """Of any κ that falls as |z|^−t along every direction (Tessore & Metcalf 2015)."""
    return hessian_from(kappa, ((1 - t) * (alpha[0] + 1j * alpha[1]) - kappa * z) / z.conj())


class _ScaleFree(Elliptical):
    """κ = ½ (2 − t) (b/ω)^t, where t is `slope` − 1, or 1 if there is no slope."""

    def potential(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        if (power := 3 - p.get("slope", 2.0)) < 1e-6:  # a point, whose ψ is a logarithm
            return super().potential(x, y, p)
        alpha_x, alpha_y = self.deflection(x, y, p)
        return ((x - p["x0"]) * alpha_x + (y - p["y0"]) * alpha_y) / power

    def hessian(self, x: np.ndarray, y: np.ndarray, p: Values) -> Hessian:
        t = p.get("slope", 2.0) - 1
        kappa = (1 - t / 2) * (p["b"] / (p["q"] * major_radius(x, y, p) + TINY)) ** t
        return _scale_free_hessian(offset_of(x, y, p), self.deflection(x, y, p), kappa, t)

    def centred_mean(self, radius: Radii, p: Values) -> Radii:
        t = p.get("slope", 2.0) - 1
        return (p["b"] / radius) ** t * float(hyp2f1(t / 2, 0.5, 1.0, 1 - p["q"] ** 2))


class Sie(_ScaleFree):
    """The singular isothermal ellipsoid: κ = b / 2ω."""

    parameters = {"b": MINOR_AXIS, **ELLIPSE}

    def along_axes(self, u: np.ndarray, v: np.ndarray, omega: np.ndarray, p: Values) -> Pair:
        e = max(math.sqrt(1 - p["q"] ** 2), 1e-9)  # the limit at q = 1, to 10⁻¹⁸
        scale = e / omega
        return p["b"] / e * np.arctan(scale * u), p["b"] / e * np.arctanh(scale * v)


class PowerLaw(_ScaleFree):
    """κ = ½ (3 − slope) (b/ω)^(slope − 1), by the series of Tessore & Metcalf (2015)."""

    parameters = {"b": MINOR_AXIS, "slope": Domain(1, 3, open_low=True), **ELLIPSE}

    def along_axes(self, u: np.ndarray, v: np.ndarray, omega: np.ndarray, p: Values) -> Pair:
        from verykool.lens.compiled import odd_series

        q, t = p["q"], p["slope"] - 1
        flattening = (1 - q) / (1 + q)
        n = np.arange(1, min(int(-28 / math.log(flattening + 1e-30)) + 2, 5000))
        coefficients = np.cumprod(np.append(1, -flattening * (2 * n - 2 + t) / (2 * n + 2 - t)))
        total = odd_series(np.ravel(q * u / omega), np.ravel(v / omega), coefficients)
        along, across = total.reshape(2, *np.shape(omega))
        scale = 2 / (1 + q) * p["b"] ** t * omega ** (1 - t)
        return scale * along, scale * across


class _Uniform(Mass):
    """A profile with the same Hessian everywhere, about the frame's centre."""

    @abstractmethod
    def _second_derivatives(self, p: Values) -> tuple[float, float, float]: ...

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        xx, xy, yy = self._second_derivatives(p)
        return xx * x + xy * y, xy * x + yy * y

    def potential(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        alpha_x, alpha_y = self.deflection(x, y, p)
        return (x * alpha_x + y * alpha_y) / 2

    def hessian(self, x: np.ndarray, y: np.ndarray, p: Values) -> Hessian:
        xx, xy, yy = (np.full(np.shape(x), value) for value in self._second_derivatives(p))
        return xx, xy, yy

    def mean_convergence(self, radius: Radii, centre: Place, p: Values) -> Radii:
        xx, _, yy = self._second_derivatives(p)
        return (xx + yy) / 2 + 0 * radius


class Shear(_Uniform):
    """External shear about the frame's centre: γ1 + iγ2 = γ exp(2i(φ + 90°))."""

    parameters = {"gamma": Domain(0, angle="phi"), "phi": ORIENTATION}

    def _second_derivatives(self, p: Values) -> tuple[float, float, float]:
        angle = 2 * math.radians(p["phi"] + 90)
        gamma1, gamma2 = p["gamma"] * math.cos(angle), p["gamma"] * math.sin(angle)
        return gamma1, gamma2, -gamma1


class ConvergenceSheet(_Uniform):
    """A uniform κ, about the frame's centre."""

    parameters = {"kappa": Domain()}

    def _second_derivatives(self, p: Values) -> tuple[float, float, float]:
        return p["kappa"], 0.0, p["kappa"]


class Multipole(Mass):
    """κ = a cos(m(angle − φ)) / 2r, so that for a > 0 a crest lies at φ."""

    parameters = {
        "m": Domain(2, 8, whole=True, setting=True),
        "a": Domain(unit="arcsec", angle="phi"),
        "phi": ORIENTATION,
        **CENTRE,
    }

    def domains(self, given: Values) -> Mapping[str, Domain]:
        return {**self.parameters, "phi": Domain(period=360 / (given.get("m") or 1), unit="deg")}

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        m, angle = p["m"], np.arctan2(y - p["y0"], x - p["x0"])
        phase = m * (angle - math.radians(p["phi"] + 90))
        alpha = p["a"] / (1 - m**2) * (np.cos(phase) - 1j * m * np.sin(phase)) * np.exp(1j * angle)
        return alpha.real, alpha.imag

    def potential(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        alpha_x, alpha_y = self.deflection(x, y, p)
        return (x - p["x0"]) * alpha_x + (y - p["y0"]) * alpha_y

    def hessian(self, x: np.ndarray, y: np.ndarray, p: Values) -> Hessian:
        z = offset_of(x, y, p)
        wave = np.cos(p["m"] * (np.angle(z) - math.radians(p["phi"] + 90)))
        return _scale_free_hessian(z, self.deflection(x, y, p), p["a"] * wave / (2 * np.abs(z)), 1)


MASS_PROFILES: dict[str, Mass] = {
    "sie": Sie(),
    "power_law": PowerLaw(),
    "shear": Shear(),
    "convergence_sheet": ConvergenceSheet(),
    "multipole": Multipole(),
    "sis": Sis(),
    "point_mass": PointMass(),
    "pseudo_jaffe": PseudoJaffe(),
    "nfw": Nfw(),
    "elliptical_nfw": EllipticalNfw(),
    "stellar": Stellar(),
    "pseudo_jaffe_halo": PseudoJaffeHalo(),
    "tidal_halo": TidalHalo(),
    "nfw_halo": NfwHalo(),
}
