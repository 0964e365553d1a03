"""Light profiles. Each is a stack of shapes of peak near one, whose amplitudes are linear."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import gammaincinv

from verykool.lens.geometry import major_radius, principal_axes
from verykool.parameters import ELLIPSE, LENGTH, Domain, Parametric, Values


class Light(Parametric, ABC):
    @abstractmethod
    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        """An array of shape (amplitudes, *x.shape)."""

    def pixelated(self, x: np.ndarray, y: np.ndarray, p: Values, pixel: float) -> np.ndarray:
        """The shapes as pixels of side `pixel` see them."""
        return self.shapes(x, y, p)


class Peaked(Light):
    """A profile that may change fast within the pixels near its centre."""

    def pixelated(self, x: np.ndarray, y: np.ndarray, p: Values, pixel: float) -> np.ndarray:
        shapes = self.shapes(x, y, p)
        # The fine average fades in, so that the image stays continuous as the centre moves.
        share = np.clip((8 - np.hypot(x - p["x0"], y - p["y0"]) / pixel) / 3, 0, 1)
        near = share > 0
        dx, dy = (a.ravel() for a in np.meshgrid(*2 * [(np.arange(9) - 4) / 9 * pixel]))
        fine = self.shapes(x[near, None] + dx, y[near, None] + dy, p).mean(axis=-1)
        shapes[:, near] += share[near] * (fine - shapes[:, near])
        return shapes


class Sersic(Peaked):
    """exp(−k ((r/r_eff)^(1/n) − 1)): one at the half-light semi-major axis r_eff."""

    parameters = {"r_eff": LENGTH, "n": Domain(0.2, 10), **ELLIPSE}

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        k = gammaincinv(2 * p["n"], 0.5)
        radius = np.maximum(major_radius(x, y, p), 1e-4 * p["r_eff"])
        return np.exp(-k * ((radius / p["r_eff"]) ** (1 / p["n"]) - 1))[None]


class Gaussian(Peaked):
    """exp(−r² / 2σ²), with σ along the major axis."""

    parameters = {"sigma": LENGTH, **ELLIPSE}

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return np.exp(-0.5 * (major_radius(x, y, p) / p["sigma"]) ** 2)[None]


class MultiGaussian(Light):
    """`count` Gaussians of one shape and centre, with σ in equal ratios between two limits.

    Each also comes times (r/σ)^m cos mφ and sin mφ, for m up to `harmonics`. To first order m = 1
    shifts it and m = 2 reshapes it, so isophotes may drift and twist with no parameter to sample.
    """

    parameters = {
        "count": Domain(1, 100, default=10, whole=True, setting=True),
        "harmonics": Domain(0, 6, default=0, whole=True, setting=True),
        "sigma_min": LENGTH,
        "sigma_max": LENGTH,
        **ELLIPSE,
    }

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        widths = np.geomspace(p["sigma_min"], p["sigma_max"], int(p["count"]))
        u, v = principal_axes(x, y, p)
        place = np.multiply.outer(1 / widths, u + 1j * v / p["q"])
        term = np.exp(np.maximum(-0.5 * np.abs(place) ** 2, -100))  # underflow is slow
        shapes = [term]
        for m in range(1, int(p["harmonics"]) + 1):
            term = term * place / np.sqrt(m)
            shapes += [term.real, term.imag]
        return np.concatenate(shapes)


class Sky(Light):
    """A constant level."""

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return np.ones((1, *x.shape))


LIGHT_PROFILES: dict[str, Light] = {
    "sersic": Sersic(),
    "gaussian": Gaussian(),
    "multi_gaussian": MultiGaussian(),
    "sky": Sky(),
}
