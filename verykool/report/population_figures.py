"""The figures of a population: its lenses one under another, its trend, and its posterior."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from verykool.report.corner import posterior_plot
from verykool.report.panels import literal, sheet
from verykool.results.population import SUBHALOS, Answer

_NAMED, _MOST = 80, 400  # lenses. With more they have no names, and then only some are drawn
_ALONE, _POOLED, _POPULATION = "0.55", "C0", "C1"
_BAND = [0.16, 0.84]


def figures(answers: Mapping[str, Answer], names: list[str]) -> Iterator[tuple[str, Figure]]:
    for label, answer in answers.items():
        yield f"lenses_{label}", _lenses(answer, names)
        if "trend" in answer.facts:
            yield f"trend_{label}", _trend(answer)
        yield f"posterior_{label}", _posterior(answer)


def _shown(order: np.ndarray) -> np.ndarray:
    return order[np.linspace(0, len(order) - 1, min(len(order), _MOST)).round().astype(int)]


def _label(answer: Answer) -> str:
    unit = answer.facts.get("unit")
    return literal(answer.quantity) + (f" ({unit})" if unit else "")


def _bars(axes: Axes, rows: np.ndarray, places: np.ndarray, colour: str, label: str) -> None:
    thin = min(_NAMED / len(rows), 1.0) ** 0.5
    axes.hlines(places, rows[:, 4], rows[:, 5], colour, linewidth=0.7 * thin)
    axes.hlines(places, rows[:, 2], rows[:, 3], colour, linewidth=2 * thin)
    axes.plot(rows[:, 0], places, "o", color=colour, markersize=3.5 * thin, label=label)


def _lenses(answer: Answer, names: list[str]) -> Figure:
    lenses, main = answer.lenses, next(iter(answer.samples.values()))
    order = _shown(np.argsort(lenses["alone"][:, 0]))
    places = np.arange(len(order), dtype=float)
    figure = Figure((8.5, 2 + 0.19 * min(len(order), _NAMED)), layout="constrained")
    axes = figure.subplots()
    if (limit := answer.facts.get(f"{next(iter(answer.samples))}_upper_95")) is not None:
        axes.axvline(limit, color=_POPULATION, label="the population's upper limit (95%)")
    else:
        at = f" at the median {literal(answer.facts['trend'])}" if "trend" in answer.facts else ""
        band = np.quantile(main, _BAND)
        axes.axvspan(*band, color=_POPULATION, alpha=0.45, lw=0, label=f"the population{at} (68%)")
        if "scatter" in answer.samples:
            ends = np.median(main) + np.median(answer.samples["scatter"]) * np.array([-1, 1])
            axes.axvspan(*ends, color=_POPULATION, alpha=0.15, lw=0, label="its scatter")
    apart = 0.17 * ("pooled" in lenses)
    _bars(axes, lenses["alone"][order], places + apart, _ALONE, "each lens alone")
    if "pooled" in lenses:
        _bars(axes, lenses["pooled"][order], places - apart, _POOLED, "under the population")
    axes.set(xlabel=_label(answer), ylim=(-0.8, len(order) - 0.2), yticks=[])
    if len(order) <= _NAMED:
        axes.set_yticks(places, [literal(names[k][-40:]) for k in order], fontsize=8)
    else:
        axes.set_ylabel(f"{len(order):,} of the {len(names):,} lenses, in order")
    if answer.kind == SUBHALOS:
        axes.set_xscale("log")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _trend(answer: Answer) -> Figure:
    figure, ((axes,),) = sheet(1, 1, 6.5, 4.4, bars=False)
    order = _shown(np.argsort(answer.lenses["trend"][:, 0]))
    t, x = (answer.lenses[key][order].T for key in ("trend", "alone"))
    across, up = (np.abs(each[2:4] - each[0]) for each in (t, x))
    axes.errorbar(t[0], x[0], up, across, "o", color=_ALONE, markersize=3, linewidth=0.8)
    along, samples = np.linspace(t[2].min(), t[3].max(), 50), answer.samples
    lines = samples["mean"] + np.outer(along - answer.facts["pivot"], samples["gradient"])
    axes.fill_between(
        along, *np.quantile(lines, _BAND, axis=1), color=_POPULATION, alpha=0.45, lw=0
    )
    for side in (-1, 1):
        edge = np.median(lines, axis=1) + side * np.median(samples["scatter"])
        axes.plot(along, edge, "--", color=_POPULATION, linewidth=1)
    axes.set(xlabel=literal(answer.facts["trend"]), ylabel=_label(answer))
    return figure


def _posterior(answer: Answer) -> Figure:
    if answer.kind != SUBHALOS:
        return posterior_plot({n: v for n, v in answer.samples.items() if np.ptp(v) > 0})
    figure, ((axes,),) = sheet(1, 1, 5.5, 3.7, bars=False)
    values = answer.samples["f_sub"]
    axes.hist(values, 40, (0, np.quantile(values, 0.998)), density=True, color=_POOLED)
    axes.set(xlabel="f_sub", ylabel="posterior density")
    return figure
