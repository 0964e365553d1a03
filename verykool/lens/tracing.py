"""Trace rays from the image plane to the source plane: β = θ − α(θ)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from verykool.errors import NumericalError
from verykool.lens.geometry import Pair
from verykool.lens.profile import Deflection as Deflection
from verykool.lens.profile import (
    Mass,
    Place,
    Radii,
    centre_of,
    gradient_of,
    mean_convergence_of,
    potential_of,
)
from verykool.parameters import Values

Lens = Sequence[tuple[Mass, Values]]

_FARTHEST = 1e30  # arcsec; the squares of larger numbers overflow later on
_RADII = math.log(1e-4), math.log(1e4)  # in arcsec, between which an Einstein radius is sought
_STEP, _NEAR = 1e-3, 5e-3  # in ln r: of differences, and a last step towards it
_STENCIL = np.exp([-_STEP, 0, _STEP])
_CENTRED = 0.3  # arcsec: about how well a frame is centred on its ring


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


@dataclass(frozen=True)
class Tracer:
    """The whole lens: its mass profiles with their parameters, and any δψ that is traced too."""

    masses: Lens
    field: Deflection | None = None

    def rays(self, x: np.ndarray, y: np.ndarray, core: float = 0.0) -> Pair:
        """Where rays through (x, y) meet the source plane. `core` is as for `trace`.

        Raises NumericalError if one is not finite.
        """
        source_x, source_y = trace(self.masses, x, y, core)
        if self.field is not None:
            alpha_x, alpha_y = self.field(x, y)
            source_x, source_y = source_x - alpha_x, source_y - alpha_y
        if not np.abs(source_x).max() + np.abs(source_y).max() < _FARTHEST:
            raise NumericalError("the deflection is not finite")
        return source_x, source_y

    @property
    def smooth(self) -> "Tracer":
        """The same lens without δψ."""
        return Tracer(self.masses)

    def jacobian(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A = ∂βᵢ/∂θⱼ, on the first two axes."""
        matrix = np.multiply.outer(np.eye(2), np.ones(np.shape(x)))
        for profile, p in self.masses:
            xx, xy, yy = profile.hessian(x, y, p)
            matrix -= np.array([[xx, xy], [xy, yy]])
        return matrix if self.field is None else matrix - gradient_of(self.field, x, y)

    def determinant(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """det A: the inverse of the magnification, negative at a saddle."""
        (a, b), (c, d) = self.jacobian(x, y)
        return a * d - b * c

    def convergence(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 - np.trace(self.jacobian(x, y)) / 2

    def potential(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """ψ in arcsec², up to a constant."""
        total = sum((profile.potential(x, y, p) for profile, p in self.masses), 0.0 * x)
        return total if self.field is None else total + potential_of(self.field, x, y, self.centre)

    def arrival_time(self, x: np.ndarray, y: np.ndarray, source: Place) -> np.ndarray:
        """The Fermat potential ½|θ − β|² − ψ of a source at β, in arcsec² and up to a constant."""
        return ((x - source[0]) ** 2 + (y - source[1]) ** 2) / 2 - self.potential(x, y)

    def mean_convergence(self, radius: Radii, centre: Place) -> Radii:
        """The mean κ within a circle."""
        total = sum(profile.mean_convergence(radius, centre, p) for profile, p in self.masses)
        return total + (mean_convergence_of(self.field, radius, centre) if self.field else 0.0)

    def ring(self, centre: Place, guess: float = 1.0) -> tuple[float, float]:
        """The Einstein radius about this centre, and the slope there. NaN if there is none."""
        return _crossing(lambda radius: self.mean_convergence(radius, centre), guess)

    @cached_property
    def main(self) -> int:
        """Which of `masses` is the main lens: it puts most mass within the ring.

        A neighbour has a ring too, maybe a larger one. The ring that was observed is the one that
        is nearest the middle of the frame, in units of its own radius.
        """
        centres = {k: centre_of(p) for k, (_, p) in enumerate(self.masses) if "x0" in p}
        if len(centres) < 2:
            return next(iter(centres), 0)
        radii = {place: self.smooth.ring(place)[0] for place in dict.fromkeys(centres.values())}
        rings = {place: radius for place, radius in radii.items() if radius > 0}
        rings = rings or dict.fromkeys(radii, 1.0)
        middle = min(rings, key=lambda place: (math.hypot(*place) + _CENTRED) / rings[place])
        within = {
            k: self.masses[k][0].mean_convergence(rings[middle], middle, self.masses[k][1])
            for k, place in centres.items()
            if math.dist(place, middle) < rings[middle]
        }
        return max(within, key=within.__getitem__)

    @property
    def centre(self) -> Place:
        """That of the main lens."""
        places = {centre_of(p) for _, p in self.masses if "x0" in p} or {(0.0, 0.0)}
        return places.pop() if len(places) == 1 else centre_of(self.masses[self.main][1])

    @property
    def einstein_radius(self) -> float:
        """That of the circle about `centre` within which the whole lens has a mean κ of 1."""
        return self.ring(self.centre)[0]

    @property
    def slope(self) -> float:
        """γ of the power law ρ ∝ r^−γ with the same κ round the Einstein radius: 3 − 2κ."""
        return self.ring(self.centre)[1]


def _crossing(mean: Callable[[np.ndarray], np.ndarray], guess: float) -> tuple[float, float]:
    """Where a mean κ falls through 1, and 1 − d ln κ / d ln r there.

    Each step fits a parabola in the logarithms, which is exact for a power law. A bracket keeps
    it safe.
    """
    (low, high), at = _RADII, math.log(guess)
    for _ in range(60):
        inner, value, outer = np.log(np.maximum(mean(math.exp(at) * _STENCIL), 1e-30)).tolist()
        fall, bend = (inner - outer) / (2 * _STEP), (inner - 2 * value + outer) / _STEP**2
        step = value / max(fall, 1e-3)
        if abs(step) < _NEAR and abs(bend * step) < _NEAR * fall:
            step *= 1 + bend * step / (2 * fall)
            # Rounded to the differences' accuracy, so that a fixed slope comes back exactly.
            return math.exp(at + step), round(1 + fall - bend * step, 10)
        low, high = (at, high) if value > 0 else (low, at)
        at += min(max(step, -1.0), 1.0)
        at = at if low < at < high else (low + high) / 2
    return math.nan, math.nan
