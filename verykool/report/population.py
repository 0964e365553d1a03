"""The report on a population: its answer in words, its tables and its page."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from verykool.analysis.population import describe
from verykool.analysis.summary import finite
from verykool.core.diagnostics import message_of, reliable
from verykool.report.tables import Table, rounded
from verykool.report.terminal import print_answer, print_tables
from verykool.results.parts import Estimate
from verykool.results.population import PARAMETER, SPECTRUM, SUBHALOS, Answer, Population

_HEAVIEST = 10  # lenses in the table of those that weigh most
_PRINTED = 20  # lenses that were left out, on the terminal. The page has them all
_RESOLVED = 2.5  # σ of a scatter, below which it is given as an upper limit


class PopulationReport:
    def __init__(self, population: Population) -> None:
        self._population = population

    def as_json(self) -> Any:
        return finite({**describe(self._population), "answer": self.sentences()})

    def print(self, warn: Callable[[str], None]) -> None:
        print_answer(self.sentences())
        print_tables(self._tables(_PRINTED))
        for diagnostic in self._population.diagnostics:
            warn(message_of(diagnostic))

    def sentences(self) -> list[str]:
        population, count = self._population, len(self._population.used)
        left = f", and {len(population.left_out):,} left out" * bool(population.left_out)
        said = [f"{count:,} {'lens is' if count == 1 else 'lenses are'} used{left}."]
        said += [" ".join(_WORDS[answer.kind](answer)) for answer in population.answers]
        return said + ["Do not trust this answer yet: see the warnings."] * (
            not reliable(population.diagnostics)
        )

    def _tables(self, most: int | None = None) -> list[Table]:
        population = self._population
        tables = [_estimates(population)]
        for label, answer in self._labelled().items():
            tables.append(_heaviest(label, answer, population.used))
        if rows := [list(pair) for pair in population.left_out.items()]:
            note = f"The report lists all {len(rows):,}." * (len(rows) > (most or len(rows)))
            tables.append(Table("left_out", "Left out", ["lens", "reason"], rows[:most], note))
        return tables

    def _labelled(self) -> dict[str, Answer]:
        """By names that can be part of a file's."""
        answers = enumerate(self._population.answers, 1)
        return {each.kind + str(k) * (each.kind == PARAMETER): each for k, each in answers}

    def write(self, folder: Path) -> Path:
        """Returns the page. Beside it go each figure as PNG and PDF, and each table as LaTeX."""
        from verykool.report import population_figures  # matplotlib is slow to import
        from verykool.report.publish import publish

        population, answers = self._population, self._labelled()
        return publish(
            folder,
            "population.html.j2",
            population_figures.figures(answers, population.used),
            self._tables(),
            population=population,
            answers=answers,
            answer=self.sentences(),
            doubtful=not reliable(population.diagnostics),
        )


def _with_error(estimate: Estimate) -> str:
    return f"{rounded(estimate.median, estimate.error)} ± {rounded(estimate.error, estimate.error)}"


def _scatter(answer: Answer, unit: str) -> str:
    scatter = answer.estimates["scatter"]
    if scatter.median > _RESOLVED * (scatter.median - scatter.low_68):
        return f"{_with_error(scatter)}{unit}"
    return f"less than {np.quantile(answer.samples['scatter'], 0.95):.2g}{unit} (95%)"


def _of_parameter(answer: Answer) -> Iterator[str]:
    facts, estimates = answer.facts, answer.estimates
    unit, trend = f" {facts['unit']}".rstrip(), facts.get("trend")
    where = f" where {trend} is {facts['pivot']:.4g}" if trend else ""
    yield (
        f"{answer.quantity} has a mean of {_with_error(estimates['mean'])}{unit}{where}, and an "
        f"intrinsic scatter of {_scatter(answer, unit)}."
    )
    if trend:
        yield f"It changes by {_with_error(estimates['gradient'])} for each unit of {trend}."
    if "common_median" in facts:
        common = Estimate(*(facts[f"common_{key}"] for key in Estimate._fields))
        yield (
            f"If every lens measures one value, with no scatter, it is {_with_error(common)}{unit}."
            " An assumption that the fits share, such as no mass sheet, does not average away."
        )
    if count := facts["flat_priors"]:
        yield (
            f"In {count:,} lenses it does not follow from the sampled parameters alone, so its "
            "prior is taken as flat."
        )


