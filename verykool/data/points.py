"""Point images in an observation, and the noise that the PSF's finest errors make about them.

A quasar's core has a signal-to-noise ratio of hundreds in each pixel, and no PSF is that good. The
errors that all images share are a block of the model. Those that differ between them, or lie
far out, act as noise in proportion to the point's flux, and are added to σ.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.data.psf_checks import width_of
from verykool.data.psf_modes import error_level
from verykool.lens.profile import Place

_NEAR = 2.5  # FWHM, within which a point's flux is measured


def offsets_from(observation: Observation, place: Place, where: np.ndarray) -> np.ndarray:
    """(row, column) of each pixel of the map `where`, in pixels from this place in the frame."""
    middle = (np.array(where.shape) - 1) / 2 + np.array(place[::-1]) / observation.pixel_scale
    return np.argwhere(where) - middle


def fwhm_of(observation: Observation) -> float:
    """The PSF's, in arcsec."""
    return observation.pixel_scale * width_of(observation.psf.centred())


def near_points(observation: Observation, places: Sequence[Place], radius: float) -> np.ndarray:
    """A map of the pixels within `radius` arcsec of any of them."""
    x, y = observation.coordinates
    return np.any([np.hypot(x - a, y - b) <= radius for a, b in places], axis=0)


def rough_fluxes(observation: Observation, places: Sequence[Place]) -> np.ndarray:
    """Each over a flat background of its own."""
    reach = _NEAR * fwhm_of(observation)
    discs = [near_points(observation, [place], reach) for place in places]
    while (near := observation.mask & np.any(discs, axis=0)).sum() < 8 * len(places):
        if (reach := 1.5 * reach) > max(near.shape) * observation.pixel_scale:
            return np.zeros(len(places))
        discs = [near_points(observation, [place], reach) for place in places]
    shapes = [observation.psf.of_point(offsets_from(observation, at, near)) for at in places]
    design, image = (
        np.transpose([*shapes, *(disc[near] for disc in discs)]),
        observation.image[near],
    )
    weights = 1 / np.hypot(observation.sigma[near], 0.05 * image)
    return np.linalg.lstsq(design * weights[:, None], image * weights)[0][: len(places)].clip(0)


def error_map(observation: Observation, places: Sequence[Place]) -> np.ndarray:
    """The rms in each pixel of the frame, for an error of one at the PSF's peak."""
    level = error_level(np.pad(observation.psf.centred(), 3), 1.0)
    envelope, every = Psf(level, (len(level) // 2,) * 2), np.ones(observation.mask.shape, bool)
    each = (envelope.of_point(offsets_from(observation, at, every), True) for at in places)
    squares = sum(
        (f * e) ** 2 for f, e in zip(rough_fluxes(observation, places), each, strict=True)
    )
    return np.sqrt(squares).reshape(every.shape)


def beside_points(
    observation: Observation, places: Sequence[Place], error: float, core: float
) -> Observation:
    """With that noise for this `error`, and without the pixels within `core` arcsec of a point."""
    if core:
        kept = ~near_points(observation, places, core)
        observation = replace(observation, mask=observation.mask & kept)
    return replace(
        observation, sigma=np.hypot(observation.sigma, error * error_map(observation, places))
    )
