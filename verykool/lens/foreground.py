"""The parts of a foreground. Each has coordinates z whose prior is a unit Gaussian.

Lengths are shares of the ring's radius, and brightness is a share of the arcs' peak, so the priors
suit any lens. A part has one place and one shape in all bands.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from verykool.lens.mass import Multipole

EXTINCTION_SLOPE = -1.2  # of τ with wavelength: the Milky Way's, from the near UV to 2 µm
_FINEST = 0.3  # pixels, added in quadrature to a patch's widths so that the rays resolve it
_ORDERS, _MULTIPOLE_RMS = (3, 4), 0.01  # as in the isophotes of ellipticals
_NUDGE = 1e-4


@dataclass(frozen=True)
class Rays:
    """One band's rays in the lens's frame, with the source's brightness and gradient along them.

    `dust` is its optical depth relative to the other bands', or NaN if that is not known.
    """

    x: np.ndarray
    y: np.ndarray
    arcs: np.ndarray
    gradient: np.ndarray
    peak: float
    dust: float
    pixel: float


@dataclass(frozen=True)
class Scene:
    """What a foreground lies in front of. `area` is that in which a patch may be."""

    bands: Sequence[Rays]
    centre: tuple[float, float]
    radius: float
    area: float

    @cached_property
    def extinction_law(self) -> bool:
        return not any(math.isnan(band.dust) for band in self.bands)


def relative_depths(wavelengths: Sequence[float | None]) -> list[float]:
    """From each band's wavelength, which is infinite where dust is transparent."""
    seen = [each for each in wavelengths if each != math.inf]
    if len(seen) < 2:
        return [float(each != math.inf) for each in wavelengths]
    known = np.array(seen, float)
    pivot = math.exp(np.log(known).mean())  # NaN if any is unknown
    return [
        0.0 if w == math.inf else ((w or math.nan) / pivot) ** EXTINCTION_SLOPE for w in wavelengths
    ]


@dataclass(frozen=True, eq=False)
class Part(ABC):
    z: np.ndarray
    kind: ClassVar[str]

    @abstractmethod
    def images(self, scene: Scene, band: int) -> np.ndarray:
        """Columns over the band's rays: the light that it adds, then its change with each z."""

    def log_prior(self, scene: Scene) -> float:
        return -0.5 * float(self.z @ self.z)

    def moved(self, step: np.ndarray, scene: Scene) -> Self:
        return replace(self, z=self.z + step)


@dataclass(frozen=True, eq=False)
class Multipoles(Part):
    """Of orders 3 and 4. Their deflection is a small part of a pixel, so their image is linear."""

    kind = "multipoles"

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros(2 * len(_ORDERS)))

    def images(self, scene: Scene, band: int) -> np.ndarray:
        rays, (x0, y0) = scene.bands[band], scene.centre
        place = {"a": _MULTIPOLE_RMS * scene.radius, "x0": x0, "y0": y0}
        each = [{"m": m, "phi": phi, **place} for m in _ORDERS for phi in (0.0, 90.0 / m)]
        deflections = np.array([Multipole().deflection(rays.x, rays.y, p) for p in each])
        columns = -np.einsum("kar,ar->rk", deflections, rays.gradient)
        return np.column_stack([columns @ self.z, columns])


