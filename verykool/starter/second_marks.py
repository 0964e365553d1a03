"""Start two sources from the images that the user has marked, where a search cannot part them."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from verykool.data.circles import within
from verykool.errors import InputError
from verykool.lens.mass import Shear, Sie
from verykool.lens.tracing import trace
from verykool.starter.arcs import Arcs
from verykool.starter.places import Place
from verykool.starter.second import Second, beta_and_mass, seen_in
from verykool.starter.trials import Trial, Trials

_ERROR = 0.02  # of the ring's radius: how well an SIE brings a source's images together
_WORST = 7.0  # times that: with a mark so far off, they are not images of two points
_SHAPE, _SHEAR = 0.2, 0.07  # the rms of the priors on each component of −½ ln q and of the shear
_NEARER, _LARGEST = 1.15, 0.98  # β from which the sources are plainly swapped; the most to start at
_CIRCLE = 0.18  # of the ring's radius, about each of the second source's marks

Values = dict[str, float]


def _lens(v: np.ndarray) -> tuple[Values, Values]:
    radius, x0, y0 = v[:3].tolist()
    flat, shear = complex(v[3], v[4]), complex(v[5], v[6])
    q, (theta, phi) = math.exp(-2 * abs(flat)), (np.angle([flat, shear], deg=True) / 2).tolist()
    mass = {"b": radius * q**0.5, "q": q, "theta": theta, "x0": x0, "y0": y0}
    return mass, {"gamma": abs(shear), "phi": phi}


def lens_of_points(
    first: list[Place], second: list[Place], centre: Place, centre_error: float
) -> tuple[Values, Values, float]:
    """The SIE, shear and β that best bring each source's images together.

    `centre_error` is in units of the ring's radius.
    """
    radius = float(np.mean([math.dist(mark, centre) for mark in first + second]))

    def misses(v: np.ndarray) -> np.ndarray:
        lens = list(zip((Sie(), Shear()), _lens(v), strict=True))
        rays = [
            np.array(trace(lens, marks[0], marks[1], 0.0, depth))
            for marks, depth in ((np.transpose(first), 1.0), (np.transpose(second), v[7]))
        ]
        return np.hstack([r - r.mean(axis=1, keepdims=True) for r in rays]) / (_ERROR * radius)

    def residuals(v: np.ndarray) -> np.ndarray:
        offset = (v[1:3] - centre) / (centre_error * radius)
        return np.r_[misses(v).ravel(), offset, v[3:5] / _SHAPE, v[5:7] / _SHEAR]

    most = np.array([3 * radius, np.inf, np.inf, 0.6, 0.6, 0.3, 0.3, 4])
    least = np.r_[0.1 * radius, -most[1:7], 0.25]
    starts = ([radius, *centre, *e, 0.01, 0, 1] for e in itertools.product((-0.1, 0.1), repeat=2))
    ends = (optimize.least_squares(residuals, v, bounds=(least, most)) for v in starts)
    v = min(ends, key=lambda end: end.cost).x
    if np.hypot(*misses(v)).max() > _WORST:
        raise InputError(
            "No lens brings both --images and --second-images together. Each must list images of "
            "one point, as x and y in arcsec from the middle of the image."
        )
    if 1 / v[7] > _NEARER:
        raise InputError(
            f"--second-images are for the farther source, but these have a beta of {1 / v[7]:.2f}. "
            "Swap them with --images."
        )
    return *_lens(v), min(1 / float(v[7]), _LARGEST)


def from_marks(arcs: Arcs, first: list[Place], second: list[Place]) -> tuple[Trial, Second]:
    """As `second_trials.separate`. The second source may light only circles about its marks."""
    centre = arcs.centre or (0.0, 0.0)
    mass, shear, beta = lens_of_points(first, second, centre, arcs.centre_error(1.0))
    radius = mass["b"] / mass["q"] ** 0.5
    circles = [(x, y, max(_CIRCLE * radius / beta, 4 * arcs.pixel)) for x, y in second]
    # One source alone says less of the lens than the marks do, so only its light is kept.
    light = Trials(arcs, [mass], first, circles).fit(mass, shear).arcs
    light = np.where(within(circles, arcs.x, arcs.y), ndimage.gaussian_filter(arcs.image, 1), light)
    trial = Trial(mass, shear, 0.0, light, arcs.counter_images(mass, shear))
    radii = [math.dist(mark, centre) for mark in second]
    annulus = max(min(radii) - circles[0][2], 0.0), max(radii) + circles[0][2]
    b = beta_and_mass(radius, radius / beta)[1]
    found = Second(radius / beta, beta, b, annulus, annulus[1], circles, arcs.noise)
    return trial, replace(seen_in(arcs, found), marked=True)
