"""A source's flux, size, shape and magnification, inside an aperture that follows its light.

Most of the source plane is blank, and is known only from the prior. Summed over, it would swamp a
half-light radius with noise. The aperture is what stands out of the noise, with a margin for wings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from verykool.core.smoothing import gaussian_smoothed
from verykool.grids.base import Grid
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint
from verykool.results.parts import within

MEASURES = ("magnification", "flux", "half_light_radius", "x", "y", "axis_ratio")
_ACROSS = 100  # cells of the map in which the aperture is drawn
_SMOOTHING = 1.0, 2.0, 4.0  # cells; the widths at which light is sought
_AT_ONCE = 4  # maps that are smoothed together, few enough for the processor's cache
_SEED, _GROWN = 5.0, 2.5  # σ: a part of the source reaches the first, and extends to the second
_MARGIN = 1.5  # half-light radii
_POINTS = 2500  # in the aperture, at least
_RAYS = 160  # across the image plane
_BEYOND = 1.5  # of the mask's width: the source's images are counted outside the mask too


@dataclass(frozen=True)
class Aperture:
    """The same part of the source under any lens, as it is tied to its images.

    Attributes:
        points: Fill it evenly, in rows of (x, y) in the source plane of the lens that drew it.
        rays: Fill its images evenly, in the data set's own frame.
        landed: Where those met that source plane.
        shares: How much each ray counts in following the aperture to another lens.
        point_area, ray_area: In pixels.
        inside, extent: The aperture as a map, and the map's edges.
        which: The number of its source.
    """

    points: np.ndarray
    rays: np.ndarray
    landed: np.ndarray
    shares: np.ndarray
    point_area: float
    ray_area: float
    inside: np.ndarray
    extent: np.ndarray
    which: int = 0

    @classmethod
    def around(
        cls, inversion: Inversion, point: BandPoint, draws: np.ndarray, which: int = 0
    ) -> Self | None:
        """None if no light stands out.

        `draws` are columns of source values at `point`: the best ones, draws about them, and then
        the mirror images of those draws, which need no maps of their own.
        """
        geometry, dataset = inversion.geometry(point).planes[which], inversion.dataset
        own, region = dataset.rays_in_mask, inversion.sources.each[which].region
        own = own if region is None else own[region[own]]
        seen, pixel = geometry.rays[:, own], dataset.observation.pixel_scale
        low, high = np.quantile(seen, [0.005, 0.995], axis=1)
        step = max(float((high - low).max()), pixel) / _ACROSS
        corner = low - 10 * step
        shape = tuple(((high - low) / step + 21).astype(int)[::-1])
        cells = corner + step * np.argwhere(np.ones(shape))[:, ::-1]
        weights, best = geometry.grid.weights(*cells.T), draws[:, :1]
        light = (weights @ best).reshape(shape)
        deviations = weights @ (draws[:, 1 : (draws.shape[1] + 1) // 2] - best)
        if not (inside := _outline(light, deviations.reshape(*shape, -1))).any():
            return None
        split = math.ceil(math.sqrt(_POINTS / inside.sum()))
        fine = np.argwhere(np.kron(inside, np.ones((split, split))))[:, ::-1]
        points = corner + step * ((fine + 0.5) / split - 0.5)
        x, y = (axis[dataset.rays_in_mask] for axis in (dataset.x, dataset.y))
        spacing = _BEYOND * max(np.ptp(x), np.ptp(y), pixel) / _RAYS
        across = spacing * (np.arange(_RAYS) - (_RAYS - 1) / 2)
        rays = np.reshape(np.meshgrid(*((a.min() + a.max()) / 2 + across for a in (x, y))), (2, -1))
        landed = np.array(inversion.trace(point, rays[0], rays[1], 0.0, which))
        where = (landed - corner[:, None])[::-1] / step
        hit = ndimage.map_coordinates(inside, where, order=0, mode="constant")
        shares = ndimage.map_coordinates(light, where[:, hit], order=1).clip(0)
        if not (shares > 0).sum() > 3:
            return None
        areas = (step / split / pixel) ** 2, (spacing / pixel) ** 2
        extent = (corner[:, None] + step * (np.outer(shape[::-1], [0, 1]) - 0.5)).ravel()
        tied = rays.T[hit], landed.T[hit], shares / shares.sum()
        return cls(points, *tied, *areas, inside, extent, which)

    def traced(self, inversion: Inversion, point: BandPoint) -> np.ndarray:
        """Where its rays land under the lens of `point`."""
        x, y = self.rays.T
        return np.stack(inversion.trace(point, x, y, 0.0, self.which), axis=1)

    def carried(self, points: np.ndarray, landed: np.ndarray) -> tuple[np.ndarray, float]:
        """`points` under a lens that sends the rays to `landed`, and the factor on their area."""
        then, now = (a - self.shares @ a for a in (self.landed, landed))
        root = np.sqrt(self.shares)[:, None]
        matrix = np.linalg.lstsq(root * then, root * now)[0]
        points = (points - self.shares @ self.landed) @ matrix + self.shares @ landed
        return points, float(abs(np.linalg.det(matrix)))

    def measure(
        self,
        inversion: Inversion,
        point: BandPoint,
        grid: Grid,
        sources: np.ndarray,
        shapes: int | None = None,
    ) -> np.ndarray:
        """A row of `MEASURES` for each column of values on `grid`, under the lens of `point`.

        Shapes are slow to measure. Given a number of `shapes`, later rows have NaN for theirs.
        """
        points, stretch = self.carried(self.points, landed := self.traced(inversion, point))
        light = stretch * self.point_area * (grid.weights(*points.T) @ sources)
        lensed = self.ray_area * grid.weights(*landed.T).sum(axis=0) @ sources
        rows = np.full((len(lensed), len(MEASURES)), np.nan)
        rows[:, 1] = light.sum(axis=0)
        rows[:, 0] = lensed / rows[:, 1]
        rows[:shapes, 2:] = [shape_of(points, own) for own in light.T[:shapes].copy()]
        return rows


def united(apertures: Sequence[Aperture]) -> tuple[np.ndarray, float]:
    """Points that fill all of these apertures evenly, and the area of each in arcsec²."""
    every = np.vstack([aperture.points for aperture in apertures])
    low, high = every.min(axis=0), every.max(axis=0)
    step = math.sqrt(np.prod(high - low) / (3 * _POINTS))
    axes = (np.arange(a, b + step, step) for a, b in zip(low, high, strict=True))
    x, y = np.reshape(np.meshgrid(*axes), (2, -1))
    kept = np.any([within(each.inside, each.extent, x, y) for each in apertures], axis=0)
    return np.column_stack([x, y])[kept], step**2


def _outline(best: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The aperture, from the source's best map, and deviations from it along the last axis."""
    inside, count = np.zeros(best.shape, bool), deviations.shape[2]
    parts = [deviations[..., k : k + _AT_ONCE].copy() for k in range(0, count, _AT_ONCE)]
    for width in _SMOOTHING:
        squares = np.zeros(inside.shape)
        for part in parts:
            squares += (gaussian_smoothed(part, width, "symmetric") ** 2).sum(axis=0)
        noise = np.sqrt(2 * squares / (2 * count + 1))  # over them, their mirrors and the best
        # Beyond the mesh there is neither light nor noise, only what smoothing carries there.
        mean = gaussian_smoothed(best, width, "symmetric")
        signal = np.where(best != 0, mean / (noise + 1e-300), 0)
        inside |= ndimage.binary_propagation(signal > _SEED, mask=signal > _GROWN)
    light = best[inside]
    if not light.sum() > 0:
        return np.zeros(inside.shape, bool)
    radius = shape_of(np.argwhere(inside).astype(float), light)[0]
    return ndimage.distance_transform_edt(~inside) <= _MARGIN * radius


