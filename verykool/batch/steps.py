"""Model one lens: its spec, fit, scan and pictures, each only if it is missing or outdated."""

import os
import shutil
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from verykool.batch.lens import Lens, Outcome
from verykool.batch.record import Record, checksum, request, stamps
from verykool.batch.replacement import companions, set_aside, swap_in
from verykool.batch.row import outcome_of
from verykool.batch.specs import data_files, fingerprint, is_fit_of, with_ancestors, write_spec
from verykool.batch.thumbnails import draw_thumbnails
from verykool.config.load import load_spec
from verykool.config.spec import Spec
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import refuse_inputs
from verykool.core.locks import Held, locked
from verykool.data.observation import Observation
from verykool.errors import InputError, RunError
from verykool.model import Model
from verykool.model.cost import total_memory
from verykool.report.terminal import Progress
from verykool.results.result import Result
from verykool.run import run
from verykool.scan import scan
from verykool.scan.stages import scan_memory

Reserve = Callable[[float], None]  # waits until so many bytes are this lens's to use

_LOCK_SECONDS = 0.2  # between tries


def model_lens(lens: Lens, reserve: Reserve) -> Outcome:
    """Bring all of a lens's files up to date. After a kill at any point, it carries on."""
    with _alone(lens):
        swap_in(lens)
        record = Record.read(lens)
        # Files are stamped before they are read, so that a change during the fit is seen next time.
        read = stamps(lens.start.files if lens.start else [])
        found = write_spec(lens, lens.start, record) if lens.start else []
        read |= stamps(with_ancestors(lens.spec))
        spec = load_spec(lens.spec, lens.settings)
        read |= stamps(data_files(spec))
        for path in data_files(spec):
            refuse_inputs(lens.result, {"a file that its own spec reads": path})

        wanted = fingerprint(spec)
        result = _existing_fit(lens, spec, wanted, record)
        if result is None and (os.path.lexists(lens.result) or companions(lens, record)):
            record.write(lens)
            outcome = _replace(lens, spec, wanted, record, reserve, found)
            record = Record.read(lens)
        else:
            outcome = _complete(lens, spec, wanted, record, reserve, found, result)
        made = [lens.result, *[lens.scanned] * lens.scan, *[lens.report_page] * outcome.has_report]
        made += lens.pictures * lens.thumbnails
        record.outcome = asdict(outcome)
        record.asked, record.stamps = request(lens), read | stamps(made)
        record.write(lens)
    return outcome


@contextmanager
def _alone(lens: Lens) -> Iterator[None]:
    """Wait for any process that a lost worker or a killed command has left at work on the lens."""
    while True:
        with locked(lens.result.with_name(f".{lens.result.stem}.lock")) as held:
            if held is not Held.ELSEWHERE:
                yield
                return
        time.sleep(_LOCK_SECONDS)


def _existing_fit(lens: Lens, spec: Spec, wanted: str, record: Record) -> Result | None:
    """The lens's result, if that is a fit of this spec, whose fingerprint is `wanted`."""
    present = checksum(lens.result)
    read = record.stamps if record.result == present else {}
    with suppress(InputError, OSError):  # no whole result, or no data to compare it with
        result = Result.load(lens.result)
        known = (record.fitted, record.result) == (wanted, present)
        if known or is_fit_of(result, spec, read):
            if record.result != present:
                record.outcome, record.stamps = None, {}
            record.fitted, record.result = wanted, present
            return result
    return None


def _complete(
    lens: Lens,
    spec: Spec,
    wanted: str,
    record: Record,
    reserve: Reserve,
    found: list[Diagnostic],
    result: Result | None,
) -> Outcome:
    """Make what is missing of the fit, which is `result` if there is one, its scan and pictures."""
    reused = result is not None
    if result is None:
        record.fitted, record.result, record.outcome, record.stamps = wanted, "", None, {}
        record.write(lens)
        reserve(_memory(spec, lens))
        with closing(Progress(quiet=False)) as log:
            run(spec, lens.result, lens.jobs, False, log.say, log.warn, log.watch)
        record.result = checksum(lens.result)
        record.write(lens)
        result = Result.load(lens.result)

    # What the fit finds again is left to the fit, so that it goes when the user mends the spec.
    again = {diagnostic.code for diagnostic in result.diagnostics}
    record.findings = [each for each in record.findings if each["code"] not in again]
    diagnostics = found + [Diagnostic(**each) for each in record.findings] + result.diagnostics
    if lens.scan:
        result = _scan(lens, result, record, reserve if reused else None, diagnostics)
    outcome = outcome_of(result, diagnostics)
    outcome.has_report, outcome.reused = _draw(lens, result, record), reused
    outcome.name_spec(wanted, lens.settings)
    return outcome


