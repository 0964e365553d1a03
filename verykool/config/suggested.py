"""Priors for specs that verykool writes itself, scaled to the data."""

from typing import Any

_VERTICES = 1000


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
    n = 1
    while (bright + (fitted - bright) / (thin := 3 if n == 1 else 2) ** 2) / n**2 > _VERTICES:
        n += 1
    return {"n": n, "thin": thin}


def source_prior(kind: str, peak: float, radius: float) -> dict[str, Any]:
    """For arcs of this peak brightness, about a ring of this radius."""
    strength, length = (50, 0.085) if kind == "gaussian" else (20, 0.3)
    return {
        "type": kind,
        "lambda": scaled(strength / peak**2, 1e3, 1e3),
        "length": scaled(length * radius, 30, 10),
    }


def dpsi_prior(rms: float, radius: float, nu: float) -> dict[str, Any]:
    """A Matérn kernel, whose spectrum falls as a power law.

    Its length stays within half the ring's radius. Longer modes only mimic the smooth lens, and
    make a funnel of the posterior.
    """
    strength, length = scaled(rms**-2, 1e3, 1e4), rounded(radius / 2, 2)
    return {"type": "matern", "nu": rounded(nu), "lambda": strength, "length": length}


def unknown_dpsi_prior(radius: float) -> dict[str, Any]:
    """For a ring of this radius, about whose perturbations nothing is known."""
    return dpsi_prior(0.003 * radius**2, radius, 1.5) | {"length": scaled(radius / 4, 5, 2)}
