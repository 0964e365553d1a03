"""Model one lens: its spec, fit, scan and pictures, each only if it is missing or outdated."""

import hashlib
import itertools
import json
import os
import shutil
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from verykool.batch.lens import THUMBNAILS, Lens, Outcome, Start
from verykool.batch.record import Record, checksum, request, stamps
from verykool.batch.row import outcome_of
from verykool.batch.thumbnails import draw_thumbnails
from verykool.config.load import load_spec
from verykool.config.reader import Text, read_file
from verykool.config.spec import Spec
from verykool.config.values import to_path
from verykool.core.diagnostics import Diagnostic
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
        record = Record.read(lens)
        record.outcome = None
        # Files are stamped before they are read, so that a change during the fit is seen next time.
        read = stamps(lens.start.files if lens.start else [])
        diagnostics = _write_spec(lens, lens.start, record) if lens.start else []
        read |= stamps(_with_ancestors(lens.spec))
        spec = load_spec(lens.spec, lens.settings)
        read |= stamps(_data_files(spec))
        result, reused = _fit(lens, spec, record, reserve)

        # What the fit finds again is left to the fit, so that it goes when the user mends the spec.
        found = {diagnostic.code for diagnostic in result.diagnostics}
        record.findings = [each for each in record.findings if each["code"] not in found]
        diagnostics += [Diagnostic(**each) for each in record.findings] + result.diagnostics
        if lens.scan:
            result = _scan(lens, result, record, reserve if reused else None, diagnostics)
        outcome = outcome_of(result, diagnostics)
        drawn = _draw(lens, result, record)
        outcome.has_report, outcome.reused = lens.report_page in drawn, reused

        # A report or a scan that failed is tried again.
        if (outcome.has_report or not lens.report) and (result.scan or not lens.scan):
            record.outcome = asdict(outcome)
        made = [lens.result, *drawn, *[lens.scanned] * lens.scan]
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


def _write_spec(lens: Lens, start: Start, record: Record) -> list[Diagnostic]:
    """Write it, unless it is up to date or the user's own. Returns any doubt about keeping it."""
    present, arguments = checksum(lens.spec), list(start.arguments)
    if present and present != record.written:
        return _keep_spec(lens, arguments, present, record)
    files = [checksum(path) for path in start.files]
    if present and (record.started_with, record.started_from) == (arguments, files):
        return []
    # The record goes first: a spec that it does not know would be taken for the user's.
    draft = lens.spec.with_name(f".draft-{lens.spec.name}")
    for path in (lens.spec, draft):
        path.unlink(missing_ok=True)
    record.findings = [asdict(each) for each in start.write(arguments, draft)]
    record.written, record.outdated = checksum(draft), ""
    record.started_with, record.started_from = arguments, files
    record.write(lens)
    draft.replace(lens.spec)
    print(f"{draft.name} is now {lens.spec.name}.", file=sys.stderr)
    return []


def _keep_spec(lens: Lens, arguments: list[str], present: str, record: Record) -> list[Diagnostic]:
    """An edited spec cannot follow its row. That is a doubt until it is edited once more."""
    print(f"{lens.spec.name} was edited, so it is used as it stands.", file=sys.stderr)
    edited_since = record.outdated not in ("", present)
    if record.started_with in ([], arguments) or edited_since:
        record.started_with, record.outdated = arguments, ""
        return []
    record.outdated = present
    changed = " ".join(sorted(set(arguments) ^ set(record.started_with)))
    message = (
        f"This lens's options changed ({changed}), but its {lens.spec.name} was edited and is used "
        "as it stands. Make the change there too, or delete it to have a new one written."
    )
    print(f"Warning: {message}", file=sys.stderr)
    return [Diagnostic("spec_kept", message, doubt=True)]


def _with_ancestors(spec: Path) -> list[Path]:
    """A spec and those that it extends. `load_spec` reports whatever is wrong with them."""
    chain: list[Path] = []
    while os.path.isfile(spec) and not any(spec.samefile(other) for other in chain):
        chain.append(spec)
        if not isinstance(parent := read_file(spec).get("extends"), Text) or not parent:
            break
        spec = to_path(parent)
    return chain


def _content(spec: Spec, describe: Callable[[Path], object]) -> str:
    """The spec as text, with a description in place of each file's name."""
    return json.dumps(spec.model_dump(exclude={"output"}), default=describe)


def _data_files(spec: Spec) -> list[Path]:
    files: list[Path] = []
    _content(spec, files.append)
    return files


