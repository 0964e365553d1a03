"""How a fit is carried out, as opposed to what is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from verykool.model.fitting import Say, ignore
from verykool.sampling.evaluator import Status

__all__ = ["Control", "Say", "ignore"]


@dataclass(frozen=True)
class Control:
    jobs: int = 1
    say: Say = ignore  # gets remarks
    warn: Say = ignore  # gets the message of each diagnostic
    watch: Callable[[Status], None] = ignore  # gets the progress
    checkpoint: Path | None = None  # a folder; without one nothing is written

    def after(self, calls: int) -> "Control":
        """For a later stage, whose count of calls is to carry on from this many."""
        return replace(self, watch=lambda now: self.watch(replace(now, calls=now.calls + calls)))
