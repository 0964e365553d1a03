"""What a sampler is given, and what it gives back."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.errors import NumericalError
from verykool.sampling.chart import Chart
from verykool.sampling.priors import Prior, from_cube


@dataclass(frozen=True)
class Quadratic:
    """log P near a point, as slope · x − ½ xᵀ matrix x for a step x in some of the parameters.

    `drift` has a row for every parameter: how the logarithms of the others best follow the step.
    `pull` gives Gauss–Newton's slope at other values, but for a constant, with no new call.
    """

    matrix: np.ndarray
    slope: np.ndarray
    drift: np.ndarray | None = None
    pull: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def flat(cls, size: int) -> "Quadratic":
        return cls(np.zeros((size, size)), np.zeros(size))

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.matrix + other.matrix, self.slope + other.slope, self.drift)

    def tilted(self, tilt: np.ndarray | float) -> "Quadratic":
        return replace(self, slope=self.slope + tilt)

    def part(self, kept: np.ndarray) -> "Quadratic":
        """With all but these of its parameters held."""
        drift = None if self.drift is None else self.drift[:, kept]
        return Quadratic(self.matrix[np.ix_(kept, kept)], self.slope[kept], drift)

    def gain(self, x: np.ndarray) -> np.ndarray:
        return x @ self.slope - 0.5 * ((x @ self.matrix) * x).sum(axis=-1)

    def spread(self, x: np.ndarray, moving: np.ndarray, size: int) -> np.ndarray:
        """The step in all `size` parameters, for a step x in the `moving` ones."""
        whole = np.zeros((*x.shape[:-1], size)) if self.drift is None else x @ self.drift.T
        whole[..., moving] = x
        return whole


# Takes values, rows of values very near them, and the length of the step to each row.
Curvature = Callable[[np.ndarray, np.ndarray, np.ndarray], Quadratic]


@dataclass(frozen=True)
class Problem:
    """Samplers work in the unit cube, which the priors map to values.

    Only the priors and `likelihood` define the posterior. The rest make it quicker to find.

    Attributes:
        chart: The priors, with coordinates in which the posterior is nearly Gaussian.
        likelihood: log P for a vector of values. It must pickle, to reach other processes.
        linear: The parameters that `curvature` knows. The others are hyper-parameters.
        groups: Sets of hyper-parameters that hardly correlate with any outside them.
        wall: A cheap part of log P, zero but for a penalty past some limit. `curvature` omits it.
        walled: Whether the wall is part of the stated prior, and so must cut even a far tail.
        peaks: The values at the maxima that are known already.
    """

    chart: Chart
    likelihood: Callable[[np.ndarray], float]
    curvature: Curvature | None = None
    linear: tuple[int, ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()
    wall: Callable[[np.ndarray], float] | None = None
    peaks: tuple[np.ndarray, ...] = ()
    walled: bool = False

    @property
    def priors(self) -> Mapping[str, Prior]:
        return self.chart.priors

    @property
    def hyper(self) -> list[np.ndarray]:
        """The `groups`, and one more of any hyper-parameters that they leave out."""
        rest = set(range(self.size)).difference(self.linear, *self.groups)
        return [np.array(sorted(group)) for group in (*self.groups, rest) if group]

    def each(self, rows: np.ndarray) -> np.ndarray:
        """log P for rows of values, with −∞ where a call fails numerically."""
        heights = np.full(len(rows), -np.inf)
        for k, values in enumerate(rows):
            with suppress(NumericalError):
                heights[k] = self.likelihood(values)
        return heights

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
    """`doubts` are the reasons not to trust these. Only a `valid` log Z is ever compared."""

    unit: np.ndarray
    weights: np.ndarray
    log_likelihood: np.ndarray
    log_z: float
    log_z_error: float
    doubts: tuple[str, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[Diagnostic, ...] = ()  # for the user, each under a code of its own
    valid: bool = True


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())
