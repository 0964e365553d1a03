"""The compact objects of an image, and how much of each is a point.

Peaks are taken one by one, the brightest first, from what the earlier ones leave. Each is fitted as
the PSF with two wider Gaussians, which hold a galaxy's core or the host beneath a quasar.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from verykool.data.gridded import convolved
from verykool.data.observation import Observation
from verykool.data.points import fwhm_of, offsets_from
from verykool.starter.places import Place

_MOST = 9
_SIGNIFICANT = 5.0  # σ of a peak's flux
_FAINTEST = 0.003  # of the brightest peak's flux
_FAULTS = 0.05  # of a pixel's light, which so simple a model misses
_WINGS = 0.3  # of a subtracted point's light, which may be left by the PSF's errors
_HALOS = 0.75, 1.5  # the σ of the wider Gaussians, in FWHM
_WINDOW = 2.5  # FWHM about a peak, within which it is fitted
_APART = 0.9  # FWHM: nearer peaks are one, until `split` is asked
_FLAT = 0.01  # of the highest value: a detector's full pixels are alike to this


@dataclass(frozen=True)
class Peak:
    """`flux` is that of the point alone, and `sharpness` the point's share of the peak's height."""

    place: Place
    flux: float
    sharpness: float = 1.0
    significance: float = math.inf
    light: float = math.inf  # the significance of the point and the halos together
    halos: tuple[float, ...] = (0.0, 0.0)  # the heights of the wider Gaussians


def point_light(view: Observation, places: Sequence[Place], fluxes: Sequence[float]) -> np.ndarray:
    """A map of the frame."""
    every, total = np.ones(view.mask.shape, bool), np.zeros(view.mask.size)
    for place, flux in zip(places, fluxes, strict=True):
        total += flux * view.psf.of_point(offsets_from(view, place, every))
    return total.reshape(every.shape)


def saturated(view: Observation) -> np.ndarray:
    """A map of the pixels in flat tops at the image's highest value, which no PSF would give."""
    image, kernel = np.where(view.mask, view.image, -np.inf), view.psf.centred()
    top = image.max()
    full = image >= top - _FLAT * abs(top)
    # A point that lies between pixels lights up to four alike, and a wide PSF more.
    natural = 4 + 2 * int((kernel > (1 - 3 * _FLAT) * kernel.max()).sum() - 1)
    clipped = (image == top).sum() > 1 and (image == top).sum() not in (2, 4)
    bright = top > 30 * np.median(view.sigma[view.mask])
    return full & bool(bright and (full.sum() > natural or clipped))


