"""Bright galaxies beside the lens: their light, and a prior on their mass.

People often blank such a galaxy in the noise map, so it is sought in the image as the file has it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import GALAXY_FAULTS
from verykool.config.suggested import rounded
from verykool.data.observation import Observation
from verykool.lens.gaussians import Gaussians
from verykool.starter.galaxy import Galaxy, GalaxyFit
from verykool.starter.inputs import Inputs
from verykool.starter.places import Place
from verykool.starter.survey import Survey, cut_out

NAMES = "neighbour", "neighbour2"  # of their masses. Their lights' names end in _light

_FARTHEST = 3.5  # Einstein radii. Farther out, the external shear stands in for a neighbour
_SINGLE = 2.1  # and beyond this many, light is not an image of the source
_SHARES = 0.03, 5.0  # of the lens galaxy's flux, between which a neighbour is given a mass
_LEAST_SHARE = 0.001  # beside a quasar: such a galaxy moves its images by tens of mas
_SAME = 0.3  # arcsec, within which two fits are of one galaxy
_CORE = 5  # pixels, within which candidates are first compared with the lens galaxy
_REACH = 1.2  # arcsec, to which a neighbour's light is fitted
_STAR = 0.7  # pixels: with a smaller half-light radius it is a star
_MISFIT = 0.15  # of its light: what a smooth galaxy's model leaves at most
_SCATTER = 0.7  # of b about Faber & Jackson's relation, for stripping and for its unknown redshift


@dataclass(frozen=True)
class Neighbour:
    """`share` is its flux over the lens galaxy's. Within `nucleus` its model is not good enough."""

    light: Galaxy
    share: float
    nucleus: float

    def mass(self, radius: float) -> dict[str, Any]:
        """An SIS beside a lens of this Einstein radius. b ∝ σ² ∝ √L is the mean of its prior.

        It starts small, since the lens's own values were found without it.
        """
        b, (x0, y0) = rounded(radius * self.share**0.5, 2), self.light.centre
        prior = {"value": rounded(0.2 * b, 2), "normal": [b, rounded(_SCATTER * b, 2)]}
        return {"type": "sis", "b": prior, "x0": round(x0, 3), "y0": round(y0, 3)}


