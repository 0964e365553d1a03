"""A quick fit of one band of a lensed quasar: the points, the galaxy, a coarse host and the PSF."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from verykool.config import suggested
from verykool.config.spec import Spec
from verykool.data.observation import Observation
from verykool.data.points import error_map, fwhm_of, near_points, rough_fluxes
from verykool.model import Model
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.parameters import owned_by
from verykool.starter.arcs import Arcs, Circle
from verykool.starter.galaxy import find_centre
from verykool.starter.outline import Outline, outline, round_object
from verykool.starter.places import Place
from verykool.starter.psf import for_search
from verykool.starter.quasar_lens import PointLens
from verykool.starter.quasar_peaks import Peak, point_light
from verykool.starter.survey import Survey
from verykool.starter.trials import Trial
from verykool.terms.images import places_of

NAMES = "ABCD"
LEAST_ERROR = 0.01  # of `point_error`: no PSF is known better from pixel to pixel
_FIRST_ERROR, _MOST_ERROR = 0.08, 0.5
_SMOOTHING = 1.5  # pixels: the σ of the Gaussian that stands for the scale of the arcs
_FEWEST = 100  # pixels ruled by the PSF's errors, from which their correlation is measured
_STANDS = 10.0  # σ of a smoothed peak that is an object
_INNER = 0.4  # Einstein radii, within which the host's images are faint
_VERTICES = 400
_AROUND = 5.0  # FWHM about each image, which the mask holds so that the PSF can be refined
_CORE = 3.0  # FWHM, within which the PSF's errors could pass for a host


@dataclass(frozen=True)
class QuickFit:
    """Places are in the view. `host` is the host's signal-to-noise ratio, away from the points."""

    survey: Survey
    places: list[Place]
    point_error: float
    host: float
    strangers: list[Place]


def quick_fit(view: Observation, lens: PointLens, others: list[Peak]) -> QuickFit:
    """`view` has the whole PSF, and `others` are its peaks that are not images."""
    places, mass, shear = lens.places, lens.mass, lens.shear
    fwhm, error = fwhm_of(view), _FIRST_ERROR
    points = point_light(view, places, rough_fluxes(view, places).tolist())
    envelope, lensed = error_map(view, places), np.zeros(view.mask.shape)
    arcs = _without_points(view, points, error * envelope, lens)
    farthest = max(math.dist(place, lens.centre) for place in places)
    x, y = view.coordinates
    disc = np.hypot(x - lens.centre[0], y - lens.centre[1]) < max(
        farthest + _AROUND * fwhm, 1.7 * lens.radius
    )
    strangers = _strangers(arcs, lens, others)
    for _ in range(2):
        mask = disc & view.mask & arcs.without(strangers)
        seen = replace(view, sigma=np.hypot(view.sigma, error * envelope), mask=mask)
        model, best = _fitted(seen, arcs, mass, shear, places)
        mass, shear = owned_by("galaxy", best), owned_by("shear", best)
        places = [(a, b) for a, b in places_of(NAMES[: len(places)], best).T.tolist()]
        solution = model.solve(best)
        assert solution.points is not None
        points[mask] = solution.points
        host = solution.model - solution.light - solution.points
        lensed = np.zeros(mask.shape)
        lensed[mask] = (host - np.quantile(host, 0.1)).clip(0)
        residuals = np.zeros(mask.shape)
        residuals[mask] = view.image[mask] - solution.model
        error = measure_point_error(replace(view, image=residuals, mask=mask), envelope)
        arcs = _without_points(view, points, error * envelope, lens)
        arcs.subtract(lensed)
    trial = Trial(mass, shear, 0.0, lensed, arcs.counter_images(mass, shear))
    galaxy = arcs.galaxy
    galaxy = galaxy.refit(galaxy) if galaxy and galaxy.refit else galaxy
    if galaxy and lens.galaxy and math.dist(galaxy.centre, lens.galaxy) > fwhm / 2:
        # A faint galaxy's fit can follow the points' wings, but its peak cannot.
        values = galaxy.values | dict(zip(("x0", "y0"), lens.galaxy, strict=True))
        galaxy = replace(galaxy, values=values)
    centre = galaxy.centre if galaxy else (mass["x0"], mass["y0"])
    shape = _holding(outline(arcs, trial, trial.seen, places), centre, places, fwhm, strangers)
    found = Survey(galaxy, trial, centre, arcs.centre_error(trial.radius), shape, True, None)
    away = mask & ~near_points(view, places, _CORE * fwhm)
    signal = float(np.linalg.norm((lensed / seen.sigma)[away]))
    return QuickFit(found, places, error, signal, [circle[:2] for circle in strangers])


def _without_points(
    view: Observation, points: np.ndarray, noise: np.ndarray, lens: PointLens
) -> Arcs:
    image, sigma = np.where(view.mask, view.image - points, 0.0), np.hypot(view.sigma, noise)
    left = replace(view, image=image, sigma=sigma, psf=for_search(view.psf))
    centre = lens.galaxy
    if centre is None:  # too diffuse for a peak, or hidden by the points until now
        cores = near_points(view, lens.places, 1.5 * fwhm_of(view))
        centre = find_centre(replace(left, mask=view.mask & ~cores))
        centre = centre if centre and math.dist(centre, lens.centre) < 0.4 * lens.radius else None
    arcs = Arcs(left, dark=True, centre=centre)
    if not arcs.galaxy:
        arcs.centre = None  # the points' noise is no sign of a subtracted galaxy
    return arcs


