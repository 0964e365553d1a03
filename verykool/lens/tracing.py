"""Trace rays from the image plane to the source plane: β = θ − α(θ)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from verykool.errors import NumericalError
from verykool.lens.geometry import Pair
from verykool.lens.mass import Mass
from verykool.parameters import Values

Lens = Sequence[tuple[Mass, Values]]
Deflection = Callable[[np.ndarray, np.ndarray], Pair]  # of δψ, at (x, y)

_FARTHEST = 1e30  # arcsec; the squares of larger numbers overflow later on


def main_centre(lens: Lens) -> tuple[float, float]:
    """That of the strongest profile."""
    main = max((p for _, p in lens), key=lambda p: p.get("b", -1.0))
    return main.get("x0", 0.0), main.get("y0", 0.0)


def trace(lens: Lens, x: np.ndarray, y: np.ndarray, core: float = 0.0) -> Pair:
    """Where rays through (x, y) meet the source plane.

    Within `core` of a profile's centre its deflection fades to zero. Mesh vertices use that, so
    that one which passes a cusp glides across the source plane and does not jump.
    """
    source_x, source_y = np.array(x, dtype=float), np.array(y, dtype=float)
    for profile, p in lens:
        alpha_x, alpha_y = profile.deflection(x, y, p)
        if core > 0 and "x0" in p:
            u = np.minimum(np.hypot(x - p["x0"], y - p["y0"]) / core, 1)
            fade = u * (3 - u**2) / 2
            alpha_x, alpha_y = fade * alpha_x, fade * alpha_y
        source_x -= alpha_x
        source_y -= alpha_y
    return source_x, source_y


def trace_perturbed(
    lens: Lens, dpsi: Deflection | None, x: np.ndarray, y: np.ndarray, core: float = 0.0
) -> Pair:
    """As `trace`, through δψ too. Raises NumericalError if a ray is not finite."""
    source_x, source_y = trace(lens, x, y, core)
    if dpsi is not None:
        alpha_x, alpha_y = dpsi(x, y)
        source_x, source_y = source_x - alpha_x, source_y - alpha_y
    if not np.abs(source_x).max() + np.abs(source_y).max() < _FARTHEST:
        raise NumericalError("the deflection is not finite")
    return source_x, source_y


@dataclass(frozen=True)
class Tracer:
    """The whole lens: its mass profiles with their parameters, and any δψ that is traced too."""

    masses: Lens
    field: Deflection | None = None

    def rays(self, x: np.ndarray, y: np.ndarray, core: float = 0.0) -> Pair:
        """Where rays through (x, y) meet the source plane. `core` is as for `trace`."""
        return trace_perturbed(self.masses, self.field, x, y, core)

    @property
    def smooth(self) -> "Tracer":
        """The same lens without δψ."""
        return Tracer(self.masses)

    @property
    def centre(self) -> tuple[float, float]:
        return main_centre(self.masses)
