"""Corner plots, with 68% and 95% contours."""

from collections.abc import Mapping

import corner
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from verykool.report.panels import literal
from verykool.results.parts import nearest
from verykool.results.result import Result

_MOST_PARAMETERS = 12  # in one figure


def corner_plots(results: Mapping[str, Result], truth: Mapping[str, float]) -> list[Figure]:
    """Of the parameters that all the sampled results share. Many are split over several figures."""
    sampled = {
        name: [n for n, own in zip(p.names, p.sampled, strict=True) if own]
        for name, result in results.items()
        if (p := result.posterior) is not None
    }
    first: list[str] = next(iter(sampled.values()), [])
    shared = [name for name in first if all(name in names for names in sampled.values())]
    if len(sampled) > 1:  # λ means another thing under each kind of prior
        shared = [name for name in shared if not name.startswith(("source.", "dpsi."))] or shared
    count = -(-len(shared) // _MOST_PARAMETERS)
    parts = np.array_split(np.array(shared, dtype=object), count) if count else []
    return [_plot({name: results[name] for name in sampled}, list(part), truth) for part in parts]


def _plot(results: Mapping[str, Result], names: list[str], truth: Mapping[str, float]) -> Figure:
    entries = next(iter(results.values())).spec.entries()
    logs = [bool(entries[name].given.log_uniform) for name in names]
    periods = [entries[name].domain.period or 0 for name in names]
    chains, spans, middle = [], [], None
    for result in results.values():
        posterior = result.posterior
        assert posterior is not None
        samples = posterior.unwrapped()[:, [posterior.names.index(name) for name in names]]
        samples[:, logs] = np.log10(np.maximum(samples[:, logs], 1e-300))
        means = posterior.weights @ samples
        middle = means if middle is None else middle
        samples += [
            nearest(*angle) - angle[0] for angle in zip(means, middle, periods, strict=True)
        ]
        chains.append((samples, posterior.weights))
        spans.append(posterior.quantiles(samples, [0.001, 0.999]))
    assert middle is not None
    marks = [
        (np.log10(truth[name]) if log else nearest(truth[name], mean, period))
        if name in truth
        else None
        for name, log, mean, period in zip(names, logs, middle, periods, strict=True)
    ]
    shown = [mean if mark is None else mark for mean, mark in zip(middle, marks, strict=True)]
    ends = np.vstack([*spans, shown])
    pad = 0.12 * np.ptp(ends, axis=0) + 1e-9 * (1 + np.abs(middle))
    labels = [
        ("log10 " * log + literal(name))
        + (f"\n({unit})" if (unit := entries[name].domain.unit) else "")
        for name, log in zip(names, logs, strict=True)
    ]
    figure = Figure((max(1.35 * len(names) + 1.2, 4.5),) * 2)
    for k, (samples, weights) in enumerate(chains):
        corner.corner(
            samples,
            weights=weights,
            fig=figure,
            bins=22 if len(chains) == 1 else 36,
            range=list(zip(ends.min(axis=0) - pad, ends.max(axis=0) + pad, strict=True)),
            levels=(0.68, 0.95),
            smooth=0.8,
            color=f"C{k}",
            labels=labels,
            truths=marks,
            truth_color="k",
            label_kwargs={"fontsize": 8.5},
            max_n_ticks=3,
            labelpad=0.18 if len(names) > 2 else 0,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=len(chains) == 1,
            no_fill_contours=True,
            contour_kwargs={"linewidths": 1.0},
            quiet=True,
        )
    for axes in [axes for axes in figure.axes if not axes.get_frame_on()]:
        axes.remove()  # the empty upper triangle is slow to draw
    margin = 1.15 / figure.get_figwidth()
    figure.subplots_adjust(left=margin, bottom=margin, right=0.98, top=0.98)
    if len(chains) > 1:
        keys = [Line2D([], [], color=f"C{k}") for k in range(len(chains))]
        figure.legend(keys, map(literal, results), loc="upper right", fontsize=12)
    return figure
