"""The posterior of a population's few parameters, under uniform priors."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize, special

from verykool.errors import RunError
from verykool.results.parts import Estimate
from verykool.sampling.importance import importance, until
from verykool.sampling.mixture import Part

SAMPLES = 4000
LEVELS = np.array([0.5, 0.16, 0.84, 0.025, 0.975])  # in the order of an `Estimate`
_BATCH, _STARTS, _FEWEST = 2000, 100, 300
_STEP = 1e-3  # of the second differences, in the prior's σ


def sample(log_likelihood: Callable[[np.ndarray], np.ndarray], ends: np.ndarray) -> np.ndarray:
    """Equally weighted rows. `log_likelihood` takes rows, and `ends` has each prior's two ends.

    A parameter whose ends are equal is held. The same input always gives the same samples.
    """
    rng, (low, high) = np.random.default_rng(0), np.transpose(ends)
    free = np.flatnonzero(high > low)

    def values(z: np.ndarray) -> np.ndarray:
        rows = np.tile(low.astype(float), (len(z), 1))
        rows[:, free] += (high - low)[free] * special.ndtr(z.clip(-8, 8))
        return rows

    def log_density(z: np.ndarray) -> np.ndarray:
        return log_likelihood(values(z)) - 0.5 * (z**2).sum(axis=1)

    starts = rng.standard_normal((_STARTS, len(free)))
    start = starts[log_density(starts).argmax()]
    peak = optimize.minimize(lambda z: -log_density(z[None])[0], start, method="L-BFGS-B").x
    guess = Part(1.0, peak, _covariance(log_density, peak))
    prior = Part(0.03, 0 * peak, np.eye(len(peak)))
    draws = importance(log_density, [guess], rng, _BATCH, until(SAMPLES, _BATCH), [prior])
    if draws.effective < _FEWEST:
        raise RunError(
            f"The population's posterior has only {draws.effective:.0f} effective samples. "
            "Look for a lens whose result is far from all the others, and leave it out."
        )
    return values(draws.u[draws.resampled(SAMPLES, rng)])


def _covariance(log_density: Callable[[np.ndarray], np.ndarray], peak: np.ndarray) -> np.ndarray:
    """From the curvature at the peak, and no wider than the prior."""
    steps = _STEP * np.eye(len(peak))
    corners = [peak + a * u + b * v for u, v in product(steps, steps) for a, b in _SIGNS]
    heights = log_density(np.array(corners)).reshape(len(peak), len(peak), 4)
    power, axes = np.linalg.eigh(-heights @ _SIGNS.prod(axis=1) / (2 * _STEP) ** 2)
    return (axes / power.clip(1)) @ axes.T


_SIGNS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])


def on_grid(nodes: np.ndarray, density: np.ndarray) -> Estimate:
    """Of a density that is known at these rising `nodes`."""
    cells = np.diff(nodes) * (density[1:] + density[:-1])
    middles, shares = (nodes[1:] + nodes[:-1]) / 2, cells / cells.sum()
    median, *ends = np.interp(LEVELS, np.append(0, shares.cumsum()), nodes).tolist()
    return Estimate(median, float(shares @ (middles - shares @ middles) ** 2) ** 0.5, *ends)


def shifts(values: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
    """How far each lens moves the mean of `values`, to first order in its log-likelihood.

    `log_likelihoods` has a row for each of the `values`, and a column for each lens.
    """
    return (values - values.mean()) @ log_likelihoods / len(values)
