"""Everything that `init` measures in an image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from verykool.data import frame
from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.starter.galaxy import Galaxy, find_centre, fit_galaxy
from verykool.starter.ring import CrudeLens, compressed, find_lens

_VIEW = 6.0  # arcsec from the middle of the frame
_VIEW_PIXELS = 130
_LEAST_GAIN = 30.0


@dataclass(frozen=True)
class Survey:
    galaxy: Galaxy | None
    lens: CrudeLens
    annulus: tuple[float, float]
    neighbours: list[tuple[float, float, float]]
    peak: float  # the arcs' brightness

    @property
    def centre(self) -> tuple[float, float]:
        about = self.galaxy.shape if self.galaxy else self.lens.mass
        return about["x0"], about["y0"]


def _middle(observation: Observation) -> Observation:
    """A cut-out with the same centre."""
    half = max(min(_VIEW / observation.pixel_scale, 2 * _VIEW_PIXELS), 20)
    cuts = [max(int(size / 2 - half), 0) for size in observation.mask.shape]
    box = tuple(slice(cut, -cut or None) for cut in cuts)
    maps = {name: getattr(observation, name)[box] for name in ("image", "sigma", "mask")}
    return replace(observation, **maps)


def survey(observation: Observation, notes: list[str]) -> Survey:
    view = _middle(observation)
    pixel, (x, y) = view.pixel_scale, view.coordinates
    if view.mask.sum() < 200 or min(view.mask.shape) < 16:
        raise InputError("--image has too few usable pixels near its middle to find a lens in.")
    galaxy, typical = None, float(np.median(view.sigma[view.mask]))
    if centre := find_centre(view):
        near = frame.annulus(x.shape, pixel, (0, min(4.5, _VIEW_PIXELS * pixel)), centre)
        view = replace(view, mask=view.mask & near)
        galaxy = fit_galaxy(view, centre)
        centre, background = (galaxy.shape["x0"], galaxy.shape["y0"]), galaxy.image
    else:
        background = np.full(x.shape, np.quantile(view.image[view.mask], 0.25) + 0.6 * typical)
        # A galaxy that has been subtracted leaves its photon noise in the noise map.
        variance = np.where(view.mask, view.sigma / typical, 1.0) ** 2
        centre = find_centre(replace(view, image=variance, sigma=np.full(x.shape, 0.25)))
    # A fit that ignores bright pixels ends a little low.
    background = background + np.median((view.image - background)[view.mask]) * bool(galaxy)
    arcs = np.where(view.mask, view.image - background, 0.0)
    # Where the galaxy is bright, the faults of its model outweigh the noise.
    error = np.hypot(view.sigma, 0.06 * background if galaxy else 0.0)
    light, weights = compressed(arcs, np.array(typical)), np.minimum(typical / error, 1) ** 2
    pixels = [a[view.mask] for a in (x, y, light, weights)]
    radii = max(0.25, 4 * pixel), max(min(3.5, 0.85 * min(x.max(), y.max())), 0.3, 5 * pixel)
    lens, gain = find_lens(*pixels, centre or (0.0, 0.0), 0.08 if centre else 0.6, radii)
    if gain < _LEAST_GAIN:
        notes.append(
            "No clear multiple images were found, so the ring's radius is a guess. The lens must "
            "lie near the frame's middle. Look at `verykool check`, and correct b and the mask."
        )
    predicted = np.zeros(x.shape)
    predicted[view.mask] = lens.predict(*pixels)
    found = Survey(galaxy, lens, (0.0, 0.0), [], 0.0)
    radius = np.hypot(x - found.centre[0], y - found.centre[1]) / lens.radius
    smooth = ndimage.gaussian_filter(arcs, 1.5)
    significance = smooth / error / 0.2  # the smoothing leaves a fifth of the noise
    neighbours = _neighbours(view, smooth, significance, light, predicted, radius)
    lit = (significance > 4) & (radius < 2.0) & (light > 0.3 * predicted.max())
    for nx, ny, size in neighbours:
        lit &= np.hypot(x - nx, y - ny) > size
    lensed = ndimage.binary_propagation(lit & (predicted > 0.5 * light), mask=lit)
    lensed = lensed if lensed.sum() > 5 else view.mask & (np.abs(radius - 1) < 0.4)
    margin = max(0.12, 3 * pixel / lens.radius)
    outer = max(np.quantile(radius[lensed], 0.995) + margin, 1.3)
    inner = np.clip(min(np.quantile(radius[lensed], 0.01) - margin, 2 - outer), 0.3, 0.7)
    annulus = float(inner * lens.radius), float(outer * lens.radius)
    touching = [
        (nx, ny, size)
        for nx, ny, size in neighbours
        if np.hypot(nx - found.centre[0], ny - found.centre[1]) - size < annulus[1]
    ]
    peak = max(float(np.quantile(ndimage.gaussian_filter(arcs, 0.7)[lensed], 0.99)), typical)
    return replace(found, annulus=annulus, neighbours=touching, peak=peak)


def _neighbours(
    view: Observation,
    smooth: np.ndarray,
    significance: np.ndarray,
    light: np.ndarray,
    predicted: np.ndarray,
    radius: np.ndarray,
) -> list[tuple[float, float, float]]:
    """Circles about round objects, off the ring, that have no counter-image."""
    x, y = view.coordinates
    pixel, circles = view.pixel_scale, []
    alone = ndimage.maximum_filter(predicted, 5) < 0.25 * light
    tops = (smooth == ndimage.maximum_filter(smooth, 7)) & (significance > 10) & alone
    angles = np.exp(2j * np.pi * np.arange(16) / 16)
    for row, column in np.argwhere(tops & (radius > 1.25) & (radius < 3)):
        steps = np.outer(np.arange(1, 1.0 / pixel + 4), angles)
        rings = ndimage.map_coordinates(smooth, [row + steps.imag, column + steps.real], order=1)
        half = 0.5 * smooth[row, column]
        narrowest, widest = (
            (pick(rings, axis=1) > half).cumprod().sum() + 1 for pick in (np.min, np.max)
        )
        if widest > 2.5 * narrowest:
            continue  # drawn out, as arcs are
        typical = np.median(rings, axis=1)
        faint = (typical < 0.3 * view.sigma[row, column]) | (np.diff(typical, append=np.inf) >= 0)
        circles.append((float(x[row, column]), float(y[row, column]), (faint.argmax() + 2) * pixel))
    return circles
