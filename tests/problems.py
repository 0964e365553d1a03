"""Likelihoods whose posteriors and evidences are known. They pickle, to reach workers."""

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

    def __call__(self, values, level):
        each = [self.shape.logpdf(values - np.array(mean)) for mean in self.means]
        return float(special.logsumexp(each) - np.log(len(each)))


def about_the_cut(values, level):
    """An angle whose peak lies where its prior, −90 to 90, wraps round."""
    return float(stats.norm.logpdf(values[0] % 180, 88, 5))


def on_an_edge(values, level):
    """A peak at zero, and a second parameter that is free."""
    return float(stats.norm.logpdf(values[0], 0, 0.05))


def valley(values, level):
    """As between λ and a kernel's length: flat on one side, and falling on the other."""
    x, y = values
    return float(stats.norm.logpdf(x, 0, 0.7) + stats.norm.logpdf(y, -np.logaddexp(0, 2 * x), 0.1))


def horseshoe(values, level):
    x, y = values
    return float(stats.norm.logpdf(x, 0, 0.7) + stats.norm.logpdf(y, x**2, 0.1))


def half_failing(values, level):
    if values[0] > 0:
        raise NumericalError("as a singular matrix would")
    return float(stats.norm.logpdf(values, 0, 0.5).sum())


def raising(values, level):
    return 1 / 0


def dying(values, level):
    os._exit(9)
