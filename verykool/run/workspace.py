"""The folder beside a run's output, which holds its lock and its checkpoint until it is done."""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from verykool.core.files import refuse_to_replace, writable_folder, write_atomically
from verykool.core.locks import Held, locked
from verykool.errors import InputError, RunError


class Workspace:
    def __init__(self, output: Path, overwrite: bool) -> None:
        self.output, self._overwrite = output, overwrite
        name = os.fsencode(output.name)
        if len(name) > 255:
            raise InputError(f"{output}: a file's name can have 255 bytes at most. Shorten it.")
        short = output.name if len(name) < 240 else hashlib.sha256(name).hexdigest()[:16]
        self.folder = output.with_name(f"{short}.checkpoint")

    @contextmanager
    def claimed(self, say: Callable[[str], None]) -> Iterator[None]:
        refuse_to_replace([self.output], self._overwrite)
        writable_folder(self.output.parent)
        with locked(writable_folder(self.folder) / "lock") as held:
            if held is Held.ELSEWHERE:
                raise InputError(
                    f"Another run is writing {self.output}. Wait for it, or choose another -o."
                )
            if held is Held.UNSUPPORTED:
                say("This file system has no locks. Do not aim two runs at one output.")
            try:
                refuse_to_replace([self.output], self._overwrite)  # one may just have finished
                yield
            finally:
                if not self._checkpoints():
                    shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.folder.rmdir()  # NFS keeps a deleted file, and so its folder, while it is open

    def _checkpoints(self) -> list[Path]:
        """The folders that hold any work: a journal of calls, or the state of a stage."""
        files = (path for path in self.folder.glob("*/*") if path.is_file())
        return sorted({path.parent for path in files if path.stat().st_size})

    def checkpoint(self, fingerprint: str, say: Callable[[str], None]) -> Path:
        """The folder to keep it in. Each problem has its own, so one is never taken for another."""
        own = self.folder / fingerprint
        if self._checkpoints() and own not in self._checkpoints():
            say("The checkpoint found is of other data, model or sampler, and is not resumed.")
        return writable_folder(own)

    def finish(self, content: bytes) -> None:
        if os.path.lexists(self.output) and not self._overwrite:
            raise RunError(
                f"{self.output} appeared during the run. The samples are kept in {self.folder}: "
                "move that file away, or pass --overwrite, and the same command finishes."
            )
        try:
            write_atomically(self.output, content, self.folder)
        except OSError as error:
            raise RunError(
                f"Cannot write {self.output} ({error.strerror}). The samples are kept in "
                f"{self.folder}: free some space, and the same command finishes from them."
            ) from None
        for checkpoint in self._checkpoints():
            with suppress(OSError):
                shutil.rmtree(checkpoint)
