"""Mixtures of Student-t distributions, and fitting them to weighted points."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

from verykool.sampling.problem import effective_size

_FREEDOM = 8
_MOST_PARTS = 5


@dataclass(frozen=True)
class Part:
    share: float
    mean: np.ndarray
    covariance: np.ndarray

    def scaled(self, share: float, width: float = 1.0) -> "Part":
        return Part(share * self.share, self.mean, width**2 * self.covariance)


class Mixture:
    def __init__(self, parts: list[Part]) -> None:
        shares = np.array([part.share for part in parts])
        self._shares = shares / shares.sum()
        self._means = [part.mean for part in parts]
        self._factors = [np.linalg.cholesky(part.covariance) for part in parts]
        # A unit shape, since SciPy calls a very narrow one singular.
        self._standard = stats.multivariate_t(shape=np.eye(len(parts[0].mean)), df=_FREEDOM)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        steps = self._standard.rvs(count, random_state=rng).reshape(count, -1)
        chosen = rng.choice(len(self._shares), count, p=self._shares)
        return np.array(
            [self._means[k] + self._factors[k] @ steps[i] for i, k in enumerate(chosen)]
        )

    def log_parts(self, z: np.ndarray) -> np.ndarray:
        """The log-density that each part contributes: (parts, points)."""
        return np.array(
            [
                np.log(share / factor.diagonal().prod())
                + np.atleast_1d(self._standard.logpdf(np.linalg.solve(factor, (z - mean).T).T))
                for share, mean, factor in zip(
                    self._shares, self._means, self._factors, strict=True
                )
            ]
        )

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_parts(z), axis=0)


def tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights raised to the highest power up to one that leaves `least` effective points."""
    shifted = np.maximum(log_weights - log_weights.max(), -1e6)

    def excess(power: float) -> float:
        return effective_size(np.exp(power * shifted)) - min(least, 0.5 * len(shifted))

    power = 1.0 if excess(1.0) >= 0 else optimize.brentq(excess, 0.0, 1.0)
    return special.softmax(power * shifted)


def _moments(z: np.ndarray, weights: np.ndarray, guess: np.ndarray, share: float = 1.0) -> Part:
    """The covariance leans on `guess` while the points are few."""
    weights = weights / weights.sum()
    mean, trust = weights @ z, effective_size(weights)
    trust /= trust + 2 * z.shape[1]
    measured = (weights * (z - mean).T) @ (z - mean)
    return Part(share, mean, trust * measured + (1 - trust) * guess)


def fit(
    z: np.ndarray, log_weights: np.ndarray, guess: Part, rng: np.random.Generator
) -> list[Part]:
    """Parts whose shares sum to one. Several of them follow a curved or skewed peak."""
    size = z.shape[1]
    weights = tempered(log_weights, 3 * size + 5)
    whole = _moments(z, weights, guess.covariance)
    count = min(int(effective_size(weights) / (5 * size + 10)) + 1, _MOST_PARTS)
    if count == 1:
        return [whole.scaled(0.9), whole.scaled(0.1, 1.8)]
    white = np.linalg.solve(np.linalg.cholesky(whole.covariance), (z - whole.mean).T).T
    clusters = GaussianMixture(
        count, reg_covar=0.05, init_params="random_from_data", random_state=rng.integers(2**31)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that has not converged is still a fair proposal
        clusters.fit(white[rng.choice(len(z), 1500, p=weights)])
    parts = [whole.scaled(0.15), whole.scaled(0.05, 1.8)]
    for member in clusters.predict_proba(white).T * weights:
        if member.sum() > 1e-3:
            parts.append(_moments(z, member, 0.7 * whole.covariance, 0.8 * member.sum()))
    return parts
