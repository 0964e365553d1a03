"""Where a cleaned image shows the lens."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from verykool.data.observation import Observation
from verykool.errors import InputError

_PEAK = 5.5  # σ, which noise does not reach in the 10⁵ beams of a wide field
_EDGE = 3.5  # σ, down to which an island is followed
_FAINTEST = 0.03  # of the peak: below it lie the errors of calibration
_APART = 4.0  # arcsec between the images of one galaxy lens, at most
_MARGIN = 1.0  # beams around the islands, for light that lies below the noise


class NoEmission(InputError):
    code = "no_ring"


@dataclass(frozen=True)
class Disc:
    centre: tuple[float, float]
    radius: float


def beam_width(observation: Observation) -> float:
    """The FWHM in arcsec of a round beam of the same area."""
    area = 1 / observation.psf.values.max()
    return observation.pixel_scale * float(np.sqrt(area * 4 * np.log(2) / np.pi))


def islands(observation: Observation) -> np.ndarray:
    """Patches of significant light, numbered from 1."""
    # A pixel's stated σ suits sums over pixels. Its own scatter, under the beam, is less.
    noise = observation.sigma * np.sqrt(observation.psf.values.max())
    signal = observation.image / noise / (observation.sky_scatter or 1)
    signal = np.where(observation.mask, signal, 0.0)
    floor = _FAINTEST * signal.max()
    peaks, edges = (signal > max(level, floor) for level in (_PEAK, _EDGE))
    return ndimage.label(ndimage.binary_propagation(peaks, mask=edges))[0]


def lens_disc(observation: Observation) -> Disc:
    """The smallest that holds the brightest island and its companions, with a margin."""
    labels, (x, y) = islands(observation), observation.coordinates
    if not labels.any():
        side = max(labels.shape) * observation.pixel_scale
        raise NoEmission(
            f"data.visibilities: nothing is brighter than {_PEAK:g}σ in the {side:.3g}″ that were "
            "searched (no_ring). If the lens is far from the phase centre, give data.centre "
            "(--centre for init)."
        )
    numbers = np.arange(1, labels.max() + 1)
    image = observation.image
    peaks = np.array(ndimage.maximum_position(image, labels, numbers)) * observation.pixel_scale
    brightest = peaks[np.argmax(ndimage.sum_labels(image, labels, numbers))]
    lit = np.isin(labels, numbers[np.hypot(*(peaks - brightest).T) < _APART])
    points = np.array([x[lit], y[lit]])

    def farthest(centre: np.ndarray) -> float:
        return float(np.hypot(*(points - centre[:, None])).max())

    middle = (points.min(axis=1) + points.max(axis=1)) / 2
    simplex = middle + observation.pixel_scale * np.array([[0, 0], [2, 0], [0, 2]])
    best = optimize.minimize(
        farthest, middle, method="Nelder-Mead", options={"initial_simplex": simplex}
    )
    centre = round(float(best.x[0]), 3) + 0.0, round(float(best.x[1]), 3) + 0.0
    return Disc(centre, round(float(best.fun) + _MARGIN * beam_width(observation), 3))
