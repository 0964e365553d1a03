"""A source's flux, size, shape and magnification, inside an aperture that follows its light.

Most of the source plane is blank, and is known only from the prior. Summed over, it would swamp a
half-light radius with noise. The aperture is what stands out of the noise, with a margin for wings.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from verykool.grids.base import Grid
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point

MEASURES = ("magnification", "flux", "half_light_radius", "x", "y", "axis_ratio")
_ACROSS = 100  # cells of the map in which the aperture is drawn
_SMOOTHING = 1.0, 2.0, 4.0  # cells; the widths at which light is sought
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
    """

    points: np.ndarray
    rays: np.ndarray
    landed: np.ndarray
    shares: np.ndarray
    point_area: float
    ray_area: float

    @classmethod
    def around(cls, inversion: Inversion, point: Point, draws: np.ndarray) -> Self | None:
        """From columns of source values that are drawn at `point`. None if no light stands out."""
        geometry, dataset = inversion.geometry(point), inversion.dataset
        seen, pixel = geometry.rays[:, dataset.rays_in_mask], dataset.observation.pixel_scale
        low, high = np.quantile(seen, [0.005, 0.995], axis=1)
        step = max(float((high - low).max()), pixel) / _ACROSS
        corner = low - 10 * step
        shape = tuple(((high - low) / step + 21).astype(int)[::-1])
        cells = corner + step * np.argwhere(np.ones(shape))[:, ::-1]
        maps = (geometry.grid.weights(*cells.T) @ draws).reshape(*shape, -1)
        if not (inside := _outline(maps)).any():
            return None
        split = math.ceil(math.sqrt(_POINTS / inside.sum()))
        fine = np.argwhere(np.kron(inside, np.ones((split, split))))[:, ::-1]
        points = corner + step * ((fine + 0.5) / split - 0.5)
        x, y = (axis[dataset.rays_in_mask] for axis in (dataset.x, dataset.y))
        spacing = _BEYOND * max(np.ptp(x), np.ptp(y), pixel) / _RAYS
        across = spacing * (np.arange(_RAYS) - (_RAYS - 1) / 2)
        rays = np.reshape(np.meshgrid(*((a.min() + a.max()) / 2 + across for a in (x, y))), (2, -1))
        landed = np.array(inversion.trace(point, *rays))
        where = (landed - corner[:, None])[::-1] / step
        hit = ndimage.map_coordinates(inside, where, order=0, mode="constant")
        shares = ndimage.map_coordinates(maps.mean(axis=2), where[:, hit], order=1).clip(0)
        if not (shares > 0).sum() > 3:
            return None
        areas = (step / split / pixel) ** 2, (spacing / pixel) ** 2
        return cls(points, rays.T[hit], landed.T[hit], shares / shares.sum(), *areas)

    def measure(self, inversion: Inversion, point: Point, sources: np.ndarray) -> np.ndarray:
        """A row of `MEASURES` for each column of source values, under the lens of `point`."""
        grid: Grid = inversion.geometry(point).grid
        landed = np.stack(inversion.trace(point, *self.rays.T), axis=1)
        then, now = (a - self.shares @ a for a in (self.landed, landed))
        root = np.sqrt(self.shares)[:, None]
        matrix = np.linalg.lstsq(root * then, root * now)[0]
        points = (self.points - self.shares @ self.landed) @ matrix + self.shares @ landed
        light = abs(np.linalg.det(matrix)) * self.point_area * (grid.weights(*points.T) @ sources)
        lensed = self.ray_area * grid.weights(*landed.T).sum(axis=0) @ sources
        pairs = zip(lensed, light.T, strict=True)
        return np.array(
            [(seen / own.sum(), own.sum(), *shape_of(points, own)) for seen, own in pairs]
        )


def _outline(maps: np.ndarray) -> np.ndarray:
    """The aperture, from maps of draws of the source along the last axis."""
    inside = np.zeros(maps.shape[:2], bool)
    for width in _SMOOTHING:
        smooth = ndimage.gaussian_filter(maps, (width, width, 0))
        mean, noise = smooth.mean(axis=2), smooth.std(axis=2)
        # Beyond the mesh there is neither light nor noise, only what smoothing carries there.
        signal = np.where(maps[..., 0] != 0, mean / (noise + 1e-300), 0)
        inside |= ndimage.binary_propagation(signal > _SEED, mask=signal > _GROWN)
    light = maps.mean(axis=2)[inside]
    if not light.sum() > 0:
        return np.zeros(inside.shape, bool)
    radius = shape_of(np.argwhere(inside).astype(float), light)[0]
    return ndimage.distance_transform_edt(~inside) <= _MARGIN * radius


def shape_of(points: np.ndarray, light: np.ndarray) -> tuple[float, float, float, float]:
    """The half-light radius, the centroid's x and y, and the axis ratio of this light.

    The radius is that of a circle about the centroid. The ratio is from second moments under a
    Gaussian window that matches the light, which is exact for any elliptical profile.
    """
    centre = light @ points / light.sum()
    offsets = points - centre
    distance = np.hypot(*offsets.T)
    order = np.argsort(distance)
    radius = distance[order[(light[order].cumsum() / light.sum() >= 0.5).argmax()]]
    window = max(radius, distance[order[:4]].max()) ** 2 * np.eye(2)
    products = (offsets.T[:, None] * offsets.T).reshape(4, -1)
    for _ in range(12):
        squares = np.linalg.inv(window).ravel() @ products
        weighted = light * np.exp(-0.5 * np.minimum(squares, 100))
        moments = 2 * (products @ weighted).reshape(2, 2) / weighted.sum()
        if not (np.isfinite(moments).all() and np.linalg.eigvalsh(moments)[0] > 1e-6 * radius**2):
            break
        window = moments
    minor, major = np.linalg.eigvalsh(window)
    return float(radius), float(centre[0]), float(centre[1]), math.sqrt(minor / major)
