"""Round mass profiles, given in arcsec or by their mass."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from verykool.lens.cosmology import Scales
from verykool.lens.profile import Circular
from verykool.parameters import CENTRE, LENGTH, POSITIVE, SOLAR_MASS, STRENGTH, Domain, Values


class Sis(Circular):
    """The singular isothermal sphere: κ = b / 2r."""

    parameters = {"b": STRENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return np.full_like(r, p["b"])

    def radial_potential(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] * r

    def radial_convergence(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] / (2 * r)

    def derived(self, p: Values) -> dict[str, float]:
        return {"theta_E": p["b"]}


class PointMass(Circular):
    """A point with Einstein radius b."""

    parameters = {"b": STRENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] ** 2 / r

    def radial_potential(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] ** 2 * np.log(r)

    def radial_convergence(self, r: np.ndarray, p: Values) -> np.ndarray:
        return np.zeros_like(r)


class PseudoJaffe(Circular):
    """An isothermal sphere truncated at r_t: κ = (b/2) (1/r − 1/√(r² + r_t²))."""

    parameters = {"b": STRENGTH, "r_t": LENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] * (1 - r / (p["r_t"] + np.hypot(r, p["r_t"])))

    def radial_potential(self, r: np.ndarray, p: Values) -> np.ndarray:
        r_t, far = p["r_t"], np.hypot(r, p["r_t"])
        return p["b"] * (r + r_t - far + r_t * np.log((r_t + far) / (2 * r_t)))

    def radial_convergence(self, r: np.ndarray, p: Values) -> np.ndarray:
        return p["b"] / 2 * (1 / r - 1 / np.hypot(r, p["r_t"]))


def _arc(s: np.ndarray) -> np.ndarray:
    """arcsech(s) / √(1 − s²), continued beyond s = 1."""
    root = np.maximum(np.sqrt(np.abs((1 - s) * (1 + s))), 1e-9)
    return np.where(s < 1, np.arcsinh(root / s), np.arctan(root)) / root


class Nfw(Circular):
    """The NFW halo, with scale radius r_s and κ_s = ρ_s r_s / Σ_crit."""

    parameters = {"kappa_s": Domain(0), "r_s": LENGTH, **CENTRE}

    def radial(self, r: np.ndarray, p: Values) -> np.ndarray:
        s = r / p["r_s"]
        # The two terms cancel at small radii, where the series takes over.
        enclosed = np.where(s < 1e-4, s**2 / 2 * (np.log(2 / s) - 0.5), np.log(s / 2) + _arc(s))
        return 4 * p["kappa_s"] * p["r_s"] * enclosed / s

    def radial_potential(self, r: np.ndarray, p: Values) -> np.ndarray:
        s = r / p["r_s"]
        return 2 * p["kappa_s"] * p["r_s"] ** 2 * (np.log(s / 2) ** 2 + (s**2 - 1) * _arc(s) ** 2)

    def radial_convergence(self, r: np.ndarray, p: Values) -> np.ndarray:
        s = r / p["r_s"]
        near = np.abs(s - 1) < 1e-4  # where the formula is 0/0
        shape = np.where(near, 1 / 3 - 0.4 * (s - 1), (1 - _arc(s)) / np.where(near, 1, s**2 - 1))
        return 2 * p["kappa_s"] * shape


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

    def radial_potential(self, r: np.ndarray, p: Values) -> np.ndarray:
        return self.shape.radial_potential(r, self.angular(p))

    def radial_convergence(self, r: np.ndarray, p: Values) -> np.ndarray:
        return self.shape.radial_convergence(r, self.angular(p))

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
