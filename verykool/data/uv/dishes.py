"""The primary beam, from the sizes of the dishes that took the data."""

from collections.abc import Iterable

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.data.uv.chunks import LIGHT_SPEED
from verykool.errors import InputError

_AIRY_WIDTH = 1.13  # the primary beam's FWHM in λ/D, as measured for ALMA's dishes
_ALIKE = 1.1  # the ratio of two diameters that one beam serves
_ASK = "Give data.primary_beam (--primary-beam for init): its FWHM in arcsec, or 0 for none."
# Arrays whose dishes all have one size, in metres. ALMA's are told by their names.
_ARRAYS = {"EVLA": 25.0, "JVLA": 25.0, "VLA": 25.0, "VLBA": 25.0, "NOEMA": 15.0, "SMA": 6.0}
_ALMA = {"DA": 12.0, "DV": 12.0, "PM": 12.0, "CM": 7.0}

# For each row of data: the diameters at the baseline's two ends, and the sum of its weights.
Baselines = Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]


def diameter(stated: float, antenna: str, telescope: str) -> float:
    """In metres, or 0 if it is unknown."""
    if 0 < stated < np.inf:
        return float(stated)
    if _is_alma(telescope):
        return _ALMA.get(antenna.strip().upper()[:2], 0.0)
    return _ARRAYS.get(telescope.strip().upper(), 0.0)


def _is_alma(telescope: str) -> bool:
    return telescope.strip().upper() in ("ALMA", "ACA")


def primary_beam(
    listed: Iterable[float],
    baselines: Baselines,
    hertz: float,
    telescope: str,
    diagnostics: list[Diagnostic],
) -> float:
    """The FWHM in arcsec, or 0. `baselines` is read only if the `listed` diameters differ."""
    sizes = set(listed)
    dish = max(sizes, default=0.0)
    if len(sizes) > 1:
        sizes, squares, total = set(), 0.0, 0.0
        for first, second, weight in baselines:
            sizes.update(np.unique([first[weight > 0], second[weight > 0]]).tolist())
            # A baseline sees the product of two voltage patterns, as a dish of their mean D² would.
            squares, total = squares + weight @ (first**2 + second**2) / 2, total + weight.sum()
        if not total:
            return 0.0  # nothing is usable, which the first pass over the data will say
        dish = float(np.sqrt(squares / total)) if len(sizes) > 1 else max(sizes)
    if not min(sizes, default=0):
        unknown = "data.visibilities: the file does not give the size of each dish"
        if _is_alma(telescope):
            raise InputError(
                f"{unknown}. At {hertz / 1e9:.4g} GHz ALMA's beam is {_width(hertz, 12):.3g}″ for "
                f"12 m, and {_width(hertz, 7):.3g}″ for 7 m. {_ASK}"
            )
        message = f"{unknown}, so fluxes are not corrected for the primary beam. {_ASK}"
        diagnostics.append(Diagnostic("dish_unknown", message))
        return 0.0
    if max(sizes) > _ALIKE * min(sizes):
        message = (
            f"data.visibilities: dishes of {min(sizes):g} to {max(sizes):g} m share the primary "
            f"beam of one of {dish:.3g} m. Far from the phase centre, fit each array as a band."
        )
        diagnostics.append(Diagnostic("dishes_differ", message))
    return _width(hertz, dish)


def _width(hertz: float, dish: float) -> float:
    return float(np.degrees(_AIRY_WIDTH * LIGHT_SPEED / hertz / dish) * 3600)
