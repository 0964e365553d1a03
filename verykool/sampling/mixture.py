"""Mixtures of Student-t distributions, and fitting them to weighted points."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

from verykool.sampling.problem import effective_size

_FREEDOM = 8  # Student's ν: tails heavier than a Gaussian's keep importance weights bounded
_MOST_PARTS = 5  # clusters in one mode; a few thousand draws cannot fix more
_RESAMPLED = 1500  # points drawn by weight for the clustering, which takes no weights
_WIDE_SHARE, _WIDE_SCALE = 0.05, 1.8  # a wider copy of the whole covers what the fit has missed
_LINKS = np.arange(-4.0, 4.1, 0.8)  # places along a ridge, in its widths


@dataclass(frozen=True)
class Part:
    """One Student-t component. `covariance` is its scale matrix, and `share` its weight."""

    share: float
    mean: np.ndarray
    covariance: np.ndarray

    def scaled(self, share: float, width: float = 1.0) -> "Part":
        """A copy with its share multiplied by `share`, and its widths by `width`."""
        return Part(share * self.share, self.mean, width**2 * self.covariance)


class Mixture:
    """The density Σ shareₖ · t(z; meanₖ, covarianceₖ), with the shares normalized."""

    def __init__(self, parts: list[Part]) -> None:
        shares = np.array([part.share for part in parts])
        self._shares = shares / shares.sum()
        self._means = np.array([part.mean for part in parts])
        self._factors = np.linalg.cholesky([part.covariance for part in parts])
        self._whiten = np.linalg.inv(self._factors).mT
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
        white = (z - self._means[:, None]) @ self._whiten
        scales = np.log(self._shares) - np.log(self._factors.diagonal(0, 1, 2)).sum(axis=1)
        return scales[:, None] + np.reshape(self._standard.logpdf(white), white.shape[:2])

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
    """The weighted mean and covariance, the latter shrunk towards `guess` if points are few."""
    weights = weights / weights.sum()
    mean, trust = weights @ z, effective_size(weights)
    trust /= trust + 2 * z.shape[1]
    measured = (weights * (z - mean).T) @ (z - mean)
    return Part(share, mean, trust * measured + (1 - trust) * guess)


def _ridge(z: np.ndarray, weights: np.ndarray, whole: Part, axis: np.ndarray) -> list[Part]:
    """A chain of parts along a curve through the points, which runs on past the last of them.

    The curve is a hyperbola in the distance along `axis`. The parts share one cross-section, so few
    points are needed to fix it, and those at the ends explore the rest of a curved degeneracy.
    """
    along = (z - whole.mean) @ axis / np.sqrt(axis @ whole.covariance @ axis)
    basis = np.column_stack([np.ones(len(z)), along, np.hypot(1, along)])
    gram = (weights * basis.T) @ basis + np.diag([0, 0, 0.3]) / effective_size(weights)
    curve = np.linalg.solve(gram, (weights * basis.T) @ z)
    across = _moments(z - basis @ curve, weights, 0.3 * whole.covariance).covariance
    shares = weights @ special.softmax(-2 * (along[:, None] - _LINKS) ** 2, axis=1)
    shares = 0.7 * shares + 0.3 * special.softmax(-0.6 * np.abs(_LINKS))
    parts = []
    for t, share in zip(_LINKS, shares, strict=True):
        step = 0.45 * np.array([0, 1, t / np.hypot(1, t)]) @ curve
        parts.append(Part(share, [1, t, np.hypot(1, t)] @ curve, across + np.outer(step, step)))
    return parts


def fit(
    z: np.ndarray, log_weights: np.ndarray, guess: Part, rng: np.random.Generator
) -> list[Part]:
    """Fit one mode's weighted points z with parts whose shares sum to one.

    Half of the weight follows the two widest directions as curved ridges, and most of the rest is
    in Gaussian clusters. `guess` is the mode's shape as the climb measured it.
    """
    size = z.shape[1]
    weights = tempered(log_weights, 3 * size + 5)
    whole = _moments(z, weights, guess.covariance)
    count = min(int(effective_size(weights) / (5 * size + 10)) + 1, _MOST_PARTS)
    # The least constrained directions are the ones that curve.
    widest = np.linalg.eigh(whole.covariance)[1].T[-2:]
    ridges = [
        p.scaled(0.5 / len(widest)) for axis in widest for p in _ridge(z, weights, whole, axis)
    ]
    if count == 1:
        return [*ridges, whole.scaled(0.45), whole.scaled(_WIDE_SHARE, _WIDE_SCALE)]
    white = np.linalg.solve(np.linalg.cholesky(whole.covariance), (z - whole.mean).T).T
    clusters = GaussianMixture(
        count, reg_covar=0.05, init_params="random_from_data", random_state=rng.integers(2**31)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that has not converged is still a fair proposal
        clusters.fit(white[rng.choice(len(z), _RESAMPLED, p=weights)])
    parts = [*ridges, whole.scaled(_WIDE_SHARE, _WIDE_SCALE)]
    for member in clusters.predict_proba(white).T * weights:
        if member.sum() > 1e-3:
            parts.append(_moments(z, member, 0.7 * whole.covariance, 0.45 * member.sum()))
    return parts
