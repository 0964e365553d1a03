"""A second estimate of log Z, by importance sampling about a posterior that a sampler has found.

It takes from the sampler only where to look. Its draws are new and their density is known, so
whatever the sampler assumed about prior volumes plays no part.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from verykool.sampling.evaluator import Evaluator
from verykool.sampling.mixture import Mixture, Part, fit
from verykool.sampling.problem import effective_size
from verykool.sampling.space import Space

_DRAWS = 100  # for each parameter, in each round
_ROUNDS = 3  # the first two find the tails that the sampler cut off; only the last one counts


@dataclass(frozen=True)
class Estimate:
    log_z: float
    error: float
    effective_draws: float


def cross_check(evaluator: Evaluator, unit: np.ndarray, weights: np.ndarray, seed: int) -> Estimate:
    """From a posterior's points in the unit cube, and their weights, which sum to one."""
    evaluator.stage = "checking log Z"
    rng, size = np.random.default_rng(seed), evaluator.problem.size
    space = Space(evaluator, unit[weights.argmax()])
    z, shares = space.from_unit(unit[weights > 0]), weights[weights > 0]
    mean = shares @ z
    guess = Part(1.0, mean, (shares * (z - mean).T) @ (z - mean) + 1e-14 * np.eye(size))
    for _ in range(_ROUNDS):
        proposal = Mixture(fit(z, np.log(shares), guess, rng))
        draws = proposal.draw(_DRAWS * size, rng)
        log_weights = space.log_posterior(draws) - proposal.log_density(draws)
        if not np.isfinite(log_weights.max()):
            return Estimate(-np.inf, np.inf, 0.0)
        new = special.softmax(log_weights)
        # Each set of points counts by its effective size.
        shares = np.append(shares * effective_size(shares), new * effective_size(new))
        z, shares = np.vstack([z, draws])[shares > 1e-100], shares[shares > 1e-100] / shares.sum()
    log_z = special.logsumexp(log_weights) - np.log(len(new))
    error = np.sqrt(max(1 / effective_size(new) - 1 / len(new), 0.0))
    return Estimate(float(log_z), float(error), effective_size(new))