class Surroundings:
    """One band's image, blanked pixels and all, less the lens galaxy's Gaussians."""

    def __init__(self, inputs: Inputs, found: Survey) -> None:
        assert found.galaxy is not None
        self._found, self._galaxy, seen = found, found.galaxy, inputs.observation
        raw = inputs.exposure.pixels(inputs.exposure.image)
        self._seen, self._noise = seen, float(np.median(seen.sigma[seen.mask]))
        # A lone blanked pixel is a bad one. A patch of them may be a galaxy.
        patches = ndimage.binary_opening(~seen.mask, iterations=3) & np.isfinite(raw)
        known = seen.mask | patches
        self._whole = replace(
            seen,
            image=np.where(known, raw, 0.0),
            sigma=np.where(seen.mask, seen.sigma, np.where(known, self._noise, np.inf)),
            mask=known,
        )

    def _view(self, at: Place, half: float) -> tuple[Observation, Place]:
        view, (dx, dy) = cut_out(self._whole, at, half)
        x, y = view.coordinates
        stars = self._galaxy.profile.whole(x + dx, y + dy, self._galaxy.values)
        return replace(view, image=np.where(view.mask, view.image - stars, 0.0)), (dx, dy)

    def candidates(self) -> list[Place]:
        """Bright peaks that `init` has not taken for images of the source, the brightest first."""
        found, pixel = self._found, self._whole.pixel_scale
        reach = _FARTHEST * found.lens.radius
        view, (dx, dy) = self._view(found.centre, reach + _CORE * pixel)
        x, y = view.coordinates[0] + dx, view.coordinates[1] + dy
        smooth = ndimage.gaussian_filter(view.image - np.median(view.image[view.mask]), _CORE / 2)
        core = Gaussians(self._galaxy.profile.gaussians).within(_CORE * pixel)
        least = max(2 * _SHARES[0] * core / (np.pi * (_CORE * pixel) ** 2), 3 * self._noise)
        distance = np.hypot(x - found.centre[0], y - found.centre[1])
        unfitted = ~cut_out(self._seen, found.centre, reach + _CORE * pixel)[0].mask
        apart = unfitted | (distance > max(found.outline.annulus[1], _SINGLE * found.lens.radius))
        for left, bottom, size in found.outline.neighbours:
            apart |= np.hypot(x - left, y - bottom) < size
        tops = (smooth == ndimage.maximum_filter(smooth, 2 * _CORE + 1)) & (smooth > least)
        tops &= apart & view.mask & (distance < reach) & (distance > 2 * _CORE * pixel)
        order = np.argsort(-smooth[tops])
        return list(zip(x[tops][order].tolist(), y[tops][order].tolist(), strict=True))

    def fit(self, at: Place, least: float = _STAR) -> Neighbour | None:
        """None unless a smooth galaxy lies there, with a half-light radius of `least` pixels."""
        pixel = self._whole.pixel_scale
        reach = max(min(_REACH, 0.6 * math.dist(at, self._found.centre)), 7 * pixel)
        view, (dx, dy) = self._view(at, reach + 2 * pixel)
        radius = np.hypot(*view.coordinates)
        view = replace(view, mask=view.mask & (radius < reach))
        core = view.mask & (radius < _CORE * pixel)
        if core.sum() < 2 * _CORE**2:
            return None
        with np.errstate(all="ignore"):
            light = GalaxyFit(view, (0.0, 0.0)).galaxy()
        stars = Gaussians(light.profile.gaussians)
        misfit = np.abs(view.image - light.image)
        allowed = np.hypot(_MISFIT * (light.image - light.image[view.mask].min()), 2 * view.sigma)
        if not np.median(misfit[core] / allowed[core]) < 1:  # a cosmic ray may have hit it
            return None
        if stars.radius_holding(stars.within(_CORE * pixel) / 2) < least * pixel:
            return None
        x0, y0 = light.centre
        light = replace(light, values=light.values | {"x0": x0 + dx, "y0": y0 + dy})
        flux, host = (Gaussians(each.whole_table).flux for each in (light, self._galaxy))
        rough = view.mask & (GALAXY_FAULTS * light.image > self._noise)
        rough |= core & (misfit > 2 * allowed)
        return Neighbour(light, flux / host, float((radius[rough] + pixel).max(initial=0)))


def find_neighbours(inputs: Inputs, found: Survey, small: Sequence[Place] = ()) -> list[Neighbour]:
    """Those that deserve a mass. Without the lens galaxy's own light there is no scale for it.

    Galaxies at the places `small` may be far fainter, as point images feel a small mass.
    """
    if not (found.galaxy and found.clear):
        return []
    around = Surroundings(inputs, found)
    fitted = (around.fit(at) for at in around.candidates()[: len(NAMES) + 1])
    kept = [n for n in fitted if n and _SHARES[0] < n.share < _SHARES[1]]
    # Within the ring, even an unresolved object is far more often a satellite than a star.
    fitted = (
        around.fit(at, _STAR * (math.dist(at, found.centre) > found.lens.radius)) for at in small
    )
    for each in (n for n in fitted if n and _LEAST_SHARE < n.share < _SHARES[1]):
        if all(math.dist(each.light.centre, other.light.centre) > _SAME for other in kept):
            kept.append(each)
    return kept[: len(NAMES)]


def follow_neighbours(inputs: Inputs, found: Survey, places: list[Place]) -> list[Neighbour | None]:
    """In another band, the light of those that the first has shown at these places."""
    if not (found.galaxy and places):
        return []
    around = Surroundings(inputs, found)
    return [around.fit(at) for at in places]


def unmasked(found: Survey, neighbours: Sequence[Neighbour | None]) -> Survey:
    """With the circle that left out each of these shrunk to its nucleus."""
    circles = []
    for x, y, size in found.outline.neighbours:
        inside = [n for n in neighbours if n and math.dist(n.light.centre, (x, y)) < size]
        size = min([size, *(n.nucleus for n in inside)])
        circles += [(x, y, size)] * (size > 0)
    return replace(found, outline=replace(found.outline, neighbours=circles))
