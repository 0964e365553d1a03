"""What a sample of lenses says as a whole, and its HDF5 file. See docs/how-to/population.md."""

import io
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.results import storage
from verykool.results.parts import Estimate

PARAMETER, SPECTRUM, SUBHALOS = "parameter", "spectrum", "subhalos"


@dataclass(frozen=True)
class Answer:
    """To one question about the population.

    Attributes:
        kind: `PARAMETER`, `SPECTRUM` or `SUBHALOS`.
        quantity: What each lens measures.
        samples: Equally weighted, from the population's posterior. The first is the main one.
        lenses: Columns with a row for each lens. `alone` and `pooled` are rows of an `Estimate`.
        facts: Numbers and words that say how the answer is to be read.
    """

    kind: str
    quantity: str
    samples: dict[str, np.ndarray]
    lenses: dict[str, np.ndarray]
    facts: dict[str, Any]

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {name: Estimate.of(values) for name, values in self.samples.items()}


@dataclass(frozen=True)
class Population:
    """`used` has the lenses' names, and `files` their results. `left_out` gives each a reason."""

    answers: list[Answer]
    used: list[str]
    files: list[str]
    left_out: dict[str, str]
    diagnostics: list[Diagnostic]
    version: str

    def to_bytes(self) -> bytes:
        """The content of the HDF5 file."""
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file:
            file.attrs.update(format_version=storage.FORMAT_VERSION, status="complete")
            file.attrs.update(content=storage.POPULATION, verykool_version=self.version)
            texts = {"used": self.used, "files": self.files, "left_out/name": list(self.left_out)}
            for name, words in (texts | {"left_out/reason": list(self.left_out.values())}).items():
                storage.put(file, name, [word.encode(errors="replace").decode() for word in words])
            storage.put_diagnostics(file, self.diagnostics)
            for k, answer in enumerate(self.answers):
                group = file.create_group(f"answers/{k}")
                group.attrs.update(kind=answer.kind, quantity=answer.quantity)
                group.create_group("facts", track_order=True).attrs.update(answer.facts)
                for part in ("samples", "lenses"):
                    own = group.create_group(part, track_order=True)
                    for name, values in getattr(answer, part).items():
                        storage.put(own, name, values)
        return buffer.getvalue()

    @staticmethod
    def load(path: Path | str) -> "Population":
        """Raises InputError if it is not a whole file of `verykool population`."""
        get = storage.get
        with storage.opened(Path(path), storage.POPULATION) as file:
            groups = (file[f"answers/{k}"] for k in range(len(file["answers"])))
            return Population(
                [_answer(group) for group in groups],
                get(file["used"]),
                get(file["files"]),
                dict(zip(get(file["left_out/name"]), get(file["left_out/reason"]), strict=True)),
                storage.get_diagnostics(file, []),
                file.attrs["verykool_version"],
            )


def _answer(group: h5py.Group) -> Answer:
    samples, lenses = ({n: v[()] for n, v in group[part].items()} for part in ("samples", "lenses"))
    kind, quantity = group.attrs["kind"], group.attrs["quantity"]
    return Answer(kind, quantity, samples, lenses, storage.get(group["facts"]))


def is_population(path: Path) -> bool:
    if os.path.isfile(path):
        with suppress(OSError, RuntimeError), open(path, "rb") as stream, h5py.File(stream) as file:
            return file.attrs.get("content") == storage.POPULATION
    return False
