"""The kinds of halo that a scan looks for, each with its prior.

A halo's strength is b, the greatest deflection that it makes. The prior is uniform in log mass,
over a range of b that scales with the main lens, so it needs no redshifts.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from verykool.config.spec import Redshifts
from verykool.lens.cosmology import Scales
from verykool.lens.mass import ByMass, Circular, Nfw, NfwHalo, PseudoJaffe, Sis, TidalHalo
from verykool.parameters import Values

WEAKEST, STRONGEST = 0.001, 0.25  # b, as a share of the main lens's θE
_STEP = 0.125  # in ln b, between the masses that are summed over: half the error of a 4σ peak
_SHAPE_STEP = 1.0  # in ln of any other parameter
_SIZE_STEP = 0.75  # in ln of the size, between templates; interpolation then errs by 2% in b
# Profiles are given by mass, so without redshifts these stand in. No mass in M☉ is then reported.
_STAND_IN = Redshifts(lens=0.3, source=1.0)


@dataclass(frozen=True)
class Halos:
    """Some halos of a family. Each row of `mixing` makes one from the templates of its `sizes`."""

    points: list[Values]
    b: np.ndarray
    mixing: np.ndarray


class Family:
    """In a lens of Einstein radius `radius`. A subclass names a profile and its parameters.

    The halos lie at `redshift`, by default the lens's. b is stated for the first source.

    Attributes:
        kind: The profile's type in a spec.
        strength: Its parameter that b is proportional to, raised to `power`.
        shapes: The ends of the log-uniform prior on each other free parameter.
        typical: Their values in the sensitivity map.
        unit_shape: The same profile in angles, and its parameters for an amplitude and a size.
        peak: Where it deflects most, in units of its size.
        mass: The quantity in M☉ that stands for the halo's mass.
    """

    kind: ClassVar[str]
    strength: ClassVar[str]
    power: ClassVar[float]
    shapes: ClassVar[dict[str, tuple[float, float]]] = {}
    typical: ClassVar[dict[str, float]] = {}
    unit_shape: ClassVar[tuple[Circular, str, str]]
    peak: ClassVar[float] = 0.0
    mass: ClassVar[str]

    def __init__(
        self, radius: float, redshifts: Redshifts | None, redshift: float | None = None
    ) -> None:
        self.radius, self.physical = radius, redshifts is not None
        self.redshifts = redshifts or _STAND_IN
        self.redshift = self.redshifts.lens if redshift is None else redshift
        self.depth = self.redshifts.depth(self.redshift)

    def at(self, redshift: float) -> Self:
        """The same halos on another plane, with the same range of b."""
        return type(self)(self.radius, self.redshifts, redshift)

    @cached_property
    def scales(self) -> Scales:
        return self.redshifts.scales_of(self.redshift, 1.0) if self.depth else self.redshifts.scales

    @cached_property
    def profile(self) -> Circular:
        raise NotImplementedError

    @property
    def fixed(self) -> dict[str, float]:
        return {}

    @property
    def measure(self) -> str:
        """The quantity that limits are stated in."""
        return self.mass if self.physical else "b"

    def _angular(self, p: Values) -> dict[str, float]:
        profile = self.profile
        return profile.angular({**p, **self.fixed}) if isinstance(profile, ByMass) else dict(p)

    def _size(self, p: Values) -> float:
        return self._angular(p).get(self.unit_shape[2], 1.0)

    def b(self, p: Values) -> float:
        where = np.array([self.peak * self._size(p)])
        return float(self.profile.radial(where, {**p, **self.fixed})[0])

    def quantities(self, p: Values) -> dict[str, float]:
        """All that is reported of a halo but its place. `p` has the parameters of `ranges`."""
        found = {"b": self.b(p), **self._angular(p)}
        if not self.physical:
            return found
        scales = self.scales
        within = self.profile.enclosed(1 / scales.kpc, {**p, **self.fixed})
        return {**found, **p, "mass_1kpc": scales.critical_mass * within}

    def _strength_for(self, b: float, shape: Values) -> float:
        return (b / self.b({self.strength: 1.0, **shape})) ** (1 / self.power)

    def with_b(self, b: float, p: Values) -> dict[str, float]:
        """The parameters of a halo of this strength, and of the shape that `p` has."""
        shape = {name: p[name] for name in self.shapes}
        return {self.strength: self._strength_for(b, shape), **shape}

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of each log-uniform prior."""
        densest = {name: high for name, (_, high) in self.shapes.items()}
        low = self._strength_for(WEAKEST * self.radius, densest)
        high = self._strength_for(STRONGEST * self.radius, self.typical)
        return {self.strength: (low, high), **self.shapes}

    def log_prior_factor(self, area: float) -> float:
        """What a halo's prior adds to ln P − ½ ln det H, to give Laplace's log Z.

        H is the curvature in its place, which is uniform over `area`, and in ln of its `ranges`.
        """
        volume = area * math.prod(math.log(high / low) for low, high in self.ranges.values())
        return (1 + len(self.ranges) / 2) * math.log(2 * math.pi) - math.log(volume)

    @property
    def measure_range(self) -> tuple[float, ...]:
        """The prior's ends, in `measure`."""
        ends = [{self.strength: end, **self.typical} for end in self.ranges[self.strength]]
        return tuple(self.quantities(p)[self.measure] for p in ends)

    @cached_property
    def _axes(self) -> dict[str, np.ndarray]:
        """The middles of equal bins of each prior."""
        axes = {}
        for name, (low, high) in self.ranges.items():
            step = _STEP / self.power if name == self.strength else _SHAPE_STEP
            count = math.ceil(math.log(high / low) / step)
            axes[name] = low * (high / low) ** ((np.arange(count) + 0.5) / count)
        return axes

    @cached_property
    def _points(self) -> list[Values]:
        rows = itertools.product(*(axis.tolist() for axis in self._axes.values()))
        return [dict(zip(self._axes, row, strict=True)) for row in rows]

    @cached_property
    def sizes(self) -> np.ndarray:
        """Those that templates are made for."""
        sizes = [self._size(p) for p in self._points]
        count = math.ceil(math.log(max(sizes) / min(sizes)) / _SIZE_STEP) + 1
        return np.geomspace(min(sizes), max(sizes), count)

    def template(self, r: np.ndarray, size: float) -> np.ndarray:
        """The deflection at radius r of a halo of this size, for b = 1."""
        profile, amplitude, name = self.unit_shape
        p = {amplitude: 1.0, name: size}
        return profile.radial(r, p) / profile.radial(np.array([self.peak * size]), p)

    def halos(self, points: list[Values]) -> Halos:
        logs, known = np.log([self._size(p) for p in points]), np.log(self.sizes)
        mixing = np.column_stack([np.interp(logs, known, row) for row in np.eye(len(known))])
        return Halos(points, np.array([self.b(p) for p in points]), mixing)

    @cached_property
    def prior(self) -> Halos:
        """Halos of equal prior weight."""
        return self.halos(self._points)

    @cached_property
    def ladder(self) -> Halos:
        """Halos of the typical shape, by rising mass."""
        strengths = self._axes[self.strength].tolist()
        return self.halos([{self.strength: value, **self.typical} for value in strengths])

    def scattered(self, p: Values, rng: np.random.Generator) -> dict[str, float]:
        """A draw from the bin of the prior that `p` is the middle of."""
        ratios = {name: axis[1] / axis[0] for name, axis in self._axes.items()}
        return {name: value * ratios[name] ** (rng.random() - 0.5) for name, value in p.items()}

    def component(self, start: Values) -> dict[str, Any]:
        """The halo as a spec writes it, but for its place."""
        free = {
            name: {"value": min(max(start[name], low), high), "log_uniform": (low, high)}
            for name, (low, high) in self.ranges.items()
        }
        return {"type": self.kind, **free, **self.fixed}


