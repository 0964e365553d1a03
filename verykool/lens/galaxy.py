"""What the whole lens and its main galaxy weigh, at one set of parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from verykool.lens.composite import Stellar
from verykool.lens.cosmology import Scales
from verykool.lens.dynamics import RADII, Aperture, Orbits, jeans_weights
from verykool.lens.gaussians import Gaussians, gaussians_of
from verykool.lens.profile import Place, Radii
from verykool.lens.tracing import Lens, Tracer


@dataclass(frozen=True)
class Spectrum:
    """What a velocity dispersion is measured from: these stars, on these orbits, in an aperture."""

    stars: Gaussians
    orbits: Orbits
    aperture: Aperture


@dataclass(frozen=True)
class Galaxy:
    """The main galaxy of a lens.

    Attributes:
        tracer: The whole lens, with any neighbours, shear and sheet.
        centre: That of the main lens.
        own: The masses that are the galaxy's own. Each is weighed about its own centre.
        guess: Of the Einstein radius.
        sheet: The factor on the galaxy's mass from any sheets that the tracer leaves out.
    """

    tracer: Tracer
    centre: Place
    own: Lens
    scales: Scales | None = None
    spectrum: Spectrum | None = None
    guess: float = 1.0
    sheet: float = 1.0

    @cached_property
    def ring(self) -> tuple[float, float]:
        """The Einstein radius and the slope of the whole lens."""
        return self.tracer.ring(self.centre, self.guess)

    @cached_property
    def stellar(self) -> Lens:
        return [(profile, p) for profile, p in self.own if isinstance(profile, Stellar)]

    @cached_property
    def dark(self) -> Lens:
        return [(profile, p) for profile, p in self.own if not isinstance(profile, Stellar)]

    @cached_property
    def _stars(self) -> tuple[float, Gaussians]:
        """The stars' κ, as a factor and a shape."""
        parts = [(p["mass_to_light"], m.stars(p)) for m, p in self.own if isinstance(m, Stellar)]
        if len(parts) == 1:
            return parts[0]
        rows = ((ratio * peak, *rest) for ratio, each in parts for peak, *rest in each.rows)
        return 1.0, gaussians_of(tuple(rows))  # type: ignore[arg-type]

    def half_radius(self) -> float:
        """That of the circle which holds half of the stars."""
        return self._stars[1].half_light_radius

    def dark_fraction(self, radius: float) -> float:
        dark = mass_within(self.dark, radius)
        return float(dark / (dark + mass_within(self.stellar, radius)))

    def dispersion_weights(self, orbits: Orbits | None = None) -> np.ndarray:
        """Those of `jeans_weights`, for the spectrum's own orbits or for these."""
        seen = self.spectrum
        assert seen is not None and self.scales is not None
        return jeans_weights(seen.stars, seen.aperture, orbits or seen.orbits, self.scales)

    def velocity_dispersion(self) -> float:
        """In km/s, in the spectrum's aperture."""
        mean = sum(profile.centred_mean(RADII, p) for profile, p in self.own)
        return math.sqrt(max(self.sheet * self.dispersion_weights() @ mean, 0.0))

    def quantities(
        self, reach: float = math.inf, wings: float = 1.0
    ) -> dict[str, Callable[[], float]]:
        """How to compute each of a result's `lens.` quantities that this lens has.

        The stars beyond `reach` are multiplied by `wings`.
        """
        found = {"theta_E": lambda: self.ring[0], "slope": lambda: self.ring[1]}
        unit = self.scales.critical_mass if self.scales else None
        if unit:
            found["einstein_mass"] = lambda: unit * math.pi * self.ring[0] ** 2
        if self.stellar:
            flux, half = map(float, self._stars[1].with_wings(reach, wings))
            if unit:
                found["stellar_mass"] = lambda: self.sheet * unit * self._stars[0] * flux
            if unit and self.dark:
                found["dark_mass"] = lambda: self.sheet * unit * mass_within(self.dark, half)
            if self.dark:
                found["dark_fraction"] = lambda: self.dark_fraction(half)
        if self.spectrum:
            found["velocity_dispersion"] = self.velocity_dispersion
        return {f"lens.{name}": compute for name, compute in found.items()}


def mass_within(masses: Lens, radius: Radii) -> Radii:
    """In κ arcsec², projected within a circle about the centre of each."""
    return np.pi * radius**2 * sum(profile.centred_mean(radius, p) for profile, p in masses)
