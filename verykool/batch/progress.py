"""How far a batch has come, in words and on the terminal."""

import sys
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.text import Text

from verykool.batch.lens import DONE, DOUBTFUL, FAILED, Lens, Outcome
from verykool.batch.roster import Roster

_LOG_SECONDS = 30.0  # between lines, where there is no terminal


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"


class Meter:
    """A bar on a terminal, or an occasional line in a log, and a line for each failure."""

    def __init__(self, roster: Roster, quiet: bool) -> None:
        self._roster, self._quiet = roster, quiet
        self._console = Console(stderr=True, highlight=False, markup=False)
        hidden = quiet or not sys.stderr.isatty()
        columns = BarColumn(20), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=self._console, transient=True, disable=hidden)
        self._task = self._bar.add_task("", total=roster.total)
        self._began = self._latest = self._due = time.monotonic()
        self._fitted = 0
        if not hidden:
            self._bar.start()

    @property
    def count(self) -> str:
        roster = self._roster
        each = ", ".join(f"{roster.counts[s]:,} {s}" for s in (DONE, DOUBTFUL, FAILED))
        return f"{roster.ended:,} of {roster.total:,} lenses: {each}"

    @property
    def time_left(self) -> str:
        """From the pace of this command's own fits. Empty until there is one."""
        left = self._roster.total - self._roster.ended
        if not (self._fitted and left):
            return ""
        each = (self._latest - self._began) / self._fitted
        since = min(time.monotonic() - self._latest, each)
        return f"about {duration(max(left * each - since, 1))} left"

    def say(self, message: str) -> None:
        if not self._quiet:
            self._console.print(Text(message), soft_wrap=True)

    def ended(self, lens: Lens, outcome: Outcome) -> None:
        if outcome.status == FAILED:
            self._console.print(Text(f"{lens.name} failed: {outcome.reason}"), soft_wrap=True)
        if not outcome.reused:
            self._fitted, self._latest = self._fitted + 1, time.monotonic()

    def show(self, idle: bool) -> None:
        """`idle` is whether there is no worker. A wait for the first does not slow the pace."""
        if idle and not self._fitted:
            self._began = time.monotonic()
        line = "; ".join(filter(None, [self.count, self.time_left]))
        self._bar.update(self._task, completed=self._roster.ended, description=line)
        if self._bar.disable and time.monotonic() >= self._due:
            self.say(line)
            self._due = time.monotonic() + _LOG_SECONDS

    def close(self) -> None:
        if not self._bar.disable:
            self._bar.stop()
