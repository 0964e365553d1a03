"""Where else in a frame a lens might be, when there is none at its middle."""

import numpy as np
from scipy import ndimage

from verykool.data.observation import Observation

Place = tuple[float, float]

_PLACES = 4  # each takes a second or two to look at
_BRIGHT = 1.2  # σ of one pixel, which is 6σ of the smoothed image
_GAP = 2.0  # arcsec between pieces of light that may still be images of one source


def likely_places(observation: Observation) -> list[Place]:
    """The middles of the largest groups of light, the largest first.

    That is the peak of a galaxy if one lies well within the group, and else the middle of the
    group's extent, where a lens that cannot be seen would be.
    """
    mask, (x, y) = observation.mask, observation.coordinates
    signal = np.where(mask, observation.image - np.median(observation.image[mask]), 0.0)
    smooth = ndimage.gaussian_filter(signal, 1.5)
    bright = smooth > _BRIGHT * observation.sigma
    reach = int(np.clip(_GAP / observation.pixel_scale, 3, 99))
    groups = ndimage.label(ndimage.maximum_filter(bright, reach))[0] * bright
    areas = np.bincount(groups.ravel())[1:]
    places = []
    for label in np.argsort(-areas, kind="stable")[:_PLACES] + 1:
        inside = groups == label
        points = np.array([x[inside], y[inside]])
        middle, peak = (points.min(1) + points.max(1)) / 2, points[:, smooth[inside].argmax()]
        central = np.hypot(*(peak - middle)) < 0.2 * np.ptp(points, axis=1).max()
        place = peak if central else middle
        places.append((float(place[0]), float(place[1])))
    return places
