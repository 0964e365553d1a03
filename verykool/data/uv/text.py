"""A table of u, v (wavelengths), real, imaginary (Jy) and weight (1/σ² of each part)."""

import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from verykool.config.data import VisibilityData
from verykool.data.uv.chunks import CHUNK, Chunk, Visibilities, refuse_choices
from verykool.errors import InputError

_COLUMNS = "u, v (wavelengths), real, imaginary (Jy) and weight (1/σ²)"


def open_text(data: VisibilityData) -> Visibilities:
    refuse_choices(data, "a text table", "field", "windows", "channels", "column")
    return Visibilities(lambda: _chunks(data.visibilities))


def _chunks(path: Path) -> Iterator[Chunk]:
    where = f"data.visibilities: {path}"
    try:
        with path.open(encoding="utf-8-sig") as stream:
            rows = (line for line in stream if line.partition("#")[0].strip())
            first = next(rows, "")
            if first.lstrip().lower().startswith("u"):  # the columns' names
                first = next(rows, "")
            lines, delimiter = chain([first], rows), "," if "," in first.partition("#")[0] else None
            while True:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # that the last chunk is empty
                    table = np.loadtxt(lines, delimiter=delimiter, max_rows=CHUNK, ndmin=2)
                if not table.size:
                    return
                if table.shape[1] != 5:
                    raise InputError(
                        f"{where} has {table.shape[1]} columns. Give five: {_COLUMNS}."
                    )
                u, v, real, imaginary, weight = table.T
                yield Chunk(u, v, np.zeros(len(u)), real + 1j * imaginary, weight)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{where} is no UVFITS file, measurement set or table of numbers ({str(error)[:90]}). "
            f"A table has the columns {_COLUMNS}."
        ) from None
