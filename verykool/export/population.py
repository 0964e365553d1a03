"""A population's samples and lenses, in the formats of other tools."""

import numpy as np

from verykool.data.fits import table_bytes
from verykool.errors import InputError
from verykool.export import getdist
from verykool.results.parts import Estimate, Posterior
from verykool.results.population import PARAMETER, Answer, Population


def files(population: Population, kind: str) -> dict[str, bytes]:
    """The answers are independent, so their samples stand side by side."""
    samples, lenses = dict[str, np.ndarray](), dict[str, np.ndarray]()
    for answer in population.answers:
        samples |= {f"{_owner(answer)}.{name}": each for name, each in answer.samples.items()}
        for key, column in answer.lenses.items():
            name = f"{_owner(answer)}.{key}"
            if column.ndim == 1:
                lenses[name] = column
            else:
                lenses |= {f"{name}_{f}": column[:, k] for k, f in enumerate(Estimate._fields)}
    if kind == "getdist":
        table = np.column_stack(list(samples.values()))
        even, none = np.ones(len(table)), np.zeros(len(samples))
        return getdist.chain(Posterior(list(samples), table, even, 0 * even, none, none == 0), {})
    if kind == "fits":
        names = np.array([name.encode("ascii", "backslashreplace") for name in population.used])
        tables = {"samples.fits": samples, "lenses.fits": {"name": names, **lenses}}
        return {
            file: table_bytes({getdist.plain(name): each for name, each in columns.items()})
            for file, columns in tables.items()
        }
    raise InputError(f"A population has no lens model for {kind}. Use --format getdist or fits.")


def _owner(answer: Answer) -> str:
    return answer.quantity if answer.kind == PARAMETER else answer.kind
