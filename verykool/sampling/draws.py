"""Draw from a cheap density with one peak, by adaptive importance sampling in a chart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from verykool.sampling.chart import Chart
from verykool.sampling.priors import from_cube
from verykool.sampling.problem import effective_size

_FREEDOM = 8  # of the Student-t proposal, whose tails are heavier than the target's
_ADAPTING = 3  # rounds that only shape the proposal
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class Draws:
    u: np.ndarray
    log_weights: np.ndarray  # their mean weight is the integral

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def log_z(self) -> float:
        return float(special.logsumexp(self.log_weights) - math.log(len(self.u)))

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The rows of an equally weighted sample, by systematic resampling."""
        rows = np.searchsorted(self.weights.cumsum(), (np.arange(count) + rng.random()) / count)
        return rng.permutation(rows.clip(max=len(self.u) - 1))


def draw(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    chart: Chart,
    centre: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
    batch: int,
    wanted: float,
) -> Draws:
    """From likelihood × prior, starting from a guess of its shape, until `wanted` effective draws.

    A share of each batch comes from the prior itself, which finds a plateau beside the peak.
    """
    mean, kept, size = centre, list[Draws](), len(centre)
    wide = batch // 4 if size <= 3 else batch // 20
    for number in range(_MOST_ROUNDS):
        root = np.linalg.cholesky(covariance)
        steps = rng.normal(size=(batch - wide, size))
        steps /= np.sqrt(rng.chisquare(_FREEDOM, (len(steps), 1)) / _FREEDOM)
        anywhere = chart.to_chart(from_cube(chart.priors, rng.random((wide, size))))
        u = np.vstack([mean + steps @ root.T, centre + chart.offsets(anywhere, centre)])
        prior = chart.log_prior(u, centre)
        proposal = np.logaddexp(
            _student(u - mean, root) + math.log(1 - wide / batch), prior + math.log(wide / batch)
        )
        log_weights, inside = prior - proposal, np.isfinite(prior)
        log_weights[inside] += log_likelihood(u[inside])
        if number >= _ADAPTING:
            kept.append(Draws(u, log_weights))
            draws = Draws(
                *map(np.concatenate, zip(*((d.u, d.log_weights) for d in kept), strict=True))
            )
            if effective_size(draws.weights) >= wanted:
                break
        else:
            mean, covariance = _moments(u, log_weights, covariance)
    return draws


def _student(offsets: np.ndarray, root: np.ndarray) -> np.ndarray:
    size, squares = len(root), (np.linalg.solve(root, offsets.T) ** 2).sum(axis=0)
    norm = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
    norm -= size / 2 * math.log(_FREEDOM * math.pi) + np.log(root.diagonal()).sum()
    return norm - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)


def _moments(
    u: np.ndarray, log_weights: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights are flattened while only a few draws count, and `guess` then counts too."""
    least = 4 * u.shape[1] + 4
    for power in 0.5 ** np.arange(30):
        if (count := effective_size(weights := special.softmax(power * log_weights))) > least:
            break
    mean, trust = weights @ u, count / (count + u.shape[1])
    return mean, trust * (weights * (u - mean).T) @ (u - mean) + (1 - trust) * guess
