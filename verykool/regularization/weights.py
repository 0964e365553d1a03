"""Weights that make the source's prior follow its light: C = W K W, with W = diag(w).

K is the prior's usual covariance, so w is the source's local rms, relative to that at its peak.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from verykool.blocks.psf import HeldPsf
from verykool.grids.base import Grid

# w = FLOOR + b^POWER, for a brightness b with a peak of one. Both were chosen on mocks, for errors
# that hold. The evidence cannot choose them, as it rewards using the data twice.
FLOOR, POWER = 0.02, 0.7
SMOOTHING = 0.03  # of the ring's radius: about the finest detail that the data show in the source
_MOST_CELLS = 160  # across the map
MAP_FIELDS = "value", "x", "y", "markers", "landed"


@dataclass(frozen=True, eq=False)
class Weights:
    """A map of w over the source plane of the lens that it was made with.

    Another lens shifts, scales and shears the source. The markers measure that, so that the map
    moves with the source and does not hold the lens in place.

    Attributes:
        value: The map, in rows of ascending y.
        x, y: Where its columns and rows lie.
        markers: Points on the arcs, as rows of (x, y) in the image plane.
        landed: Where their rays met the source plane of the map.
        psf: What the same solution gave for the PSF. It is made with the map, and travels with it.
            If the source's prior is plain it travels alone, and the map is empty.
        further: The maps of any further sources, which travel likewise.
    """

    value: np.ndarray
    x: np.ndarray
    y: np.ndarray
    markers: np.ndarray
    landed: np.ndarray
    psf: HeldPsf | None = None
    further: tuple["Weights", ...] = ()

    @classmethod
    def following(
        cls,
        grid: Grid,
        source: np.ndarray,
        seen: np.ndarray,
        markers: np.ndarray,
        landed: np.ndarray,
    ) -> Self:
        """From the values `source` on `grid`. `seen` holds the rays that reach the data."""
        radius = np.sqrt(markers.var(axis=0).sum())
        low, high = np.quantile(seen, [0.005, 0.995], axis=0)
        width = max(SMOOTHING * radius, 1e-3 * (high - low).max())
        step = max(width / 1.5, (high - low).max() / _MOST_CELLS)
        x, y = (np.arange(a - 3 * step, b + 4 * step, step) for a, b in zip(low, high, strict=True))
        image = grid.weights(*(a.ravel() for a in np.meshgrid(x, y))) @ source
        image = ndimage.gaussian_filter(image.reshape(len(y), len(x)), width / step)
        # The peak is sought where the data are: elsewhere the solution only extrapolates.
        cells = (seen - [x[0], y[0]]).T[::-1] / step
        peak = ndimage.map_coordinates(image, cells, order=1).max()
        if not peak > 0:
            return cls(np.ones(image.shape), x, y, markers, landed)
        return cls(FLOOR + np.clip(image / peak, 0, 1) ** POWER, x, y, markers, landed)

    @cached_property
    def checksum(self) -> str:
        """Of the maps."""
        arrays = (getattr(each, name) for each in (self, *self.further) for name in MAP_FIELDS)
        return hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()

    def at(self, points: np.ndarray, landed: np.ndarray) -> np.ndarray:
        """w at `points` in the source plane of a lens that sends the markers to `landed`."""
        now, then = landed - landed.mean(axis=0), self.landed - self.landed.mean(axis=0)
        # The ridge gives the identity along any direction that the markers do not span.
        ridge = 1e-6 * ((then**2).sum() + 1e-12) * np.eye(2)
        matrix = np.linalg.solve(now.T @ now + ridge, now.T @ then + ridge)
        x, y = ((points - landed.mean(axis=0)) @ matrix + self.landed.mean(axis=0)).T
        step = self.x[1] - self.x[0]
        cells = (y - self.y[0]) / step, (x - self.x[0]) / step
        # An unfiltered B-spline is smooth, and stays within the range of the map.
        return ndimage.map_coordinates(self.value, cells, order=3, mode="nearest", prefilter=False)


_EMPTY = Weights(*[np.zeros(0)] * len(MAP_FIELDS))  # type: ignore[arg-type]
EachWeights = tuple[Weights | None, ...]  # for each band; None where nothing is held


def mapped(weights: Weights | None) -> Weights | None:
    """None unless they have a map."""
    return weights if weights and any(w.value.size for w in (weights, *weights.further)) else None


def maps_of(weights: Weights | None, count: int) -> list[Weights | None]:
    """That of each of `count` sources, or None."""
    each = [weights, *weights.further] if weights else []
    return [w if w.value.size else None for w in each[:count]] + [None] * (count - len(each))


def gathered(maps: Sequence[Weights | None], psf: HeldPsf | None) -> Weights | None:
    """The inverse of `maps_of`."""
    if not any(maps):
        return with_psf(None, psf)
    first, *further = (each or _EMPTY for each in maps)
    if first.psf is psf and first.further == tuple(further):
        return first
    return replace(first, psf=psf, further=tuple(replace(w, psf=None, further=()) for w in further))


def held_psf(weights: Weights | None) -> HeldPsf | None:
    return weights.psf if weights else None


def with_psf(weights: Weights | None, psf: HeldPsf | None) -> Weights | None:
    """Their map, if they have one, with this in place of what they hold of the PSF."""
    if weights := mapped(weights):
        return weights if weights.psf is psf else replace(weights, psf=psf)
    return replace(_EMPTY, psf=psf) if psf else None
