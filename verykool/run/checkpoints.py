"""Checkpoints of whole stages. The samplers keep single calls in a journal instead."""

import io
import zipfile
from itertools import count, takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from verykool.blocks.psf import HeldPsf
from verykool.core.files import write_atomically
from verykool.errors import RunError
from verykool.regularization.weights import MAP_FIELDS, Weights, gathered, held_psf, mapped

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
            "Free some space, and the same command resumes."
        ) from None


def flattened(record: Any, **more: Any) -> State:
    """A dataclass of numbers and arrays, with each band's `weights`. Nothing is kept of None."""
    given = {key: value for key, value in (vars(record) | more).items() if value is not None}
    state = {key: np.asarray(value) for key, value in given.items() if key != "weights"}
    state["weights.count"] = np.array(len(record.weights))
    for k, weights in enumerate(record.weights):
        for j, own in enumerate((weights, *weights.further) if mapped(weights) else ()):
            state |= {f"weights.{k}.{j}.{name}": getattr(own, name) for name in MAP_FIELDS}
        if held := held_psf(weights):
            state |= {f"psf.{k}.{name}": np.asarray(value) for name, value in vars(held).items()}
    return state


def restored(kind: type[T], state: State) -> T:
    def under(prefix: str) -> dict[str, Any]:
        own = {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}
        return {key: v if v.ndim else v.item() for key, v in own.items() if "." not in key}

    weights = []
    for k in range(state["weights.count"]):
        each, psf = (
            takewhile(bool, (under(f"weights.{k}.{j}.") for j in count())),
            under(f"psf.{k}."),
        )
        weights.append(gathered([Weights(**own) for own in each], HeldPsf(**psf) if psf else None))
    return kind(**under(""), weights=tuple(weights))  # type: ignore[call-arg]
