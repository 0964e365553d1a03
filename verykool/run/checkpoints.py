"""Checkpoints of whole stages. The samplers keep single calls in a journal instead."""

import io
import zipfile
from pathlib import Path

import numpy as np

from verykool.core.files import write_atomically
from verykool.errors import RunError

State = dict[str, np.ndarray]


def load(folder: Path | None, stage: str) -> State | None:
    """None if there is no checkpoint of this stage, or it is damaged."""
    if folder is None:
        return None
    try:
        with np.load(folder / f"{stage}.npz") as file:
            return dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def save(folder: Path | None, stage: str, state: State) -> None:
    if folder is None:
        return
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **state)
    try:
        write_atomically(folder / f"{stage}.npz", buffer.getvalue())
    except OSError as error:
        raise RunError(
            f"Cannot write the checkpoint in {folder} ({error.strerror}). "
            "Free some space, and the same command carries on."
        ) from None
