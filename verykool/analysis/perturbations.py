"""What a result says about δψ: its spectrum, its peaks, and how well the data hold it."""

from typing import Any

import numpy as np

from verykool.analysis import explanations, power_law
from verykool.analysis.compare import own_gain
from verykool.analysis.fields import Window, without_plane
from verykool.analysis.spectra import Spectrum, power_spectrum
from verykool.config.spec import Redshifts
from verykool.core import verdicts
from verykool.lens.tracing import Lens, Tracer
from verykool.results.parts import DpsiMap
from verykool.results.result import Result

MASKED = (
    "The paper's estimator. It measures mostly the mask's leakage, not δψ's spectrum: fields of "
    "any slope give nearly the same β. For the spectrum, fit under the power_law prior."
)
_FAINTEST = 0.01  # the weight of a node that the data say nothing of, in fitting the lens's modes
_SIGNED = ("dpsi.log_power", "dpsi.slope")  # hyper-parameters that are logarithms already


def detrended(dpsi: DpsiMap, fields: np.ndarray) -> np.ndarray:
    """Fields on δψ's grid (the last two axes), each less its plane within the mask."""
    columns = fields.reshape(-1, dpsi.value.size).T
    return without_plane(columns, dpsi.grid.points, dpsi.inside.ravel()).T.reshape(fields.shape)


def is_joint(result: Result) -> bool:
    """Whether δψ's errors include the lens's. Those of format 1 do not, even if it iterated."""
    return result.spec.joint and result.dpsi is not None and result.dpsi.mass is not None


def lens_modes(x: np.ndarray, y: np.ndarray, lens: Lens) -> np.ndarray:
    """Potentials: a plane, a sheet and shear, and changes of a sphere's size, centre and shape."""
    z = x + 1j * y - complex(*Tracer(lens).centre)
    r = np.maximum(np.abs(z), 1e-9)
    waves = np.column_stack([z, z**2, z / r, z**2 / r])
    return np.column_stack([np.ones(len(r)), r, r**2, waves.real, waves.imag])


def knowable(result: Result, dpsi: DpsiMap, fields: np.ndarray) -> np.ndarray:
    """Fields on δψ's grid less their plane and, in a joint fit, what a smooth lens can mimic."""
    if not is_joint(result):
        return detrended(dpsi, fields)
    x, y = dpsi.grid.points.T
    modes, columns = lens_modes(x, y, result.lens), fields.reshape(-1, dpsi.value.size).T
    root = np.sqrt(dpsi.inside * (variance_reduction(dpsi) + _FAINTEST)).reshape(-1, 1)
    return (columns - modes @ (np.linalg.pinv(root * modes) * root.T @ columns)).T.reshape(
        fields.shape
    )


def smoothed_kappa(result: Result, dpsi: DpsiMap, field: np.ndarray) -> np.ndarray:
    """Another field on δψ's grid, through the filter that made `dpsi.mass` from `dpsi.value`."""
    grid, column = dpsi.grid, field.reshape(-1, 1)
    return Window(grid, dpsi.aperture).on_grid(column, grid.x, grid.y).reshape(field.shape)


def masked_spectrum(dpsi: DpsiMap, fields: np.ndarray) -> Spectrum:
    """Zero outside the mask, as in the paper. Mostly the leakage of the mask's edge."""
    grid = dpsi.grid
    return power_spectrum(detrended(dpsi, fields) * dpsi.inside, grid.dx, grid.dy)


def variance_reduction(dpsi: DpsiMap) -> np.ndarray:
    """The share of the prior's variance that the data remove at each node.

    It is that of the smoothed δκ, since a free lens leaves δψ's largest scales unknown everywhere.
    Format 1 has only δψ's.
    """
    ratio = dpsi.detrended_sigma / dpsi.prior_sigma
    if dpsi.mass_sigma is not None and dpsi.mass_prior_sigma is not None:
        ratio = dpsi.mass_sigma / dpsi.mass_prior_sigma
    return np.clip(1 - ratio**2, 0, 1)


def solar_masses(redshifts: Redshifts) -> float:
    """The mass of one arcsec² at the critical density."""
    return redshifts.scales.critical_mass


def describe(result: Result, dpsi: DpsiMap) -> dict[str, Any]:
    fitted = masked_spectrum(dpsi, dpsi.value).power_law()
    drawn = masked_spectrum(dpsi, dpsi.draws).power_law()
    quantiles = np.quantile(drawn, [0.5, 0.16, 0.84, 0.025, 0.975], axis=0).T.tolist()
    held = dpsi.inside & (variance_reduction(dpsi) > verdicts.CONSTRAINED)
    inflation = (dpsi.detrended_sigma / dpsi.fixed_source_sigma)[
        held if held.any() else dpsi.inside
    ]
    gain, redshifts = own_gain(result), result.spec.redshifts
    found = result.explanations if gain["gain"] is not None else None  # its log Z are no better
    return {
        "prior": result.spec.dpsi and result.spec.dpsi.regularization.type,
        "joint": is_joint(result),
        **gain,
        "explanations": found
        and explanations.describe(found, gain["detected"], verdicts.DETECTION),
        "spectrum": power_law.describe(result, bool(gain["detected"])),
        "power_spectrum_note": MASKED,
        "power_spectrum": {
            name: {"map": float(best), "median": q[0], "interval_68": q[1:3], "interval_95": q[3:]}
            for name, best, q in zip(("log10_A", "beta"), fitted, quantiles, strict=True)
        },
        "constrained_fraction": float(held.sum() / dpsi.inside.sum()),
        "error_inflation": {"median": float(np.median(inflation)), "most": float(inflation.max())},
        "hyper_correlations": _hyper_correlations(result),
        "iterations": None if dpsi.merit is None else len(dpsi.merit) - 1,
        "aperture": dpsi.aperture,
        "peaks": _peaks(dpsi.peaks, redshifts),
        "negative_peaks": None
        if dpsi.negative_peaks is None
        else _peaks(dpsi.negative_peaks, redshifts),
    }


def _peaks(peaks: np.ndarray, redshifts: Redshifts | None) -> list[dict[str, Any]]:
    unit = solar_masses(redshifts) if redshifts else None
    return [
        {
            "x": x,
            "y": y,
            "significance": mass / error,
            "significant": abs(mass) / error >= verdicts.PEAK_SIGMA,
            "mass_arcsec2": mass,
            "mass_arcsec2_error": error,
            "mass_solar": unit and mass * unit,
            "mass_solar_error": unit and error * unit,
        }
        for x, y, mass, error in peaks.tolist()
    ]


def _hyper_correlations(result: Result) -> dict[str, float]:
    """Between the logarithms of the source's hyper-parameters and δψ's."""
    posterior, correlations = result.posterior, {}
    if posterior is None:
        return {}
    columns = dict(zip(posterior.names, posterior.samples.T, strict=True))
    entries, free = result.spec.entries(), result.spec.priors()
    for first in (n for n in free if n in columns and entries[n].is_of_source):
        for second in (name for name in columns if name.startswith("dpsi.")):
            logs = [columns[n] if n in _SIGNED else np.log(columns[n]) for n in (first, second)]
            c = np.cov(logs, aweights=posterior.weights, ddof=0)
            correlations[f"{first}, {second}"] = float(c[0, 1] / (np.sqrt(c[0, 0] * c[1, 1]) or 1))
    return correlations
