"""Find a second source: light that the first leaves over, with counter-images at another distance.

The first source has given the lens's shape. A source at the depth t = 1/β sees that lens t times as
strong, so one number is scanned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import CounterImages, counter_images
from verykool.core import verdicts
from verykool.data.circles import Circle, circles_over, within
from verykool.lens.mass import MASS_PROFILES, Shear, Sie
from verykool.lens.tracing import DEPTH, REFERENCE, Lens, seen_by, trace
from verykool.starter.arcs import Arcs
from verykool.starter.outline import Outline
from verykool.starter.places import Place
from verykool.starter.trials import Trial, Trials

# Ratios are of the second source's Einstein radius to the first's.
_WIDEST = 2.3
_DISTINCT = 1.04  # nearer to 1, the two sources' counter-images cannot be told apart
_UNASKED = 1.2  # from here on a ring is remarked on. Nearer, the first source's wings match too
_HINT = 1.2  # the factor to either side of the user's radius that is searched
_OFF_AXIS = 0.55  # of its Einstein radius: how far from the ring a second source's images may lie
_BROAD = 0.15  # first Einstein radii: smoother light is the galaxy's, or the sky's
_KNEE = 3.0  # σ above which light is compressed, so that no neighbour rules the match
_SEEN = 3.0  # σ of the smoothed image


@dataclass(frozen=True)
class Second:
    """A second source. Without `arcs` it was not found, and its numbers are guesses.

    Attributes:
        radius: Its Einstein radius.
        annulus: Its region, about the lens's centre.
        reach: The radius within which its arcs lie.
        arcs: Circles over them.
        peak: Their brightness.
    """

    radius: float
    annulus: tuple[float, float]
    reach: float
    arcs: list[Circle]
    peak: float

    def moved(self, to: Callable[[Place], Place], factor: float = 1.0) -> "Second":
        """In a frame where places go `to` others, and lengths grow by this factor."""
        return replace(
            self,
            radius=self.radius * factor,
            annulus=(self.annulus[0] * factor, self.annulus[1] * factor),
            reach=self.reach * factor,
            arcs=[(*to((x, y)), size * factor) for x, y, size in self.arcs],
        )

    def shifted(self, dx: float, dy: float) -> "Second":
        return self.moved(lambda at: (at[0] + dx, at[1] + dy))


def usual_mass(depth: float, radius: float) -> float:
    """The rms Einstein radius of the nearer source, for the farther, behind a ring of this radius.

    A galaxy of 100 km/s has 0.29″ times D_ls/D_s, which grows with the two sources' separation.
    It is scaled down for rings under 1″, of which it would otherwise be a large part.
    """
    return 0.35 * min(radius, 1.0) * min(1.5 * (max(depth, 1 / depth) - 1), 0.7)


def depth_and_mass(first: float, second: float) -> tuple[float, float]:
    """1/β and the nearer source's b to start from, for rings of these two radii."""
    if second < first:  # the first ring's radius was fitted without that mass
        return second / first, 0.1 * usual_mass(second / first, first)
    b = 0.5 * usual_mass(second / first, first)
    return (second - b) / first, b


