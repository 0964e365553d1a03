"""Trace rays from the image to a source: β = θ − α(θ), through one plane or several.

A plane's *depth* t is linear in 1/χ, where χ is its comoving distance. It is 0 at the main lens and
1 at the first source, so it is negative in front, and 1/beta at another source. In flat space, a
ray is at θ − Σ (t − tᵢ) / (rᵢ − tᵢ) αᵢ(θᵢ) after the masses in front of t, each of whose deflection
αᵢ is stated for a source at the depth rᵢ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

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

# Among the values of a mass, tᵢ and rᵢ. Without them it lies in the main lens's plane.
DEPTH, REFERENCE = "@depth", "@reference"

_FARTHEST = 1e30  # arcsec; the squares of larger numbers overflow later on
_RADII = math.log(1e-4), math.log(1e4)  # in arcsec, between which an Einstein radius is sought
_STEP, _NEAR = 1e-3, 5e-3  # in ln r: of differences, and a last step towards it
_STENCIL = np.exp([-_STEP, 0, _STEP])
_CENTRED = 0.3  # arcsec: about how well a frame is centred on its ring


def depth_of(p: Values) -> float:
    return p.get(DEPTH, 0.0)


def _reach(p: Values) -> float:
    """The depth from a mass to the source for which its deflection is stated."""
    return p.get(REFERENCE, 1.0) - depth_of(p)


def seen_by(lens: Lens, depth: float) -> Lens:
    """The masses in front of a source at this depth, counted so that the source lies at 1."""
    if depth == 1:
        return [(profile, p) for profile, p in lens if depth_of(p) < 1]
    return [
        (profile, {**p, DEPTH: depth_of(p) / depth, REFERENCE: p.get(REFERENCE, 1.0) / depth})
        for profile, p in lens
        if depth_of(p) < depth
    ]


@dataclass(frozen=True)
class _Plane:
    """Where rays cross one plane, and their deflection there for each unit of further depth."""

    depth: float
    masses: Lens
    place: Pair
    bend: Pair


def _at(x: Any, y: Any, planes: Sequence[_Plane], depth: float) -> Pair:
    for each in (each for each in planes if each.depth < depth):
        lever = depth - each.depth
        x, y = x - lever * each.bend[0], y - lever * each.bend[1]
    return x, y


def _planes(
    lens: Lens, x: Any, y: Any, depth: float, core: float = 0.0, field: Deflection | None = None
) -> list[_Plane]:
    """Of the planes in front of `depth`, the nearest first. A `field` comes before them all."""
    done = [_Plane(0.0, (), (x, y), field(x, y))] if field else []
    for plane in sorted({depth_of(p) for _, p in lens if depth_of(p) < depth}):
        masses, (u, v) = [m for m in lens if depth_of(m[1]) == plane], _at(x, y, done, plane)
        bend_x: Any = 0.0
        bend_y: Any = 0.0
        for profile, p in masses:
            (alpha_x, alpha_y), share = profile.deflection(u, v, p), 1 / _reach(p)
            if core > 0 and "x0" in p:
                near = np.minimum(np.hypot(u - p["x0"], v - p["y0"]) / core, 1)
                share = share * near * (3 - near**2) / 2
            bend_x, bend_y = bend_x + share * alpha_x, bend_y + share * alpha_y
        done.append(_Plane(plane, masses, (u, v), (bend_x, bend_y)))
    return done


def trace(lens: Lens, x: np.ndarray, y: np.ndarray, core: float = 0.0, depth: float = 1.0) -> Pair:
    """Where rays through (x, y) meet the plane at `depth`.

    Within `core` of a profile's centre its deflection fades to zero. Mesh vertices use that, so
    that one which passes a cusp glides across the source plane and does not jump.
    """
    x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    return _at(x, y, _planes(lens, x, y, depth, core), depth)


@dataclass(frozen=True)
class Tracer:
    """The whole lens: its mass profiles with their parameters, and any δψ that is traced too.

    δψ lies in the main lens's plane, as a function of the place in the image. Rays end at `depth`.
    """

    masses: Lens
    field: Deflection | None = None
    depth: float = 1.0

    def to(self, depth: float) -> "Tracer":
        """The same lens, for a source at this depth."""
        return self if depth == self.depth else Tracer(self.masses, self.field, depth)

    def rays(self, x: np.ndarray, y: np.ndarray, core: float = 0.0) -> Pair:
        """Where rays through (x, y) meet the source plane. `core` is as for `trace`.

        Raises NumericalError if one is not finite.
        """
        x, y = np.asarray(x, float), np.asarray(y, float)
        source_x, source_y = _at(x, y, self._planes(x, y, core), self.depth)
        if not np.abs(source_x).max() + np.abs(source_y).max() < _FARTHEST:
            raise NumericalError("the deflection is not finite")
        return source_x, source_y

    def _planes(self, x: np.ndarray, y: np.ndarray, core: float = 0.0) -> list[_Plane]:
        return _planes(self.masses, x, y, self.depth, core, self.field)

    @property
    def smooth(self) -> "Tracer":
        """The same lens without δψ."""
        return Tracer(self.masses, None, self.depth)

    def _carried(
        self, x: np.ndarray, y: np.ndarray, start: float, free: Callable[[float], np.ndarray]
    ) -> np.ndarray:
        """Small changes of the rays, at the source. The masses past the depth `start` bend them.

        With no such mass, they would be `free` at each depth.
        """
        bends: list[tuple[float, np.ndarray]] = []

        def at(depth: float) -> np.ndarray:
            return free(depth) - sum((depth - plane) * bend for plane, bend in bends)

        planes = {depth_of(p) for _, p in self.masses if depth_of(p) < self.depth}
        if max(planes, default=start) <= start:
            return at(self.depth)
        # With one plane and no δψ in front of it, no deflection is needed.
        alone = len(planes) == 1 and (self.field is None or min(planes) <= 0)
        masses = [each for each in self.masses if depth_of(each[1]) < self.depth]
        crossed = [_Plane(min(planes), masses, (x, y), (x, y))] if alone else None
        for each in crossed or self._planes(x, y):
            if each.masses and each.depth > start:
                parts = (np.array(m.hessian(*each.place, p)) / _reach(p) for m, p in each.masses)
                xx, xy, yy = sum(parts, np.zeros((3, *np.shape(x))))
                hessian = np.array([[xx, xy], [xy, yy]])
                bends.append((each.depth, np.einsum("ij...,jk...->ik...", hessian, at(each.depth))))
        return at(self.depth)

    def jacobian(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A = ∂βᵢ/∂θⱼ, on the first two axes."""
        unit = np.multiply.outer(np.eye(2), np.ones(np.shape(x)))
        bent = 0.0 if self.field is None else gradient_of(self.field, x, y)
        return self._carried(x, y, -math.inf, lambda depth: unit - max(depth, 0.0) * bent)

    def pulled_back(
        self, gradient: np.ndarray, x: np.ndarray, y: np.ndarray, plane: float = 0.0
    ) -> np.ndarray:
        """From the source's ∇s to g, such that a small deflection α changes a ray by −g · α.

        α acts at the depth `plane`, and is stated for a source at 1.
        """
        if plane >= self.depth:
            return 0 * gradient
        if not any(plane < depth_of(p) < self.depth for _, p in self.masses):
            return (self.depth - plane) / (1 - plane) * gradient
        unit = np.multiply.outer(np.eye(2), np.ones(np.shape(x))) / (1 - plane)
        moved = self._carried(x, y, plane, lambda depth: (depth - plane) * unit)
        return np.einsum("ij...,i...->j...", moved, gradient)

    def determinant(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """det A: the inverse of the magnification, negative at a saddle."""
        (a, b), (c, d) = self.jacobian(x, y)
        return a * d - b * c

    def convergence(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 - np.trace(self.jacobian(x, y)) / 2

    @property
    def _in_plane(self) -> Lens:
        return [(profile, p) for profile, p in self.masses if not depth_of(p)]

    def potential(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """ψ of the main lens's plane in arcsec², up to a constant."""
        total = sum((m.potential(x, y, p) / _reach(p) for m, p in self._in_plane), 0.0 * x)
        total += 0.0 if self.field is None else potential_of(self.field, x, y, self.centre)
        return self.depth * total

    def arrival_time(self, x: np.ndarray, y: np.ndarray, source: Any) -> np.ndarray:
        """The Fermat potential of a source at β, in arcsec² and up to a constant.

        With one plane it is ½|θ − β|² − ψ. With more, it is on the scale of the main lens's.
        """
        planes = [each for each in self._planes(x, y) if each.masses]
        ends = [*((each.depth, each.place) for each in planes[1:]), (self.depth, source)]
        total = 0.0 * x if self.field is None else -potential_of(self.field, x, y, self.centre)
        for each, (depth, (u, v)) in zip(planes, ends, strict=False):
            squares = (each.place[0] - u) ** 2 + (each.place[1] - v) ** 2
            total = total + squares / (2 * (depth - each.depth))
            total = total - sum(m.potential(*each.place, p) / _reach(p) for m, p in each.masses)
        return self.depth * total

    def mean_convergence(self, radius: Radii, centre: Place) -> Radii:
        """The mean κ within a circle. Several planes count by the deflection that they make."""
        if any(depth_of(p) and depth_of(p) < self.depth for _, p in self.masses):
            return mean_convergence_of(self._deflection, radius, centre)
        total = sum(m.mean_convergence(radius, centre, p) / _reach(p) for m, p in self._in_plane)
        total = total + (mean_convergence_of(self.field, radius, centre) if self.field else 0.0)
        return self.depth * total

    def _deflection(self, x: np.ndarray, y: np.ndarray) -> Pair:
        u, v = self.rays(x, y)
        return x - u, y - v

    def ring(self, centre: Place, guess: float = 1.0) -> tuple[float, float]:
        """The Einstein radius about this centre, and the slope there. NaN if there is none."""
        return _crossing(lambda radius: self.mean_convergence(radius, centre), guess)

    @cached_property
    def main(self) -> int:
        """Which of `masses` is the main lens: it puts most mass within the ring.

        A neighbour has a ring too, maybe a larger one. The ring that was observed is the one that
        is nearest the middle of the frame, in units of its own radius.
        """
        placed = ((k, p) for k, (_, p) in enumerate(self.masses) if "x0" in p and not depth_of(p))
        centres = {k: centre_of(p) for k, p in placed}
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
        places = {centre_of(p) for _, p in self._in_plane if "x0" in p} or {(0.0, 0.0)}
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
