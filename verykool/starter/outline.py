"""The mask that a coarse fit calls for: an annulus about its images, less any neighbours."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import CounterImages
from verykool.starter.arcs import Arcs, Circle
from verykool.starter.places import Place
from verykool.starter.trials import Trial

_SIGNIFICANT, _PLAIN = 4.0, 10.0  # σ of the smoothed image: for light, and for an object
_FARTHEST = 2.1  # Einstein radii: light farther out is imaged once, and says nothing of the lens
_HIDDEN = 1.5  # and from here on the galaxy may hide a counter-image
_FAINT = 0.12  # of the arcs' peak: fainter wings cost time, and add little
# Light is not taken for arcs if its odd part has under this share of its power, and its faintest
# sector under this share of the brightest. A bar may lie in a disc, but is then very symmetric.
_SYMMETRIC = (0.03, 0.05), (0.005, 0.3)
_CUT = 0.5  # of the arcs' peak: the mask's edge must not run through brighter light
_MISFIT = 1.5  # the rms, in errors, that a nucleus or dust must leave to be masked


@dataclass(frozen=True)
class Outline:
    annulus: tuple[float, float]
    neighbours: list[Circle]
    peak: float  # the arcs' brightness
    symmetric: bool  # the "arcs" are a bar's or a disc's
    signal: float = 1.0  # the arcs' peak signal-to-noise ratio


def outline(
    arcs: Arcs, trial: Trial, seen: CounterImages, marks: list[Place], reach: float = 0.0
) -> Outline:
    """`marks` are images that the user has pointed out. Neighbours within `reach` are kept too."""
    centre = arcs.centre if arcs.galaxy and arcs.centre else (trial.mass["x0"], trial.mass["y0"])
    distance = np.hypot(arcs.x - centre[0], arcs.y - centre[1])
    radius = distance / trial.radius
    others = [
        circle
        for circle in neighbours(arcs, seen, radius)
        if all(math.dist(circle[:2], mark) > circle[2] for mark in marks)
    ]
    # Light whose counter-image is lost under the galaxy says nothing of the lens, and is left out.
    lensed = (seen.predicted > 0.5 * arcs.smooth) & (seen.predicted > 3 * seen.error)
    hole = _nucleus(arcs, trial, distance, lensed) / trial.radius
    lensed &= (arcs.significance > _SIGNIFICANT) & (radius < _FARTHEST) & (radius > hole)
    lensed &= arcs.without(others)
    lensed &= arcs.smooth > _FAINT * arcs.smooth[lensed].max(initial=0)
    lensed = lensed if lensed.sum() > 5 else arcs.mask & (np.abs(radius - 1) < 0.4)
    lensed = lensed if lensed.any() else arcs.mask
    radii = [*np.quantile(radius[lensed], [0.01, 0.99])]
    radii += [math.dist(mark, centre) / trial.radius for mark in marks]
    margin = max(0.15, 3 * arcs.pixel / trial.radius)
    outer = max(max(radii) + margin, 1.3)
    # An image that the edge would cut is taken whole, whether or not its counter-image shows.
    bright = (arcs.smooth > _CUT * arcs.smooth[lensed].max()) & (arcs.significance > _SIGNIFICANT)
    bright &= arcs.without(others) & (radius < _FARTHEST + 0.4)
    cut = ndimage.binary_propagation(bright & (np.abs(radius - outer) < margin / 2), mask=bright)
    outer = max(outer, radius[cut].max(initial=0) + margin)
    # An isothermal lens puts the counter-image of radius r at 2 − r.
    inner = np.clip(
        min(min(radii) - margin, 2 - outer), hole if arcs.galaxy else 0.2, max(hole, 0.7)
    )
    annulus = float(inner * trial.radius), float(outer * trial.radius)
    others += arcs.left_out
    touching = [c for c in others if math.dist(c[:2], centre) - c[2] < max(annulus[1], reach)]
    peak = float(np.quantile(ndimage.gaussian_filter(arcs.image, 0.7)[lensed], 0.99))
    signal = max(float(np.quantile((arcs.image / arcs.view.sigma)[lensed], 0.99)), 1.0)
    symmetric = not marks and _is_symmetric(arcs, lensed)
    return Outline(annulus, touching, max(peak, arcs.noise), symmetric, signal)


def _nucleus(arcs: Arcs, trial: Trial, distance: np.ndarray, matched: np.ndarray) -> float:
    """The radius within which the galaxy's model fails, in arcsec. It is zero if it does not.

    A coarse fit also fails on a sharp inner image, without which the lens is hardly known. So the
    nucleus ends short of the brightest peak within the ring that is `matched` by a counter-image.
    """
    squares = ((arcs.image - trial.arcs) / arcs.error) ** 2
    edges = arcs.pixel * np.arange(2, max(0.3 * trial.radius / arcs.pixel, 2.5))
    tops = (arcs.smooth == ndimage.maximum_filter(arcs.smooth, 3)) & (arcs.significance > _PLAIN)
    if (tops := tops & matched & (distance < trial.radius)).any():
        edges = edges[edges <= distance[tops][arcs.smooth[tops].argmax()] - 2 * arcs.pixel]
    rings = [arcs.mask & (distance < edge) & (distance >= edge - 2 * arcs.pixel) for edge in edges]
    bad = [ring.any() and squares[ring].mean() > _MISFIT**2 for ring in rings]
    return float(edges[bad].max(initial=0.0))


def neighbours(arcs: Arcs, seen: CounterImages, radius: np.ndarray) -> list[Circle]:
    """Round objects whose counter-image is plainly missing. `radius` is in Einstein radii."""
    smooth = arcs.smooth
    tops = (smooth == ndimage.maximum_filter(smooth, 7)) & (arcs.significance > _PLAIN)
    most = ndimage.maximum_filter(np.minimum(seen.predicted + 2 * seen.error, 1e30), 3)
    # The galaxy hides a far object's counter-image, so only its being apart from the arcs tells.
    matched = (seen.predicted > 0.5 * smooth) & (seen.predicted > 3 * seen.error) & (radius > 1)
    bright = arcs.significance > _SIGNIFICANT
    apart = ~ndimage.binary_propagation(bright & matched, mask=bright) & (radius > _FARTHEST - 0.1)
    if (images := bright & matched).sum() > 5:  # then the lens stands without a nearer one too
        strong = bright & (smooth > _CUT * smooth[images].max())
        outshines = (smooth > smooth[images].max()) & (radius > _HIDDEN)
        apart |= outshines & ~ndimage.binary_propagation(images & strong, mask=strong)
    lone = tops & (radius > 1.1) & (radius < 3) & ((most < 0.3 * smooth) | apart)
    circles = [round_object(arcs, row, column) for row, column in np.argwhere(lone).tolist()]
    return [circle for circle in circles if circle]


def round_object(arcs: Arcs, row: int, column: int) -> Circle | None:
    """A circle about the light that peaks at this pixel, unless it is drawn out as arcs are."""
    angles = np.exp(2j * np.pi * np.arange(16) / 16)
    steps = np.outer(np.arange(1, 1.0 / arcs.pixel + 4), angles)
    rings = ndimage.map_coordinates(arcs.smooth, [row + steps.imag, column + steps.real], order=1)
    widths = np.sort((rings > arcs.smooth[row, column] / 2).cumprod(axis=0).sum(axis=0)) + 1
    if widths[-4] > 2.5 * widths[0]:  # a few directions may run into an arc
        return None
    typical = np.median(rings, axis=1)
    faint = (typical < 0.5 * arcs.noise) | (np.diff(typical, append=np.inf) >= 0)
    size = float(faint.argmax() + 1) * arcs.pixel
    return float(arcs.x[row, column]), float(arcs.y[row, column]), size


def _is_symmetric(arcs: Arcs, lit: np.ndarray) -> bool:
    """Whether this light is no ring, and the same when turned by 180° about the galaxy."""
    if not (arcs.galaxy and arcs.centre):
        return False
    dx, dy = arcs.x[lit] - arcs.centre[0], arcs.y[lit] - arcs.centre[1]
    opposite = np.array(np.nonzero(lit)) - 2 * np.array([dy, dx]) / arcs.pixel
    here, there = arcs.smooth[lit], ndimage.map_coordinates(arcs.smooth, opposite, order=1)
    odd = ((here - there) ** 2).sum() / (here**2 + there**2).sum()
    sectors = np.histogram(np.arctan2(dy, dx), 12, (-np.pi, np.pi), weights=here)[0]
    return any(odd < most and sectors.min() < gap * sectors.max() for most, gap in _SYMMETRIC)
