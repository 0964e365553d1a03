"""Write files so that they appear whole or not at all."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from verykool.errors import InputError

_NO_ROOM = errno.ENOSPC, errno.EDQUOT


def explained(error: OSError) -> str:
    """The system's complaint as a sentence, with the file's name and, for a full disk, the cure."""
    if not error.strerror:
        return str(error)
    if error.errno in _NO_ROOM:
        return (
            f"Cannot write {error.filename or 'the output'} ({error.strerror}). Free some space, "
            "and run the same command again."
        )
    return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."


@contextmanager
def _partial(path: Path, partial: Path) -> Iterator[Path]:
    """A file that is to become `path`. An error names `path`, and leaves nothing behind."""
    try:
        yield partial
    except OSError as error:
        if error.errno and error.filename in (None, os.fspath(partial)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_together(contents: Mapping[Path, bytes], scratch: Path | None = None) -> None:
    """No file is replaced until all are on the disk, so a full one leaves the old set as it was.

    The partial files are made in the folder `scratch`, by default beside their paths.
    """
    with ExitStack() as stack:
        partials = {}
        for path, content in contents.items():
            # Not named by the process id, which two machines that share a folder may both have.
            name = (scratch or path.parent) / f".partial-{os.urandom(8).hex()}"
            partials[path] = stack.enter_context(_partial(path, name))
            with partials[path].open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for path, partial in partials.items():
            os.replace(partial, path)


def write_atomically(path: Path, content: bytes, scratch: Path | None = None) -> None:
    """The partial file is made in the folder `scratch`, by default beside `path`."""
    write_together({path: content}, scratch)


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A stream whose text takes the place of `path` once it is whole. Only one may be open."""
    with _partial(path, path.with_name(f".{path.name}.partial")) as partial:
        with partial.open("w", encoding="utf-8", errors="replace", newline="") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)


def writable_folder(folder: Path) -> Path:
    """Make it if need be, and prove that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except OSError as error:
        reason = "a file has that name" if os.path.isfile(folder) else error.strerror
        cure = "Free some space, or choose" if error.errno in _NO_ROOM else "Choose"
        raise InputError(f"Cannot write in {folder} ({reason}). {cure} another with -o.") from None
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
    write_together({path: paths[path] for path in changed})
    return list(paths)