class _Leftover:
    """The light that has no counter-image under the first source's lens."""

    def __init__(self, arcs: Arcs, first: Trial) -> None:
        self.arcs, self.first = arcs, first
        seen = arcs.counter_images(first.mass, first.shear)
        self.lit = _confirmed(arcs.smooth, arcs.significance, seen)
        self.free = arcs.mask & ~ndimage.binary_dilation(self.lit, iterations=2)
        width = max(_BROAD * first.radius / arcs.pixel, 3)
        light = _KNEE * arcs.noise * np.arcsinh(arcs.image / (_KNEE * arcs.noise))
        total, share = (ndimage.gaussian_filter(a * self.free, width) for a in (light, 1.0))
        self.light = np.where(self.free, light - total / np.maximum(share, 1e-3), 0.0)
        self.distance = np.hypot(arcs.x - first.mass["x0"], arcs.y - first.mass["y0"])
        self._own: Lens = [(Sie(), first.mass), (Shear(), first.shear)]
        bright = self.lit if self.lit.any() else arcs.mask
        rays = trace(self._own, arcs.x[bright], arcs.y[bright])
        x0, y0 = np.average(rays, 1, arcs.smooth[bright].clip(1e-30) ** 2)
        self._source = {"x0": float(x0), "y0": float(y0), DEPTH: 1.0}

    def lens(self, radius: float) -> Lens:
        """As a source with a ring of this radius sees it."""
        depth, b = depth_and_mass(self.first.radius, radius)
        own = MASS_PROFILES["sis"], self._source | {"b": b, REFERENCE: depth}
        return seen_by([*self._own, own], depth)

    def match(self, radius: float) -> CounterImages:
        arcs, near = self.arcs, np.abs(self.distance / radius - 1) < _OFF_AXIS
        sigma = np.where(self.free & near, arcs.error, np.inf)
        return counter_images(self.lens(radius), arcs.x, arcs.y, self.light, sigma, arcs.pixel)

    def best(self, low: float, high: float) -> tuple[float, float]:
        """The significance and radius of the best ring between these radii."""
        first, step = self.first.radius, max(self.arcs.pixel, 0.02 * self.first.radius)
        high = min(high, float(self.distance[self.arcs.mask].max()))

        def among(radii: np.ndarray) -> tuple[float, float]:
            apart = (r for r in radii.tolist() if max(r / first, first / r) > _DISTINCT)
            return max(((self.match(r).significance, r) for r in apart), default=(0.0, low))

        significance, radius = among(np.arange(max(low, 3 * step), high, step))
        if significance < verdicts.COUNTER_IMAGE / 2:
            return significance, radius
        return among(radius + step * np.array([-0.5, -0.25, 0, 0.25, 0.5]))

    def source(self, radius: float) -> Second | None:
        """The matching light makes a blob in the source plane. Its images are the second's arcs."""
        arcs, seen = self.arcs, self.match(radius)
        smooth = ndimage.gaussian_filter(self.light, 1.5)
        signal = smooth / arcs.error / 0.2
        matched = self.free & _confirmed(smooth, signal, seen, 0.7 * _SEEN)
        if seen.significance < verdicts.COUNTER_IMAGE or matched.sum() < 4:
            return None
        x, y = trace(self.lens(radius), arcs.x, arcs.y)
        z, weights = x + 1j * y, np.minimum(smooth, seen.predicted)[matched] ** 2
        middle = complex(*(_quantile(a[matched], weights, 0.5) for a in (x, y)))
        size = _quantile(np.abs(z - middle)[matched], weights, 0.8) + arcs.pixel
        offset = np.abs(z - middle)
        own = self.free & (offset < 1.5 * size + arcs.pixel) & (signal > _SEEN)
        own = ndimage.binary_propagation(own & matched | own & (offset < size), mask=own)
        own = own if own.any() else matched
        # The blob is only what stands out of the noise, so the region leaves room for its wings.
        lit = self.distance[(offset < 2 * size + 0.1 * radius) & (self.distance > 0.2 * radius)]
        margin, width = max(0.1 * radius, 3 * arcs.pixel), max(0.1 * radius, 2.5 * arcs.pixel)
        reach = float(max(self.distance[own].max(), radius)) + margin
        return Second(
            radius,
            (float(lit.min(initial=radius - margin)), float(lit.max(initial=reach))),
            reach,
            circles_over(arcs.x[own], arcs.y[own], smooth[own], width),
            max(
                float(np.quantile(ndimage.gaussian_filter(arcs.image, 0.7)[own], 0.99)), arcs.noise
            ),
        )


