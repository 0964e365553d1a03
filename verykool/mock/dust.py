"""Dust in the lens galaxy, which dims the arcs. Neither its shapes nor its law are the fit's."""

from abc import abstractmethod

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import expit

from verykool.lens.geometry import major_radius, principal_axes
from verykool.parameters import CENTRE, LENGTH, Domain, Parametric, Values

_TAU = {"tau": Domain(0, 100)}
_ANGLE = {"theta": Domain(period=180, unit="deg", default=0.0)}
_EDGE = 0.15  # of a lane's width
_R_V = 3.1


class Dust(Parametric):
    @abstractmethod
    def depth(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        """The optical depth, which is about `tau` at the centre."""


class Lane(Dust):
    """A flat strip with soft edges, which fades along its length as a sech²."""

    parameters = {**_TAU, "width": LENGTH, "length": LENGTH, **_ANGLE, **CENTRE}

    def depth(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        along, across = principal_axes(x, y, p)
        strip = expit((0.5 - np.abs(across) / p["width"]) / _EDGE) / expit(0.5 / _EDGE)
        fade = expit(4 * np.arcsinh(1) * along / p["length"])  # half as deep at ± length / 2
        return p["tau"] * strip * 4 * fade * (1 - fade)


class Patch(Dust):
    """An exponential, whose scale along the major axis is `radius`."""

    parameters = {**_TAU, "radius": LENGTH, "q": Domain(0.01, 1, default=1.0), **_ANGLE, **CENTRE}

    def depth(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return p["tau"] * np.exp(-major_radius(x, y, p) / p["radius"])


DUST: dict[str, Dust] = {"lane": Lane(), "patch": Patch()}


def extinction(wavelength: float) -> float:
    """A(λ)/A(V) of Cardelli, Clayton & Mathis (1989), held at its last value below 0.17 microns."""
    x = min(1 / wavelength, 5.9)
    if x < 1.1:
        a, b = 0.574 * x**1.61, -0.527 * x**1.61
    elif x < 3.3:
        a = polyval(x - 1.82, [1, 0.17699, -0.50447, -0.02427, 0.72085, 0.01979, -0.7753, 0.32999])
        b = polyval(x - 1.82, [0, 1.41338, 2.28305, 1.07233, -5.38434, -0.62251, 5.3026, -2.09002])
    else:
        a = 1.752 - 0.316 * x - 0.104 / ((x - 4.67) ** 2 + 0.341)
        b = -3.09 + 1.825 * x + 1.206 / ((x - 4.62) ** 2 + 0.263)
    return float(a + b / _R_V)
