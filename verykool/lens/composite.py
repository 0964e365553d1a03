"""The two parts of a galaxy's mass: stars that follow its light, and a dark halo."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from verykool.lens.gaussians import Gaussians
from verykool.lens.geometry import Pair, circle_in_ellipse, principal_axes, rotate
from verykool.lens.light import Expandable
from verykool.lens.profile import Mass, Radii
from verykool.lens.spheres import Nfw
from verykool.parameters import AXIS_RATIO, ELLIPSE, LENGTH, Domain, Values

# The stars' deflection is tabulated in asinh(u/a) and asinh(v/a), where a is the narrowest σ.
_STEP = 0.14  # which a cubic spline follows to about 10⁻⁵
_FINEST, _REACH = 3e-3, 30.0  # arcsec: the least a, and where the exact sum takes over
_PAD = 4  # nodes beyond the reach, where the spline's end condition dies away

# An NFW density is an integral of cored ones: 1/(r(1 + r)²) = (4/π) ∫ s²/(1 + s²) ds / (r² + s²)².
# Each projects to κ ∝ (r² + s²)^(−3/2), whose ellipse has an algebraic deflection. The trapezoid
# rule in ln s is good to 10⁻⁴ from 10⁻³ to 100 scale radii.
_CORE_STEP = 0.7
_CORES = np.exp(_CORE_STEP * np.arange(-17, 14))
_STRENGTHS = 4 * _CORE_STEP * _CORES**3 / (1 + _CORES**2)
_ROUND = Nfw()


@lru_cache(8)
def _spline(stars: Gaussians) -> tuple[float, np.ndarray]:
    """a, and the B-spline coefficients of both deflections, from one node before each axis."""
    from scipy.ndimage import spline_filter1d

    a = max(float((stars.columns[1] * stars.columns[2]).min()), _FINEST)
    count = math.ceil(math.asinh(_REACH / a) / _STEP) + 2 + _PAD
    nodes = a * np.sinh(_STEP * np.arange(count))
    table = np.stack(stars.deflection(nodes[:, None], nodes[None, :]), axis=-1)
    for axis, signs in enumerate(([-1, 1], [1, -1])):
        mirrored = np.flip(np.delete(table, 0, axis), axis) * signs
        table = spline_filter1d(np.concatenate([mirrored, table], axis), 3, axis)
    return a, np.ascontiguousarray(table[count - 2 :, count - 2 :])


@dataclass(frozen=True)
class Stellar(Mass):
    """κ = `mass_to_light` times the surface brightness of `light`.

    Its parameters `p` include those of the light. The table holds it without one, and
    `config.masses` supplies it.
    """

    light: Expandable | None = None
    parameters = {"mass_to_light": Domain(0)}

    def stars(self, p: Values) -> Gaussians:
        assert self.light is not None
        return self.light.expansion(p)

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        from verykool.lens.compiled import odd_spline

        stars, (u, v) = self.stars(p), principal_axes(x, y, p)
        a, table = _spline(stars)
        places = np.array([np.ravel(u), np.ravel(v)])
        alpha = odd_spline(np.arcsinh(places / a) / _STEP, table)
        if (far := ~(np.abs(places).max(axis=0) < _REACH)).any():
            alpha[:, far] = stars.deflection(*places[:, far])
        along, across = p["mass_to_light"] * alpha.reshape(2, *np.shape(u))
        return rotate(along, across, p["theta"] + 90)

    def centred_mean(self, radius: Radii, p: Values) -> Radii:
        return p["mass_to_light"] * self.stars(p).within(radius) / (np.pi * radius**2)

    def total(self, p: Values) -> float:
        """The whole mass, in κ arcsec²."""
        return p["mass_to_light"] * self.stars(p).flux


class EllipticalNfw(Mass):
    """The κ of `Nfw` at the radius √(q u² + v²/q), so r_s lies along the intermediate axis.

    In place of `kappa_s` it may be given `mean_kappa`, its mean κ within `radius`. The arcs fix
    that whatever r_s is, so the posterior is then much straighter.
    """

    parameters = {
        "kappa_s": Domain(0),
        "mean_kappa": Domain(0),
        "radius": Domain(0, open_low=True, unit="arcsec", setting=True),
        "r_s": LENGTH,
        **ELLIPSE,
    }

    def domains(self, given: Values) -> Mapping[str, Domain]:
        pivoted = given.keys() & {"radius", "mean_kappa"}
        unused = ["kappa_s"] if pivoted else ["mean_kappa", "radius"]
        used = {name: domain for name, domain in self.parameters.items() if name not in unused}
        return used | {"q": replace(AXIS_RATIO, strength="mean_kappa" if pivoted else "kappa_s")}

    def kappa_s(self, p: Values) -> float:
        if "radius" not in p:
            return p["kappa_s"]
        return p["mean_kappa"] / float(_unit_mean(p["radius"] / p["r_s"], p["q"]))

    def deflection(self, x: np.ndarray, y: np.ndarray, p: Values) -> Pair:
        from verykool.lens.compiled import cored_ellipses

        (u, v), major = principal_axes(x, y, p), p["r_s"] / math.sqrt(p["q"])
        alpha = cored_ellipses(np.ravel(u) / major, np.ravel(v) / major, p["q"], _CORES, _STRENGTHS)
        along, across = self.kappa_s(p) * major * alpha.reshape(2, *np.shape(u))
        return rotate(along, across, p["theta"] + 90)

    def centred_mean(self, radius: Radii, p: Values) -> Radii:
        return self.kappa_s(p) * _mean_within(radius / p["r_s"], p["q"])

    def derived(self, p: Values) -> dict[str, float]:
        return {"kappa_s": self.kappa_s(p)} if "radius" in p else {}


def _mean_within(radius: Radii, q: float) -> Radii:
    """The mean κ of a halo with κ_s = 1, within a circle of this many scale radii."""
    r = np.multiply.outer(radius, circle_in_ellipse(q))
    return (r * _ROUND.radial(r, {"kappa_s": 1.0, "r_s": 1.0})).mean(axis=-1) / radius**2


_unit_mean = lru_cache(8)(_mean_within)
