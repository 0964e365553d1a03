"""MCMC from a sampler's posterior, for smoother contours. The evidence stays the sampler's."""

from dataclasses import replace

import emcee
import numpy as np

from verykool.sampling.evaluator import Evaluator
from verykool.sampling.problem import Samples

_ENOUGH = 20  # autocorrelation times; from a shorter chain that time is itself underestimated
_WALKERS = 24  # by default; differential evolution also needs over two for each parameter
_JITTER = 0.02  # of the posterior's width: it separates walkers that drew the same sample
_BURN_IN = 2  # autocorrelation times, which is enough as the walkers start in the posterior


def refine(
    evaluator: Evaluator, first: Samples, steps: int, walkers: int | None, seed: int
) -> tuple[Samples, list[str]]:
    """Run emcee for `steps` steps, with `walkers` walkers drawn from the samples `first`.

    Returns `first` with the chain in place of its samples, and any warning about the chain.
    """
    size, rng = evaluator.problem.size, np.random.default_rng(seed)
    walkers = max(walkers or _WALKERS, 2 * size + 2)
    chart = evaluator.problem.chart
    u = chart.to_chart(evaluator.problem.values(first.unit))
    centre = u[first.weights.argmax()]
    u = centre + chart.offsets(u, centre)
    spread = np.sqrt(first.weights @ (u - first.weights @ u) ** 2) + 1e-6 * chart.widths
    start = u[rng.choice(len(u), walkers, p=first.weights)]
    start = chart.within(start + _JITTER * spread * rng.normal(size=start.shape))

    def log_posterior(u: np.ndarray) -> np.ndarray:
        return chart.log_posterior(u, centre, lambda k: evaluator.of_values(chart.inside(u[k])))

    evaluator.stage = "refining by MCMC"
    sampler = emcee.EnsembleSampler(
        walkers, size, log_posterior, moves=emcee.moves.DEMove(), vectorize=True
    )
    sampler.random_state = np.random.RandomState(seed % 2**32).get_state()
    with np.errstate(invalid="ignore"):
        sampler.run_mcmc(start, steps, skip_initial_state_check=True)
        tau = float(np.nan_to_num(sampler.get_autocorr_time(tol=0), nan=steps).max())
    burn = int(np.clip(_BURN_IN * tau, 1, steps // 2))
    chain = sampler.get_chain(discard=burn, flat=True)
    diagnostics = {
        "autocorrelation_time": tau,
        "acceptance": float(sampler.acceptance_fraction.mean()),
        "effective_samples": len(chain) / max(tau, 1.0),
    }
    refined = replace(
        first,
        unit=chart.to_unit(chart.to_values(chain, rng)).clip(0, 1),
        weights=np.full(len(chain), 1 / len(chain)),
        log_likelihood=sampler.get_log_prob(discard=burn, flat=True)
        - chart.log_prior(chain, centre),
        diagnostics={**first.diagnostics, **diagnostics},
    )
    if steps >= _ENOUGH * tau:
        return refined, []
    return refined, [
        f"The MCMC ran for only {steps / tau:.0f} autocorrelation times. Raise "
        f"sampler.refine.steps to {1.5 * _ENOUGH * tau:.0f} or more."
    ]
