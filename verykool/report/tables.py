"""A summary as tables of text, which the terminal, HTML and LaTeX each lay out."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from verykool.analysis.perturbations import MASKED
from verykool.analysis.power_law import LOG_POWER, SLOPE
from verykool.core.verdicts import PEAK_SIGMA
from verykool.parameters import RING
from verykool.results.parts import unit_of

Summary = dict[str, Any]
_SETTINGS = (".count", ".harmonics", ".flat_below", ".reach")


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def rounded(value: float, sigma: float) -> str:
    """`value` as text, to two digits of its error `sigma`."""
    if not sigma > 0:
        return f"{value:.6g}"
    place = math.floor(math.log10(sigma)) - 1
    if -7 <= place <= 3:
        return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value) or sigma)) - place, 0), 12)}e}"


def _interval(ends: list[float], sigma: float) -> str:
    return " to ".join(rounded(end, sigma) for end in ends)


def with_error(p: Summary) -> str:
    """A parameter's mean ± σ, or its value if it was held."""
    if "mean" not in p:
        return f"{p['map']:.6g}"
    return f"{rounded(p['mean'], p['sigma'])} ± {rounded(p['sigma'], p['sigma'])}"


def stated(summary: Summary, name: str, unit: float = 1.0, digits: int = 3) -> str:
    """A property's median ± σ, or its value to these `digits` if it has no error."""
    p = summary["properties"][name]
    if not p["error"]:
        return f"{p['median'] / unit:.{digits}g}"
    return with_error({"mean": p["median"] / unit, "sigma": p["error"] / unit})


def _listed(summary: Summary) -> dict[str, Summary]:
    """The whole lens's, then the rest, less settings, `properties` and an unused nugget."""
    every, properties = summary["parameters"], summary["properties"]
    return {name: every[name] for name in RING if name in properties and name in every} | {
        name: p
        for name, p in every.items()
        if not (name.endswith(_SETTINGS) or name in properties)
        and (p["map"] or not name.endswith(".nugget"))
    }


def _limits(summary: Summary) -> dict[str, str]:
    """What stands in place of the spectrum's parameters when δψ is not detected."""
    law = summary["dpsi"] and summary["dpsi"]["spectrum"]
    if law and not law["converged"]:
        free = [name for name in (LOG_POWER, SLOPE) if "mean" in summary["parameters"][name]]
        return dict.fromkeys(free, "not measured")
    if not law or law["log_power_upper_95"] is None:
        return {}
    slope = {SLOPE: "not measured"} if "mean" in summary["parameters"][SLOPE] else {}
    return {LOG_POWER: f"< {law['log_power_upper_95']:.2f} (95%)", **slope}


def parameters(summary: Summary) -> Table:
    truth, rows = summary.get("truth", {}).get("parameters"), []
    limits = _limits(summary)
    for name, p in _listed(summary).items():
        sigma = p.get("sigma", 0.0)
        row = [name, rounded(p["map"], sigma), "fixed", ""]
        if name in limits:
            row[1:] = "", "", limits[name]
        elif "mean" in p:
            row[2:] = rounded(p["mean"], sigma), _interval(p["interval_68"], sigma)
        if truth is not None:
            row.append(rounded(truth[name], sigma) if name in truth else "")
        rows.append(row)
    header = ["parameter", "MAP", "mean", "68% interval"] + ["truth"] * (truth is not None)
    return Table("parameters", "Parameters", header, rows)


def properties(summary: Summary) -> Table:
    truth, rows = summary.get("truth", {}).get("properties"), []
    for name, p in summary["properties"].items():
        if "point_source" in name.split(".")[:-2]:  # the images have tables of their own
            continue
        sigma, unit = p["error"], unit_of(name).replace("solMass", "M☉")
        if name.endswith(".velocity_dispersion"):
            stars = name == "lens.velocity_dispersion" and summary["lens"]["kinematics"]
            unit += ", of the stars in the aperture" if stars else ", of an SIS, not of the stars"
        unit += ", east of north" * name.endswith(".position_angle")
        ends = [[p[f"{end}_{level}"] for end in ("low", "high")] for level in (68, 95)]
        rows.append([f"{name} ({unit})" if unit else name, rounded(p["median"], sigma)])
        rows[-1] += [_interval(each, sigma) if sigma else "" for each in ends]
        rows[-1] += [rounded(truth[name], sigma) if name in truth else ""] if truth else []
    header = ["quantity", "median", "68% interval", "95% interval"] + ["truth"] * bool(truth)
    note = (
        "The source is measured where it stands out of the noise, so fainter wings are left out. "
        "Its flux is in the image's unit, or Jy. All of these hold only for this mass profile: a "
        "mass sheet or another slope changes them. The lens galaxy's flux and size include its "
        "wings, beyond the pixels that were fitted."
    )
    if any(re.search(r"\.(colour|flux_ratio)_", name) for name in summary["properties"]):
        note += (
            " Colours and flux ratios are in one aperture for all bands, so they differ a little "
            "from those of the fluxes, each of which has its own."
        )
    if cosmology := summary["lens"]["cosmology"]:
        note += f" Masses and lengths are in {cosmology}."
    return Table("properties", "The source and the lens", header, rows, note)


