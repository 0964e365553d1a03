"""Choose the peaks that are a quasar's images, by the lens that their places call for."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from verykool.lens.geometry import axis_ratio_and_angle
from verykool.lens.mass import Shear, Sie
from verykool.lens.tracing import Tracer
from verykool.starter.places import Place
from verykool.starter.quasar_peaks import Peak, Peaks

POINT = 0.55  # the sharpness from which a peak counts as a point
_LEAST_SHARP = 0.2  # a faint image on a bright host may be no sharper
# The spreads of real lenses: of each component of the ellipticity and of the shear, and of an
# image's log flux about the model's, which microlensing and dust cause.
_ELLIPTICITY, _SHEAR, _FLUX = 0.13, 0.07, 0.5
_MISS, _OFF_CENTRE = 0.01, 0.02  # in Einstein radii: of an image, and of the mass from the light
# Costs, as χ²: of a bright point that is left over among the images or beyond them, of a lens with
# no galaxy, and of a double, which two unrelated peaks mimic more easily than four do a quad.
_LEFT_OVER, _STAR, _UNSEEN, _DOUBLE = 16.0, 4.0, 10.0, 8.0
# Times the farthest image's distance from their middle. Two points may be one side of a quad, if
# two more lie across from them.
_AMONG, _ACROSS = 1.5, 3.0
_GALAXY = 8.0  # σ of a peak that may be the lens
_FITTED = 6  # choices, of those that a linear model likes best


@dataclass(frozen=True)
class PointLens:
    """An SIE with shear for these `images`, which are in order of arrival.

    `misfit` is the χ² of their places and fluxes and of the priors. `cost` ranks choices of peaks.
    """

    images: list[Peak]
    galaxy: Place | None
    mass: dict[str, float]
    shear: dict[str, float]
    misfit: float
    cost: float

    @property
    def places(self) -> list[Place]:
        return [peak.place for peak in self.images]

    @property
    def radius(self) -> float:
        return self.mass["b"] / self.mass["q"] ** 0.5

    @property
    def centre(self) -> Place:
        return self.mass["x0"], self.mass["y0"]


@dataclass(frozen=True)
class _Choice:
    images: Sequence[Peak]
    galaxy: Place | None
    cost: float


def arrival_times(
    mass: dict[str, float], shear: dict[str, float], places: Sequence[Place]
) -> np.ndarray:
    """The Fermat potential at each image, in arcsec², for the source that they share."""
    tracer, (x, y) = Tracer([(Sie(), mass), (Shear(), shear)]), np.transpose(places)
    weights = np.abs(1 / tracer.determinant(x, y))
    return tracer.arrival_time(x, y, np.average(tracer.rays(x, y), axis=1, weights=weights))


def choose_lens(peaks: Peaks, marked: int = 0, radius: float | None = None) -> PointLens | None:
    """The best two or four. The first `marked` peaks must be among them.

    A peak may be two images. None if no peaks lie as a lens would put them.
    """
    found = peaks.found
    best = _best(found, found[:marked], radius, peaks.fwhm)
    if not (best and len(best.images) == 4 and best.misfit < _LEFT_OVER):
        for k in sorted(range(len(found)), key=lambda k: -found[k].flux)[:2]:
            if pair := peaks.split(k):
                needed = [*pair, *(p for j, p in enumerate(found[:marked]) if j != k)]
                other = _best([*pair, *found[:k], *found[k + 1 :]], needed, radius, peaks.fwhm)
                if other and len(other.images) == 4 and not (best and best.cost < other.cost):
                    best = other
    return best


def lens_for(images: Sequence[Peak], galaxy: Place | None, fwhm: float) -> PointLens | None:
    """That of images which are known."""
    start = _roughly(choice := _Choice(images, galaxy, 0.0), None, fwhm)[1]
    return _fit(choice, start, fwhm) if len(start) else None


def _best(
    peaks: list[Peak], needed: list[Peak], radius: float | None, fwhm: float
) -> PointLens | None:
    rough = [(_roughly(c, radius, fwhm), c) for c in _choices(peaks, needed)]
    rough = sorted((each for each in rough if each[0][0] < np.inf), key=lambda each: each[0][0])
    fits = [_fit(choice, start, fwhm) for (_, start), choice in rough[:_FITTED]]
    return min((fit for fit in fits if fit), key=lambda fit: fit.cost, default=None)


def _choices(peaks: list[Peak], needed: list[Peak]) -> Iterator[_Choice]:
    free = [p for p in peaks if p not in needed and p.sharpness > _LEAST_SHARP and p.flux > 0]
    for count in (count for count in (4, 2) if count >= len(needed)):
        for chosen in itertools.combinations(free, count - len(needed)):
            images = [*needed, *chosen]
            rest, places = (
                [p for p in peaks if p not in images],
                np.array([p.place for p in images]),
            )
            middle, flux = places.mean(axis=0), np.mean([p.flux for p in images]) + 1e-300
            size = float(np.linalg.norm(places - middle, axis=1).max())
            cost = sum((max(0.7 - p.sharpness, 0) / 0.15) ** 2 for p in chosen)
            cost += _DOUBLE * (count == 2)
            points = [p for p in rest if p.sharpness > POINT]
            half = (
                count == 2 and sum(math.dist(p.place, middle) < _ACROSS * size for p in points) > 1
            )
            for left in points:
                among = math.dist(left.place, middle) < (_ACROSS if half else _AMONG) * size
                cost += (_LEFT_OVER if among else _STAR) * min(3 * left.flux / flux, 1)
            yield _Choice(images, None, cost + _UNSEEN)
            inside = [p for p in rest if math.dist(p.place, middle) < size and p.light > _GALAXY]
            for galaxy in inside:
                compact = (max(galaxy.sharpness - 0.45, 0) / 0.12) ** 2
                faint = min(3 * math.log(max(p.light for p in inside) / galaxy.light), _UNSEEN / 2)
                yield _Choice(images, galaxy.place, cost + compact + faint)


def _roughly(choice: _Choice, radius: float | None, fwhm: float) -> tuple[float, np.ndarray]:
    """The cost and the parameters for a sphere with a quadrupole and shear, which is linear."""
    z = np.array([complex(*peak.place) for peak in choice.images])
    fluxes = np.array([peak.flux for peak in choice.images]) + 1e-300
    if choice.galaxy:
        centre = complex(*choice.galaxy)
    elif len(z) == 2:  # a sphere's images are as bright as they are far from it
        centre = z @ fluxes[::-1] / fluxes.sum()
    else:  # the circle through them
        circle = np.linalg.lstsq(np.transpose([z.real, z.imag, z.real**0]), np.abs(z) ** 2)[0]
        centre = (complex(*circle[:2]) / 2 + z.mean()) / 2
    size = float(np.abs(z := z - centre).mean())
    wrong = radius and not 0.7 < size / radius < 1.4
    if wrong or size < fwhm or np.abs(z).min() < 0.05 * size:
        return np.inf, np.zeros(0)
    unit, z = z / np.abs(z), z / size
    cos, sin = (unit**2).real, (unit**2).imag
    shapes = [unit, unit * (cos - 2j * sin), unit * (sin + 2j * cos), z.conj(), 1j * z.conj()]
    design = np.transpose([*shapes, z**0, 1j * z**0])
    error = 3 * _MISS * (1 if choice.galaxy else 3)
    prior = np.diag([0, *[3 / _ELLIPTICITY] * 2, *[1 / _SHEAR] * 2, 0, 0])
    rows = np.vstack([design.real / error, design.imag / error, prior])
    data = np.concatenate([z.real / error, z.imag / error, np.zeros(7)])
    solved = np.linalg.lstsq(rows, data)[0]
    unlike = (np.maximum(np.log(fluxes.max() / fluxes) - 2.5, 0) ** 2).sum() / _FLUX**2
    cost = choice.cost + float(((rows @ solved - data) ** 2).sum() + unlike)
    return cost, np.array([size, 0.01, 0.01, *solved[3:5], centre.real, centre.imag])


def _lens(v: np.ndarray) -> tuple[dict[str, float], dict[str, float]]:
    q, theta = axis_ratio_and_angle(v[1], v[2])
    mass = {"b": float(v[0] * q**0.5), "q": q, "theta": theta, "x0": float(v[5]), "y0": float(v[6])}
    return mass, {
        "gamma": math.hypot(*v[3:5]),
        "phi": math.degrees(math.atan2(v[4], v[3])) / 2 - 90,
    }


def _fit(choice: _Choice, start: np.ndarray, fwhm: float, miss: float = 1.0) -> PointLens | None:
    """None unless half of the images are minima of the arrival time, and those come first."""
    places, given = [peak.place for peak in choice.images], start
    (x, y), size = np.transpose(places), start[0]
    logs = np.log([peak.flux + 1e-300 for peak in choice.images])
    error = math.hypot(_MISS * size, 0.05 * fwhm)
    play = math.hypot(_OFF_CENTRE * size, 0.1 * fwhm) if choice.galaxy else 0.3 * size

    def misfit(v: np.ndarray, scatter: float) -> np.ndarray:
        tracer = Tracer(list(zip((Sie(), Shear()), _lens(v), strict=True)))
        rays, unlensed = np.array(tracer.rays(x, y)), np.abs(tracer.determinant(x, y)) + 0.01
        apart = (rays - rays.mean(axis=1, keepdims=True)).ravel() / (miss * error)
        odd = (own := logs + np.log(unlensed)) - own.mean()
        priors = [v[1:3] / _ELLIPTICITY, v[3:5] / _SHEAR, (v[5:] - start[5:]) / play]
        return np.concatenate([apart, odd / scatter, *priors])

    reach = np.array([0.6 * size, 0.5, 0.5, 0.5, 0.5, 0.7 * size, 0.7 * size])
    middle = np.concatenate([start[:1], np.zeros(4), start[5:]])
    start = np.clip(start, middle - 0.9 * reach, middle + 0.9 * reach)
    options = {"bounds": (middle - reach, middle + reach), "x_scale": reach, "ftol": 1e-3}
    for scatter in (np.inf, _FLUX):  # fluxes come second, as they keep an image on its parity
        best = optimize.least_squares(misfit, start, args=(scatter,), max_nfev=20, **options)
        start = best.x
    mass, shear = _lens(best.x)
    order = np.argsort(arrival_times(mass, shear, places))
    minima = Tracer([(Sie(), mass), (Shear(), shear)]).determinant(x, y) > 0
    if minima.sum() != len(x) // 2 or not minima[order[0]] or minima[order[-1]]:
        # The whole caustic of a nearly round lens is smaller than the usual miss.
        return _fit(choice, given, fwhm, 0.1) if miss == 1 and len(x) == 4 else None
    images, chi2 = [choice.images[k] for k in order], 2 * float(best.cost)
    return PointLens(images, choice.galaxy, mass, shear, chi2, chi2 + choice.cost)
