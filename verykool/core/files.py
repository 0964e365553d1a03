"""Write files so that they appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from verykool.errors import InputError


def write_atomically(path: Path, content: bytes, scratch: Path | None = None) -> None:
    """The partial file is made in the folder `scratch`, by default beside `path`."""
    # Not named by the process id, which two machines that share a folder may both have.
    partial = (scratch or path.parent) / f".partial-{os.urandom(8).hex()}"
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def writable_folder(folder: Path) -> Path:
    """Make it if need be, and prove that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except OSError as error:
        reason = "a file has that name" if os.path.isfile(folder) else error.strerror
        raise InputError(f"Cannot write in {folder} ({reason}). Choose another with -o.") from None
    return folder


def refuse_inputs(output: Path, inputs: Mapping[str, Path]) -> None:
    """No flag lets a command write over what it reads. The keys say what each input is."""
    for name, path in inputs.items():
        if os.path.realpath(path) == os.path.realpath(output):
            raise InputError(f"{output} is {name}. Choose another -o.")


def refuse_to_replace(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder. Give a file's name with -o.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Pass --overwrite to replace it, or another -o.")


def write_all(folder: Path, contents: Mapping[str, bytes], overwrite: bool) -> list[Path]:
    """Write every file or, if that would lose a different one without `overwrite`, none."""
    paths = {folder / name: content for name, content in contents.items()}
    changed = [p for p, new in paths.items() if not (os.path.isfile(p) and p.read_bytes() == new)]
    refuse_to_replace(changed, overwrite)
    writable_folder(folder)
    for path in changed:
        write_atomically(path, paths[path])
    return list(paths)
