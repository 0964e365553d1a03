"""Random mocks like HST's lenses, for the calibration. Each follows from its seed alone."""

from typing import Any

import numpy as np

SOURCES = ("gaussian", "sersic", "spiral", "merger")
SLOPES, LOG_POWERS = (-7.0, -4.0), (-7.7, -5.7)  # a hundredfold, about the paper's −6.7


def source_kind(seed: int) -> str:
    return SOURCES[seed % len(SOURCES)]


def mock_spec(seed: int, light: bool, perturbed: bool = False) -> dict[str, Any]:
    rng, kind = np.random.default_rng(seed), source_kind(seed)

    def between(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 4)

    def place(reach: float) -> dict[str, float]:
        return {"x0": between(-reach, reach), "y0": between(-reach, reach)}

    def ellipse() -> dict[str, float]:
        return {"q": between(0.6, 0.98), "theta": between(-90, 90)}

    def blob() -> dict[str, Any]:
        return {"type": kind, "sigma": between(0.06, 0.12), **ellipse(), **place(0.2)}

    disc = {"type": kind, "r_eff": between(0.1, 0.25), "n": between(0.7, 2), **ellipse()}
    galaxy = {"type": kind, "size": between(0.7, 1.1), "seed": seed}
    source = {"galaxy": (disc if kind == "sersic" else galaxy) | place(0.15)}
    source = {"first": blob(), "second": blob()} if kind == "gaussian" else source
    mass = {"type": "sie", "b": between(0.85, 1.15), **ellipse(), **place(0.05)}
    stars = {"type": "sersic", "r_eff": between(0.7, 1.4), "n": between(3, 5), **ellipse()}
    stars |= {"x0": mass["x0"], "y0": mass["y0"], "amplitude": between(0.1, 0.3)}
    spec = {
        "seed": seed,
        "data": {
            "shape": [88, 88],
            "pixel_scale": 0.05,
            "oversampling": 5,
            "psf": {"type": "hst", "fwhm": 0.09, "size": 15},
            "noise": {"peak_snr": between(30, 70) if perturbed else between(20, 60)},
        },
        "lens": {
            "galaxy": mass,
            "shear": {"type": "shear", "gamma": between(0, 0.08), "phi": between(-90, 90)},
        },
        "source": source,
        "light": {"stars": stars} if light else {},
    }
    field = {"log_power": between(*LOG_POWERS), "slope": between(*SLOPES), "box": 2}
    return spec | ({"dpsi": field} if perturbed else {})


def with_slope(spec: dict[str, Any]) -> dict[str, Any]:
    """The same lens as a power law, whose slope is drawn from about the spread of real ones."""
    slope = round(np.random.default_rng([spec["seed"], 3]).normal(2.05, 0.15), 4)
    galaxy = spec["lens"]["galaxy"] | {"type": "power_law", "slope": slope}
    return spec | {"lens": spec["lens"] | {"galaxy": galaxy}}


def with_array(spec: dict[str, Any]) -> dict[str, Any]:
    """The same lens as ALMA might see it: 10,440 visibilities, with a beam of 0.25–0.5″."""
    rng = np.random.default_rng([spec["seed"], 2])
    array = {"longest": round(rng.uniform(7e5, 1.4e6), -4)}
    seen = {"visibilities": array, "noise": {"peak_snr": round(rng.uniform(30, 100))}}
    return spec | {"data": spec["data"] | seen}


def busy_galaxy(seed: int) -> dict[str, Any]:
    """Light that might pass for arcs: by turns a disc, a disc and a bar, neighbours, or none."""
    rng = np.random.default_rng([seed, 1])

    def part(r_eff: float, n: float, q: float, amplitude: float) -> dict[str, Any]:
        sizes = np.round(np.array([r_eff, n, q, amplitude]) * rng.uniform(0.8, 1.2, 4), 3).tolist()
        values = dict(zip(("r_eff", "n", "q", "amplitude"), sizes, strict=True))
        return {"type": "sersic", **values, "theta": round(float(rng.uniform(-90, 90)), 1)}

    def neighbour() -> dict[str, Any]:
        place = rng.uniform(0.9, 1.9) * np.exp(2j * np.pi * rng.random())
        return part(0.15, 1, 0.7, 0.2) | {
            "x0": round(float(place.real), 2),
            "y0": round(float(place.imag), 2),
        }

    others = [
        {},
        {"disc": part(1.2, 1, 0.25, 0.4)},
        {"disc": part(1.3, 1, 0.7, 0.2), "bar": part(0.7, 0.5, 0.3, 0.3)},
        {"first": neighbour(), "second": neighbour()},
    ]
    return {"stars": part(1.0, 4, 0.8, 0.2), **others[seed % len(others)]}
