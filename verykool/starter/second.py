"""What `init` knows of a second source, and what that does to the mask."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from verykool.data.circles import Circle, within
from verykool.starter.arcs import Arcs
from verykool.starter.outline import Outline
from verykool.starter.places import Place
from verykool.starter.trials import Trial

SECOND, MASS = "source2", "source_mass"
WIDEST = 2.3  # the most that is tried for the ratio of two sources' Einstein radii
OFF_AXIS = 0.55  # of its Einstein radius: how far from the ring a second source's images may lie
_CORE = 0.25  # in the same unit: the widest hole that is cut for the galaxy's core
_ALIKE = 3.0  # times the peak of its arcs, above which an object is not one of them


@dataclass(frozen=True)
class Second:
    """A second source. Without `arcs` it was not found, and its numbers are guesses.

    Attributes:
        radius: Its Einstein radius.
        beta: As in a spec.
        mass: The nearer source's b.
        annulus: Its region, about the lens's centre.
        reach: The radius within which its arcs lie.
        arcs: Circles over them.
        peak: Their brightness.
        marked: Whether the user gave its images. Its region is then `arcs` alone.
    """

    radius: float
    beta: float
    mass: float
    annulus: tuple[float, float]
    reach: float
    arcs: list[Circle]
    peak: float
    marked: bool = False

    def moved(self, to: Callable[[Place], Place], factor: float = 1.0) -> "Second":
        """In a frame where places go `to` others, and lengths grow by this factor."""
        return replace(
            self,
            radius=self.radius * factor,
            mass=self.mass * factor,
            annulus=(self.annulus[0] * factor, self.annulus[1] * factor),
            reach=self.reach * factor,
            arcs=[(*to((x, y)), size * factor) for x, y, size in self.arcs],
        )

    def shifted(self, dx: float, dy: float) -> "Second":
        return self.moved(lambda at: (at[0] + dx, at[1] + dy))


def usual_mass(first: float, second: float) -> float:
    """The rms Einstein radius of the nearer source, for the farther, given the radii of the rings.

    A galaxy of 100 km/s has 0.29″ times D_ls/D_s, which grows with the two sources' separation.
    It is scaled down for rings under 1″, of which it would otherwise be a large part.
    """
    inner, outer = sorted((first, second))
    return 0.35 * min(inner, 1.0) * min(max(1.5 * (outer / inner - 1), 0.05), 0.7)


def beta_and_mass(first: float, second: float) -> tuple[float, float]:
    """β and the nearer source's b to start from, for rings of these two radii."""
    if second < first:  # the first ring's radius was fitted without that mass
        return first / second, 0.1 * usual_mass(first, second)
    b = 0.5 * usual_mass(first, second)
    return first / (second - b), b


def may_be_image(distance: float, radius: float) -> bool:
    """Whether an object this far from the lens may be an image of a source with this ring."""
    return abs(distance / radius - 1) < OFF_AXIS / 2


def with_second(arcs: Arcs, first: Trial, second: Second | None) -> np.ndarray:
    """The lensed light: the first source's model, and the image itself on the second's arcs."""
    inside = within(second.arcs if second else [], arcs.x, arcs.y)
    return np.where(inside, np.maximum(arcs.smooth, first.arcs), first.arcs)


def seen_in(arcs: Arcs, second: Second) -> Second:
    """With the brightness that its arcs have in another band."""
    inside = within(second.arcs, arcs.x, arcs.y) & arcs.mask
    peak = np.quantile(arcs.smooth[inside], 0.99) if inside.any() else 0.0
    return replace(second, peak=max(float(peak), arcs.noise))


def _is_image(arcs: Arcs, second: Second, centre: Place, at: Place) -> bool:
    """Whether an object lies on the second source's arcs, or is as faint and on its ring."""
    peak = arcs.smooth.flat[np.hypot(arcs.x - at[0], arcs.y - at[1]).argmin()]
    alike = (
        not second.marked
        and peak < _ALIKE * second.peak
        and may_be_image(math.dist(at, centre), second.radius)
    )
    return bool(alike or within(second.arcs, np.array(at[0]), np.array(at[1])))


def widened(arcs: Arcs, shape: Outline, second: Second | None, centre: Place) -> Outline:
    """A mask that holds the second source's arcs too, but not the galaxy's bright core."""
    if second is None:
        return shape
    inner = min([shape.annulus[0], *(math.dist(c[:2], centre) - c[2] for c in second.arcs)])
    # Two sources have the freedom to fit what the galaxy's model misses there, by bending the lens.
    rough = arcs.mask & (arcs.error > math.sqrt(2) * arcs.view.sigma)
    core = arcs.pixel * math.sqrt(rough.sum() / math.pi)
    annulus = max(inner, min(core, _CORE * second.radius)), max(shape.annulus[1], second.reach)
    others = [c for c in shape.neighbours if not _is_image(arcs, second, centre, c[:2])]
    return replace(shape, annulus=annulus, neighbours=others)
