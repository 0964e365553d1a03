"""Everything that `init` measures in an image."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from verykool.core.diagnostics import Diagnostic
from verykool.data import frame
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.starter.galaxy import Galaxy, find_centre, fit_galaxy
from verykool.starter.ring import CrudeLens, compressed, find_lens

_VIEW = 6.0  # arcsec from the middle of the frame
_VIEW_PIXELS = 130
_LEAST_GAIN = 30.0

Circle = tuple[float, float, float]


@dataclass(frozen=True)
class Survey:
    galaxy: Galaxy | None
    lens: CrudeLens
    centre: tuple[float, float]
    centre_seen: bool  # in the lens's light or its noise, and not only inferred from the arcs
    annulus: tuple[float, float]
    neighbours: list[Circle]
    peak: float  # the arcs' brightness


def _middle(observation: Observation) -> Observation:
    """A cut-out with the same centre."""
    half = max(min(_VIEW / observation.pixel_scale, 2 * _VIEW_PIXELS), 20)
    cuts = [max(int(size / 2 - half), 0) for size in observation.mask.shape]
    box = tuple(slice(cut, -cut or None) for cut in cuts)
    maps = {name: getattr(observation, name)[box] for name in ("image", "sigma", "mask")}
    return replace(observation, **maps)


class _Arcs:
    """The middle of the image, less the lens galaxy or else the sky."""

    def __init__(self, view: Observation) -> None:
        self.x, self.y = view.coordinates
        self.pixel, self.noise = view.pixel_scale, float(np.median(view.sigma[view.mask]))
        self.galaxy, self.centre = None, find_centre(view)
        if self.centre:
            reach = 0, min(4.5, _VIEW_PIXELS * self.pixel)
            near = frame.annulus(self.x.shape, self.pixel, reach, self.centre)
            view = replace(view, mask=view.mask & near)
            self.galaxy = fit_galaxy(view, self.centre)
            self.centre, stars = (
                (self.galaxy.shape["x0"], self.galaxy.shape["y0"]),
                self.galaxy.image,
            )
            # A fit that ignores bright pixels ends a little low.
            sky = np.median((view.image - stars)[view.mask])
        else:
            stars = np.zeros(self.x.shape)
            sky = np.quantile(view.image[view.mask], 0.25) + 0.6 * self.noise
            # A galaxy that has been subtracted leaves its photon noise in the noise map.
            variance = np.where(view.mask, view.sigma / self.noise, 1.0) ** 2
            self.centre = find_centre(
                replace(view, image=variance, sigma=np.full(stars.shape, 0.25))
            )
        self.mask, self.image = view.mask, np.where(view.mask, view.image - stars - sky, 0.0)
        # Where the galaxy is bright, the faults of its model outweigh the noise.
        error = np.hypot(view.sigma, 0.06 * stars)
        self.light = compressed(self.image, self.noise)
        self.weights = np.minimum(self.noise / error, 1) ** 2
        self.smooth = ndimage.gaussian_filter(self.image, 1.5)
        self.significance = self.smooth / error / 0.2  # the smoothing leaves a fifth of the noise

    def pixels(self, used: np.ndarray) -> list[np.ndarray]:
        return [values[used] for values in (self.x, self.y, self.light, self.weights)]

    def without(self, circles: list[Circle]) -> np.ndarray:
        outside = [np.hypot(self.x - x, self.y - y) > size for x, y, size in circles]
        return np.all([self.mask, *outside], axis=0)

    def lens(self, radii: tuple[float, float], ignored: list[Circle]) -> tuple[CrudeLens, float]:
        x, y, light, weights = self.pixels(self.without(ignored))
        play = 0.08 if self.centre else 0.6
        return find_lens(x, y, light, weights, self.centre or (0.0, 0.0), play, radii)

    def middle(self, lens: CrudeLens) -> tuple[float, float]:
        return self.centre if self.galaxy and self.centre else (lens.mass["x0"], lens.mass["y0"])

    def radius(self, lens: CrudeLens) -> np.ndarray:
        """Of each pixel, in Einstein radii."""
        x, y = self.middle(lens)
        return np.hypot(self.x - x, self.y - y) / lens.radius

    def round_objects(self, lens: CrudeLens) -> dict[tuple[int, int], Circle]:
        """Those off the ring, by their brightest pixel."""
        radius, smooth, found = self.radius(lens), self.smooth, {}
        tops = (smooth == ndimage.maximum_filter(smooth, 7)) & (self.significance > 10)
        angles = np.exp(2j * np.pi * np.arange(16) / 16)
        steps = np.outer(np.arange(1, 1.0 / self.pixel + 4), angles)
        for row, column in np.argwhere(tops & (radius > 1.25) & (radius < 3)).tolist():
            rings = ndimage.map_coordinates(
                smooth, [row + steps.imag, column + steps.real], order=1
            )
            widths = np.sort((rings > smooth[row, column] / 2).cumprod(axis=0).sum(axis=0)) + 1
            narrowest, widest = widths[0], widths[-4]  # a few directions may run into an arc
            if widest <= 2.5 * narrowest:  # arcs are drawn out
                typical = np.median(rings, axis=1)
                faint = (typical < 0.5 * self.noise) | (np.diff(typical, append=np.inf) >= 0)
                size = float(faint.argmax() + 1) * self.pixel
                found[row, column] = float(self.x[row, column]), float(self.y[row, column]), size
        return found


def survey(observation: Observation, diagnostics: list[Diagnostic]) -> Survey:
    view = _middle(observation)
    if view.mask.sum() < 200 or min(view.mask.shape) < 16:
        raise InputError("--image has too few usable pixels near its middle to find a lens in.")
    arcs = _Arcs(view)
    widest = min(3.5, 0.85 * min(arcs.x.max(), arcs.y.max()))
    lens, gain = arcs.lens((max(0.25, 4 * arcs.pixel), max(widest, 0.3, 5 * arcs.pixel)), [])
    if gain < _LEAST_GAIN:
        diagnostics.append(
            Diagnostic(
                "no_ring",
                "No clear multiple images were found, so the ring's radius is a guess. The lens "
                "must lie near the frame's middle. Look at `verykool check`, and correct b and "
                "the mask.",
                doubt=True,
            )
        )
    if objects := arcs.round_objects(lens):
        # A neighbour pulls the lens askew. But if the score falls without it, it was an image.
        other, kept = arcs.lens((0.9 * lens.radius, 1.1 * lens.radius), list(objects.values()))
        lens = other if kept > 0.8 * gain else lens
    predicted = np.zeros(arcs.mask.shape)
    predicted[arcs.mask] = lens.predict(*arcs.pixels(arcs.mask))
    alone = ndimage.maximum_filter(predicted, 3) < 0.25 * arcs.light
    neighbours = [circle for top, circle in objects.items() if alone[top]]
    radius, centre = arcs.radius(lens), arcs.middle(lens)
    lit = (arcs.significance > 4) & (arcs.light > 0.3 * predicted.max())
    lit &= (radius < 2.0) & arcs.without(neighbours)
    lensed = ndimage.binary_propagation(lit & (predicted > 0.5 * arcs.light), mask=lit)
    lensed = lensed if lensed.sum() > 5 else arcs.mask & (np.abs(radius - 1) < 0.4)
    if not lensed.any():
        raise InputError("--image has no usable pixels where its ring should be.")
    margin = max(0.12, 3 * arcs.pixel / lens.radius)
    outer = max(np.quantile(radius[lensed], 0.995) + margin, 1.3)
    inner = np.clip(min(np.quantile(radius[lensed], 0.01) - margin, 2 - outer), 0.3, 0.7)
    annulus = float(inner * lens.radius), float(outer * lens.radius)
    touching = [c for c in neighbours if math.dist(c[:2], centre) - c[2] < annulus[1]]
    peak = max(
        float(np.quantile(ndimage.gaussian_filter(arcs.image, 0.7)[lensed], 0.99)), arcs.noise
    )
    return Survey(arcs.galaxy, lens, centre, arcs.centre is not None, annulus, touching, peak)
