"""Priors on one parameter, as maps from the unit interval."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

_EDGE = 1e-12  # keeps points off the cube's faces, where a normal prior is infinite


class Prior(ABC):
    low: float
    high: float

    @abstractmethod
    def from_unit(self, u: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def to_unit(self, value: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, value: np.ndarray) -> np.ndarray:
        """For values from `low` to `high`."""

    @property
    def period(self) -> float:
        """Zero unless the two ends are the same point."""
        return 0.0


@dataclass(frozen=True)
class Uniform(Prior):
    low: float
    high: float

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * u

    def to_unit(self, value: np.ndarray) -> np.ndarray:
        return (value - self.low) / (self.high - self.low)

    def log_density(self, value: np.ndarray) -> np.ndarray:
        return np.full(np.shape(value), -math.log(self.high - self.low))


class Periodic(Uniform):
    @property
    def period(self) -> float:
        return self.high - self.low


@dataclass(frozen=True)
class LogUniform(Prior):
    low: float
    high: float

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return np.exp((1 - u) * math.log(self.low) + u * math.log(self.high))

    def to_unit(self, value: np.ndarray) -> np.ndarray:
        return (np.log(value) - math.log(self.low)) / (math.log(self.high) - math.log(self.low))

    def log_density(self, value: np.ndarray) -> np.ndarray:
        return -np.log(value * math.log(self.high / self.low))


@dataclass(frozen=True)
class Normal(Prior):
    """Cut to the values that the parameter can take, and normalized there."""

    mean: float
    sigma: float
    low: float = -math.inf
    high: float = math.inf

    def _ends(self) -> np.ndarray:
        return special.ndtr((np.array([self.low, self.high]) - self.mean) / self.sigma)

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        first, last = self._ends()
        return self.mean + self.sigma * special.ndtri(first + (last - first) * u)

    def to_unit(self, value: np.ndarray) -> np.ndarray:
        first, last = self._ends()
        return (special.ndtr((value - self.mean) / self.sigma) - first) / (last - first)

    def log_density(self, value: np.ndarray) -> np.ndarray:
        first, last = self._ends()
        area = self.sigma * math.sqrt(2 * math.pi) * (last - first)
        return -0.5 * ((value - self.mean) / self.sigma) ** 2 - math.log(area)


def from_cube(priors: Mapping[str, Prior], unit: np.ndarray) -> np.ndarray:
    """Parameter values, from points of the unit cube along the last axis."""
    unit = np.clip(unit, _EDGE, 1 - _EDGE)
    for k, prior in enumerate(priors.values()):
        unit[..., k] = prior.from_unit(unit[..., k])
    return unit
