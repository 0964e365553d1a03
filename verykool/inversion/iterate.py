"""Refine δψ past the linear approximation: add it to the lens, trace again, and repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from verykool.errors import NumericalError
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point

_FRACTIONS = (1.0, 0.5, 0.25, 0.1, 0.03)


@dataclass(frozen=True)
class Iterated:
    dpsi: np.ndarray
    merit: list[float]  # before the first step, and after each
    converged: bool


def iterate(
    inversion_at: Callable[[np.ndarray], Inversion],
    size: int,
    point: Point,
    steps: int,
    tolerance: float,
) -> Iterated:
    """Gauss–Newton ascent of the exactly traced smooth evidence, less δψ's penalty.

    A step is shortened until that merit rises. It ends when two steps gain under `tolerance`.
    """
    dpsi = np.zeros(size)
    current = inversion_at(dpsi)
    merit = [current.log_evidence(point, joint=False)]
    for _ in range(steps):
        step = current.dpsi(point).mean
        for fraction in _FRACTIONS:
            trial = inversion_at(dpsi + fraction * step)
            try:
                value = trial.log_evidence(point, joint=False)
            except NumericalError:
                value = -math.inf
            if value > merit[-1]:
                break
        else:
            return Iterated(dpsi, merit, True)
        dpsi, current = dpsi + fraction * step, trial
        merit.append(value)
        if len(merit) > 2 and merit[-1] - merit[-3] < tolerance:
            return Iterated(dpsi, merit, True)
    return Iterated(dpsi, merit, False)
