"""From arcsec to kpc and solar masses, in the Planck 2018 cosmology."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

_GRAVITY = 4.30091727e-6  # kpc (km/s)² per M☉


@dataclass(frozen=True)
class Scales:
    """Those of the lens plane. Lengths are proper.

    Attributes:
        kpc: The length of one arcsec.
        critical_mass: The mass in M☉ of one arcsec² at κ = 1.
        density: The universe's critical density, in M☉ per kpc³.
    """

    kpc: float
    critical_mass: float
    density: float


@cache
def scales_at(lens: float, source: float) -> Scales:
    """For these two redshifts."""
    from astropy import constants, units  # slow to import
    from astropy.cosmology import Planck18

    to_lens, to_source = Planck18.angular_diameter_distance([lens, source])
    comoving = Planck18.comoving_transverse_distance([lens, source])
    between = (comoving[1] - comoving[0]) / (1 + source)  # flat space
    mass = constants.c**2 / (4 * math.pi * constants.G) * to_source * to_lens / between
    arcsec = units.arcsec.to(units.rad)
    return Scales(
        kpc=float(to_lens.to_value(units.kpc) * arcsec),
        critical_mass=float(mass.to_value(units.M_sun) * arcsec**2),
        density=float(Planck18.critical_density(lens).to_value(units.M_sun / units.kpc**3)),
    )


def kpc_per_arcsec(redshift: float) -> float:
    from astropy.cosmology import Planck18

    return float(Planck18.kpc_proper_per_arcmin(redshift).value) / 60


def dispersion(radius: np.ndarray, scales: Scales) -> np.ndarray:
    """In km/s, of an isothermal sphere with this Einstein radius: its mass there is π σ² R / G."""
    return np.sqrt(_GRAVITY * scales.critical_mass * radius / scales.kpc)
