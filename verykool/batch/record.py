"""The note beside a lens's result, from which a later command knows what is left to do."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from verykool.batch.lens import FAILED, OUTDATED, Lens, Outcome
from verykool.core.files import write_atomically

_MOSAIC_BYTES = 1 << 24  # a larger file may serve many lenses, and is not read again for each


@dataclass
class Record:
    """Checksums say what a file was made from. Stamps save reading it again to find out.

    Attributes:
        written: The checksum of the spec as we wrote it, or of two while one replaces the other.
            Any other spec is the user's.
        started_with: The arguments that it was written from.
        started_from: The checksums of the files that it was written from.
        findings: The diagnostics of writing it.
        outdated: The checksum of the user's spec when the arguments were found to have changed.
        fitted: The checksum of the spec and data that the result is, or is being, made from.
        result: The checksum of the result itself.
        scanned: The checksums of the result that was scanned, and of the file with the scan.
        drawn: For the thumbnails and the report, the checksum of the result that they show.
        asked: All that was asked for when `outcome` was found.
        stamps: The stamp of each file that `outcome` rests on.
        outcome: The catalogue's row for the result.
    """

    written: str = ""
    started_with: list[str] = field(default_factory=list)
    started_from: list[str] = field(default_factory=list)
    findings: list[dict[str, Any]] = field(default_factory=list)
    outdated: str = ""
    fitted: str = ""
    result: str = ""
    scanned: list[str] = field(default_factory=list)
    drawn: dict[str, str] = field(default_factory=dict)
    asked: str = ""
    stamps: dict[str, str] = field(default_factory=dict)
    outcome: dict[str, Any] | None = None

    @staticmethod
    def read(lens: Lens) -> "Record":
        """An empty one if it is missing or damaged."""
        try:
            return Record(**json.loads(lens.record.read_bytes()))
        except (OSError, ValueError, TypeError):
            return Record()

    def write(self, lens: Lens) -> None:
        write_atomically(lens.record, json.dumps(asdict(self), indent=1).encode())


def request(lens: Lens) -> str:
    """All that is asked of a lens, apart from what its files hold."""
    arguments = lens.start and lens.start.arguments
    asked = [str(lens.spec), arguments, lens.settings, lens.thumbnails, lens.report]
    return json.dumps(asked + ["scan"] * lens.scan + ["free_redshift"] * lens.free_redshift)


def finished(lens: Lens) -> Outcome | None:
    """The lens's outcome, if nothing was touched since it was found. No data are read."""
    record = Record.read(lens)
    if record.outcome is None or record.asked != request(lens):
        return None
    if stamps(map(Path, record.stamps)) != record.stamps:
        return None
    outcome = _outcome(record)
    if "scan_failed" in outcome.doubts or (lens.report and not outcome.has_report):
        return None  # each is tried again
    if Record.read(lens.replacement).outcome is not None:
        return None  # a whole replacement is on its way in
    return outcome


def earlier(lens: Lens) -> Outcome | None:
    """The row of the lens's last finished fit, whatever has been asked for since."""
    record = Record.read(lens)
    if record.outcome is None:
        return None
    untouched = record.stamps.get(str(lens.result)) == stamp(lens.result)
    if not untouched and checksum(lens.result) != record.result:
        return None
    outcome = _outcome(record)
    reason = f"This is an earlier fit: the lens or the command has changed since. {outcome.reason}"
    has_report = outcome.has_report and lens.report_page.exists()
    return replace(outcome, status=OUTDATED, reason=reason.strip(), has_report=has_report)


def with_earlier_fit(lens: Lens, outcome: Outcome) -> Outcome:
    """A lens that has failed keeps the numbers of its last finished fit, if it has one."""
    if outcome.status != FAILED or not (kept := earlier(lens)):
        return outcome
    reason = f"{outcome.reason.rstrip('.')}. Its earlier fit is kept, and gives its numbers."
    return replace(kept, status=FAILED, reason=reason, reused=False)


def _outcome(record: Record) -> Outcome:
    outcome = replace(Outcome(**record.outcome or {}), reused=True)
    if not outcome.spec:  # an older verykool kept it only in other fields
        outcome.name_spec(record.fitted, json.loads(record.asked)[2])
    return outcome


def stamp(path: Path) -> str:
    """A file's size and times. Any write changes them, even a copy that keeps the file's date."""
    try:
        found = [file.stat() for file in _files_in(path)]
    except OSError:
        return ""
    return " ".join(f"{each.st_size}:{each.st_mtime_ns}:{each.st_ctime_ns}" for each in found)


def stamps(paths: Iterable[Path]) -> dict[str, str]:
    return {str(path): stamp(path) for path in paths}


def checksum(path: Path) -> str:
    """SHA-256, or nothing if there is no such file: whatever reads it will say so."""
    try:
        return " ".join(
            _remembered(file, stamp(file)) if file.stat().st_size > _MOSAIC_BYTES else _sha256(file)
            for file in _files_in(path)
        )
    except OSError:
        return ""


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@lru_cache(1000)
def _remembered(file: Path, stamp: str) -> str:
    return _sha256(file)


def _files_in(path: Path) -> list[Path]:
    """The file itself, or those of a folder such as a measurement set, less its readers' locks."""
    if path.is_dir():
        return sorted(p for p in path.rglob("*") if p.is_file() and p.suffix != ".lock")
    return [path] if path.is_file() else []
