"""The sampler `importance`: `laplace`'s expansion proposes, and every draw is an exact call."""

from dataclasses import replace

from verykool.sampling import laplace
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.problem import Samples, Settings

_SAMPLES = 800  # effective samples by default, which fix a mean to 0.035σ


def sample(evaluator: Evaluator, settings: Settings) -> Samples:
    wanted = settings.effective_samples or _SAMPLES
    return laplace.sample(evaluator, replace(settings, effective_samples=wanted), exact=True)
