"""Priors for specs that verykool writes itself, scaled to the data."""

from typing import Any


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def around(value: float, below: float, above: float) -> dict[str, Any]:
    return {"value": rounded(value, 6), "uniform": [rounded(below, 6), rounded(above, 6)]}


def within(value: float, reach: float) -> dict[str, Any]:
    return around(value, value - reach, value + reach)


def scaled(value: float, down: float, up: float) -> dict[str, Any]:
    ends = [rounded(value / down, 2), rounded(value * up, 2)]
    return {"value": rounded(value, 3), "log_uniform": ends}


def subpixels(radius: float, pixel_scale: float, signal: float = 1.0, sources: int = 1) -> int:
    """For a ring of this radius, and arcs of this peak signal-to-noise ratio.

    With one ray to a pixel, each vertex has a ray on it. That roughens log P, and biases it. A
    second source is small, and its rays are bent twice, so it needs more.
    """
    across = radius / pixel_scale
    return 3 if across <= (8 if sources == 1 else 20) or (signal > 150 and across < 60) else 2


def psf_flux_lost(signal: float) -> float:
    """The share of the PSF's flux that its crop may drop, for arcs of this peak S/N."""
    return min(0.005, 0.1 / signal)


def psf_wings(signal: float) -> float:
    """The share of the PSF's root sum of squares that may lie beyond its core."""
    return min(0.03, 3 / signal)


def source_grid(bright: int, fitted: int, curved: float = 0.0) -> dict[str, int]:
    """For this many pixels on the arcs, in the mask, and where the arcs curve sharply.

    A call costs as the vertices' cube.
    """
    wanted = max(min(550 + bright / 4, 1000), min(max(0.8 * curved, bright / 8), 2200))
    return {"n": 1, "vertices": int(round(min(wanted, max(fitted, 50)), -1))}


def source_prior(kind: str, peak: float, radius: float) -> dict[str, Any]:
    """For arcs of this peak brightness, about a ring of this radius.

    The weights carry the source's outline, so the kernel may be far longer than the source. It
    starts short, since weights that are made under a long one blur a cusp. It has no close upper
    bound, which the lens would evade by shrinking the source, with too low a slope.
    """
    return {
        "type": kind,
        "adapt": True,
        "lambda": scaled(10 / peak**2, 1e4, 1e3),
        "length": scaled(0.06 * radius, 6, 330),
    }


def dpsi(width: float, pixel_scale: float) -> dict[str, Any]:
    """For a mask this many arcsec across, about whose perturbations nothing is known.

    The power runs from below what HST can see to more than any galaxy shows.
    """
    side = min(max(round(width / (1.6 * pixel_scale)), 16), 64)  # it only holds the maps
    prior = {"type": "power_law", "log_power": around(-7, -11, -4), "slope": around(-5.5, -8, -3)}
    return {"shape": [side, side], "regularization": prior}


def lens(centre: tuple[float, float], radius: float, centre_error: float) -> dict[str, Any]:
    """An isothermal ellipsoid with shear, for a ring of this radius.

    A double fixes few of these numbers, so q and γ take the spreads of real early-type lenses.
    """
    x0, y0 = (
        {"value": (at := round(along, 3) + 0.0), "normal": [at, rounded(centre_error, 2)]}
        for along in centre
    )
    mass = {
        "type": "sie",
        "b": around(round(0.9 * radius, 3), round(0.5 * radius, 2), round(1.25 * radius, 2)),
        "q": {"value": 0.8, "normal": [0.8, 0.17]},
        "theta": within(0, 90),
    }
    shear = {"type": "shear", "gamma": {"value": 0.01, "normal": [0, 0.07]}, "phi": within(0, 90)}
    return {"galaxy": mass | {"x0": x0, "y0": y0}, "shear": shear}


def beta(value: float) -> dict[str, Any]:
    """For a further source. The prior keeps it on its own side of the first."""
    return around(value, *((0.6 * value, 1) if value <= 1 else (1, 1.6 * value)))


def region(
    annulus: tuple[float, float],
    centre: tuple[float, float],
    arcs: list[tuple[float, float, float]],
) -> dict[str, Any]:
    """That of a further source, with circles over its arcs if they are known."""

    def short(values: tuple[float, ...]) -> list[float]:
        return [round(float(value), 2) + 0.0 for value in values]

    marked = {"arcs": [short(circle) for circle in arcs]} if arcs else {}
    return {"annulus": short(annulus), "centre": short(centre), **marked}
