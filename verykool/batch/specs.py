"""A lens's spec: write it from the lens's row, and tell whether a result is a fit of it."""

import hashlib
import json
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from verykool.batch.lens import Lens, Start
from verykool.batch.record import Record, checksum, stamp
from verykool.config.reader import Text, read_file
from verykool.config.spec import Spec
from verykool.config.values import to_path
from verykool.core.diagnostics import Diagnostic
from verykool.data.inputs import file_checksums
from verykool.data.observe import observe
from verykool.results.result import Result


def write_spec(lens: Lens, start: Start, record: Record) -> list[Diagnostic]:
    """Write it, unless it is up to date or the user's own. Returns any doubt about keeping it."""
    present, arguments = checksum(lens.spec), list(start.arguments)
    if present and present not in record.written.split():
        return _keep_spec(lens, arguments, present, record)
    files = [checksum(path) for path in start.files]
    if present and (record.started_with, record.started_from) == (arguments, files):
        return []
    draft = lens.spec.with_name(f".draft-{lens.spec.name}")
    draft.unlink(missing_ok=True)
    findings, drafted = start.write(arguments, draft), checksum(draft)
    # A spec that the record does not know is taken for the user's, so it first learns of both.
    record.written, record.started_with = f"{present} {drafted}", []
    record.write(lens)
    draft.replace(lens.spec)
    record.written, record.outdated = drafted, ""
    record.started_with, record.started_from = arguments, files
    record.findings = [asdict(each) for each in findings]
    record.write(lens)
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


def with_ancestors(spec: Path) -> list[Path]:
    """A spec and those that it extends. `load_spec` reports whatever is wrong with them."""
    chain: list[Path] = []
    while os.path.isfile(spec) and not any(spec.samefile(other) for other in chain):
        chain.append(spec)
        if not isinstance(parent := read_file(spec).get("extends"), Text) or not parent:
            break
        spec = to_path(parent)
    return chain


def fingerprint(spec: Spec) -> str:
    """The checksum of the spec and its data. Where the files lie plays no part."""
    return hashlib.sha256(_content(spec, checksum).encode()).hexdigest()


def data_files(spec: Spec) -> list[Path]:
    files: list[Path] = []
    _content(spec, files.append)
    return files


def _content(spec: Spec, describe: Callable[[Path], object]) -> str:
    """The spec as text, with a description in place of each file's name."""
    return json.dumps(spec.model_dump(exclude={"output"}), default=describe)


def is_fit_of(result: Result, spec: Spec, read: Mapping[str, str]) -> bool:
    """Whether the result's own account of its spec and data agrees with these.

    Unlike `fingerprint`, this holds when a newer verykool has given specs more keys. A result keeps
    no checksum of a mosaic or of borrowed weights. Such a file must have the stamp that it has in
    `read`, from the time of the fit.
    """
    ours, theirs = (json.loads(_content(each, lambda path: "")) for each in (spec, result.spec))
    if not _agrees(ours, theirs):
        return False
    summed = set()
    for band, fitted in zip(spec.each_band, result.spec.each_band, strict=True):
        if (band.data.pixel_scale or observe(band.data, []).pixel_scale) != fitted.data.pixel_scale:
            return False
        for key, value in file_checksums(band.data).items():
            if result.checksums.get(band.prefix + key) != value:
                return False
            summed.add(value)
    return all(
        (path.resolve() == before.resolve() and read.get(str(path)) == stamp(path))
        or checksum(path) in summed
        for path, before in zip(data_files(spec), data_files(result.spec), strict=True)
    )


def _agrees(asked: Any, stored: Any, key: str = "") -> bool:
    if isinstance(asked, dict) and isinstance(stored, dict):
        return asked.keys() == stored.keys() and all(_agrees(asked[k], stored[k], k) for k in asked)
    return asked == stored or (asked is None and key == "pixel_scale")  # a fit fills that in
