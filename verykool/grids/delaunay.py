"""Delaunay triangulation, as the arrays `corners` and `neighbours` that `triangles` describes.

Qhull would take a tenth of the time of an inversion. Vertices in image order lie near one another,
so inserting them one by one is ten times faster. Qhull is kept for the degenerate cases.
"""

import numpy as np
from numba import njit
from scipy.spatial import Delaunay, QhullError

from verykool.errors import NumericalError
from verykool.grids.triangles import edge_area, locate

Triangulation = tuple[np.ndarray, np.ndarray]

# Unit vectors to the extra vertices around a mesh. An odd number, turned off the axes, shares no
# symmetry with a grid of pixels, which would put four points on one circle.
_RING = np.exp(2j * np.pi * (np.arange(7) + 0.3) / 7)
_FAR = 1e5  # in mesh radii: a ring so distant rarely cuts a triangle off the convex hull


def surrounded(points: np.ndarray, distance: float) -> np.ndarray:
    """The points, followed by a ring of extra ones at `distance` times the mesh's radius."""
    centre = points.mean(axis=0)
    # The radius is the eighth-power mean of the distances: near their maximum, but smooth.
    ring = distance * _RING * np.mean(((points - centre) ** 2).sum(axis=1) ** 4) ** 0.125
    return np.vstack([points, centre + np.stack([ring.real, ring.imag], axis=1)])


def triangulate_surrounded(padded: np.ndarray) -> Triangulation:
    """Triangulate the output of `surrounded`, its ring included."""
    corners, neighbours, valid = _insert_all(padded, len(_RING))
    return (corners, neighbours) if valid else _qhull(padded)


def triangulate(points: np.ndarray) -> Triangulation:
    """Triangulate the convex hull of `points`, an array of shape (vertices, 2)."""
    corners, neighbours, valid = _insert_all(surrounded(points, _FAR), len(_RING))
    real = corners.max(axis=1) < len(points)
    number = np.append(np.where(real, real.cumsum() - 1, -1), -1).astype(np.int32)
    corners, neighbours = corners[real], number[neighbours[real]]
    valid = valid and _fills_hull(points, corners, neighbours)
    return (corners, neighbours) if valid else _qhull(points)


def _qhull(points: np.ndarray) -> Triangulation:
    try:
        mesh = Delaunay(points)
    except (QhullError, ValueError) as error:
        raise NumericalError("the source vertices cannot be triangulated") from error
    return mesh.simplices, mesh.neighbors


@njit(cache=True)
def _fills_hull(points: np.ndarray, corners: np.ndarray, neighbours: np.ndarray) -> bool:
    """Whether the triangles' outline is convex: no point lies beyond an outer edge."""
    for t in range(len(corners)):
        for k in range(3):
            if neighbours[t, k] < 0:
                for i in range(len(points)):
                    if edge_area(points, corners, t, k, points[i, 0], points[i, 1]) < 0:
                        return False
    return len(corners) > 0


@njit(cache=True, inline="always")
def _in_circle(points: np.ndarray, corners: np.ndarray, t: int, x: float, y: float) -> bool:
    """Whether (x, y) lies inside the circle through the corners of triangle t."""
    total = 0.0
    for k in range(3):
        dx, dy = points[corners[t, k], 0] - x, points[corners[t, k], 1] - y
        total += (dx * dx + dy * dy) * edge_area(points, corners, t, k, x, y)
    return total > 0


@njit(cache=True)
def _insert_all(points: np.ndarray, ring: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Bowyer–Watson insertion of the points into the polygon that the last `ring` of them form.

    Each new point removes the triangles whose circumcircles hold it (the cavity), and is joined to
    the edges left around them (the rim). Returns corners, neighbours, and False if rounding error
    spoilt the result.
    """
    n = len(points) - ring
    corners = np.zeros((2 * n + ring - 2, 3), np.int32)
    neighbours = np.full(corners.shape, -1, np.int32)
    count = ring - 2
    for t in range(count):
        corners[t, 0], corners[t, 1], corners[t, 2] = n, n + t + 1, n + t + 2
        neighbours[t, 1], neighbours[t, 2] = (t + 1 if t + 1 < count else -1), t - 1
    cavity, visited = np.empty(len(corners) + 2, np.int64), np.full(len(corners), -1)
    rim, starting_at = np.empty((3 * len(corners), 3), np.int32), np.zeros(len(points), np.int64)
    t = 0
    for i in range(n):
        x, y = points[i, 0], points[i, 1]
        t, inside = locate(points, corners[:count], neighbours, t, x, y, 0.0)
        cavity[0], visited[t], found, done, edges = t, i, 1, 0, 0
        while done < found:
            s = cavity[done]
            done += 1
            for k in range(3):
                other = neighbours[s, k]
                if other >= 0 and visited[other] == i:
                    continue
                if other >= 0 and _in_circle(points, corners, other, x, y):
                    cavity[found], visited[other] = other, i
                    found += 1
                    continue
                inside = inside and edge_area(points, corners, s, k, x, y) > 0
                rim[edges, 0], rim[edges, 1] = corners[s, (k + 1) % 3], corners[s, (k + 2) % 3]
                rim[edges, 2] = other
                edges += 1
        if not inside or edges != found + 2:
            return corners, neighbours, False
        cavity[found], cavity[found + 1] = count, count + 1
        count += 2
        for e in range(edges):
            t, a, b, other = cavity[e], rim[e, 0], rim[e, 1], rim[e, 2]
            corners[t, 0], corners[t, 1], corners[t, 2] = i, a, b
            neighbours[t, 0], starting_at[a] = other, t
            for k in range(3 if other >= 0 else 0):
                if corners[other, (k + 1) % 3] == b:
                    neighbours[other, k] = t
        for e in range(edges):
            following = starting_at[rim[e, 1]]
            neighbours[cavity[e], 1], neighbours[following, 2] = following, cavity[e]
    return corners, neighbours, True