def _strangers(arcs: Arcs, lens: PointLens, others: list[Peak]) -> list[Circle]:
    """Stars and satellites: compact objects off the ring, whose counter-images are missing."""
    seen, circles = arcs.counter_images(lens.mass, lens.shear), list[Circle]()
    fwhm, centre = fwhm_of(arcs.view), arcs.centre or lens.centre
    most = ndimage.maximum_filter(np.minimum(seen.predicted + 2 * seen.error, 1e30), 3)
    # A satellite may show only now that the galaxy is gone.
    tops = (arcs.smooth == ndimage.maximum_filter(arcs.smooth, 7)) & (arcs.significance > _STANDS)
    tops &= np.hypot(arcs.x - centre[0], arcs.y - centre[1]) < _INNER * lens.radius
    inner = zip(arcs.x[tops].tolist(), arcs.y[tops].tolist(), strict=True)
    for place in [*(peak.place for peak in others), *inner]:
        if any(math.dist(place, circle[:2]) < circle[2] for circle in circles):
            continue
        nearest = np.hypot(arcs.x - place[0], arcs.y - place[1]).argmin()
        row, column = (int(k) for k in np.unravel_index(nearest, arcs.x.shape))
        gap = min(math.dist(place, at) for at in (centre, *lens.places))
        radius = math.dist(place, centre) / lens.radius
        lone = most[row, column] < 0.3 * arcs.smooth[row, column] or not _INNER < radius < 2
        if lone and gap > _CORE * fwhm and arcs.significance[row, column] > _STANDS:
            circle = round_object(arcs, row, column)
            circles += [(*place, min(max(circle[2], 1.5 * fwhm), gap / 2))] if circle else []
    return circles


def _fitted(
    seen: Observation,
    arcs: Arcs,
    mass: dict[str, float],
    shear: dict[str, float],
    places: list[Place],
) -> tuple[Model, dict[str, float]]:
    """The model under the weights and the PSF that suit its maximum, and the values there."""
    target, fitter = Target.of(Model(_spec(seen, arcs, mass, places), seen)), Fitter()
    given = {f"galaxy.{k}": v for k, v in mass.items()}
    u = target.located(given | {f"shear.{k}": v for k, v in shear.items()})
    for _ in range(2):
        objective = fitter.objective(target.problem)
        for group in target.groups:
            u = objective.maximum(u, group, 3, 10.0).u
        peak = fitter.ascend(target, u, 2.0, tune=False)
        target, u = fitter.reweighted(peak), peak.u
    return target.model.with_weights(target.inversions.weights), peak.best


def _spec(seen: Observation, arcs: Arcs, mass: dict[str, float], places: list[Place]) -> Spec:
    """Its files are never read, as the model is given its observation."""
    radius = mass["b"] / mass["q"] ** 0.5
    centre = arcs.centre or (mass["x0"], mass["y0"])
    light: dict[str, Any] = {"sky": {"type": "sky"}}
    if arcs.galaxy:
        light["stars"] = arcs.galaxy.spec(2.1 * radius)
    peak = max(float(np.quantile(arcs.smooth[seen.mask], 0.98)), arcs.noise)
    prior = suggested.source_prior("exponential", peak, radius) | {"length": 0.2 * radius}
    return Spec.model_validate(
        {
            "data": {"image": Path(), "noise": {"sigma": 1}, "psf": {"fwhm": 1, "errors": True}},
            "lens": suggested.lens(centre, radius, arcs.centre_error(radius)),
            "light": light,
            "source": {"grid": {"n": 1, "vertices": _VERTICES}, "regularization": prior},
            "point_source": {"images": [list(at) for at in places], "astrometric_error": 0.01},
        }
    )


def measure_point_error(residuals: Observation, envelope: np.ndarray) -> float:
    """By maximum likelihood, with a free factor on σ so that a coarse host is not blamed on it.

    The fit takes this noise as independent. A PSF's speckles span several pixels, so like the
    sky's noise it is given its level on the scale of the arcs.
    """
    mask = residuals.mask
    left, sigma, shape = residuals.image[mask], residuals.sigma[mask], envelope[mask]

    def variance(logs: np.ndarray) -> np.ndarray:
        return (np.exp(logs[0]) * sigma) ** 2 + (np.exp(logs[1]) * shape) ** 2

    def cost(logs: np.ndarray) -> float:
        return float((left**2 / variance(logs) + np.log(variance(logs) / sigma**2)).sum())

    bounds = np.log([[0.3, 10], [LEAST_ERROR / 10, _MOST_ERROR]])
    best = optimize.minimize(cost, np.log([1, 0.03]), bounds=bounds).x
    error, scaled = float(np.exp(best[1])), np.zeros(mask.shape)
    ruled = (error * shape) ** 2 > variance(best) / 2
    scaled[mask] = ruled * left / np.sqrt(variance(best))
    if ruled.sum() > _FEWEST:
        smooth = ndimage.gaussian_filter(scaled, _SMOOTHING)
        error *= max(4 * np.pi * _SMOOTHING**2 * (smooth**2).sum() / (scaled**2).sum(), 1) ** 0.5
    return float(np.clip(error, LEAST_ERROR, _MOST_ERROR))


def _holding(
    shape: Outline, centre: Place, places: list[Place], fwhm: float, strangers: list[Circle]
) -> Outline:
    """The outline, widened to hold each image's wings."""
    radii = [math.dist(place, centre) for place in places]
    inner = min(shape.annulus[0], max(min(radii) - _AROUND * fwhm, 0.0))
    outer = max(shape.annulus[1], max(radii) + _AROUND * fwhm)
    circles = [c for c in strangers if math.dist(c[:2], centre) - c[2] < outer]
    for x, y, size in shape.neighbours:
        apart = all(math.dist((x, y), place) > size + 2 * fwhm for place in places)
        if apart and all(math.dist((x, y), other[:2]) > other[2] for other in circles):
            circles.append((x, y, size))
    return replace(shape, annulus=(inner, outer), neighbours=circles, symmetric=False)
