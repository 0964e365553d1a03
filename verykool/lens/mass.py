"""Mass profiles. Lengths are arcsec; angles are degrees anticlockwise from +y."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from verykool.lens.cosmology import Scales
from verykool.lens.geometry import Pair, principal_axes, rotate
from verykool.parameters import (
    CENTRE,
    ELLIPSE,
    LENGTH,
    MINOR_AXIS,
    ORIENTATION,
    POSITIVE,
    SOLAR_MASS,
    STRENGTH,
    Domain,
    Parametric,
    Values,
)

_TINY = 1e-12  # added to radii, so that the centre deflects by zero


class Mass(Parametric, ABC):
    @abstractmethod
    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair: ...

    def derived(self, p: Values) -> dict[str, float]:
        return {}


class Elliptical(Mass):
    """A profile of ω = √(q²u² + v²), with Einstein radius b/√q."""

    @abstractmethod
    def along_axes(self, u: np.ndarray, v: np.ndarray, omega: np.ndarray, p: Values) -> Pair: ...

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        u, v = principal_axes(x, y, p)
        omega = np.sqrt((p["q"] * u) ** 2 + v**2 + _TINY**2)
        return rotate(*self.along_axes(u, v, omega, p), p["theta"] + 90)

    def derived(self, p: Values) -> dict[str, float]:
        return {"theta_E": p["b"] / math.sqrt(p["q"])}


class Sie(Elliptical):
    """The singular isothermal ellipsoid: κ = b / 2ω."""

    parameters = {"b": MINOR_AXIS, **ELLIPSE}

    def along_axes(self, u: np.ndarray, v: np.ndarray, omega: np.ndarray, p: Values) -> Pair:
        e = max(math.sqrt(1 - p["q"] ** 2), 1e-9)  # the limit at q = 1, to 10⁻¹⁸
        scale = e / omega
        return p["b"] / e * np.arctan(scale * u), p["b"] / e * np.arctanh(scale * v)


class PowerLaw(Elliptical):
    """κ = ½ (3 − slope) (b/ω)^(slope − 1), by the series of Tessore & Metcalf (2015)."""

    parameters = {"b": MINOR_AXIS, "slope": Domain(1, 3, open_low=True), **ELLIPSE}

    def along_axes(self, u: np.ndarray, v: np.ndarray, omega: np.ndarray, p: Values) -> Pair:
        q, t = p["q"], p["slope"] - 1
        flattening = (1 - q) / (1 + q)
        term = (q * u + 1j * v) / omega
        turn, total = term * term, term.copy()
        for n in range(1, min(int(-28 / math.log(flattening + 1e-30)) + 2, 5000)):
            term *= -flattening * (2 * n - 2 + t) / (2 * n + 2 - t) * turn
            total += term
        total *= 2 / (1 + q) * p["b"] ** t * omega ** (1 - t)
        return total.real, total.imag


class Shear(Mass):
    """External shear about the frame's centre: γ1 + iγ2 = γ exp(2i(φ + 90°))."""

    parameters = {"gamma": Domain(0, angle="phi"), "phi": ORIENTATION}

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        angle = 2 * math.radians(p["phi"] + 90)
        gamma1, gamma2 = p["gamma"] * math.cos(angle), p["gamma"] * math.sin(angle)
        return gamma1 * x + gamma2 * y, gamma2 * x - gamma1 * y


class ConvergenceSheet(Mass):
    """A uniform κ, about the frame's centre."""

    parameters = {"kappa": Domain()}

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        return p["kappa"] * x, p["kappa"] * y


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


class Circular(Mass):
    @abstractmethod
    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        """The size of the deflection at radius r."""

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        dx, dy = x - p["x0"], y - p["y0"]
        r = np.sqrt(dx**2 + dy**2 + _TINY**2)
        scale = self.radial(r, p) / r
        return scale * dx, scale * dy

    def enclosed(self, radius: float, p: Values) -> float:
        """The projected mass within this radius, in κ arcsec²."""
        return math.pi * radius * float(self.radial(np.array([radius]), p)[0])


