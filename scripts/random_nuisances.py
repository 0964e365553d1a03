"""Random mocks with dust, a galaxy, multipoles, a wrong PSF or δψ. Each follows from its seed."""

import math
from typing import Any

import numpy as np

from verykool.config.load import validate
from verykool.data import frame
from verykool.mock.simulate import Mock, simulate
from verykool.mock.spec import MockSpec

from calibrate_scan import FRAME, REDSHIFTS
from random_lenses import mock_spec

Spec = dict[str, Any]

_STRONG = -6.9, -5.9  # log_power, from about where the gain of δψ alone passes the threshold


def nuisance_spec(kind: str, seed: int) -> Spec:
    """`kind` is clean, or names of `_ADDED` joined by +. A third have lens light."""
    spec = mock_spec(seed, seed % 3 == 0, perturbed=True)
    field, rng = spec.pop("dpsi"), np.random.default_rng([seed, 6])
    spec["data"] |= FRAME
    spec["redshifts"] = REDSHIFTS
    if "dpsi" in kind:
        spec["dpsi"] = field | {"log_power": float(rng.uniform(*_STRONG))}
    for name in (name for name in kind.split("+") if name in _ADDED):
        spec |= _ADDED[name](spec, rng)
    return spec


def _simulated(spec: Spec) -> Mock:
    return simulate(validate(MockSpec, spec, "the mock"), [])


def _on_an_arc(spec: Spec, rng: np.random.Generator) -> complex:
    arcs = _simulated(spec).lensed
    x, y = frame.coordinates(arcs.shape, spec["data"]["pixel_scale"])
    return complex(rng.choice((x + 1j * y)[arcs > 0.5 * arcs.max()]))


def _drawn(rng: np.random.Generator, place: complex, **ranges: tuple[float, float]) -> Spec:
    values = {name: float(rng.uniform(*ends)) for name, ends in ranges.items()}
    return values | {"x0": place.real, "y0": place.imag}


def _dust(spec: Spec, rng: np.random.Generator) -> Spec:
    """Two in three are lanes, which cross the arc within 45° of square."""
    place = _on_an_arc(spec, rng)
    radial = math.degrees(np.angle(place)) - 90
    if rng.random() < 2 / 3:
        angles = radial - 45, radial + 45
        lane = _drawn(rng, place, tau=(0.5, 1), width=(0.12, 0.25), length=(0.5, 1), theta=angles)
        return {"dust": {"lane": {"type": "lane", **lane}}}
    patch = _drawn(rng, place, tau=(1, 1.8), radius=(0.08, 0.16), q=(0.5, 1), theta=(-90, 90))
    return {"dust": {"patch": {"type": "patch", **patch}}}


def _galaxy(spec: Spec, rng: np.random.Generator) -> Spec:
    """Up to 0.2″ from a bright part of an arc. Once blurred, it has 0.3–0.6 of the arcs' peak."""
    place = _on_an_arc(spec, rng) + complex(rng.uniform(0, 0.2) * np.exp(2j * np.pi * rng.random()))
    shape = _drawn(rng, place, r_eff=(0.04, 0.12), n=(1, 2), q=(0.5, 1), theta=(-90, 90))
    galaxy = {"type": "sersic", **shape}
    alone = _simulated(spec | {"light": {"interloper": galaxy}})
    galaxy["amplitude"] = float(rng.uniform(0.3, 0.6) * alone.lensed.max() / alone.light.max())
    return {"light": spec["light"] | {"interloper": galaxy}, "unmodelled": ["interloper"]}


def _multipoles(spec: Spec, rng: np.random.Generator) -> Spec:
    """Of orders 3 and 4, each 1% of θE."""
    main = spec["lens"]["galaxy"]
    size = {"type": "multipole", "a": 0.01 * main["b"] / math.sqrt(main["q"])}
    centre = complex(main["x0"], main["y0"])
    added = {f"m{m}": size | {"m": m} | _drawn(rng, centre, phi=(0, 360 / m)) for m in (3, 4)}
    return {"lens": spec["lens"] | added, "unmodelled": list(added)}


def _psf(spec: Spec, rng: np.random.Generator) -> Spec:
    """The fit's is 10–15% too wide or too narrow, and up to 10% out of round."""
    error = {"width": float(rng.choice([-1, 1]) * rng.uniform(0.1, 0.15))}
    error |= {"q": float(rng.uniform(0.9, 1)), "theta": float(rng.uniform(-90, 90))}
    return {"data": spec["data"] | {"psf": spec["data"]["psf"] | {"error": error}}}


_ADDED = {"dust": _dust, "galaxy": _galaxy, "multipoles": _multipoles, "psf": _psf}
