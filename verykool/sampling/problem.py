"""What a sampler is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.sampling.priors import Prior, from_cube


class Level(IntEnum):
    """Which likelihood is wanted. Only a search asks for any but the full one."""

    FULL = 0
    ROUGH = 1  # cheaper, with its peak nearby
    HOT = 2  # the rough one with its detail washed out, and so with fewer false peaks


Likelihood = Callable[[np.ndarray, Level], float]


@dataclass(frozen=True)
class Problem:
    """Samplers work in the unit cube, which the priors map to values.

    The last five fields are hints for a search, and never change the posterior.
    """

    priors: Mapping[str, Prior]
    likelihood: Likelihood  # it must pickle, to reach other processes
    staged: bool = False  # there is a rough likelihood
    late: tuple[int, ...] = ()  # the parameters that the rough likelihood ignores
    screen: Callable[[np.ndarray], float] | None = None  # very cheap; higher is more promising
    start: np.ndarray | None = None  # a point in the cube that is worth trying
    heated: bool = False  # there is a hot likelihood

    @property
    def size(self) -> int:
        return len(self.priors)

    @property
    def periodic(self) -> np.ndarray:
        return np.array([prior.period > 0 for prior in self.priors.values()])

    def values(self, unit: np.ndarray) -> np.ndarray:
        return from_cube(self.priors, unit)

    def describe(self, values: np.ndarray) -> str:
        pairs = zip(self.priors, values.tolist(), strict=True)
        return ", ".join(f"{name}={value!r}" for name, value in pairs)


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the sampler."""

    seed: int = 1
    live_points: int | None = None
    effective_samples: int | None = None
    max_calls: int | None = None
    efficiency: float = 0.3
    tolerance: float = 0.5
    multimodal: bool = False
    starts: int = 4


@dataclass(frozen=True)
class Samples:
    """`doubts` are the reasons why the sampler cannot vouch for these."""

    unit: np.ndarray
    weights: np.ndarray
    log_likelihood: np.ndarray
    log_z: float
    log_z_error: float
    doubts: tuple[str, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[Diagnostic, ...] = ()  # for the user, each under a code of its own


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())