def _of_spectrum(answer: Answer) -> Iterator[str]:
    facts, estimates = answer.facts, answer.estimates
    if facts["upper_limit"]:
        yield (
            "δψ is detected in no lens. Together they limit log_power to below "
            f"{facts['log_power_upper_95']:.2f} (95%), and do not measure the slope."
        )
    else:
        slope = estimates["slope"]
        shape = f"of {_with_error(slope)}" if slope.error > 1e-9 else f"held at {slope.median:g}"
        yield (
            f"δψ is detected in {facts['detections']:,} of the lenses. All of them together give "
            f"log_power = {_with_error(estimates['log_power'])}, with a slope {shape}. Between "
            f"lenses, log_power scatters by {_scatter(answer, ' dex')}."
        )
    if facts["units"] == "angular":
        yield "The lenses are combined in angular units, with k in cycles per arcsec."
        return
    limit, power = facts.get("log_mass_power_upper_95"), _with_error(estimates["log_mass_power"])
    yield (
        "The lenses are combined in physical units. At one cycle per kpc, log10 of the projected "
        f"mass's power is {power if limit is None else f'below {limit:.2f}'}, in M☉²/kpc². "
        f"log_power is for their median lens, with {facts['reference_kpc']:.2f} kpc to the arcsec "
        f"and a critical density of {facts['reference_mass']:.2e} M☉/arcsec²."
    )


def _of_subhalos(answer: Answer) -> Iterator[str]:
    facts, (share, predicted) = answer.facts, answer.estimates.values()
    (low, high), ends = facts["mass_range"], (100 * share.low_95, 100 * share.high_95)
    if facts["upper_limit"]:
        size = f"less than {100 * facts['f_sub_upper_95']:.2g}% (95%)"
    else:
        size = f"{100 * share.median:.2g}% ({ends[0]:.2g}% to {ends[1]:.2g}% at 95%)"
    yield (
        f"Subhalos hold {size} of the projected mass near the ring, if they are "
        f"{facts['profile']} halos with dN/dm ∝ m^-{facts['mass_slope']:g} from {low:.3g} to "
        f"{high:.3g} M☉. That predicts {predicted.median:.1f} detections ({predicted.low_95:.1f} "
        f"to {predicted.high_95:.1f}), and the scans found {facts['found']:,}."
    )
    if facts["found"]:
        yield (
            f"Half of them should be heavier than {facts['middle_mass']:.2g} M☉, and "
            f"{facts['found_heavier']:,} are."
        )
    yield "Halos along the line of sight count too."


_WORDS = {PARAMETER: _of_parameter, SPECTRUM: _of_spectrum, SUBHALOS: _of_subhalos}


def _estimates(population: Population) -> Table:
    rows = []
    for answer in population.answers:
        owner = answer.quantity if answer.kind == PARAMETER else answer.kind
        for name, each in answer.estimates.items():
            ends = [rounded(end, each.error) for end in each[2:]]
            cells = [_with_error(each), " to ".join(ends[:2]), " to ".join(ends[2:])]
            if (limit := answer.facts.get(f"{name}_upper_95")) is not None:
                cells = [f"< {limit:.3g} (95%)", "", ""]
            elif answer.kind == SPECTRUM and answer.facts["upper_limit"]:
                cells = ["not measured", "", ""]
            rows.append([f"{owner}: {name}", *cells])
    return Table("population", "The population", ["", "median ± σ", "68%", "95%"], rows)


def _heaviest(label: str, answer: Answer, names: list[str]) -> Table:
    lenses, (main, estimate) = answer.lenses, next(iter(answer.estimates.items()))
    shown: dict[str, tuple[str, Callable[[Any], str]]] = {
        "alone": ("alone", lambda row: _with_error(Estimate(*row))),
        "pooled": ("under the population", lambda row: _with_error(Estimate(*row))),
        "found": ("found", str),
        "predicted": ("predicted", "{:.2f}".format),
        "share": ("weight", "{:.1%}".format),
        "shift": ("pull", lambda shift: f"{shift / estimate.error:+.2f}σ"),
    }
    keys = [key for key in shown if key in lenses and (key != "alone" or "pooled" in lenses)]
    # Half are those with the most weight, and the rest those with the strongest pull.
    order = [*np.argsort(-lenses["share"])[: _HEAVIEST // 2], *np.argsort(-abs(lenses["shift"]))]
    chosen = sorted(list(dict.fromkeys(order))[:_HEAVIEST], key=lambda k: -lenses["share"][k])
    return Table(
        f"weights_{label}",
        f"The lenses that weigh most in {answer.quantity}",
        ["lens", *(shown[key][0] for key in keys)],
        [[names[k], *(shown[key][1](lenses[key][k]) for key in keys)] for k in chosen],
        f"Weight is a lens's share of the information. Pull is how far it moves the population's "
        f"{main}.",
    )
