"""What a sampler is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.sampling.chart import Polar
from verykool.sampling.priors import Prior, from_cube


class Level(IntEnum):
    """Which likelihood is wanted. Only a search asks for any but the full one."""

    FULL = 0
    ROUGH = 1  # cheaper, with its peak nearby
    HOT = 2  # the rough one with its detail washed out, and so with fewer false peaks


@dataclass(frozen=True)
class Quadratic:
    """log P near a point, as slope · x − ½ xᵀ matrix x for a step x in some of the parameters.

    `drift` has a row for every parameter: how the logarithms of the others best follow the step.
    """

    matrix: np.ndarray
    slope: np.ndarray
    drift: np.ndarray | None = None

    def per(self, steps: np.ndarray) -> "Quadratic":
        """From one whose x counts these steps, to one whose x is in their unit."""
        drift = None if self.drift is None else self.drift / steps
        return Quadratic(self.matrix / np.outer(steps, steps), self.slope / steps, drift)

    def gain(self, x: np.ndarray) -> np.ndarray:
        return x @ self.slope - 0.5 * ((x @ self.matrix) * x).sum(axis=-1)

    def spread(self, x: np.ndarray, moving: np.ndarray, size: int) -> np.ndarray:
        """The step in all `size` parameters, for a step x in the `moving` ones."""
        whole = np.zeros((*x.shape[:-1], size)) if self.drift is None else x @ self.drift.T
        whole[..., moving] = x
        return whole


Likelihood = Callable[[np.ndarray, Level], float]

# Takes values, and rows of values very near them. x then counts the steps to those rows.
Curvature = Callable[[np.ndarray, np.ndarray], Quadratic]

# A cheap part of the likelihood that is zero but for a penalty past some limit. Curvature omits it.
Wall = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Problem:
    """Samplers work in the unit cube, which the priors map to values.

    All but the first two fields are hints for a search, and never change the posterior.
    """

    priors: Mapping[str, Prior]
    likelihood: Likelihood  # it must pickle, to reach other processes
    staged: bool = False  # there is a rough likelihood
    late: tuple[int, ...] = ()  # the parameters that the rough likelihood ignores
    screen: Callable[[np.ndarray], float] | None = None  # very cheap; higher is more promising
    start: np.ndarray | None = None  # a point in the cube that is worth trying
    heated: bool = False  # there is a hot likelihood
    curvature: Curvature | None = None
    wall: Wall | None = None
    linear: tuple[int, ...] = ()  # the parameters that `curvature` knows
    polars: tuple[Polar, ...] = ()
    peaks: tuple[np.ndarray, ...] = ()  # the values at modes that are known already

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
    """`doubts` are the reasons not to trust these."""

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
