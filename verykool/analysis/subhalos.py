"""A scan in plain numbers: what its tables show and `--json` prints."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from verykool.analysis import explanations
from verykool.core.diagnostics import reliable
from verykool.results.parts import Estimate
from verykool.results.scan import Candidate, LineOfSight, Scan

_PER_DECADE = 10  # masses at which the area is given


def describe(scan: Scan) -> dict[str, Any]:
    peaks = ("positive_peak", "negative_peak", "remaining_negative_peak")
    found, detected = scan.explanations, any(each.detected for each in scan.candidates)
    return {
        "candidates": [_candidate(candidate) for candidate in scan.candidates],
        "explanations": found and explanations.describe(found, detected, scan.threshold),
        "profile": scan.profile,
        "measure": scan.measure,
        "unit": scan.unit,
        "redshifts": scan.redshifts and list(scan.redshifts),
        "host_radius": scan.host_radius,
        "prior_range": list(scan.prior_range),
        "threshold": scan.threshold,
        "rival_threshold": scan.rival_threshold,
        "noise_draws": len(scan.null_gains),
        **{key: dict(zip(("x", "y", "gain"), getattr(scan, key), strict=True)) for key in peaks},
        "sensitivity": sensitivity(scan),
        "planes": {
            name: {
                "redshift": plane.redshift,
                "peak": dict(zip(("x", "y", "gain"), plane.peak, strict=True)),
                "sensitivity": sensitivity(scan, name),
            }
            for name, plane in scan.planes.items()
        },
        "reduced_chi2": scan.reduced_chi2,
        "reliable": reliable(scan.diagnostics),
        "diagnostics": [asdict(diagnostic) for diagnostic in scan.diagnostics],
        "n_calls": scan.n_calls,
        "seconds": scan.seconds,
    }


def _candidate(candidate: Candidate) -> dict[str, Any]:
    found: dict[str, Any] = {"x": candidate.x, "y": candidate.y, "gain": candidate.gain}
    tests = "mass_gain compact_gain shape detected objections exact gain_error linear_gain"
    tests += " false_alarm rivals"
    for key in (*tests.split(), "has_light", "flux", "flux_error", "flux_band", "shares"):
        found[key] = getattr(candidate, key)
    line = candidate.line_of_sight
    return found | _flat(candidate.estimates) | {"line_of_sight": line and _line_of_sight(line)}


def _line_of_sight(line: LineOfSight) -> dict[str, Any]:
    along = ("redshifts", "gains", "masses", "masses_low", "masses_high")
    found = {"gain": line.gain, "in_front": line.in_front, **_flat(line.estimates)}
    return found | {key: getattr(line, key).tolist() for key in along}


def _flat(estimates: dict[str, Estimate]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, estimate in estimates.items():
        found[name], found[f"{name}_error"] = estimate.median, estimate.error
        found[f"{name}_interval_68"] = [estimate.low_68, estimate.high_68]
        found[f"{name}_interval_95"] = [estimate.low_95, estimate.high_95]
    return found


def sensitivity(scan: Scan, plane: str | None = None) -> dict[str, Any]:
    """`least` and `median` are of the places that have a limit, and None if none has."""
    limit = scan.limit_on(plane)
    limits = limit[np.isfinite(limit)]
    masses = np.zeros(0)
    if limits.size:
        low, high = _PER_DECADE * np.log10([limits.min(), limits.max()])
        masses = 10 ** (np.arange(math.ceil(low) - 1, math.ceil(high) + 1) / _PER_DECADE)
    return {
        "searched_area": float((~np.isnan(limit)).sum() * scan.step**2),
        "area_with_limit": limits.size * scan.step**2,
        "least": float(limits.min()) if limits.size else None,
        "median": float(np.median(limits)) if limits.size else None,
        "masses": masses.tolist(),
        "areas": scan.area(masses, plane).tolist(),
    }