def _replace(
    lens: Lens, spec: Spec, wanted: str, old: Record, reserve: Reserve, found: list[Diagnostic]
) -> Outcome:
    """Make a new fit beside the old one, and let it take the old one's place once it is whole."""
    new = lens.replacement
    new.result.parent.mkdir(exist_ok=True)
    record = Record.read(new)
    if (result := _existing_fit(new, spec, wanted, record)) is None:
        # Clear an abandoned replacement. Its checkpoints stay, for `run` knows them by content.
        for path in (new.result, new.scanned):
            path.unlink(missing_ok=True)
        shutil.rmtree(new.report_page.parent, ignore_errors=True)
        record = Record()
    record.findings = old.findings
    outcome = _complete(new, spec, wanted, record, reserve, found, result)

    had = companions(lens, old)
    if "scan_failed" in outcome.doubts and lens.scanned in had:
        raise RunError(
            f"The new fit's scan failed. {outcome.reason} To take the new fit without a scan, "
            "leave out --scan."
        )
    if lens.report and not outcome.has_report and lens.report_page.parent in had:
        raise RunError(
            f"The new fit's report failed: see {lens.log.name}. To take the new fit without a "
            "report, pass --no-report."
        )
    record.outcome = asdict(outcome)
    record.write(new)
    swap_in(lens)
    return outcome


def _scan(
    lens: Lens, result: Result, record: Record, reserve: Reserve | None, found: list[Diagnostic]
) -> Result:
    """The result with its scan, whose diagnostics join `found`. A failure is one of those."""
    ours = record.scanned == [record.result, checksum(lens.scanned)]
    earlier = Result.load(lens.scanned) if ours else result
    if ours and earlier.scan and (earlier.scan.planes or not lens.free_redshift):
        result = earlier
    else:
        if os.path.lexists(lens.scanned) and not ours:
            set_aside(lens.scanned, "is not this batch's scan of the fit")
        if reserve:  # else the fit has done so
            reserve(_memory(result.spec, lens, result.observations))
        try:
            with closing(Progress(quiet=False)) as log:
                result = scan(
                    result, say=log.say, watch=log.watch, free_redshift=lens.free_redshift
                )
        except (InputError, RunError) as error:  # it must not cost the lens its fit's numbers
            print(f"Error: {error}", file=sys.stderr)
            found.append(Diagnostic("scan_failed", str(error), doubt=True))
            return result
        result.save(lens.scanned, ours)
        record.scanned = [record.result, checksum(lens.scanned)]
        record.write(lens)
    found += result.scan.diagnostics if result.scan else []
    return result


def _memory(spec: Spec, lens: Lens, observations: list[Observation] | None = None) -> float:
    """Bytes that the fit, and any scan, will need."""
    try:
        size = Model(spec, observations).size
        return total_memory(size, lens.jobs) + lens.scan * scan_memory(size)
    except InputError as error:
        if "of memory" in str(error):  # too large beside the others; alone it may fit
            return float("inf")
        raise


def _draw(lens: Lens, result: Result, record: Record) -> bool:
    """Returns whether there is now a report of this result."""
    shown = {
        "thumbnails": record.result,
        "report": record.scanned[1] if result.scan else record.result,
    }

    def current(what: str, files: list[Path]) -> bool:
        return record.drawn.get(what) == shown[what] and all(path.exists() for path in files)

    if lens.thumbnails and not current("thumbnails", lens.pictures):
        draw_thumbnails(result, lens)
        record.drawn["thumbnails"] = shown["thumbnails"]
    if lens.report and not current("report", [lens.report_page]):
        from verykool.report.page import Report

        try:
            Report([lens.scanned if result.scan else lens.result]).write(lens.report_page.parent)
            record.drawn["report"] = shown["report"]
        except OSError:  # such as a full disk, of which the user must hear
            raise
        except Exception:  # a figure that cannot be drawn must not cost the lens its numbers
            print(f"The report failed.\n{traceback.format_exc()}", file=sys.stderr)
    return current("report", [lens.report_page])
