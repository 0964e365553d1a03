"""Climb to the posterior's peaks, then draw from them by adaptive importance sampling.

Each round draws from Student-t mixtures fitted to the earlier rounds, and every draw is weighted
against all rounds together (Cornuet et al. 2012). A mixture fitted to the very points that it then
weights would hide their heavy weights. So the draws are kept in folds, and each fold's mixtures
are fitted to the other folds only.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from verykool.sampling.evaluator import Evaluator
from verykool.sampling.mixture import Mixture, Part, fit
from verykool.sampling.problem import Samples, Settings, effective_size
from verykool.sampling.search import find_modes
from verykool.sampling.space import Space, log_prior

_FOLDS = 4  # so each mixture is fitted to three quarters of the draws
_HEAVY_TAIL = 0.7  # the Pareto index past which importance sampling fails (Vehtari et al. 2024)
_RIVAL = 0.01  # the share of the posterior that makes a second mode worth a warning
_SAMPLES = 800  # effective samples by default, which fix a mean to 0.035σ
_COSTLY_SAMPLES = 500  # the same for a likelihood so costly that it has a rough stage
_PATIENCE = 1.5  # a heavy tail, whose estimate is noisy, may raise the draws by this factor
_FEWEST_DRAWS = 5  # a mode with no more than these keeps the shape that the climb measured
_LEAST_SHARE = 0.05  # added to each mode's share of a proposal, so that none is abandoned
_ADVICE = "Check the result with sampler.type: nautilus or multinest."


@dataclass
class _Fold:
    """Draws z, and their weights: likelihood × prior / the mean of this fold's proposals."""

    z: np.ndarray
    log_likelihood: np.ndarray = field(default_factory=lambda: np.zeros(0))
    proposals: list[Mixture] = field(default_factory=list)
    log_weights: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def add(self, proposal: Mixture, z: np.ndarray, log_likelihood: np.ndarray) -> None:
        self.z = np.vstack([self.z, z])
        self.log_likelihood = np.append(self.log_likelihood, log_likelihood)
        self.proposals.append(proposal)
        density = special.logsumexp([q.log_density(self.z) for q in self.proposals], axis=0)
        density -= np.log(len(self.proposals))
        self.log_weights = self.log_likelihood + log_prior(self.z) - density


def sample(evaluator: Evaluator, settings: Settings) -> Samples:
    """Find the modes, then draw in rounds until there are enough effective samples."""
    problem, rng = evaluator.problem, np.random.default_rng(settings.seed)
    wanted = settings.effective_samples or (_COSTLY_SAMPLES if problem.staged else _SAMPLES)
    modes = find_modes(evaluator, settings, rng)
    # Efficiency falls with dimension, so the default budget of calls grows with it.
    limit = settings.max_calls or evaluator.asked + 4 * wanted * (2 + problem.size // 4)
    space = Space(evaluator, modes[0].unit)
    peaks = [Part(1.0, space.from_unit(m.unit), m.peak.axes @ m.peak.axes.T) for m in modes]
    folds = [_Fold(np.zeros((0, problem.size))) for _ in range(_FOLDS)]
    each = max(8 * problem.size, 40, -(-evaluator.pool.size // _FOLDS))
    evaluator.stage, first_enough = "importance sampling", None
    while True:
        proposals = [_propose(peaks, [f for f in folds if f is not fold], rng) for fold in folds]
        draws = [proposal.draw(each, rng) for proposal in proposals]
        heights = space.log_likelihood(np.vstack(draws)).reshape(_FOLDS, each)
        for k, fold in enumerate(folds):
            fold.add(proposals[k], draws[k], heights[k])
        log_weights = np.concatenate([fold.log_weights for fold in folds])
        weights = special.softmax(log_weights)
        log_z = evaluator.log_z = float(special.logsumexp(log_weights) - np.log(len(weights)))
        size, tail = effective_size(weights), pareto_index(weights)
        if size >= wanted:
            first_enough = first_enough or len(weights)
            if tail < _HEAVY_TAIL or len(weights) > _PATIENCE * first_enough:
                break
        if evaluator.asked >= limit:
            break
    z = np.vstack([fold.z for fold in folds])
    shares = np.bincount(Mixture(peaks).log_parts(z).argmax(axis=0), weights)
    rivals = int((shares > _RIVAL).sum())
    return Samples(
        unit=space.to_unit(z),
        weights=weights,
        log_likelihood=np.concatenate([fold.log_likelihood for fold in folds]),
        log_z=log_z,
        log_z_error=float(np.sqrt(max(1 / size - 1 / len(weights), 0.0))),
        doubts=_doubts(size, wanted, tail, rivals),
        diagnostics={"pareto_index": tail, "modes": rivals},
    )


def _propose(peaks: list[Part], others: list[_Fold], rng: np.random.Generator) -> Mixture:
    """A proposal fitted to the draws in `others`. At first it is the peaks, with wider wings."""
    z = np.vstack([fold.z for fold in others])
    if not len(z):
        return Mixture([p for peak in peaks for p in (peak.scaled(0.8), peak.scaled(0.2, 1.8))])
    log_weights = np.concatenate([fold.log_weights for fold in others])
    nearest, weights = Mixture(peaks).log_parts(z).argmax(axis=0), special.softmax(log_weights)
    parts = []
    for k, peak in enumerate(peaks):
        own = (nearest == k) & np.isfinite(log_weights)
        fitted = fit(z[own], log_weights[own], peak, rng) if own.sum() > _FEWEST_DRAWS else [peak]
        parts += [part.scaled(weights[own].sum() + _LEAST_SHARE) for part in fitted]
    return Mixture(parts)


def pareto_index(weights: np.ndarray) -> float:
    """The shape k of a generalized Pareto distribution fitted to the largest weights.

    The weights have a finite variance only if k < ½, and a finite mean only if k < 1.
    """
    count = int(min(0.2 * len(weights), 3 * np.sqrt(len(weights))))
    largest = np.sort(weights)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if not np.median(excess) > 1e-100:
        return 0.0 if largest[0] > 0.5 * largest[-1] else np.inf
    return float(stats.genpareto.fit(excess / np.median(excess), 0.3, floc=0, scale=1.0)[0])


def _doubts(size: float, wanted: int, tail: float, rivals: int) -> tuple[str, ...]:
    """One message with every reason to distrust the samples, or none."""
    reasons = []
    if size < wanted:
        reasons.append(f"it reached {size:.0f} effective samples of the {wanted} wanted")
    if tail >= _HEAVY_TAIL:
        reasons.append(f"a few draws carry too much weight (Pareto index {tail:.2f})")
    if rivals > 1:
        reasons.append(f"it found {rivals} separate modes, and there may be more")
    if not reasons:
        return ()
    return (f"The importance sampler's answer may be unreliable: {'; '.join(reasons)}. {_ADVICE}",)