def _confirmed(
    smooth: np.ndarray, signal: np.ndarray, seen: CounterImages, least: float = _SEEN
) -> np.ndarray:
    """Light that stands out, and of which the other parity predicts a good part."""
    return (signal > least) & (seen.predicted > least * seen.error) & (seen.predicted > smooth / 4)


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def further_ring(arcs: Arcs, first: Trial) -> float | None:
    """The Einstein radius of a second source that the user has not told of, if one is plain."""
    significance, radius = _Leftover(arcs, first).best(
        _UNASKED * first.radius, _WIDEST * first.radius
    )
    import os

    os.environ.get("DBG") and print("FURTHER", significance, radius, first.radius)
    return radius if significance > verdicts.SECOND_RING else None


def separate(
    arcs: Arcs, first: Trial, radius: float, marks: list[Place], settled: bool
) -> tuple[Trial, Second]:
    """The first source's lens, fitted without the light of a second of about this radius.

    Unless the user has `settled` which is the first, `first` may prove to be the second's lens.
    """
    left, ends = _Leftover(arcs, first), (radius / _HINT, radius * _HINT)
    significance, found = left.best(*ends)
    if not settled and ends[0] < first.radius < ends[1]:
        other = left.best(first.radius / _WIDEST, first.radius * _WIDEST)
        apart = abs(math.log(other[1] / radius)) > abs(math.log(first.radius / radius))
        if apart and other[0] >= max(significance, verdicts.COUNTER_IMAGE):
            scale, lit = other[1] / first.radius, left.lit
            hidden = circles_over(arcs.x[lit], arcs.y[lit], arcs.smooth[lit], 2.5 * arcs.pixel)
            mass = first.mass | {"b": first.mass["b"] * scale}
            shear = first.shear | {"gamma": first.shear["gamma"] * scale}
            first = Trials(arcs, [mass], marks, hidden).fit(mass, shear)
            left = _Leftover(arcs, first)
            found = left.best(*ends)[1]
    # Its light has pulled on the first fit. Without it that lens is better, and so is the match.
    if rough := left.source(found):
        first = Trials(arcs, [first.mass], marks, rough.arcs).fit(first.mass, first.shear)
        arcs.subtract(with_second(arcs, first, rough))
        left = _Leftover(arcs, first)
        return first, left.source(left.best(*ends)[1]) or rough
    between = (radius + first.radius) / 2  # the region must leave the first ring to its own source
    outward = radius > first.radius
    annulus = (max(between, 1.15 * first.radius), 1.4 * radius) if outward else (radius / 2, between)
    return first, Second(radius, annulus, annulus[1], [], arcs.noise)


def with_second(arcs: Arcs, first: Trial, second: Second | None) -> np.ndarray:
    """The lensed light: the first source's model, and the image itself on the second's arcs."""
    inside = within(second.arcs if second else [], arcs.x, arcs.y)
    return np.where(inside, np.maximum(arcs.smooth, first.arcs), first.arcs)


def seen_in(arcs: Arcs, second: Second) -> Second:
    """With the brightness that its arcs have in another band."""
    inside = within(second.arcs, arcs.x, arcs.y) & arcs.mask
    peak = np.quantile(arcs.smooth[inside], 0.99) if inside.any() else 0.0
    return replace(second, peak=max(float(peak), arcs.noise))


def apart_from(second: Second | None, neighbours: list[Circle]) -> list[Circle]:
    """The objects that are not images of the second source."""
    arcs = second.arcs if second else []
    return [c for c in neighbours if not within(arcs, np.array(c[0]), np.array(c[1]))]


def widened(shape: Outline, second: Second | None, centre: Place) -> Outline:
    """A mask that holds the second source's arcs too."""
    if second is None:
        return shape
    inner = min([shape.annulus[0], *(math.dist(c[:2], centre) - c[2] for c in second.arcs)])
    annulus = max(inner, 0.0), max(shape.annulus[1], second.reach)
    return replace(shape, annulus=annulus, neighbours=apart_from(second, shape.neighbours))
