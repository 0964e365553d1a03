"""The one optimizer, and the one search over its starts.

The caller says how the log posterior looks about a state, as a `Step`. For the lens or the
hyper-parameters that is Newton's step; for the joint fit it is the solution of a linear problem.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from verykool.errors import NumericalError

_SHORTER = (1.0, 0.4, 0.15, 0.05)  # the shares of a step that are tried, in turn
_LONGER = 2.5
_TRUSTED = 20.0  # tolerances: a longer step may go astray across its own direction
_COOLING = 3.0  # the factor by which the noise falls between two stages of annealing


class State(Protocol):
    @property
    def height(self) -> float:
        """The log posterior, up to a constant that is the same within one `Step`."""


S = TypeVar("S", bound=State)
T = TypeVar("T")


@dataclass(frozen=True)
class Step(Generic[S]):
    """A local model of the log posterior about the state `here`.

    Attributes:
        gain: The rise that it predicts for a whole step.
        trial: The state, with its exact height, after a share of that step.
        slack: The fall in height that a step may bring, if the exact value is known to mislead.
        settled: The gain below which this local model has converged, if the tolerance is less.
    """

    here: S
    gain: float
    trial: Callable[[float], S]
    slack: float = 0.0
    settled: float = 0.0


def optimize(
    local: Callable[[S, float], Step[S]],
    state: S,
    steps: int,
    tolerance: float,
    heats: Iterable[float] = (1.0,),
) -> S:
    """Maximize the log posterior, until a step predicts or brings less than `tolerance`.

    `local` takes a state and a heat, the factor on the noise. Several `heats` anneal: inflated
    noise washes out false maxima. Each heat gets up to `steps` steps.
    """
    for heat in heats:
        for _ in range(steps):
            step = local(state, heat)
            state, enough = step.here, max(tolerance, step.settled)
            if not step.gain > enough:
                break
            if (moved := _line_search(step)) is None:
                break
            state = moved
            if not step.slack and _arrived(moved.height - step.here.height, step.gain, tolerance):
                break
            del step  # a local model can be large, so it goes before the next is made
    return state


def _arrived(rise: float, predicted: float, tolerance: float) -> bool:
    """Whether a step has left too little to gain for another local model to be worth making.

    If a cubic term made the step miss its prediction by m, then 9m² / (4 · predicted) is left.
    """
    left = 9 * (rise - predicted) ** 2 / (4 * predicted)
    return rise < tolerance or (predicted < _TRUSTED * tolerance and left < tolerance / 2)


def _line_search(step: Step[S]) -> S | None:
    for length in _SHORTER:
        if (best := step.trial(length)).height > step.here.height - step.slack:
            break
        if not step.slack and step.gain * length < 0.25:
            return None
    else:
        return None
    # A blurred source understates how far the maximum is, and shows that by rising too much.
    while not step.slack and 1 <= length < 10:
        if not best.height - step.here.height > 1.4 * step.gain * length:
            break
        if not (farther := step.trial(length := _LONGER * length)).height > best.height:
            break
        best = farther
    return best


def cooling(hottest: float) -> list[float]:
    """Heats for `optimize`, from this one down to 1."""
    return [hottest, *cooling(hottest / _COOLING)] if hottest > 1.5 else [1.0]


def search(
    maximize: Callable[[T], S],
    starts: Iterable[T],
    same: Callable[[S, S], bool],
    margin: float,
    most: int = 3,
) -> list[S]:
    """The distinct maxima that these starts lead to, within `margin` of the highest, in order.

    `same` takes a maximum and a lower one.
    """
    ends = [end for end in map(maximize, starts) if end.height > -math.inf]
    if not ends:
        raise NumericalError("no point of the search has a finite evidence")
    best, *others = sorted(ends, key=lambda end: -end.height)
    kept = [best]
    for end in others:
        near = end.height > best.height - margin and len(kept) < most
        if near and not any(same(higher, end) for higher in kept):
            kept.append(end)
    return kept
