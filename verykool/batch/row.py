"""A result as a row of the catalogue."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from verykool.analysis import perturbations, power_law, subhalos
from verykool.analysis.compare import own_gain
from verykool.analysis.explanations import OTHERS
from verykool.analysis.summary import parameter_summary
from verykool.analysis.weighing import sole_component
from verykool.batch.lens import DONE, DOUBTFUL, Outcome
from verykool.core.diagnostics import Diagnostic, reliable
from verykool.parameters import RING
from verykool.results.explanations import Explanations
from verykool.results.parts import unit_of
from verykool.results.result import Result
from verykool.results.scan import Scan

_EINSTEIN_RADIUS = ".theta_E"
_DECADES = (8, 9, 10)  # of M☉, at which a scan's area is given


def outcome_of(result: Result, diagnostics: Sequence[Diagnostic]) -> Outcome:
    """Each parameter has its posterior's mean and σ or, if it was held, its value and no error."""
    doubts = [diagnostic for diagnostic in diagnostics if diagnostic.doubt]
    outcome = Outcome(
        DONE if result.reliable and not doubts else DOUBTFUL,
        reason=" ".join(dict.fromkeys(doubt.message for doubt in doubts)),
        doubts=sorted({doubt.code for doubt in doubts}),
        warnings=len(result.warnings),
    )

    def add(column: str, value: float | None, error: float | None = None, unit: str = "") -> None:
        for name, number in ((column, value), (f"{column}_error", error)):
            if number is not None and not math.isnan(number):
                outcome.values[name] = float(number)
                outcome.units |= {name: unit} if unit else {}

    evidence = result.evidence
    add("reduced_chi2", result.reduced_chi2)
    add("log_z", evidence["log_z"], evidence["log_z_error"])
    add("time", evidence["seconds"], unit="s")

    parameters, entries = parameter_summary(result), result.spec.entries()
    main, gain = _main_lens(result), own_gain(result)
    law = power_law.describe(result, bool(gain["detected"]))
    limit = law["log_power_upper_95"] if law and law["converged"] else None
    no_spectrum = law and (limit is not None or not law["converged"])
    for name in (name for name in RING if name in result.properties):  # these come first
        add(name, result.properties[name].median, result.properties[name].error or None)
    for name, summary in parameters.items():
        if no_spectrum and name in (power_law.LOG_POWER, power_law.SLOPE):
            continue  # without a converged detection these only repeat their priors
        estimate = summary.get("mean", summary["map"]), summary.get("sigma")
        unit = entries[name].domain.unit if name in entries else ""
        add(name, *estimate, "arcsec" if name.endswith(_EINSTEIN_RADIUS) else unit)
        if name == main:
            add("theta_E", *estimate, "arcsec")
    for name, each in result.properties.items():
        add(name, each.median, each.error or None, unit_of(name))

    if limit is not None:
        add("dpsi.log_power_upper_95", limit)
    if gain["gain"] is not None:
        add("dpsi.gain", gain["gain"], gain["gain_error"])
        add("dpsi.detected", gain["detected"])
        add("dpsi.mass_gain", gain["mass_gain"])
        _add_explanations("dpsi", result.explanations, add)
    if result.dpsi and not power_law.applies(result):
        for name, masked in perturbations.describe(result, result.dpsi)["power_spectrum"].items():
            low, high = masked["interval_68"]
            add(f"dpsi.masked_{name}", masked["median"], (high - low) / 2)
    if result.scan:
        _add_scan(result.scan, add)
    return outcome


def _add_explanations(prefix: str, found: Explanations | None, add: Callable[..., None]) -> None:
    for name, gain in found.gains.items() if found else ():
        if name in (*OTHERS, "others") and math.isfinite(gain):
            add(f"{prefix}.{name}_gain", gain)


def _add_scan(scan: Scan, add: Callable[..., None]) -> None:
    """A mass is given only from an exact fit, and limits only if they hold."""
    best, limits = scan.candidates[0], subhalos.sensitivity(scan)
    add("scan.detected", sum(candidate.detected for candidate in scan.candidates))
    add("scan.halos", sum(each.detected and each.shape == "compact" for each in scan.candidates))
    add("scan.gain", best.gain, best.gain_error if best.exact else None)
    for name, gain in (("mass_gain", best.mass_gain), ("compact_gain", best.compact_gain)):
        add(f"scan.{name}", gain if math.isfinite(gain) else None)
    _add_explanations("scan", scan.explanations, add)
    add("scan.false_alarm", best.false_alarm)
    add("scan.negative_gain", scan.remaining_negative_peak[2])
    for name, estimate in best.estimates.items():
        if best.exact or name in ("x", "y"):
            unit = "solMass" if name.startswith("mass") else "arcsec"
            add(f"scan.{name}", estimate.median, estimate.error, unit)
    if line := best.line_of_sight:
        redshift, mass = line.estimates["redshift"], line.estimates[scan.measure]
        add("scan.redshift", redshift.median, redshift.error)
        add("scan.redshift_gain", line.gain)
        add(f"scan.free_{scan.measure}", mass.median, mass.error, scan.unit)
    if not reliable(scan.diagnostics):
        return
    for plane in scan.planes:
        least = subhalos.sensitivity(scan, plane)["least"]
        add(f"scan.least_{scan.measure}_{plane}", least, unit=scan.unit)
    add(f"scan.least_{scan.measure}", limits["least"], unit=scan.unit)
    add(f"scan.median_{scan.measure}_limit", limits["median"], unit=scan.unit)
    add("scan.area", limits["area_with_limit"], unit="arcsec2")
    for decade in _DECADES if scan.redshifts else ():
        add(f"scan.area_1e{decade}", scan.area(np.array(10.0**decade)), unit="arcsec2")


def _main_lens(result: Result) -> str | None:
    """The name of its Einstein radius: the whole lens's, unless one component is the galaxy."""
    if name := sole_component(result):
        return name + _EINSTEIN_RADIUS
    return RING[0] if RING[0] in result.parameters else None
