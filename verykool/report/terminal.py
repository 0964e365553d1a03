"""Sentences and tables on standard output; messages and progress on standard error."""

import sys
import time
from collections.abc import Iterable

from rich import box, table
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from verykool.core.diagnostics import with_code
from verykool.report.tables import Table
from verykool.sampling.evaluator import Status

_LOG_SECONDS = 30.0


def print_answer(sentences: Iterable[str]) -> None:
    console = Console(highlight=False, markup=False)
    for sentence in sentences:
        console.print(Text(sentence), soft_wrap=not sys.stdout.isatty())
    console.print()


def print_tables(tables: Iterable[Table]) -> None:
    # A file or a pipe has no width to wrap to.
    console = Console(width=None if sys.stdout.isatty() else 200, highlight=False, markup=False)
    for content in tables:
        layout = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for k, name in enumerate(content.header):
            layout.add_column(Text(name), justify="right" if k else "left", overflow="fold")
        for row in content.rows:
            layout.add_row(*map(Text, row))
        console.print(Text(content.title, "bold"), layout)
        console.print(Text(content.note + "\n" if content.note else ""))


class Progress:
    """A live line on a terminal, and an occasional plain one in a log."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._console = quiet, Console(stderr=True, highlight=False, markup=False)
        self._live: Live | None = None
        self._spinner = Spinner("dots")
        self._first: tuple[float, int] | None = None
        self._due, self._calls = 0.0, 0

    def say(self, message: str) -> None:
        if not self._quiet:
            self._console.print(Text(message), soft_wrap=True)

    def warn(self, message: str) -> None:
        line = Text.assemble(("Warning: ", "yellow"), with_code(message))
        self._console.print(line, soft_wrap=True)

    def watch(self, status: Status) -> None:
        now = time.monotonic()
        if self._first is None or status.calls < self._calls:  # a second sampling counts anew
            self._first, self._due = (now, status.calls), now + 0.5
        self._calls = status.calls
        if self._quiet or now < self._due:
            return
        rate = (status.calls - self._first[1]) / (now - self._first[0])
        best = f"{status.best:.2f}" if status.best > -1e80 else "-"
        log_z = f"{status.log_z:.2f}" if status.log_z and status.log_z > -1e80 else "-"
        line = f"{status.calls:,} calls, {rate:.1f} calls/s, best log P {best}, log Z {log_z}"
        line += f" ({status.stage})"
        if not sys.stderr.isatty():
            self.say(line)
            self._due = now + _LOG_SECONDS
            return
        self._spinner.update(text=Text(line))
        if self._live is None:
            self._live = Live(self._spinner, console=self._console, transient=True)
            self._live.start()
        self._due = now + 0.2

    def close(self) -> None:
        if self._live is not None:
            self._live.stop()