def bands(summary: Summary) -> Table:
    rows = [
        [name, str(band["count"]), f"{band['reduced_chi2']:.3f}", f"{band['expected_chi2']:.3f}"]
        for name, band in summary["bands"].items()
    ]
    return Table("bands", "Bands", ["band", "N", "χ²/N", "of noise alone"], rows)


def terms(summary: Summary) -> Table:
    rows = [[name, f"{value:.2f}"] for name, value in summary["terms"].items()]
    return Table("terms", "Evidence terms at the MAP", ["term", "value"], rows)


def _mass_gain(dpsi: Summary) -> str:
    if dpsi["mass_gain"] is None:
        return "not measured" if dpsi["explanations"] else "not run"
    return f"{dpsi['mass_gain']:+.2f}"


def fit(summary: Summary) -> Table:
    rows = [
        ["log Z", f"{summary['log_z']:.2f} ± {summary['log_z_error']:.2f}"],
        ["χ²/N", f"{summary['reduced_chi2']:.3f} (N = {summary['count']})"],
        ["free", summary["free"]],
        ["sampler", summary["sampler"] + ("" if summary["reliable"] else " (NOT RELIABLE)")],
        ["calls", f"{summary['n_calls']:,} in {summary['seconds']:.0f} s"],
    ]
    if (dpsi := summary["dpsi"]) and dpsi["gain"] is not None:
        gain = f"{dpsi['gain']:+.2f} ± {dpsi['gain_error']:.2f}"
        rows[1:1] = [
            ["Δlog Z over the smooth model", gain if math.isfinite(dpsi["gain"]) else "not valid"],
            ["Δlog Z given the other explanations", _mass_gain(dpsi)],
            ["δψ detected", "yes" if dpsi["detected"] else "no"],
        ]
    optional = {
        "n_failed": "calls that failed numerically",
        "effective_samples": "effective samples",
        "autocorrelation_time": "MCMC autocorrelation time (steps)",
    }
    rows += [[label, f"{summary[key]:.0f}"] for key, label in optional.items() if summary.get(key)]
    return Table("fit", "Fit", ["quantity", "value"], rows)


def spectrum(summary: Summary) -> Table:
    """δψ's own under a power-law prior, and the paper's masked estimator under any other."""
    if summary["dpsi"]["prior"] != "power_law":
        return _masked_estimator(summary)
    law, truth = summary["dpsi"]["spectrum"], summary.get("truth", {}).get("scales")
    if law is None or not law["converged"]:
        return Table("spectrum", "", [], [])
    rows = []
    for n, scale in enumerate(law["scales"]):
        variance, kpc = scale["kappa_variance"], scale["wavelength_kpc"]
        row = [f"{scale['wavelength']:g}″" + (f" ({kpc:.3g} kpc)" if kpc else "")]
        for value in variance.values():
            row.append(" to ".join(f"{end:.1e}" for end in np.ravel(value)))
        rows.append(row + ([f"{truth[n]['kappa_variance']:.1e}"] if truth else []))
    low, high = law["wavenumbers"]
    reach = "The data constrain" if law["wavenumbers_from"] == "data" else "The grid holds"
    note = f"From the fitted power law. {reach} wavelengths from {1 / high:.2g}″ to {1 / low:.2g}″."
    columns = ["median", "68% interval", "95% interval"]
    if law["log_power_upper_95"] is not None:
        columns = ["95% upper limit"]
        note += " The limits depend on the priors of log_power and slope: quote those with them."
    header = ["wavelength", *columns] + ["truth"] * bool(truth)
    return Table("spectrum", "Variance of δκ per ln k", header, rows, note)


def _masked_estimator(summary: Summary) -> Table:
    truth, rows = summary.get("truth", {}).get("power_spectrum"), []
    for (name, p), label in zip(
        summary["dpsi"]["power_spectrum"].items(), ("log10 A", "β"), strict=True
    ):
        rows.append(
            [label, f"{p['map']:.2f}", f"{p['median']:.2f}", _interval(p["interval_68"], 0.1)]
        )
        rows[-1] += [f"{truth[name]:.2f}"] if truth else []
    header = ["parameter", "MAP field", "median of draws", "68% interval"] + ["truth"] * bool(truth)
    return Table("spectrum", "Masked estimator (not δψ's spectrum)", header, rows, MASKED)


