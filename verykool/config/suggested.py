"""Priors for specs that verykool writes itself, scaled to the data."""

import math
from typing import Any

_VERTICES = 1000
_VERTICES_AT_ONE = 1500  # more, since the search then runs on a coarser grid


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def around(value: float, below: float, above: float) -> dict[str, Any]:
    return {"value": rounded(value, 6), "uniform": [rounded(below, 6), rounded(above, 6)]}


def within(value: float, reach: float) -> dict[str, Any]:
    return around(value, value - reach, value + reach)


def scaled(value: float, down: float, up: float) -> dict[str, Any]:
    ends = [rounded(value / down, 2), rounded(value * up, 2)]
    return {"value": rounded(value, 3), "log_uniform": ends}


def subpixels(radius: float, pixel_scale: float) -> int:
    """One ray to a pixel biases the lens when the ring is only a few pixels in radius."""
    return 2 if radius < 20 * pixel_scale else 1


def source_grid(bright: int, fitted: int) -> dict[str, int]:
    """The finest that stays quick, for this many pixels on the arcs and in the mask.

    A grid too coarse for the source's knots makes the lens's error bars too narrow.
    """
    if bright + (fitted - bright) / 3**2 <= _VERTICES_AT_ONE:
        return {"n": 1, "thin": 3}
    vertices = bright + (fitted - bright) / 2**2
    return {"n": max(math.ceil(math.sqrt(vertices / _VERTICES)), 2), "thin": 2}


def source_prior(kind: str, peak: float, radius: float) -> dict[str, Any]:
    """For arcs of this peak brightness, about a ring of this radius."""
    strength, length = (50, 0.085) if kind == "gaussian" else (20, 0.3)
    return {
        "type": kind,
        "lambda": scaled(strength / peak**2, 1e3, 1e3),
        "length": scaled(length * radius, 30, 10),
    }


def dpsi_prior(rms: float, radius: float, nu: float) -> dict[str, Any]:
    """A Matérn kernel, whose spectrum falls as a power law on scales below the ring's size.

    The length is held. The data cannot tell it, since the smooth lens mimics the longest modes. A
    short one denies that they exist, which makes the lens's errors too small and β too flat.
    """
    strength, length = scaled(rms**-2, 1e3, 1e4), rounded(1.5 * radius, 2)
    return {"type": "matern", "nu": rounded(nu), "lambda": strength, "length": length}


def unknown_dpsi_prior(radius: float) -> dict[str, Any]:
    """For a ring of this radius, about whose perturbations nothing is known. β is −5 ± 1."""
    return dpsi_prior(0.015 * radius**2, radius, 1.5) | {"nu": {"value": 1.5, "normal": [1.5, 0.5]}}
