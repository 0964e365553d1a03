"""The true perturbation of a mock's potential."""

import numpy as np
from scipy.interpolate import RectBivariateSpline

from verykool.analysis.spectra import wavenumbers
from verykool.data import frame
from verykool.data.fits import read_image
from verykool.errors import InputError
from verykool.lens.geometry import Pair
from verykool.mock.spec import MockDpsi

_MARGIN = 60  # pixels beyond the map, from where the PSF may bring light


def random_field(
    shape: tuple[int, int],
    pixel: float,
    log_amplitude: float,
    beta: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each mode of FFT / N_pixels has variance A k^β, with k in cycles per arcsec."""
    k = wavenumbers(shape, pixel, pixel)
    k[0, 0] = 1.0
    amplitude = np.sqrt(10**log_amplitude * k**beta)
    amplitude[0, 0] = 0.0
    white = np.fft.fft2(rng.normal(size=shape), norm="ortho")
    return np.fft.ifft2(white * amplitude, norm="forward").real


class Field:
    """A map of δψ, continued between its pixels by a bicubic spline."""

    def __init__(
        self, given: MockDpsi, shape: tuple[int, int], pixel: float, rng: np.random.Generator
    ) -> None:
        if given.file:
            values = read_image(given.file, given.hdu, "dpsi.file").values
            if min(values.shape) < 4 or not np.isfinite(values).all():
                raise InputError(f"dpsi.file: {given.file} must be finite, and 4×4 or larger.")
            pixel = (given.size or shape[1] * pixel) / values.shape[1]
            padded = np.pad(values, _MARGIN, "reflect", reflect_type="odd")
        else:
            log_power, slope = given.spectrum(area := shape[0] * shape[1] * pixel**2)
            log_amplitude = (
                given.log_amplitude if given.log_power is None else log_power - np.log10(area)
            )
            box = given.box * shape[0], given.box * shape[1]
            values = random_field(box, pixel, log_amplitude - 2 * np.log10(given.box), slope, rng)
            padded = np.pad(values, _MARGIN, "wrap")
            if given.box > 1:  # its mean deflection over the frame would only move the source away
                cuts = [(n - side) // 2 for n, side in zip(padded.shape, shape, strict=True)]
                x, y = frame.coordinates(padded.shape, pixel)
                along_y, along_x = (
                    a[cuts[0] : -cuts[0], cuts[1] : -cuts[1]].mean()
                    for a in np.gradient(padded, pixel)
                )
                padded = padded - along_x * x - along_y * y
        self._spline = RectBivariateSpline(*(frame.axis(n, pixel) for n in padded.shape), padded)

    def on_grid(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """At the columns `x` and rows `y`."""
        return self._spline(y, x)

    def at(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """The deflection at each point."""
        return self._spline.ev(y, x, dy=1), self._spline.ev(y, x, dx=1)

    def deflection(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """At the columns `x` and rows `y` or, if those are maps, at each of their points."""
        grid = x.ndim == 1
        return self._spline(y, x, dy=1, grid=grid), self._spline(y, x, dx=1, grid=grid)
