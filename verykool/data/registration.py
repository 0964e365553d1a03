"""Where each band's frame lies in the first band's, which is the lens's. Nothing is resampled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.data.observation import Observation
from verykool.data.wcs import Sky
from verykool.errors import InputError

_ARCSEC = 648_000 / math.pi  # in a radian
Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Registration:
    """A band's (x, y) is `matrix` · (x, y) + `shift` in the lens's frame, all in arcsec."""

    matrix: tuple[float, float, float, float] = (1.0, 0.0, 0.0, 1.0)
    shift: tuple[float, float] = (0.0, 0.0)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> Pair:
        if self == SAME_FRAME:
            return x, y
        a, b, c, d = self.matrix
        return a * x + b * y + self.shift[0], c * x + d * y + self.shift[1]

    def moved(self, offset: tuple[float, float]) -> "Registration":
        return Registration(self.matrix, (self.shift[0] + offset[0], self.shift[1] + offset[1]))

    @property
    def inverse(self) -> "Registration":
        matrix = np.linalg.inv(np.reshape(self.matrix, (2, 2)))
        return _made(matrix, -matrix @ self.shift)


SAME_FRAME = Registration()


def _made(matrix: np.ndarray, shift: np.ndarray) -> Registration:
    return Registration(tuple(matrix.ravel().tolist()), tuple(shift.tolist()))


def _axes(sky: Sky) -> np.ndarray:
    """Unit vectors in space, in rows: east, north, and toward the tangent point."""
    ra, dec = np.radians([sky.ra, sky.dec])
    east = [-np.sin(ra), np.cos(ra), 0]
    toward = [np.cos(ra) * np.cos(dec), np.sin(ra) * np.cos(dec), np.sin(dec)]
    return np.array([east, np.cross(toward, east), toward])


def between(sky: Sky, first: Sky) -> Registration:
    """From one tangent plane to another. Over the few arcsec of a lens that is linear."""
    if sky == first:
        return SAME_FRAME
    probes = np.array([[0.0, 1, 0], [0, 0, 1]])
    steps = np.reshape(sky.matrix, (2, 2)) @ (probes - np.array(sky.reference)[:, None])
    seen = _axes(first) @ _axes(sky).T @ np.vstack([steps / _ARCSEC, np.ones(3)])
    plane = _ARCSEC * seen[:2] / np.maximum(seen[2], 1e-9)  # the far side of the sky is far off
    places = np.linalg.solve(np.reshape(first.matrix, (2, 2)), plane)
    return _made(places[:, 1:] - places[:, :1], places[:, 0] + first.reference)


def register(
    observations: Mapping[str, Observation], diagnostics: list[Diagnostic]
) -> list[Registration]:
    """One for each band, by their WCS. Without one, frames of one shape share their middle."""
    (first_name, first), *others = observations.items()
    found = [SAME_FRAME]
    for name, other in others:
        if first.sky.known and other.sky.known:
            found.append(between(other.sky, first.sky))
        else:
            lacking = [key for key in (first_name, name) if not observations[key].sky.known]
            found.append(_unplaced(name, other, first_name, first, lacking, diagnostics))
        _check_overlap(name, other, first_name, first, found[-1])
    return found


def _unplaced(
    name: str,
    band: Observation,
    first_name: str,
    first: Observation,
    lacking: list[str],
    diagnostics: list[Diagnostic],
) -> Registration:
    said = f"bands.{name}: there is no place on the sky for {' or '.join(lacking)}"
    if band.mask.shape != first.mask.shape and not (band.any_frame or first.any_frame):
        raise InputError(
            f"{said}, and its shape {band.mask.shape} is not that of {first_name}, "
            f"{first.mask.shape}, so the bands cannot be aligned. Give each header a WCS, or cut "
            "the same pixels from each."
        )
    message = f"{said}, so it is taken to have the middle and the axes of {first_name}."
    diagnostics.append(Diagnostic("bands_unplaced", message))
    return SAME_FRAME


def _check_overlap(
    name: str, band: Observation, first_name: str, first: Observation, placed: Registration
) -> None:
    x, y = placed(*(axis[band.mask] for axis in band.coordinates))
    ours = [axis[first.mask] for axis in first.coordinates]
    inside = (x >= ours[0].min()) & (x <= ours[0].max())
    if not (inside & (y >= ours[1].min()) & (y <= ours[1].max())).any():
        apart = math.hypot(x.mean() - ours[0].mean(), y.mean() - ours[1].mean())
        far = f"{apart:.3g}″" if apart < 3600 else "over a degree"
        raise InputError(
            f"bands.{name} does not overlap {first_name} on the sky: the pixels to be fitted lie "
            f"{far} apart. Check that both show this lens, and their WCS and masks."
        )
