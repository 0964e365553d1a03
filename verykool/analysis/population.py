"""A population in plain numbers: what `verykool population --json` prints."""

from dataclasses import asdict
from typing import Any

from verykool.core.diagnostics import messages, reliable
from verykool.results.parts import Estimate
from verykool.results.population import PARAMETER, Answer, Population


def describe(population: Population) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for answer in population.answers:
        part = {name: each._asdict() for name, each in answer.estimates.items()}
        part |= answer.facts | {"lenses": _lenses(answer, population.used)}
        if answer.kind == PARAMETER:
            found.setdefault("parameters", {})[answer.quantity] = part
        else:
            found[answer.kind] = part
    return found | {
        "used": population.used,
        "left_out": population.left_out,
        "reliable": reliable(population.diagnostics),
        "warnings": messages(population.diagnostics),
        "diagnostics": [asdict(diagnostic) for diagnostic in population.diagnostics],
    }


def _lenses(answer: Answer, names: list[str]) -> dict[str, dict[str, Any]]:
    columns = {
        key: [Estimate(*row)._asdict() for row in each.tolist()] if each.ndim > 1 else each.tolist()
        for key, each in answer.lenses.items()
    }
    return {name: {key: each[k] for key, each in columns.items()} for k, name in enumerate(names)}