def shape_of(points: np.ndarray, light: np.ndarray) -> tuple[float, float, float, float]:
    """The half-light radius, the centroid's x and y, and the axis ratio of this light.

    The radius is that of a circle about the centroid. The ratio is from second moments under a
    Gaussian window that matches the light, which is exact for any elliptical profile.
    """
    centre = light @ points / (total := light.sum())
    x, y = points[:, 0] - centre[0], points[:, 1] - centre[1]
    products = np.array([x * x, x * y, y * y, np.ones(len(x))])
    squares = products[0] + products[2]
    order = np.argsort(squares)
    half = float(squares[order[(light[order].cumsum() / total >= 0.5).argmax()]])
    # The window's matrix is [[xx, xy], [xy, yy]], with the eigenvalues `minor` and `major`.
    xx = yy = minor = major = max(half, float(squares[order[:4]].max()))
    xy, lit = 0.0, products * light
    for _ in range(12):
        exponent = np.array([yy, -2 * xy, xx]) / (-2 * minor * major) @ products[:3]
        window = np.exp(np.maximum(exponent, -50), dtype=np.float32)  # much quicker than doubles
        sums = lit @ window.astype(float)
        xx, xy, yy = (2 * sums[:3] / sums[3]).tolist()
        mean, spread = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
        if not 1e-6 * half < mean - spread < math.inf:
            break
        minor, major = mean - spread, mean + spread
    return math.sqrt(half), float(centre[0]), float(centre[1]), math.sqrt(minor / major)
