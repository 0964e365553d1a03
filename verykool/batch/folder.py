"""A batch in its folder: a subfolder for each lens, the catalogue and the page."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from verykool.batch.catalogue import write_catalogue
from verykool.batch.cluster import Workers
from verykool.batch.engine import outcomes
from verykool.batch.lens import Lens, Limits
from verykool.batch.page import write_page
from verykool.batch.progress import Meter
from verykool.batch.record import earlier, finished, with_earlier_fit
from verykool.batch.roster import Roster
from verykool.batch.runner import Work, model_lens
from verykool.batch.sample import CATALOGUE, PAGE, Entry, folder_name
from verykool.core.files import writable_folder
from verykool.core.locks import Held, locked
from verykool.errors import InputError

# The catalogue and the page are rewritten whole, so the longer that takes the less often it is
# done. Their cost then stays a fixed share of the batch's time, whatever the sample's size.
_WRITING_SHARE = 0.02
_WRITING_SECONDS = 1.0  # at the least between two writes
_PATIENCE_SECONDS = 10.0  # with no worker, before the user is told


class Batch:
    """A sample of lenses, and the folder for their results. Nothing is written until `run`.

    Args:
        entries: The lenses, from `from_table` or `from_folder`.
        folder: Where the results go.
        settings: As for `--set`, for every lens.
        report: Whether each lens gets a report.
        scan: Whether each is searched for subhalos.
        free_redshift: Whether the scans free their candidates' redshifts.
    """

    def __init__(
        self,
        entries: Iterable[Entry],
        folder: Path,
        settings: Iterable[str] = (),
        report: bool = True,
        scan: bool = False,
        free_redshift: bool = False,
    ) -> None:
        self.folder, self.roster, settings = folder.absolute(), Roster(), tuple(settings)
        for entry in entries:
            own = self.folder / folder_name(entry.name)
            files = own / "run.yaml", own / "run.h5"
            lens = Lens(
                entry.name, *files, entry.start, settings, thumbnails=True, report=report, scan=scan
            )
            self.roster.add(replace(lens, own=entry.own, free_redshift=free_redshift), entry.place)
        self._written, self._due = -1, 0.0

    def run(
        self,
        connect: Callable[[], AbstractContextManager[Workers]],
        limits: Limits,
        at_once: int | None = None,
        quiet: bool = False,
        work: Work = model_lens,
    ) -> Counter[str]:
        """Model the lenses that are not up to date. Returns how many have each status.

        Args:
            connect: Gives the workers. It is not called if there is nothing to do.
            limits: The lenses' time and memory.
            at_once: The most to run at once. By default as many as the workers can.
            quiet: Whether to print only failures.
            work: What to do with each lens.
        """
        roster = self.roster
        with self._claimed(), closing(Meter(roster, quiet)) as meter:
            for lens in roster.waiting():
                if outcome := finished(lens):
                    roster.settle(lens, outcome)
                elif outcome := earlier(lens):
                    roster.keep(lens, outcome)
            if roster.ended:
                meter.say(f"{roster.ended:,} of {roster.total:,} lenses are up to date.")
            try:
                if roster.ended < roster.total:
                    with connect() as workers:
                        tick = self._ticker(meter, workers)
                        ending = outcomes(roster.waiting(), workers, limits, work, at_once, tick)
                        for lens, outcome in ending:
                            outcome = with_earlier_fit(lens, outcome)
                            roster.settle(lens, outcome)
                            meter.ended(lens, outcome)
            finally:
                self._write(meter, running=False)
            meter.say(f"{meter.count}.")
        return roster.counts

    @contextmanager
    def _claimed(self) -> Iterator[None]:
        with locked(writable_folder(self.folder) / ".lock") as held:
            if held is Held.ELSEWHERE:
                raise InputError(
                    f"Another batch is writing {self.folder}. Wait for it, or choose another -o."
                )
            yield

    def _ticker(self, meter: Meter, workers: Workers) -> Callable[[int], None]:
        tell_at = time.monotonic() + _PATIENCE_SECONDS

        def tick(threads: int) -> None:
            nonlocal tell_at
            now = time.monotonic()
            if threads:
                tell_at = now + _PATIENCE_SECONDS
            elif now > tell_at:
                meter.say(workers.absent)
                tell_at = float("inf")
            meter.show(idle=not threads)
            if self.roster.ended != self._written and now >= self._due:
                self._write(meter, running=True)
                taken = time.monotonic() - now
                self._due = now + max(taken / _WRITING_SHARE, _WRITING_SECONDS)

        return tick

    def _write(self, meter: Meter, running: bool) -> None:
        write_catalogue(self.folder / CATALOGUE, self.roster)
        write_page(self.folder / PAGE, self.folder.resolve().name, self.roster, meter, running)
        self._written = self.roster.ended
