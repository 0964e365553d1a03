"""From arcsec to kpc, solar masses and days, in a flat cosmology."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from verykool.lens.profile import gauss_legendre

_GRAVITY = 4.30091727e-6  # kpc (km/s)² per M☉
_LIGHT = 299792.458  # km/s
_ARCSEC = math.pi / 648000
_DAYS = 3.0856775814913673e19 / _LIGHT / 86400  # in which light crosses one Mpc
PLANCK_H0 = 67.66


@dataclass(frozen=True)
class Scales:
    """Those of a lens plane. Lengths are proper.

    Attributes:
        kpc: The length of one arcsec.
        critical_mass: The mass in M☉ of one arcsec² at κ = 1.
        density: The universe's critical density, in M☉ per kpc³.
    """

    kpc: float
    critical_mass: float
    density: float


@dataclass(frozen=True)
class Cosmology:
    """A flat universe, with H0 in km/s/Mpc. What is left as None is that of Planck 2018."""

    H0: float | None = None
    omega_m: float | None = None
    w: float | None = None

    def __str__(self) -> str:
        given = [f"H0 = {self.H0:g} km/s/Mpc"] if self.H0 else []
        given += [f"Ωm = {self.omega_m:g}"] if self.omega_m else []
        named = "flat ΛCDM" if len(given) == 2 else "the Planck 2018 cosmology"
        if self.w is not None:
            named, given = "flat wCDM", [*given, f"w = {self.w:g}"]
        return f"{named} with {' and '.join(given)}" if given else named

    def model(self) -> Any:
        """As an `astropy.cosmology` object."""
        model = _expansion(*self._shape)
        return model.clone(H0=self.H0) if self.H0 else model

    @property
    def _shape(self) -> tuple[float | None, float | None, int | None]:
        """What E(z) depends on. H0 changes only radiation's small share, so it is rounded."""
        planck = self.omega_m is None and self.w is None
        return self.omega_m, self.w, round(self.H0) if planck and self.H0 else None

    def comoving(self, redshift: float) -> float:
        """The distance in Mpc."""
        return _LIGHT / (self.H0 or PLANCK_H0) * _history(redshift, self._shape)[0]

    def depth(self, redshift: float, lens: float, source: float) -> float:
        """That of a plane, as `lens.tracing` counts it: 0 at the lens, and 1 at the source."""
        here, front, back = (1 / self.comoving(z) for z in (redshift, lens, source))
        return (front - here) / (front - back)

    def scales(self, redshift: float, ratio: float) -> Scales:
        """Of a lens plane, for a source with this D_ls / D_s."""
        distance = 1000 * self.comoving(redshift) / (1 + redshift)
        rate = (self.H0 or PLANCK_H0) / 1000 * _history(redshift, self._shape)[1]
        mass = _LIGHT**2 / (4 * math.pi * _GRAVITY) * distance / ratio * _ARCSEC**2
        return Scales(distance * _ARCSEC, mass, 3 * rate**2 / (8 * math.pi * _GRAVITY))

    def delay_distance(self, lens: float, source: float) -> float:
        """(1 + z_l) D_l D_s / D_ls, in Mpc."""
        return 1 / (1 / self.comoving(lens) - 1 / self.comoving(source))


PLANCK = Cosmology()


@lru_cache(256)
def _expansion(omega_m: float | None, w: float | None, h0: int | None) -> Any:
    from astropy.cosmology import FlatwCDM, Planck18  # slow to import

    if omega_m is None and w is None:
        return Planck18.clone(H0=h0) if h0 else Planck18
    # As papers mean it, with no neutrinos or radiation besides.
    matter = Planck18.Om0 if omega_m is None else omega_m
    return FlatwCDM(H0=PLANCK_H0, Om0=matter, w0=-1 if w is None else w, name="flat")


@lru_cache(256)
def _history(redshift: float, shape: tuple[Any, ...]) -> tuple[float, float]:
    """∫dz/E out to this redshift, and E there. astropy's own integral is too slow to sample."""
    nodes, weights = gauss_legendre(48)
    stretch = (1 + redshift) ** np.append(nodes, 1)
    rates = _expansion(*shape).efunc(stretch - 1)
    return math.log1p(redshift) * float(weights @ (stretch / rates)[:-1]), float(rates[-1])


def scales_at(lens: float, source: float, cosmology: Cosmology = PLANCK) -> Scales:
    """For these two redshifts."""
    return cosmology.scales(lens, 1 - cosmology.comoving(lens) / cosmology.comoving(source))


def kpc_per_arcsec(redshift: float, cosmology: Cosmology = PLANCK) -> float:
    return 1000 * cosmology.comoving(redshift) / (1 + redshift) * _ARCSEC


def days_per_arcsec2(delay_distance: float) -> float:
    """The delay for a unit difference of the Fermat potential."""
    return delay_distance * _DAYS * _ARCSEC**2


def dispersion(radius: np.ndarray, scales: Scales) -> np.ndarray:
    """In km/s, of an isothermal sphere with this Einstein radius: its mass there is π σ² R / G."""
    return np.sqrt(_GRAVITY * scales.critical_mass * radius / scales.kpc)