def _fit(lens: Lens, spec: Spec, record: Record, reserve: Reserve) -> tuple[Result, bool]:
    """The result, and whether it was there already."""
    wanted = hashlib.sha256(_content(spec, checksum).encode()).hexdigest()
    if os.path.isfile(lens.result):
        present = checksum(lens.result)
        with suppress(InputError):  # not a whole result
            earlier = Result.load(lens.result)
            known = (record.fitted, record.result) == (wanted, present)
            if known or (record.fitted in ("", wanted) and _is_fit_of(earlier, spec)):
                record.fitted, record.result = wanted, present
                return earlier, True
        _retire(lens, record, ours=present == record.result)
    record.fitted, record.result = wanted, ""
    record.write(lens)
    reserve(_memory(spec, lens))
    with closing(Progress(quiet=False)) as log:
        run(spec, lens.result, lens.jobs, False, log.say, log.warn, log.watch)
    record.result = checksum(lens.result)
    record.write(lens)
    return Result.load(lens.result), False


def _is_fit_of(result: Result, spec: Spec) -> bool:
    """Whether the result's own account of its spec and data agrees with these."""
    ours, theirs = (json.loads(_content(each, lambda path: "")) for each in (spec, result.spec))
    data = [path for path in _data_files(spec) if path.exists() and path.suffix != ".h5"]
    files = set(map(checksum, data))  # a result keeps none for another that lent it weights
    return _agrees(ours, theirs) and files <= set(result.checksums.values())


def _agrees(asked: Any, stored: Any, key: str = "") -> bool:
    if isinstance(asked, dict) and isinstance(stored, dict):
        return asked.keys() == stored.keys() and all(_agrees(asked[k], stored[k], k) for k in asked)
    return asked == stored or (asked is None and key == "pixel_scale")  # a fit fills that in


def _retire(lens: Lens, record: Record, ours: bool) -> None:
    """Clear away an outdated result. A file that we did not write is renamed, never deleted."""
    for kind in THUMBNAILS if "thumbnails" in record.drawn else []:
        lens.thumbnail(kind).unlink(missing_ok=True)
    if "report" in record.drawn:
        shutil.rmtree(lens.report_page.parent, ignore_errors=True)
    if record.scanned[1:] == [checksum(lens.scanned)]:
        lens.scanned.unlink()
    record.drawn, record.scanned = {}, []
    if ours:
        lens.result.unlink()
    else:
        _set_aside(lens.result, "is not a fit of this spec")


def _set_aside(path: Path, reason: str) -> None:
    names = (path.with_suffix(f".old{number}.h5") for number in itertools.count(1))
    aside = path.rename(next(name for name in names if not os.path.lexists(name)))
    print(f"{path.name} {reason}. It is now {aside.name}.", file=sys.stderr)


def _scan(
    lens: Lens, result: Result, record: Record, reserve: Reserve | None, found: list[Diagnostic]
) -> Result:
    """The result with its scan, whose diagnostics join `found`. A failure is one of those."""
    if record.scanned == [record.result, checksum(lens.scanned)]:
        result = Result.load(lens.scanned)
    else:
        if os.path.lexists(lens.scanned):
            _set_aside(lens.scanned, "is not this batch's scan of the fit")
        if reserve:  # else the fit has done so
            reserve(_memory(result.spec, lens, result.observations))
        try:
            with closing(Progress(quiet=False)) as log:
                result = scan(result, say=log.say, watch=log.watch)
        except (InputError, RunError) as error:  # it must not cost the lens its fit's numbers
            print(f"Error: {error}", file=sys.stderr)
            found.append(Diagnostic("scan_failed", str(error), doubt=True))
            return result
        result.save(lens.scanned)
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


def _draw(lens: Lens, result: Result, record: Record) -> list[Path]:
    """Returns the files that now show this result."""
    pictures = [lens.thumbnail(kind) for kind in THUMBNAILS]
    shown = {
        "thumbnails": record.result,
        "report": record.scanned[1] if result.scan else record.result,
    }

    def current(what: str, files: list[Path]) -> bool:
        return record.drawn.get(what) == shown[what] and all(path.exists() for path in files)

    if lens.thumbnails and not current("thumbnails", pictures):
        draw_thumbnails(result, lens)
        record.drawn["thumbnails"] = shown["thumbnails"]
    if lens.report and not current("report", [lens.report_page]):
        from verykool.report.page import Report

        try:
            Report([lens.scanned if result.scan else lens.result]).write(lens.report_page.parent)
            record.drawn["report"] = shown["report"]
        except Exception:  # a figure that cannot be drawn must not cost the lens its numbers
            print(f"The report failed.\n{traceback.format_exc()}", file=sys.stderr)
    parts = {"thumbnails": pictures, "report": [lens.report_page]}
    return [path for what, files in parts.items() if current(what, files) for path in files]
