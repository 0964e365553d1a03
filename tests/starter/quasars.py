"""Images of lensed quasars that are quick to draw, with a PSF that is not the fit's own."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from tests.helpers import write_fits
from verykool.lens.images import images_of
from verykool.lens.mass import Shear, Sie
from verykool.lens.tracing import Tracer

SIGMA, FINE = 0.02, 3
MASS = {"b": 0.95, "q": 0.75, "theta": 25.0, "x0": 0.03, "y0": -0.02}
SHEAR = {"gamma": 0.04, "phi": 70.0}


def moffat(z, fwhm):
    width = fwhm / (2 * (2 ** (1 / 3) - 1) ** 0.5)
    return 2 / (np.pi * width**2) * (1 + np.abs(z / width) ** 2) ** -3


def grid(side, step):
    axis = (np.arange(side) - (side - 1) / 2) * step
    return axis + 1j * axis[:, None]


def summed(fine):
    return fine.reshape(len(fine) // FINE, FINE, -1, FINE).sum(axis=(1, 3))


@dataclass
class Scene:
    """`places` are the true images, in order of arrival."""

    source: tuple = (0.09, 0.02)
    flux: float = 20.0
    host: float = 0.1
    galaxy: float = 0.05
    fwhm: float = 0.14
    pixel: float = 0.06
    side: int = 64
    psf_width: float = 1.0  # of the file's PSF, over the true one's
    stars: tuple = ()  # x, y and flux
    satellite: tuple | None = None
    mass: dict | None = None
    shear: dict | None = None
    shift: complex = 0
    seed: int = 0

    def __post_init__(self):
        rng, mass, step = np.random.default_rng(self.seed), self.mass or MASS, self.pixel / FINE
        tracer = Tracer([(Sie(), mass), (Shear(), self.shear or SHEAR)])
        z, centre = grid(self.side * FINE, step) - self.shift, complex(mass["x0"], mass["y0"])
        found = images_of(tracer, self.source)
        self.places = found[np.hypot(*(found - [centre.real, centre.imag]).T) > 0.01]
        self.times = tracer.arrival_time(*self.places.T, self.source)
        fluxes = self.flux / np.abs(tracer.determinant(*self.places.T))
        u, v = tracer.rays(z.real, z.imag)
        sky = self.host * np.exp(1.68 - np.hypot(u - self.source[0], v - self.source[1]) / 0.12)
        sky += self.galaxy * np.exp(5.67 * (1 - ((np.abs(z - centre) + 0.005) / 0.8) ** (1 / 3)))
        if self.satellite:
            sky += 2 * np.exp(-np.abs(z - complex(*self.satellite)) / 0.06)
        fine = (
            fftconvolve(sky, moffat(grid(25 * FINE, step), self.fwhm) * step**2, "same") / FINE**2
        )
        points = np.column_stack([self.places, fluxes * rng.lognormal(0, 0.2, len(fluxes))])
        for x, y, flux in [*points, *self.stars]:
            fine += flux * moffat(z - complex(x, y), self.fwhm) * step**2
        self.sigma = np.sqrt(SIGMA**2 + summed(fine) / 2000)
        self.image = summed(fine) + self.sigma * rng.normal(size=self.sigma.shape)
        self.psf = summed(moffat(grid(25 * FINE, step), self.fwhm * self.psf_width))

    def options(self, folder):
        """Those of `init`, for files that are written to this folder."""
        folder.mkdir(exist_ok=True)
        words = ["--pixel-scale", self.pixel]
        for name in ("image", "sigma", "psf"):
            write_fits(folder / f"{name}.fits", getattr(self, name))
            words += [f"--{name}", folder / f"{name}.fits"]
        return words