@dataclass(frozen=True, eq=False)
class Patch(Part):
    """An elliptical Gaussian at (x, y).

    z holds a step in its place, its log size, two components of its log axis ratio, and then its
    log amplitudes. The place's own prior is flat: a Gaussian `reach` about it only damps the steps.

    Attributes:
        size, amplitude: The median of each log-normal prior, and the σ of its logarithm.
        flattening: The σ of half the log axis ratio, in each component.
    """

    x: float
    y: float
    reach: ClassVar[float] = 0.15
    size: ClassVar[tuple[float, float]]
    flattening: ClassVar[float]
    amplitude: ClassVar[tuple[float, float]]

    @classmethod
    def at(cls, x: float, y: float, shape: Sequence[float], amplitudes: np.ndarray) -> Self:
        """From its `shape_of`, and amplitudes in the unit of their prior's median."""
        logs = np.log(np.clip(amplitudes / cls.amplitude[0], 0.1, 10)) / cls.amplitude[1]
        return cls(np.concatenate([[0, 0], shape, logs]), x, y)

    @classmethod
    def shape_of(cls, long: float, short: float, angle: float) -> tuple[float, float, float]:
        """The z of a patch with these widths, as shares of the ring's radius."""
        e, turn = math.log(long / short) / 2 / cls.flattening, math.radians(2 * angle)
        size = math.log(math.sqrt(long * short) / cls.size[0]) / cls.size[1]
        return size, e * math.cos(turn), e * math.sin(turn)

    @classmethod
    def covariance(cls, shape: Sequence[float] | np.ndarray, scene: Scene) -> np.ndarray:
        width = scene.radius * cls.size[0] * math.exp(cls.size[1] * shape[0])
        plus, cross = 2 * cls.flattening * shape[1], 2 * cls.flattening * shape[2]
        e = math.hypot(plus, cross) + 1e-12
        stretch = math.cosh(e) * np.eye(2) + math.sinh(e) / e * np.array(
            [[plus, cross], [cross, -plus]]
        )
        finest = _FINEST * max(band.pixel for band in scene.bands)
        return width**2 * stretch + finest**2 * np.eye(2)

    @abstractmethod
    def _colour(self, scene: Scene, band: int) -> tuple[int, float]:
        """Which amplitude this band has, and the factor on it."""

    @abstractmethod
    def _light(self, rays: Rays, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The light that this profile adds, and its change with the profile's logarithm."""

    def height(self, scene: Scene, band: int) -> float:
        """Its profile at its middle: a brightness, or an optical depth."""
        which, factor = self._colour(scene, band)
        return factor * self.amplitude[0] * math.exp(self.amplitude[1] * self.z[5 + which])

    def images(self, scene: Scene, band: int) -> np.ndarray:
        rays, shape = scene.bands[band], self.z[2:5]
        nudged = shape + _NUDGE * np.eye(4, 3, -1)
        inverse, *others = (np.linalg.inv(self.covariance(each, scene)) for each in nudged)
        offsets = np.array([rays.x - self.x, rays.y - self.y])
        squares = (offsets * (pulls := inverse @ offsets)).sum(axis=0)
        near = np.flatnonzero(squares < 30)
        profile, offsets = np.zeros(len(rays.x)), offsets[:, near]
        profile[near] = self.height(scene, band) * np.exp(-0.5 * squares[near])
        columns = np.zeros((len(rays.x), 1 + len(self.z)))
        columns[:, 0], change = self._light(rays, profile)
        logs = np.zeros((len(self.z), len(near)))
        logs[:2] = self.reach * scene.radius * pulls[:, near]
        for k, other in enumerate(others):
            logs[2 + k] = -0.5 * (offsets * ((other - inverse) @ offsets)).sum(axis=0) / _NUDGE
        logs[5 + self._colour(scene, band)[0]] = self.amplitude[1]
        columns[near, 1:] = (change[near] * logs).T
        return columns

    def log_prior(self, scene: Scene) -> float:
        share = 2 * math.pi * (self.reach * scene.radius) ** 2 / scene.area
        return super().log_prior(scene) + math.log(min(share, 1.0))

    def moved(self, step: np.ndarray, scene: Scene) -> Self:
        z, (x, y) = self.z + step, self.reach * scene.radius * step[:2]
        z[:2] = 0
        return replace(self, z=z, x=self.x + float(x), y=self.y + float(y))


class LightPatch(Patch):
    """A faint galaxy, or a flaw in the lens galaxy's light. Its colour is free."""

    kind, size, flattening, amplitude = "light", (0.05, 0.7), 0.25, (0.3, 1.2)

    def _colour(self, scene: Scene, band: int) -> tuple[int, float]:
        return band, scene.bands[band].peak

    def _light(self, rays: Rays, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return profile, profile


class DustPatch(Patch):
    """A cloud or a lane, which dims the arcs behind it. Without the law, its colour is free."""

    kind, size, flattening, amplitude = "dust", (0.15, 0.6), 0.6, (0.3, 1.0)

    def _colour(self, scene: Scene, band: int) -> tuple[int, float]:
        depth = scene.bands[band].dust
        return (0, depth) if scene.extinction_law else (band, float(depth != 0))

    def _light(self, rays: Rays, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lost = np.expm1(-profile)
        return rays.arcs * lost, -rays.arcs * profile * (1 + lost)


@dataclass(frozen=True, eq=False)
class Overlay:
    """The light that a foreground adds along each of one band's rays."""

    by_ray: np.ndarray


@dataclass(frozen=True, eq=False)
class Foreground:
    """Parts that are held from call to call, with the `scene` that their images were made for."""

    parts: tuple[Part, ...]
    scene: Scene

    def light(self, band: int, kind: str | None = None) -> np.ndarray:
        own = (
            part.images(self.scene, band)[:, 0] for part in self.parts if kind in (None, part.kind)
        )
        return sum(own, np.zeros(len(self.scene.bands[band].x)))

    @cached_property
    def overlays(self) -> list[Overlay]:
        return [Overlay(self.light(band)) for band in range(len(self.scene.bands))]

    @property
    def z(self) -> np.ndarray:
        return np.hstack([[], *(part.z for part in self.parts)])

    @property
    def log_prior(self) -> float:
        return sum(part.log_prior(self.scene) for part in self.parts)

    def moved(self, step: np.ndarray) -> Self:
        """No patch moves by more than its prior's σ along any z: its image is far from linear."""
        ends, parts = np.cumsum([len(part.z) for part in self.parts]), []
        for part, own in zip(self.parts, np.split(step, ends), strict=False):
            shortened = own / max(np.abs(own).max(), 1.0) if isinstance(part, Patch) else own
            parts.append(part.moved(shortened, self.scene))
        return replace(self, parts=tuple(parts))
