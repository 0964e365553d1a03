"""The report on one result or several: its summary, its figures and its page."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from verykool.analysis.colours import colours
from verykool.analysis.compare import compare, describe_model
from verykool.analysis.position_angles import position_angles
from verykool.analysis.summary import finite, summarize
from verykool.core.diagnostics import message_of, messages
from verykool.report import (
    answer,
    arrival,
    colour,
    curves,
    explanation_maps,
    explanations,
    maps,
    mass,
    points,
    psf,
    scan,
    scan_maps,
    tables,
    visibilities,
)
from verykool.report.corner import corner_plots
from verykool.report.publish import publish
from verykool.report.terminal import print_answer, print_tables
from verykool.results.explanations import Explanations
from verykool.results.parts import nearest
from verykool.results.result import Result

# The figures that come before the tables.
_OPENING: tuple[str, ...] = ("colour", "fit", "visibilities", "source", "models", "explanations")
_OPENING += ("arrival", "scan", "halos", "alternatives", "sensitivity", "redshifts", "sightline")


class Report:
    """On the result files `paths`. `truth` is the folder of the mock that they fit, if any."""

    def __init__(self, paths: Sequence[Path], truth: Path | None = None) -> None:
        self._results = dict(zip(_names(paths), map(Result.load, paths), strict=True))
        self._summaries = {name: summarize(result) for name, result in self._results.items()}
        self._truth = None
        for name, result in self._results.items():
            summary = self._summaries[name]
            summary["answer"] = answer.sentences(summary)
            summary["answer"] += scan.sentences(summary["scan"]) if result.scan else []
            if truth:
                from verykool.mock.truth import read_truth  # it loads astropy

                self._truth = read_truth(truth, result)
                summary["truth"] = self._truth.beside(result, summary["parameters"])
                known = summary["truth"]["properties"]
                summary["truth"]["properties"] = known | _true_properties(result, summary["truth"])
                if law := summary["dpsi"] and summary["dpsi"]["spectrum"]:
                    summary["truth"]["scales"] = self._truth.at_scales(law["scales"])
        self._comparison = compare(self._results) if len(paths) > 1 else None

    def as_json(self) -> Any:
        if self._comparison is None:
            return finite(next(iter(self._summaries.values())))
        return finite({"answer": self._answer(), **self._comparison, "results": self._summaries})

    def print(self, warn: Callable[[str], None]) -> None:
        print_answer(self._answer())
        print_tables(self._tables())
        for name, result in self._results.items():
            whose = f" on {name}" * (len(self._results) > 1)
            if result.remarks:
                print_answer(f"Remark{whose}: {note}" for note in messages(result.remarks))
        for note in self._warnings():
            warn(note)

    def _answer(self) -> list[str]:
        if self._comparison is None:
            return next(iter(self._summaries.values()))["answer"]
        each = [f"{name}: {' '.join(s['answer'])}" for name, s in self._summaries.items()]
        return answer.on_ranking(self._comparison) + each

    def _warnings(self) -> list[str]:
        if self._comparison is None:
            (result,) = self._results.values()
            of_scan = result.scan.diagnostics if result.scan else []
            return [message_of(each) for each in (*result.diagnostics, *of_scan)]
        results = self._results.items()
        notes = [message_of(each, f"{name}: ") for name, r in results for each in r.diagnostics]
        return [self._comparison["refusal"], *notes] if self._comparison["refusal"] else notes

    def _tables(self) -> list[tables.Table]:
        if self._comparison is None:
            (summary,) = self._summaries.values()
            psf = explanations.psf_gains(summary)
            of_scan = scan.all_tables(summary["scan"], psf) if summary["scan"] else []
            return (
                of_scan
                + explanations.of_fit(summary)
                + points.all_tables(summary)
                + tables.all_tables(summary)
            )
        return tables.rankings(self._comparison) + tables.side_by_side(self._summaries)

    def _figures(self) -> Iterator[tuple[str, Figure]]:
        results, truth = self._results, self._truth
        if self._comparison is None:
            (whole,) = results.values()
            bands = {name: maps.Planes(view) for name, view in whole.views.items()}
            if len(bands) > 1:
                yield "colour", colour.picture(bands)
            for name, planes in bands.items():
                own, suffix = truth and truth.bands.get(name, truth), f"_{name}" * bool(name)
                if planes.result.visibilities:
                    yield f"visibilities{suffix}", visibilities.fit(planes)
                else:
                    yield f"fit{suffix}", maps.fit(planes, own)
                for k, (source, seen) in enumerate(planes.of_sources.items()):
                    ending = suffix + f"_{source}" * bool(k)
                    yield f"source{ending}", maps.source(seen, own and own.sources.get(source, own))
                if (held := planes.result.held_psf) and held.strength:
                    yield f"psf{suffix}", psf.correction(planes.result.data, held)
            result, planes = whole.first, next(iter(bands.values()))
            yield from _where("explanations", bands, whole.explanations)
            if whole.spec.point_source:
                yield "arrival", arrival.surface(planes)
            if result.scan:
                yield "scan", scan_maps.evidence(result, result.scan)
                for name, fitted in explanation_maps.with_halos(whole, result.scan).items():
                    figure = explanation_maps.halos(bands[name], fitted, result.scan)
                    yield "halos" + f"_{name}" * bool(name), figure
                yield from _where("alternatives", bands, result.scan.explanations)
                yield "sensitivity", scan_maps.sensitivity(result, result.scan)
                yield from scan_maps.along_the_line(result, result.scan)
            if result.dpsi:
                yield "dpsi", maps.perturbation(result, result.dpsi, truth)
                yield "constraints", maps.constraints(result, result.dpsi)
            yield "lens", maps.lens(planes, truth)
            if "lens.dark_fraction" in whole.properties:
                yield "mass", mass.profiles(whole, truth)
            for view in list(result.source_views.values())[:1]:
                yield "correlations", curves.correlations(view, truth)
        else:
            yield "models", maps.side_by_side(results, truth)
        yield "spectra", curves.power(results, truth)
        for k, figure in enumerate(corner_plots(results, truth.parameters if truth else {})):
            yield f"corner_{k + 1}" if k else "corner", figure

    def write(self, folder: Path) -> Path:
        """Returns the page. Beside it go each figure as PNG and PDF, and each table as LaTeX."""
        return publish(
            folder,
            "page.html.j2",
            self._figures(),
            self._tables(),
            results=self._results,
            describe=describe_model,
            dpsi=[s["dpsi"] for s in self._summaries.values() if s["dpsi"]],
            answer=self._answer(),
            doubtful=any(s["poor_fit"] or not s["reliable"] for s in self._summaries.values()),
            refusal=self._comparison and self._comparison["refusal"],
            opening=_OPENING,
            truth=self._truth is not None,
        )


def _true_properties(result: Result, truth: dict[str, Any]) -> dict[str, float]:
    """Those that follow from a mock's fluxes and parameters."""
    found: dict[str, Any] = {}
    known, values = truth["properties"], truth["parameters"]
    zero_points = {band: view.data.zero_point for band, view in result.views.items()}
    for name in result.spec.source_names:
        fluxes = {b: known[key] for b in result.bands if (key := f"{b}.{name}.flux") in known}
        found |= colours(name, fluxes, zero_points)
        if beta := values.get(f"{name}.beta"):
            found[f"{name}.inverse_beta"] = 1 / beta
    angles = position_angles(replace(result, parameters=result.parameters | values, posterior=None))
    for name, angle in angles.items():
        owner = name.rpartition(".")[0]
        for key in values.keys() & {f"{owner}.theta", f"{owner}.phi"}:
            middle = result.properties[name].median if name in result.properties else float(angle)
            found[name] = nearest(angle, middle, result.spec.entries()[key].domain.period or 0)
    return {name: float(value) for name, value in found.items()}


def _where(
    title: str, bands: dict[str, maps.Planes], found: Explanations | None
) -> Iterator[tuple[str, Figure]]:
    for name, planes in bands.items():
        if found and explanation_maps.acting(found, name):
            yield title + f"_{name}" * bool(name), explanation_maps.where(planes, found, name)


def _names(paths: Sequence[Path]) -> list[str]:
    """As short as tells them apart."""
    common = os.path.commonpath([path.absolute().parent for path in paths])
    for names in ([p.stem for p in paths], [os.path.relpath(p, common) for p in paths]):
        if len(set(names)) == len(names):
            return names
    return [f"{name} ({k})" for k, name in enumerate(names, 1)]
