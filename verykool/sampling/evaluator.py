"""The samplers' one way to the likelihood: through the checkpoint, then the pool."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from verykool.errors import RunError
from verykool.sampling.journal import Journal, key_of, point_of
from verykool.sampling.pool import Pool
from verykool.sampling.priors import Normal

_HOPELESS = 500  # calls after which nothing but failures means that there is no point going on
_RECHECKED = 3
SAME_LOG_P = 1e-3  # another processor's rounding moves log P by far less than this


@dataclass(frozen=True)
class Status:
    stage: str
    calls: int
    best: float
    log_z: float | None


class Evaluator:
    def __init__(
        self,
        pool: Pool,
        journal: Journal | None = None,
        watch: Callable[[Status], None] = lambda status: None,
        say: Callable[[str], None] = lambda remark: None,
    ) -> None:
        self.pool, self.problem, self._watch, self.say = pool, pool.problem, watch, say
        self.journal = journal or Journal(None, self.problem.size)
        self.stage = "sampling"
        self.log_z: float | None = None
        self.asked = 0  # by this attempt, whether or not the checkpoint knew the answer

    @property
    def folder(self) -> Path | None:
        """Where a sampler may keep a state of its own."""
        return self.journal.path.parent if self.journal.path else None

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        """Log-likelihoods of the rows of `unit`; −∞ where a call failed numerically."""
        keys = [self.journal.recall(key_of(row)) for row in unit]
        known = self.journal.values
        missing = list(dict.fromkeys(key for key in keys if key not in known))
        self.asked += len(keys)
        if missing:
            for key, value in zip(missing, self.pool.map(missing), strict=True):
                self.record(key, value)
        values = np.array([known[key] for key in keys])
        return np.where(np.isnan(values), -np.inf, values)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """The same, for rows of the parameters' values."""
        return self(self.problem.chart.to_unit(values))

    def agrees_with_journal(self) -> bool:
        """Whether a few stored calls come out the same now. Changed code may not."""
        stored = self.journal.values
        # The best calls are the ones that matter, and are well conditioned.
        keys = sorted((k for k in stored if math.isfinite(stored[k])), key=lambda k: -stored[k])
        pairs = zip(keys, self.pool.map(keys[:_RECHECKED]), strict=False)
        return all([abs(value - stored[key]) < SAME_LOG_P for key, value in pairs])

    def record(self, key: bytes, value: float) -> None:
        journal = self.journal
        journal.add(key, value)
        if journal.failures == len(journal.values) >= _HOPELESS:
            raise RunError(
                f"All {journal.failures} calls have failed numerically. Are the priors on lambda "
                "suited to the data's unit?"
            )
        self._watch(Status(self.stage, len(journal.values), journal.best, self.log_z))

    def peak(self) -> np.ndarray:
        """The values at the highest posterior density met. A log-uniform prior counts as flat."""
        calls = [(k, v) for k, v in self.journal.values.items() if v > -math.inf]
        values = self.problem.values(np.array([point_of(key) for key, _ in calls]))
        density = np.array([value for _, value in calls])
        for column, prior in zip(values.T, self.problem.priors.values(), strict=True):
            if isinstance(prior, Normal):
                density -= 0.5 * ((column - prior.mean) / prior.sigma) ** 2
        return values[density.argmax()]
