"""Everything that `init` measures in an image."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from verykool.core.diagnostics import Diagnostic
from verykool.data import frame
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.starter.galaxy import Galaxy, find_centre, fit_galaxy
from verykool.starter.places import Place, likely_places
from verykool.starter.ring import CrudeLens, compressed, find_lens

_VIEW = 6.0  # arcsec from the middle of the frame
_VIEW_PIXELS = 130
_LEAST_GAIN = 30.0  # of χ², on light that stands out; smooth galaxies and noise give under 10
_SIGNIFICANT = 4.0  # σ of the smoothed image
_SYMMETRIC = 0.03  # of the light's power in its odd part, below which it is not taken for arcs
_MOST_LIGHT = 0.5  # a lens that explains this share of the light around it ends the search
_PLAY = 0.6  # arcsec that the lens may lie from the middle of a view with no galaxy in it

Circle = tuple[float, float, float]


class NoLens(InputError):
    """The image shows neither multiple images nor a galaxy that might make them."""

    code = "no_ring"


@dataclass(frozen=True)
class Survey:
    galaxy: Galaxy | None
    lens: CrudeLens
    centre: tuple[float, float]
    centre_seen: bool  # in the lens's light or its noise, and not only inferred from the arcs
    annulus: tuple[float, float]
    neighbours: list[Circle]
    peak: float  # the arcs' brightness
    gain: float = math.inf  # the χ² of significant light that the lens explains
    share: float = 1.0  # of that of all the light around it

    @property
    def clear(self) -> bool:
        """Whether there are multiple images. If not, the lens and the mask are guesses."""
        return self.gain >= _LEAST_GAIN

    def moved(self, dx: float, dy: float) -> "Survey":
        def move(p: dict[str, float]) -> dict[str, float]:
            return p | {"x0": p["x0"] + dx, "y0": p["y0"] + dy}

        return replace(
            self,
            galaxy=self.galaxy and replace(self.galaxy, shape=move(self.galaxy.shape)),
            lens=replace(self.lens, mass=move(self.lens.mass)),
            centre=(self.centre[0] + dx, self.centre[1] + dy),
            neighbours=[(x + dx, y + dy, size) for x, y, size in self.neighbours],
        )


def _view(observation: Observation, at: Place) -> tuple[Observation, Place]:
    """A cut-out about this place, and exactly where its middle is."""
    pixel, shape = observation.pixel_scale, np.array(observation.mask.shape)
    steps = np.rint(np.array(at[::-1]) / pixel).astype(int)
    half = max(min(_VIEW / pixel, 2 * _VIEW_PIXELS), 20)
    cuts = np.maximum((shape / 2 - half).astype(int), 0)
    # Beyond the frame's edge the view is filled with unusable pixels.
    rows, columns = (np.arange(c, n - c) + s for c, n, s in zip(cuts, shape, steps, strict=True))
    inside = np.outer((rows >= 0) & (rows < shape[0]), (columns >= 0) & (columns < shape[1]))
    box = np.ix_(rows.clip(0, shape[0] - 1), columns.clip(0, shape[1] - 1))
    fills = {"image": 0.0, "sigma": np.inf, "mask": False}
    maps: Any = {k: np.where(inside, getattr(observation, k)[box], v) for k, v in fills.items()}
    return replace(observation, **maps), (float(steps[1] * pixel), float(steps[0] * pixel))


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
        play = 0.08 if self.centre else _PLAY
        return find_lens(x, y, light, weights, self.centre or (0.0, 0.0), play, radii)

    def middle(self, lens: CrudeLens) -> tuple[float, float]:
        return self.centre if self.galaxy and self.centre else (lens.mass["x0"], lens.mass["y0"])

    def radius(self, lens: CrudeLens) -> np.ndarray:
        """Of each pixel, in Einstein radii."""
        x, y = self.middle(lens)
        return np.hypot(self.x - x, self.y - y) / lens.radius

    def is_galaxy_itself(self, lit: np.ndarray) -> bool:
        """Whether this light is a disc's or a bar's: no ring, and the same when turned by 180°."""
        if not (self.galaxy and self.centre):
            return False
        dx, dy = self.x[lit] - self.centre[0], self.y[lit] - self.centre[1]
        opposite = np.array(np.nonzero(lit)) - 2 * np.array([dy, dx]) / self.pixel
        here, there = self.smooth[lit], ndimage.map_coordinates(self.smooth, opposite, order=1)
        odd = ((here - there) ** 2).sum() / (here**2 + there**2).sum()
        sectors = np.histogram(np.arctan2(dy, dx), 12, (-np.pi, np.pi), weights=here)[0]
        return bool(odd < _SYMMETRIC and sectors.min() < 0.05 * sectors.max())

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


def survey(
    observation: Observation, diagnostics: list[Diagnostic], centre: Place | None = None
) -> Survey:
    """The lens at `centre`. With none, that at the frame's middle, or else the best elsewhere."""
    looks = [_look(observation, centre or (0.0, 0.0))]
    first = looks[0]
    # A galaxy at the middle is the one that the user means, whether or not it is a lens.
    if centre is None and not (first and (first.galaxy or _settled(first))):
        for place in likely_places(observation):
            if math.hypot(*place) > _PLAY / 2:
                looks.append(other := _look(observation, place))
                if other and _settled(other):
                    break
    if not any(looks):
        raise InputError("--image has too few usable pixels where the lens should be.")
    best = max((look for look in looks if look), key=lambda look: look.gain)
    if not best.clear:
        if not (first and first.centre_seen):
            raise NoLens(
                "No clear multiple images were found in --image, nor a galaxy "
                f"{'at --centre' if centre else 'at its middle'}, so no spec is written (no_ring). "
                "Point to the lens with --centre. Arcs too faint to find need a spec by hand."
            )
        best = first
        diagnostics.append(
            Diagnostic(
                "no_ring",
                "No clear multiple images were found around the galaxy, so the ring's radius is a "
                "guess. If the lens is another one, give --centre. If not, look at `verykool "
                "check`, and correct b and the mask.",
                doubt=True,
            )
        )
    elif centre is None and math.hypot(*best.centre) > max(1.5, best.lens.radius):
        diagnostics.append(
            Diagnostic(
                "lens_off_centre",
                f"The lens was found at ({best.centre[0]:.2f}, {best.centre[1]:.2f})″, away from "
                "the frame's middle. If you meant another, give --centre.",
            )
        )
    return best