class Spheres(Family):
    """An SIS has no total mass, so that within 1 kpc stands for it."""

    kind, strength, power, mass = "sis", "b", 1.0, "mass_1kpc"
    unit_shape = Sis(), "b", "size"

    @cached_property
    def profile(self) -> Circular:
        return Sis()


class Tidal(Family):
    """Pseudo-Jaffe halos with r_t = √(b θE), as Vegetti et al. (2010) fit."""

    kind, strength, power, mass = "tidal_halo", "mass", 2 / 3, "mass"
    unit_shape = PseudoJaffe(), "b", "r_t"

    @cached_property
    def profile(self) -> Circular:
        return TidalHalo(self.scales)

    @property
    def fixed(self) -> dict[str, float]:
        return {"host_radius": self.radius}


class Cusps(Family):
    """NFW halos. The concentration may be far above the typical one, as J0946's is."""

    kind, strength, power, mass = "nfw_halo", "m200", 2 / 3, "m200"
    shapes, typical = {"concentration": (5.0, 500.0)}, {"concentration": 15.0}
    unit_shape, peak = (Nfw(), "kappa_s", "r_s"), 1.32

    @cached_property
    def profile(self) -> Circular:
        return NfwHalo(self.scales)


FAMILIES: dict[str, type[Family]] = {"pseudo_jaffe": Tidal, "nfw": Cusps, "sis": Spheres}
