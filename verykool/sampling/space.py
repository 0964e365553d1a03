"""Unbounded coordinates z, in which every prior is a standard normal.

A peak on a prior's edge becomes an ordinary peak there, and a parameter that the data leave free
becomes a Gaussian.
"""

import numpy as np
from scipy import special

from verykool.sampling.evaluator import Evaluator
from verykool.sampling.problem import Level

_EDGE = 1e-12  # keeps z finite, within about ±7, for a point on a face of the cube


class Space:
    """The map u = Φ(z) between z and the unit cube, where Φ is the normal distribution function.

    A periodic parameter is also shifted, so that the point `centre` of the cube lies at z = 0, far
    from where the parameter wraps round. `level` chooses the likelihood that is evaluated.
    """

    def __init__(self, evaluator: Evaluator, centre: np.ndarray, level: Level = Level.FULL) -> None:
        self._evaluator, self._level = evaluator, level
        self._periodic = evaluator.problem.periodic
        self._turn = np.where(self._periodic, centre - 0.5, 0.0)

    def to_unit(self, z: np.ndarray) -> np.ndarray:
        unit = special.ndtr(z) + self._turn
        return np.where(self._periodic, unit % 1, unit)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        turned = np.where(self._periodic, (unit - self._turn) % 1, unit)
        return special.ndtri(np.clip(turned, _EDGE, 1 - _EDGE))

    def log_likelihood(self, z: np.ndarray) -> np.ndarray:
        return self._evaluator(self.to_unit(z), self._level)

    def log_posterior(self, z: np.ndarray) -> np.ndarray:
        return self.log_likelihood(z) + log_prior(z)


def log_prior(z: np.ndarray) -> np.ndarray:
    """The log-density of a standard normal, for each row of z."""
    return -0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=-1)
