"""Checkpoints of whole stages. The samplers keep single calls in a journal instead."""

import io
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from verykool.core.files import write_atomically
from verykool.errors import RunError
from verykool.regularization.weights import Weights

T = TypeVar("T")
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


def flattened(record: Any, **more: Any) -> State:
    """A dataclass of numbers and arrays, with each band's `weights`. Nothing is kept of None."""
    given = {key: value for key, value in (vars(record) | more).items() if value is not None}
    state = {key: np.asarray(value) for key, value in given.items() if key != "weights"}
    state["weights.count"] = np.array(len(record.weights))
    return state | {
        f"weights.{k}.{f.name}": getattr(weights, f.name)
        for k, weights in enumerate(record.weights)
        for f in fields(Weights)
        if weights
    }


def restored(kind: type[T], state: State) -> T:
    parts = [
        [value for key, value in state.items() if key.startswith(f"weights.{k}.")]
        for k in range(state["weights.count"])
    ]
    plain = {
        key: value if value.ndim else value.item() for key, value in state.items() if "." not in key
    }
    return kind(**plain, weights=tuple(Weights(*p) if p else None for p in parts))  # type: ignore[call-arg]
