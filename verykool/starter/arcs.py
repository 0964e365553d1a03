"""The middle of a view, less the lens galaxy or else the sky."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import GALAXY_FAULTS, CounterImages, counter_images
from verykool.data import frame
from verykool.data.observation import Observation
from verykool.lens.mass import Shear, Sie
from verykool.starter.galaxy import Galaxy, GalaxyFit, find_centre
from verykool.starter.matching import Matcher
from verykool.starter.stars import fit_beside

Circle = tuple[float, float, float]  # x, y and radius

VIEW_PIXELS = 130
_REACH = 4.2  # arcsec from the galaxy that are looked at
PLAY = 0.6  # arcsec that the lens may lie from the middle of a view with no galaxy in it


class Arcs:
    """What is left for a lens to explain.

    Attributes:
        centre: Of the galaxy, if it shows in the light or the noise.
        image: What is left, which is zero off the `mask`.
        error: σ, with the faults of the galaxy's model.
        left_out: The circles that have been taken out of the mask.
        noise: The σ of blank sky.
    """

    def __init__(
        self,
        view: Observation,
        left_out: Sequence[Circle] = (),
        dark: bool = False,
        centre: tuple[float, float] | None = None,
    ) -> None:
        self.x, self.y = view.coordinates
        self.mask, self.left_out = view.mask, list(left_out)
        view = replace(view, mask=self.without(left_out))
        self.pixel, self.noise = view.pixel_scale, float(np.median(view.sigma[view.mask]))
        self.centre, self._fit = centre or (None if dark else find_centre(view)), None
        self.galaxy: Galaxy | None = None
        if self.centre:
            reach = 0, max(min(_REACH, VIEW_PIXELS * self.pixel), 20 * self.pixel)
            near = frame.annulus(self.x.shape, self.pixel, reach, self.centre)
            view = replace(view, mask=view.mask & near)
            self._fit = GalaxyFit(view, self.centre)
        else:
            # A galaxy that has been subtracted leaves its photon noise in the noise map.
            variance = np.where(view.mask, view.sigma / self.noise, 1.0) ** 2
            flat = np.full(variance.shape, 0.25)
            self.centre = find_centre(replace(view, image=variance, sigma=flat))
        self.view, self.mask = view, view.mask
        self.subtract()

    def subtract(self, lensed: np.ndarray | None = None) -> None:
        """Fit the galaxy, with the help of any model of the `lensed` light."""
        view = self.view
        if self._fit:
            self.galaxy = self._fit.galaxy(lensed)
            if lensed is not None:
                refit = partial(fit_beside, self._fit, self.galaxy, view, lensed)
                self.galaxy = replace(self.galaxy, refit=refit)
            self.centre, stars = self.galaxy.centre, self.galaxy.image
            # A fit that ignores bright pixels ends a little low.
            sky = np.median((view.image - stars)[view.mask])
        else:
            stars = np.zeros(self.x.shape)
            sky = np.quantile(view.image[view.mask], 0.25) + 0.6 * self.noise
        self.image = np.where(view.mask, view.image - stars - sky, 0.0)
        self.error = np.where(view.mask, np.hypot(view.sigma, GALAXY_FAULTS * stars), np.inf)
        self.smooth = ndimage.gaussian_filter(self.image, 1.5)
        self.significance = self.smooth / self.error / 0.2  # the smoothing leaves a fifth of σ

    @property
    def play(self) -> float:
        """How far from `centre`, or from the view's middle, the mass is sought."""
        return 0.03 if self.galaxy else 0.08 if self.centre else PLAY

    def centre_error(self, radius: float) -> float:
        """The rms of the prior on the centre of a lens of this Einstein radius."""
        return (0.03 if self.galaxy else 0.07 if self.centre else 0.15) * radius

    def without(self, circles: Sequence[Circle]) -> np.ndarray:
        outside = [np.hypot(self.x - x, self.y - y) > size for x, y, size in circles]
        return np.all([self.mask, *outside], axis=0)

    def counter_images(self, mass: dict[str, float], shear: dict[str, float]) -> CounterImages:
        reach = 2.5 * mass["b"] / mass["q"] ** 0.5
        near = np.hypot(self.x - mass["x0"], self.y - mass["y0"]) < reach
        sigma = np.where(near if (near & self.mask).any() else True, self.error, np.inf)
        lens = [(Sie(), mass), (Shear(), shear)]
        return counter_images(lens, self.x, self.y, self.image, sigma, self.pixel)

    def matcher(self, ignored: Sequence[Circle] = (), within: Circle | None = None) -> Matcher:
        """On the light above the noise, flattened so that one bright object cannot rule."""
        error = np.where(self.mask, self.error / self.noise, 0.0)
        above = (ndimage.gaussian_filter(self.image, 1.0) / self.noise - 0.3 * error).clip(0)
        weights = np.where(self.without(ignored), np.maximum(error, 1.0) ** -2, 0.0)
        # A lens must not gain by putting counter-images out of sight, so the far sky is blank.
        middle = self.centre or (0.0, 0.0)
        distance = np.hypot(self.x - middle[0], self.y - middle[1])
        weights[distance > distance[self.mask].max()] = 1.0
        if within:
            weights[np.hypot(self.x - within[0], self.y - within[1]) > within[2]] = 0.0
        return Matcher(3 * np.arcsinh(above / 3), weights, self.pixel)
