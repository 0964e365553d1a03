"""The wavelength at which an image was taken."""

from verykool.config.filters import LONGEST, SHORTEST, filter_wavelength
from verykool.data.plane_names import text
from verykool.data.planes import Plane
from verykool.data.wcs import number

_CARDS = "PUPIL", "FILTER", "FILTER1", "FILTER2", "FILTNAM1", "BAND"  # a pupil's is the narrower


def header_wavelength(plane: Plane) -> tuple[float | None, str]:
    """In microns, or None, and what it comes from."""
    pivot = number(plane.header, "PHOTPLAM") / 1e4
    if SHORTEST <= pivot <= LONGEST:
        return round(pivot, 4), "PHOTPLAM"
    names = plane.band, *(text(plane.header, key) for key in _CARDS)
    return next(((found, name) for name in names if (found := filter_wavelength(name))), (None, ""))
