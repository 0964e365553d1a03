"""A result in plain numbers: what the tables show and `--json` prints."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from verykool.analysis import perturbations, points, subhalos, weighing
from verykool.analysis.diagnose import expected_chi2, judge_fit
from verykool.lens.tracing import Tracer
from verykool.results.parts import nearest
from verykool.results.result import Result

_TERMS = (
    "data_norm log_det_noise source_strength log_det_source dpsi_strength log_det_dpsi chi2 "
    "penalty log_det_hessian total"
)


def parameter_summary(result: Result) -> dict[str, dict[str, Any]]:
    """The MAP of every parameter, with mean, σ and equal-tailed intervals where it varies."""
    summary: dict[str, dict[str, Any]] = {n: {"map": v} for n, v in result.parameters.items()}
    posterior = result.posterior
    if posterior is None:
        return summary
    weights, levels = posterior.weights, [0.16, 0.84, 0.025, 0.975]
    columns = zip(posterior.names, posterior.unwrapped().T, posterior.periods, strict=True)
    for name, column, period in columns:
        mean = float(weights @ column)
        ends = posterior.quantiles(column, levels).tolist()
        summary[name] = {
            "map": float(nearest(result.parameters[name], mean, period)),
            "mean": mean,
            "sigma": float(np.sqrt(weights @ (column - mean) ** 2)),
            "interval_68": ends[:2],
            "interval_95": ends[2:],
        }
    return summary


def _goodness(result: Result) -> dict[str, Any]:
    views = result.views.values()
    return {
        "pixels": sum(int(view.data.mask.sum()) for view in views),
        "visibilities": sum(view.visibilities.count for view in views if view.visibilities),
        "count": result.count,
        "reduced_chi2": result.reduced_chi2,
        "expected_chi2": expected_chi2(result),
        "sky_scatter": result.data.sky_scatter,
        "psf": None if result.visibilities else _psf(result),
    }


def _lens(result: Result) -> dict[str, Any]:
    """What the `lens.` quantities rest on."""
    spec, fitted, measured = result.spec, result.properties.get(weighing.DISPERSION), None
    if (given := spec.kinematics) and fitted:
        measured = {"velocity_dispersion": given.velocity_dispersion, "error": given.error}
        measured["tension"] = weighing.tension(given.velocity_dispersion, given.error, fitted)
    types = [component.type for component in spec.lens.values()]
    return {
        "sole_component": weighing.sole_component(result),
        "isothermal": types[Tracer(result.lens).main] in ("sie", "sis"),
        "free_sheet": any(name.endswith((".kappa", ".mass_sheet")) for name in spec.priors()),
        "kinematics": measured,
        "cosmology": _cosmology(result),
    }


def _cosmology(result: Result) -> str | None:
    if any(name.startswith("cosmology.") for name in result.spec.priors()):
        return "the fitted cosmology"
    return str(result.spec.redshifts.cosmology) if result.spec.redshifts else None


def _psf(result: Result) -> dict[str, Any]:
    psf, held = result.data.whole_psf, result.held_psf
    errors = None
    if held and len(held.coefficients):
        errors = {"gain": held.gain, "strength": held.strength, "moved": held.moved}
    return {"kind": psf.kind, "oversampling": psf.oversampling, "errors": errors}


def summarize(result: Result) -> dict[str, Any]:
    """Everything that a report states, in types that JSON can hold."""
    return {
        "free": result.free,
        **result.evidence,
        **_goodness(result),
        "bands": {name: _goodness(result.views[name]) for name in result.bands},
        "sources": result.spec.source_names,
        "poor_fit": any(finding.code == "poor_fit" for finding in judge_fit(result)),
        "parameters": parameter_summary(result),
        "properties": {name: each._asdict() for name, each in result.properties.items()},
        "lens": _lens(result),
        "point_source": points.describe(result),
        "terms": {name: result.terms[name] for name in _TERMS.split() if name in result.terms},
        "dpsi": perturbations.describe(result, result.dpsi) if result.dpsi else None,
        "scan": subhalos.describe(result.scan) if result.scan else None,
        "warnings": result.warnings,
        "remarks": [asdict(remark) for remark in result.remarks],
        "diagnostics": [asdict(diagnostic) for diagnostic in result.diagnostics],
    }


def finite(value: Any) -> Any:
    """A summary for JSON, which has no infinity or NaN."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
