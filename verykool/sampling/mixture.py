"""Mixtures of Student-t distributions, and fitting them to weighted points."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from verykool.sampling.problem import effective_size

_FREEDOM = 8  # Student's ν: tails heavier than a Gaussian's keep importance weights bounded
_MOST_PARTS = 5  # clusters in one mode; a few thousand draws cannot fix more
_CLUSTERING = 12  # rounds of expectation–maximization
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

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        steps = rng.standard_normal((count, self._means.shape[1]))
        steps /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        chosen = rng.choice(len(self._shares), count, p=self._shares)
        return self._means[chosen] + np.einsum("nij,nj->ni", self._factors[chosen], steps)

    def log_parts(self, z: np.ndarray) -> np.ndarray:
        """The log-density that each part contributes: (parts, points)."""
        size, white = z.shape[1], (z - self._means[:, None]) @ self._whiten
        norm = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        norm -= size / 2 * math.log(_FREEDOM * math.pi)
        scales = np.log(self._shares) - np.log(self._factors.diagonal(0, 1, 2)).sum(axis=1) + norm
        squares = np.einsum("kni,kni->kn", white, white)
        return scales[:, None] - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_parts(z), axis=0)


def tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights raised to the highest power, up to one, that leaves `least` effective points."""
    least = min(least, 0.5 * np.isfinite(log_weights).sum())
    for power in 0.7 ** np.arange(60):
        if effective_size(weights := special.softmax(power * log_weights)) >= least:
            break
    return weights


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


def _clusters(
    z: np.ndarray, weights: np.ndarray, whole: Part, count: int, rng: np.random.Generator
) -> list[Part]:
    seeds = z[rng.choice(len(z), count, replace=False, p=weights)]
    parts = [Part(1.0, seed, whole.covariance / count) for seed in seeds]
    for _ in range(_CLUSTERING):
        members = special.softmax(Mixture(parts).log_parts(z), axis=0) * weights
        kept = members[members.sum(axis=1) > 1e-3]
        parts = [_moments(z, member, 0.5 * whole.covariance, member.sum()) for member in kept]
    return parts


def fit(
    z: np.ndarray,
    log_weights: np.ndarray,
    guess: np.ndarray | None,
    rng: np.random.Generator,
    flexible: bool,
) -> list[Part]:
    """Parts whose shares sum to one, fitted to weighted points. `guess` is of their covariance.

    A `flexible` fit gives half of its weight to curved ridges along the two widest directions, and
    most of the rest to clusters.
    """
    size, weights = z.shape[1], tempered(log_weights, 3 * z.shape[1] + 5)
    if guess is None:
        guess = np.diag(weights @ (z - weights @ z) ** 2 + 1e-20) / 100
    whole = _moments(z, weights, guess)
    wings = whole.scaled(_WIDE_SHARE, _WIDE_SCALE)
    if not flexible:
        return [whole.scaled(1 - _WIDE_SHARE), wings]
    # The least constrained directions are the ones that curve.
    scales = np.sqrt(whole.covariance.diagonal())
    loose = (np.linalg.eigh(whole.covariance / np.outer(scales, scales))[1].T / scales)[-1:]
    axes = [*loose, np.linalg.eigh(whole.covariance)[1].T[-1]]
    ridges = [p.scaled(0.25) for axis in axes for p in _ridge(z, weights, whole, axis)]
    count = min(int(effective_size(weights) / (5 * size + 10)) + 1, _MOST_PARTS)
    clusters = _clusters(z, weights, whole, count, rng) if count > 1 else [whole]
    return [*ridges, *(part.scaled(0.5 - _WIDE_SHARE) for part in clusters), wings]
