"""Likelihoods whose posteriors and evidences are known. They pickle, to reach workers."""

import math
import os
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from verykool.errors import NumericalError


@dataclass
class Gaussians:
    """Equal normalized Gaussians, so that Z is one over the prior's volume."""

    means: list
    covariance: np.ndarray

    def __post_init__(self):
        self.shape = stats.multivariate_normal(cov=self.covariance)

    def __call__(self, values):
        each = [self.shape.logpdf(values - np.array(mean)) for mean in self.means]
        return float(special.logsumexp(each) - np.log(len(each)))


def about_the_cut(values):
    """An angle whose peak lies where its prior, −90 to 90, wraps round."""
    return float(stats.norm.logpdf(values[0] % 180, 88, 5))


def on_an_edge(values):
    """A peak at zero, and a second parameter that is free."""
    return float(stats.norm.logpdf(values[0], 0, 0.05))


def valley(values):
    """As between λ and a kernel's length: flat on one side, and falling on the other."""
    x, y = values
    return float(stats.norm.logpdf(x, 0, 0.7) + stats.norm.logpdf(y, -np.logaddexp(0, 2 * x), 0.1))


def horseshoe(values):
    x, y = values
    return float(stats.norm.logpdf(x, 0, 0.7) + stats.norm.logpdf(y, x**2, 0.1))


def half_failing(values):
    if values[0] > 0:
        raise NumericalError("as a singular matrix would")
    return float(stats.norm.logpdf(values, 0, 0.5).sum())


def raising(values):
    return 1 / 0


def dying(values):
    os._exit(9)


@dataclass
class Bent:
    """A Gaussian of width 0.01 in the middle of the unit cube, in 9 dimensions, with Z = 1.

    Three coordinates are bent along others, and three are rippled. Neither changes a volume.
    """

    bend: float = 0.0
    ripple: float = 0.0

    def __call__(self, values):
        z = [(value - 0.5) / 0.01 for value in values.tolist()]
        for k in (1, 3, 5):
            z[k] -= self.bend * (math.hypot(1, z[k - 1]) - 1)
        for k in (2, 7, 8):
            z[k] += self.ripple * math.sin(8 * z[0] + k)
        return -0.5 * sum(each**2 for each in z) - 9 * math.log(0.01 * math.sqrt(2 * math.pi))


def mostly_failing(values):
    """In the unit cube, with Z = 1. Nine calls in ten fail."""
    if values[0] > 0.1:
        raise NumericalError("as a singular matrix would")
    return float(-0.5 * (((values - 0.05) / 0.01) ** 2 + math.log(2e-4 * math.pi)).sum())


def on_two_cuts(values):
    """In the unit cube, with Z = 1. The first two coordinates peak where 1 wraps round to 0."""
    offsets = np.append((values[:2] + 0.5) % 1, values[2:]) - 0.5
    return float(-0.5 * ((offsets / 0.02) ** 2 + math.log(8e-4 * math.pi)).sum())
