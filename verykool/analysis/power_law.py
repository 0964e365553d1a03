"""δψ's own spectrum, S(k) = 10^log_power · k^slope, from a fit under the `power_law` prior.

k is in cycles per arcsec, and ∫ S d²k is the variance of δψ in arcsec⁴.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from verykool.results.result import Result

LOG_POWER, SLOPE = "dpsi.log_power", "dpsi.slope"
_LEVELS = [0.5, 0.16, 0.84, 0.025, 0.975]
_UPPER = 0.95
_ROUND = np.outer(10.0 ** np.arange(-3, 3), [1, 2, 5]).ravel()  # arcsec; so that lenses compare


def applies(result: Result) -> bool:
    return result.spec.dpsi is not None and result.spec.dpsi.regularization.type == "power_law"


def measured(result: Result) -> bool:
    """A spectrum whose power was held is an assumption."""
    return applies(result) and result.posterior is not None and LOG_POWER in result.posterior.names


def converged(result: Result) -> bool:
    """If not, the fit may have stopped before δψ grew, and its spectrum is not even a limit."""
    return all(each.code != "dpsi_not_converged" for each in result.diagnostics)


def spectrum(k: np.ndarray, p: Mapping[str, Any]) -> np.ndarray:
    """S(k), for parameters that are numbers or columns of samples."""
    return 10 ** p[LOG_POWER] * np.maximum(k, p.get("dpsi.flat_below", 0.0)) ** p[SLOPE]


def kappa_variance(k: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The variance of δκ = ½∇²δψ in a unit of ln k, where δψ's spectrum is `power`."""
    return 2 * np.pi * k**2 * (2 * np.pi**2 * k**2) ** 2 * power


def wavenumbers(result: Result) -> tuple[float, float]:
    """The range that the data constrain. One linear step stores none, so then it is the grid's."""
    dpsi = result.dpsi
    assert dpsi is not None
    longest = 1 / float(max(np.ptp(dpsi.x), np.ptp(dpsi.y)))
    if dpsi.wavenumbers is None:
        return longest, 0.5 / float(max(dpsi.grid.dx, dpsi.grid.dy))
    low, high = dpsi.wavenumbers.tolist()
    # With shear held, waves far longer than the map inform the power, but cannot be told apart.
    return max(low, min(longest, high / 2)), high


def band(result: Result, k: np.ndarray, detected: bool) -> dict[str, np.ndarray]:
    """S at each k: its median and intervals if δψ is detected, or else only its upper limit."""
    posterior = result.posterior
    assert posterior is not None
    columns = dict(zip(posterior.names, posterior.samples.T[..., None], strict=True))
    drawn = spectrum(k, result.parameters | columns)
    if not detected:
        return {"upper_95": posterior.quantiles(drawn, [_UPPER])[0]}
    ends = posterior.quantiles(drawn, _LEVELS)
    return {"median": ends[0], "interval_68": ends[1:3], "interval_95": ends[3:]}


def describe(result: Result, detected: bool) -> dict[str, Any] | None:
    """For a summary; None unless the spectrum was `measured`."""
    posterior, dpsi = result.posterior, result.dpsi
    if posterior is None or dpsi is None or not measured(result):
        return None
    low, high = wavenumbers(result)
    lengths = _ROUND[np.clip(1 / _ROUND, low, high) == 1 / _ROUND]
    if len(lengths) < 2:
        lengths = np.array([float(f"{1 / k:.2g}") for k in np.geomspace(high, low, 5)[1:-1]])
    redshifts = result.spec.redshifts
    kpc = redshifts.scales.kpc if redshifts else None
    powers, scales = band(result, 1 / lengths, detected), []
    for n, length in enumerate(lengths.tolist()):
        power = {name: values[..., n] for name, values in powers.items()}
        variance = {name: kappa_variance(np.array(1 / length), s) for name, s in power.items()}
        scales.append(
            {
                "wavelength": length,
                "wavelength_kpc": kpc and kpc * length,
                "power": {name: value.tolist() for name, value in power.items()},
                "kappa_variance": {name: value.tolist() for name, value in variance.items()},
            }
        )
    log_power = posterior.samples[:, posterior.names.index(LOG_POWER)]
    return {
        "wavenumbers": [low, high],
        "wavenumbers_from": "grid" if dpsi.wavenumbers is None else "data",
        "converged": converged(result),
        "log_power_upper_95": None if detected else posterior.quantiles(log_power, [_UPPER]).item(),
        "scales": scales,
    }