def _settled(look: Survey) -> bool:
    return look.clear and (look.centre_seen or look.share > _MOST_LIGHT)


def _look(observation: Observation, at: Place) -> Survey | None:
    """The best lens about one place, however poor. None if too few pixels there are usable."""
    view, middle = _view(observation, at)
    if view.mask.sum() < 200 or min(view.mask.shape) < 16:
        return None
    arcs = _Arcs(view)
    widest = min(3.5, 0.85 * min(arcs.x.max(), arcs.y.max()))
    lens, gain = arcs.lens((max(0.25, 4 * arcs.pixel), max(widest, 0.3, 5 * arcs.pixel)), [])
    if objects := arcs.round_objects(lens):
        # A neighbour pulls the lens askew. But if the score falls without it, it was an image.
        other, kept = arcs.lens((0.9 * lens.radius, 1.1 * lens.radius), list(objects.values()))
        lens = other if kept > 0.8 * gain else lens
    predicted = np.zeros(arcs.mask.shape)
    predicted[arcs.mask] = lens.predict(*arcs.pixels(arcs.mask))
    alone = ndimage.maximum_filter(predicted, 3) < 0.25 * arcs.light
    neighbours = [circle for top, circle in objects.items() if alone[top]]
    radius, centre = arcs.radius(lens), arcs.middle(lens)
    lit = (arcs.significance > _SIGNIFICANT) & (arcs.light > 0.3 * predicted.max())
    lit &= (radius < 2.0) & arcs.without(neighbours)
    lensed = ndimage.binary_propagation(lit & (predicted > 0.5 * arcs.light), mask=lit)
    lensed = lensed if lensed.sum() > 5 else arcs.mask & (np.abs(radius - 1) < 0.4)
    if not lensed.any():
        return None
    margin = max(0.12, 3 * arcs.pixel / lens.radius)
    outer = max(np.quantile(radius[lensed], 0.995) + margin, 1.3)
    inner = np.clip(min(np.quantile(radius[lensed], 0.01) - margin, 2 - outer), 0.3, 0.7)
    annulus = float(inner * lens.radius), float(outer * lens.radius)
    touching = [c for c in neighbours if math.dist(c[:2], centre) - c[2] < annulus[1]]
    peak = max(
        float(np.quantile(ndimage.gaussian_filter(arcs.image, 0.7)[lensed], 0.99)), arcs.noise
    )
    # A slight error in the sky's level is "explained" too, so only light that stands out counts.
    around = arcs.mask & (arcs.significance > _SIGNIFICANT) & (radius < 3)
    light, weights, model = arcs.light[around], arcs.weights[around], predicted[around].clip(0)
    gain = float(weights @ (model * (2 * light - model)))
    share = gain / max(weights @ light**2, _LEAST_GAIN)
    if arcs.is_galaxy_itself(lensed):
        gain = 0.0
    seen = arcs.centre is not None
    found = Survey(arcs.galaxy, lens, centre, seen, annulus, touching, peak, gain, float(share))
    return found.moved(*middle)