def degeneracy(summary: Summary) -> Table:
    dpsi, truth = summary["dpsi"], summary.get("truth", {})
    rows = [["share of the mask with prior variance halved", f"{dpsi['constrained_fraction']:.2f}"]]
    correlations = {
        "dpsi_correlation_past_lens": "correlation with the true δψ, less what the lens can mimic"
    }
    # In a joint fit the free lens swamps the inflation and the plain correlation, and the two
    # priors are sampled apart.
    if not dpsi["joint"]:
        correlations = {
            "dpsi_correlation": "correlation with the true δψ on the arcs"
        } | correlations
        for which, value in dpsi["error_inflation"].items():
            rows.append([f"error inflation by the unknown source, {which}", f"{value:.2f}"])
        for pair, r in dpsi["hyper_correlations"].items():
            rows.append([f"correlation of {pair}", f"{r:+.2f}"])
    rows += [[text, f"{truth[key]:.2f}"] for key, text in correlations.items() if truth.get(key)]
    if dpsi["iterations"] is not None:
        rows.append(["iterations of δψ", str(dpsi["iterations"])])
    return Table("degeneracy", "How well δψ is known", ["quantity", "value"], rows)


def peaks(summary: Summary) -> Table:
    found, rows = summary["dpsi"]["peaks"] + (summary["dpsi"]["negative_peaks"] or []), []
    solar = bool(found) and found[0]["mass_solar"] is not None
    for peak in found:
        key = "mass_solar" if solar else "mass_arcsec2"
        mass, error = peak[key], peak[f"{key}_error"]
        rows.append(
            [
                f"({peak['x']:+.2f}, {peak['y']:+.2f})",
                f"{rounded(mass, error)} ± {rounded(error, error)}",
                f"{peak['significance']:.1f}σ",
                "yes" if peak["significant"] else "no",
            ]
        )
    mass = f"mass within {summary['dpsi']['aperture']:g}″ ({'M☉' if solar else 'κ arcsec²'})"
    note = (
        f"A peak counts as significant from ±{PEAK_SIGMA:g}σ. Any departure from the smooth model "
        "can make one, not only a subhalo."
    )
    note += " Negative peaks were not looked for." * (summary["dpsi"]["negative_peaks"] is None)
    return Table("peaks", "δκ peaks", ["x, y (″)", mass, "significance", "significant"], rows, note)


def all_tables(summary: Summary) -> list[Table]:
    of_dpsi = [spectrum, degeneracy, peaks] if summary["dpsi"] else []
    tables = [make(summary) for make in (parameters, properties, terms, *of_dpsi, bands, fit)]
    return [table for table in tables if table.rows]


def side_by_side(summaries: dict[str, Summary]) -> list[Table]:
    """A column for each result."""

    def table(name: str, title: str, columns: dict[str, dict[str, str]]) -> Table:
        keys = dict.fromkeys(key for column in columns.values() for key in column)
        rows = [[key, *(column.get(key, "") for column in columns.values())] for key in keys]
        return Table(name, title, ["", *columns], rows)

    fitted = {
        name: {key: with_error(p) for key, p in _listed(summary).items()} | _limits(summary)
        for name, summary in summaries.items()
    }
    for name, summary in summaries.items():
        fitted[name] |= {key: stated(summary, key, digits=6) for key in summary["properties"]}
    for summary in summaries.values():
        for key, value in summary.get("truth", {}).get("parameters", {}).items():
            if not key.endswith(_SETTINGS):
                fitted.setdefault("(truth)", {})[key] = f"{value:.6g}"
    parts = {n: {k: v for k, v in terms(s).rows + fit(s).rows} for n, s in summaries.items()}
    return [
        table("parameters", "Parameters (mean ± σ)", fitted),
        table("terms", "Evidence terms at the MAP", parts),
    ]


def rankings(comparison: Summary) -> list[Table]:
    tables = []
    for number, group in enumerate(comparison["groups"], 1):
        rows = [
            [
                entry["name"] + ("" if entry["reliable"] else " (not reliable)"),
                entry["model"],
                f"{entry['log_z']:.2f} ± {entry['log_z_error']:.2f}",
                f"{entry['log_bayes_factor']:.2f} ± {entry['log_bayes_factor_error']:.2f}"
                if rank
                else "best",
            ]
            for rank, entry in enumerate(group["ranking"])
        ]
        header = ["result", "model", "log Z", "log Bayes factor"]
        name = "ranking" + (f"_{number}" if number > 1 else "")
        tables.append(Table(name, "Ranking by evidence", header, rows, group["verdict"]))
    return tables
