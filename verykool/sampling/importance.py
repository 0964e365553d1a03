"""The one importance sampler, for an exact likelihood or for a cheap stand-in.

Each round draws from Student-t mixtures fitted to the earlier rounds, and every draw is weighted
against all rounds together (Cornuet et al. 2012). A mixture fitted to the very points that it then
weights would hide their heavy weights. So the draws are kept in folds, and each fold's mixtures
are fitted to the other folds only.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from verykool.sampling.mixture import Mixture, Part, fit
from verykool.sampling.problem import effective_size

_FOLDS = 4  # so each mixture is fitted to three quarters of the draws
_FEWEST = 5  # draws with any weight, below which the first guess is kept
_EFFICIENT = 0.25  # effective draws per draw, below which one Student-t gives way to a mixture
_MOST_ROUNDS = 12  # for a cheap density


@dataclass(frozen=True)
class Draws:
    """Weighted points. Their mean weight is the integral of the density that they are from."""

    u: np.ndarray
    log_weights: np.ndarray
    log_density: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def effective(self) -> float:
        return effective_size(self.weights) if self.log_weights.max() > -np.inf else 0.0

    @property
    def log_z(self) -> float:
        return float(special.logsumexp(self.log_weights) - math.log(len(self.u)))

    @property
    def error(self) -> float:
        """Of log Z."""
        count = self.effective
        return math.sqrt(max(1 / count - 1 / len(self.u), 0.0)) if count else math.inf

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The rows of an equally weighted sample, by systematic resampling."""
        return resampled(self.weights, count, rng)


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    total = weights.cumsum()
    places = total[-1] * (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(total, places).clip(max=len(weights) - 1))


class _Fold:
    """Draws, weighted by their density over the mean of this fold's proposals."""

    def __init__(self, size: int) -> None:
        self.z, self.proposals = np.zeros((0, size)), list[Mixture]()
        self.log_density = self.log_weights = self._proposed = np.zeros(0)

    def add(self, proposal: Mixture, z: np.ndarray, log_density: np.ndarray) -> None:
        self.proposals.append(proposal)
        older = np.logaddexp(self._proposed, proposal.log_density(self.z))
        newer = np.logaddexp.reduce([each.log_density(z) for each in self.proposals])
        self.z, self._proposed = np.vstack([self.z, z]), np.append(older, newer)
        self.log_density = np.append(self.log_density, log_density)
        self.log_weights = self.log_density - self._proposed + math.log(len(self.proposals))


def _joined(folds: Sequence[_Fold]) -> Draws:
    columns = ((fold.z, fold.log_weights, fold.log_density) for fold in folds)
    return Draws(*map(np.concatenate, zip(*columns, strict=True)))


def importance(
    log_density: Callable[[np.ndarray], np.ndarray],
    guess: Sequence[Part],
    rng: np.random.Generator,
    batch: int,
    enough: Callable[[Draws], bool],
    always: Sequence[Part] = (),
) -> Draws:
    """Draw from a density of rows of points, `batch` at a time, until there are `enough`.

    `guess` is the first proposal, with its main part first. The parts `always` are in every
    proposal, which finds a plateau beside the peak.
    """
    folds, each = [_Fold(len(guess[0].mean)) for _ in range(_FOLDS)], -(-batch // _FOLDS)
    proposals = [Mixture([*guess, *always])] * _FOLDS
    while True:
        points = [proposal.draw(each, rng) for proposal in proposals]
        densities = log_density(np.vstack(points)).reshape(_FOLDS, each)
        for k, fold in enumerate(folds):
            fold.add(proposals[k], points[k], densities[k])
        if enough(draws := _joined(folds)):
            return draws
        flexible = draws.effective < _EFFICIENT * len(draws.u) and len(draws.u) > batch + _FOLDS
        for k, fold in enumerate(folds):
            others = _joined([other for other in folds if other is not fold])
            if np.isfinite(others.log_weights).sum() > _FEWEST:
                parts = fit(others.u, others.log_weights, guess[0].covariance, rng, flexible)
                proposals[k] = Mixture([*parts, *always])


def until(wanted: float, batch: int) -> Callable[[Draws], bool]:
    """For a cheap density: so many effective draws, unless a dozen batches do not bring them."""
    return lambda draws: draws.effective >= wanted or len(draws.u) >= _MOST_ROUNDS * batch


def pareto_index(weights: np.ndarray) -> float:
    """The shape k of a generalized Pareto distribution fitted to the largest weights.

    The weights have a finite variance only if k < ½, and a finite mean only if k < 1.
    """
    from scipy import stats  # slow to import

    count = int(min(0.2 * len(weights), 3 * np.sqrt(len(weights))))
    largest = np.sort(weights)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if not np.median(excess) > 1e-100:
        return 0.0 if largest[0] > 0.5 * largest[-1] else np.inf
    return float(stats.genpareto.fit(excess / np.median(excess), 0.3, floc=0, scale=1.0)[0])
