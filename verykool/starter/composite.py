"""Stars and a dark halo in place of the coarse fit's SIE, with values that deflect as it does."""

import math
from typing import Any

import numpy as np
from scipy import optimize

from verykool.config import suggested
from verykool.errors import InputError
from verykool.lens.composite import EllipticalNfw, Stellar
from verykool.lens.light import Mge
from verykool.lens.mass import Shear, Sie
from verykool.lens.tracing import trace
from verykool.starter.survey import Survey

_SCALE_RADIUS = 10.0, 3.0  # the mean and σ of r_s in half-light radii, as simulated halos have
_MOST = 1.3  # of the ring's mean κ, which either part may supply
_LEAST_START = 0.15  # and the least with which either starts


def stars_and_halo(lens: dict[str, Any], found: Survey) -> dict[str, Any]:
    """The `lens` section. Each part's prior is flat in its share of the mass within the ring."""
    if not found.galaxy:
        raise InputError(
            "--profile composite needs the lens galaxy's light, which its stars follow, and none "
            "was found in the first image. Give an image that still has it, or another profile."
        )
    sie, radius = lens["galaxy"], round(found.lens.radius, 2)
    stellar, light = Stellar(Mge(found.galaxy.whole_table)), found.galaxy.values
    ratio = 1 / stellar.centred_mean(radius, light | {"mass_to_light": 1.0})
    size = max(stellar.stars(light).half_light_radius, radius / 2)
    r_s, error = (suggested.rounded(factor * size, 3) for factor in _SCALE_RADIUS)
    shape = {key: sie[key] for key in ("q", "theta", "x0", "y0")}
    halo = {"radius": radius, "r_s": r_s, **{key: each["value"] for key, each in shape.items()}}
    parts = [
        (stellar, light | {"mass_to_light": ratio}),
        (EllipticalNfw(), halo | {"mean_kappa": 1.0}),
        *((Shear(), {"gamma": 1.0, "phi": phi}) for phi in (0, 45)),
    ]
    bright, dark, *shear = _like_the_coarse_fit(parts, found)
    phi = round(math.degrees(math.atan2(shear[1], shear[0])) / 2)
    gamma = lens["shear"]["gamma"] | {"value": round(math.hypot(*shear), 3)}
    return {
        "stars": {"type": "stellar", "light": "stars", "mass_to_light": _share(bright, ratio)},
        "halo": {
            "type": "elliptical_nfw",
            "mean_kappa": _share(dark, 1.0),
            "radius": radius,
            "r_s": {"value": r_s, "normal": [r_s, error]},
            **shape,
        },
        "shear": {"type": "shear", "gamma": gamma, "phi": suggested.within(phi, 90)},
    }


def _share(share: float, whole: float) -> dict[str, Any]:
    return suggested.around(
        suggested.rounded(share * whole), 0, suggested.rounded(_MOST * whole, 3)
    )


def _like_the_coarse_fit(parts: list[Any], found: Survey) -> list[float]:
    """The factor on each part that best gives its deflections near the ring, but for a shift."""
    fit = found.lens
    z = np.outer([0.7, 0.9, 1.0, 1.1, 1.3], np.exp(2j * np.pi * np.arange(24) / 24)).ravel()
    x, y = found.centre[0] + fit.radius * z.real, found.centre[1] + fit.radius * z.imag

    def deflections(masses: Any) -> np.ndarray:
        alpha = np.array([x, y]) - trace(masses, x, y)
        return (alpha - alpha.mean(axis=1, keepdims=True)).ravel()

    design = np.column_stack([deflections([part]) for part in parts])
    wanted = deflections([(Sie(), fit.mass), (Shear(), fit.shear)])
    bounds = [_LEAST_START] * 2 + [-0.2] * 2, [1.0] * 2 + [0.2] * 2
    return optimize.lsq_linear(design, wanted, bounds).x.tolist()
