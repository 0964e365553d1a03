"""From arcsec to kpc and solar masses, in a flat cosmology."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

_GRAVITY = 4.30091727e-6  # kpc (km/s)² per M☉


@dataclass(frozen=True)
class Cosmology:
    """Flat ΛCDM, with H0 in km/s/Mpc. What is left as None is that of Planck 2018."""

    H0: float | None = None
    omega_m: float | None = None

    def __str__(self) -> str:
        given = [f"H0 = {self.H0:g} km/s/Mpc"] if self.H0 else []
        given += [f"Ωm = {self.omega_m:g}"] if self.omega_m else []
        named = "flat ΛCDM" if len(given) == 2 else "the Planck 2018 cosmology"
        return f"{named} with {' and '.join(given)}" if given else named

    def model(self) -> Any:
        """As an `astropy.cosmology` object."""
        from astropy.cosmology import FlatLambdaCDM, Planck18  # slow to import

        if self.omega_m is not None:  # as papers mean it, with no neutrinos or radiation besides
            return FlatLambdaCDM(self.H0 or Planck18.H0, self.omega_m)
        return Planck18.clone(H0=self.H0) if self.H0 else Planck18


PLANCK = Cosmology()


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
def scales_at(lens: float, source: float, cosmology: Cosmology = PLANCK) -> Scales:
    """For these two redshifts."""
    from astropy import constants, units  # slow to import

    model = cosmology.model()
    to_lens, to_source = model.angular_diameter_distance([lens, source])
    comoving = model.comoving_transverse_distance([lens, source])
    between = (comoving[1] - comoving[0]) / (1 + source)  # flat space
    mass = constants.c**2 / (4 * math.pi * constants.G) * to_source * to_lens / between
    arcsec = units.arcsec.to(units.rad)
    return Scales(
        kpc=float(to_lens.to_value(units.kpc) * arcsec),
        critical_mass=float(mass.to_value(units.M_sun) * arcsec**2),
        density=float(model.critical_density(lens).to_value(units.M_sun / units.kpc**3)),
    )


def kpc_per_arcsec(redshift: float, cosmology: Cosmology = PLANCK) -> float:
    return float(cosmology.model().kpc_proper_per_arcmin(redshift).value) / 60


def dispersion(radius: np.ndarray, scales: Scales) -> np.ndarray:
    """In km/s, of an isothermal sphere with this Einstein radius: its mass there is π σ² R / G."""
    return np.sqrt(_GRAVITY * scales.critical_mass * radius / scales.kpc)