class Peaks:
    """`found` lists those of the `view`, beginning with any that are `given`."""

    def __init__(self, view: Observation, given: Sequence[Place] = (), most: int = _MOST) -> None:
        self.view, self.fwhm = view, max(fwhm_of(view), 1.5 * view.pixel_scale)
        self._x, self._y = view.coordinates
        self._top = float(view.psf.centred().max())
        self.found = [Peak(place, 0.0) for place in given]
        self._lights = [np.zeros(view.mask.shape) for _ in given]
        self._refit(range(len(given)))
        while len(self.found) < most and (place := self._next()):
            self.found.append(Peak(place, 0.0))
            self._lights.append(np.zeros(view.mask.shape))
            self._refit([len(self.found) - 1])
        self._refit(range(len(self.found)))

    def _next(self) -> Place | None:
        """The brightest significant peak of what is left, under a filter that ignores slopes."""
        view, width = self.view, self.fwhm / self.view.pixel_scale
        taken = sum(self._lights, np.zeros(view.mask.shape))
        left = _filled(view.image - taken, view.mask)
        core = view.psf.cropped(2 * math.ceil(1.5 * width) + 1).centred()
        disc = np.hypot(*(np.indices(core.shape) - len(core) // 2)) <= len(core) / 2
        kernel = disc * (core - core[disc].mean())
        kernel = kernel[::-1, ::-1] / (kernel * core).sum()
        error = np.hypot(_filled(view.sigma, view.mask), _WINGS * taken)

        def filtered(values: np.ndarray, by: np.ndarray) -> np.ndarray:
            half = len(by) // 2
            return convolved(np.pad(values, half, "edge"), by)[half:-half, half:-half]

        flux, noise = filtered(left, kernel), np.sqrt(np.abs(filtered(error**2, kernel**2)))
        tops = (flux == ndimage.maximum_filter(flux, 3)) & (flux > _SIGNIFICANT * noise)
        tops &= flux > _FAINTEST * max((peak.flux for peak in self.found), default=0)
        tops &= ndimage.binary_dilation(view.mask, iterations=math.ceil(2 * width))
        for peak in self.found:
            tops &= self._distance(peak.place) > _APART * self.fwhm
        if not tops.any():
            return None
        best = np.where(tops, flux, -np.inf).argmax()
        return float(self._x.flat[best]), float(self._y.flat[best])

    def _distance(self, place: Place) -> np.ndarray:
        return np.hypot(self._x - place[0], self._y - place[1])

    def _group(self, k: int) -> list[int]:
        """This peak, and those whose cores reach into its window."""
        apart = [math.dist(self.found[k].place, other.place) for other in self.found]
        return [j for j, gap in enumerate(apart) if gap < (_WINDOW + 1) * self.fwhm]

    def _refit(self, which: Sequence[int]) -> None:
        for group in dict.fromkeys(tuple(self._group(k)) for k in which):
            fitted = self._fit([self.found[k].place for k in group], group)[0]
            for k, peak in zip(group, fitted, strict=True):
                self.found[k] = peak
                self._lights[k] = point_light(self.view, [peak.place], [peak.flux])
                if peak.sharpness < 0.5:  # a galaxy, beside which an image may hide
                    self._lights[k] += np.tensordot(
                        peak.halos, self._halos(self._distance(peak.place)), 1
                    )

    def _halos(self, distance: np.ndarray) -> np.ndarray:
        return np.array([np.exp(-0.5 * (distance / (s * self.fwhm)) ** 2) for s in _HALOS])

    def _fit(self, places: list[Place], without: Sequence[int]) -> tuple[list[Peak], float]:
        """Peaks near these places, in place of those numbered `without`; and their χ²."""
        view, start = self.view, np.ravel(places)
        nearest, reach = np.min([self._distance(at) for at in places], axis=0), _WINDOW * self.fwhm
        while (near := view.mask & (nearest < reach)).sum() < 30 * len(places) and reach < 99:
            reach *= 1.2  # about a blanked core
        others = sum(light[near] for k, light in enumerate(self._lights) if k not in without)
        x, y, image = self._x[near], self._y[near], view.image[near]
        weights = 1 / np.hypot(view.sigma[near], _FAULTS * (image - image.min()))
        smooth = np.linalg.qr(np.transpose([x**0, x, y]) * weights[:, None])[0]
        offsets, data = offsets_from(view, (0.0, 0.0), near), (image - others) * weights
        data -= smooth @ (smooth.T @ data)

        def solved(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shapes = []
            for a, b in flat.reshape(-1, 2):
                point = view.psf.of_point(offsets - np.array([b, a]) / view.pixel_scale)
                shapes += [point / self._top, *self._halos(np.hypot(x - a, y - b))]
            design = np.transpose(shapes) * weights[:, None]
            design -= smooth @ (smooth.T @ design)
            return design, optimize.nnls(design, data, maxiter=1000)[0]

        def misfit(steps: np.ndarray) -> np.ndarray:
            design, heights = solved(start + (steps - 1) * self.fwhm)
            return data - design @ heights

        best = optimize.least_squares(
            misfit, np.ones(len(start)), bounds=(0, 2), diff_step=1e-3, xtol=3e-3, max_nfev=12
        )
        design, heights = solved(ends := start + (best.x - 1) * self.fwhm)
        noise = np.linalg.norm(design / (weights * view.sigma[near])[:, None], axis=0)
        rows = zip(
            ends.reshape(-1, 2).tolist(), heights.reshape(-1, 3), noise.reshape(-1, 3), strict=True
        )
        return [
            Peak(
                (a, b),
                h[0] / self._top,
                h[0] / (h.sum() + 1e-300),
                h[0] * n[0],
                h @ n,
                tuple(h[1:]),
            )
            for (a, b), h, n in rows
        ], 2 * best.cost

    def split(self, k: int) -> list[Peak] | None:
        """Two points in place of this peak, if they fit it far better: a pair at a fold."""
        group = [j for j in self._group(k) if j != k]
        (x, y), rest = self.found[k].place, [self.found[j].place for j in group]
        single = self._fit([(x, y), *rest], [k, *group])[1]
        steps = 0.4 * self.fwhm * np.exp(1j * np.pi * np.arange(3) / 3)
        pairs = [[(x + s.real, y + s.imag), (x - s.real, y - s.imag)] for s in steps]
        fits = (self._fit([*pair, *rest], [k, *group]) for pair in pairs)
        (one, two, *_), double = min(fits, key=lambda fit: fit[1])
        apart = math.dist(one.place, two.place) > 0.3 * self.fwhm
        alike = min(one.flux, two.flux) > 0.15 * max(one.flux, two.flux)
        if not (apart and alike and double < 0.6 * single and single - double > _SIGNIFICANT**2):
            return None
        sharpness = max(one.sharpness, two.sharpness)  # they share their halos at random
        return [replace(peak, sharpness=sharpness) for peak in (one, two)]


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A hole takes the level of its rim and rises inwards, so that a blanked core is a peak."""
    if known.all():
        return values
    depth, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
    rim = ndimage.median_filter(values[tuple(nearest)], 3)
    return np.where(known, values, rim * (1 + 0.5 * np.minimum(depth, 4)))