class Sis(Circular):
    """The singular isothermal sphere: κ = b / 2r."""

    parameters = {"b": STRENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return np.full_like(r, p["b"])

    def derived(self, p: Values) -> dict[str, float]:
        return {"theta_E": p["b"]}


class PointMass(Circular):
    """A point with Einstein radius b."""

    parameters = {"b": STRENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] ** 2 / r


class PseudoJaffe(Circular):
    """An isothermal sphere truncated at r_t: κ = (b/2) (1/r − 1/√(r² + r_t²))."""

    parameters = {"b": STRENGTH, "r_t": LENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] * (1 - r / (p["r_t"] + np.hypot(r, p["r_t"])))


class Nfw(Circular):
    """The NFW halo, with scale radius r_s and κ_s = ρ_s r_s / Σ_crit."""

    parameters = {"kappa_s": Domain(0), "r_s": LENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        s = r / p["r_s"]
        root = np.maximum(np.sqrt(np.abs((1 - s) * (1 + s))), 1e-9)
        arc = np.where(s < 1, np.arcsinh(root / s), np.arctan(root)) / root
        # The two terms cancel at small radii, where the series takes over.
        enclosed = np.where(s < 1e-4, s**2 / 2 * (np.log(2 / s) - 0.5), np.log(s / 2) + arc)
        return 4 * p["kappa_s"] * p["r_s"] * enclosed / s


@dataclass(frozen=True)
class ByMass(Circular):
    """A halo given in M☉, which is the profile `shape` in a lens plane with these `scales`.

    The table holds each without scales. `config.spec.mass_profile` supplies them.
    """

    shape: ClassVar[Circular]
    scales: Scales | None = None

    @abstractmethod
    def _angular(self, p: Values, scales: Scales) -> dict[str, float]: ...

    def angular(self, p: Values) -> dict[str, float]:
        """The parameters of `shape`, but for its centre."""
        assert self.scales is not None
        return self._angular(p, self.scales)

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return self.shape.radial(r, self.angular(p))

    def derived(self, p: Values) -> dict[str, float]:
        assert self.scales is not None
        within = self.scales.critical_mass * self.enclosed(1 / self.scales.kpc, p)
        angular = {name: v for name, v in self.angular(p).items() if name not in self.parameters}
        return {**angular, "mass_1kpc": within}


class PseudoJaffeHalo(ByMass):
    """A pseudo-Jaffe of total mass π b r_t Σ_crit."""

    parameters = {"mass": SOLAR_MASS, "r_t": LENGTH, **CENTRE}
    shape = PseudoJaffe()

    def _angular(self, p: Values, scales: Scales) -> dict[str, float]:
        return {"b": p["mass"] / (math.pi * p["r_t"] * scales.critical_mass), "r_t": p["r_t"]}


class TidalHalo(ByMass):
    """The same, with the tidal radius r_t = √(b θE) in a host whose θE is `host_radius`."""

    parameters = {"mass": SOLAR_MASS, "host_radius": LENGTH, **CENTRE}
    shape = PseudoJaffe()

    def _angular(self, p: Values, scales: Scales) -> dict[str, float]:
        r_t = (p["mass"] * p["host_radius"] / (math.pi * scales.critical_mass)) ** (1 / 3)
        return {"b": r_t**2 / p["host_radius"], "r_t": r_t}


class NfwHalo(ByMass):
    """An NFW halo that holds `m200` within r200 = `concentration` · r_s.

    Within r200 its mean density is 200 times the critical density at the lens's redshift.
    """

    parameters = {"m200": SOLAR_MASS, "concentration": POSITIVE, **CENTRE}
    shape = Nfw()

    def _angular(self, p: Values, scales: Scales) -> dict[str, float]:
        c, r200 = p["concentration"], (3 * p["m200"] / (800 * math.pi * scales.density)) ** (1 / 3)
        r_s = r200 / c / scales.kpc
        mass = 4 * math.pi * r_s**2 * (math.log1p(c) - c / (1 + c)) * scales.critical_mass
        return {"kappa_s": p["m200"] / mass, "r_s": r_s}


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
    "pseudo_jaffe_halo": PseudoJaffeHalo(),
    "tidal_halo": TidalHalo(),
    "nfw_halo": NfwHalo(),
}
