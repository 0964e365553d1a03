"""Compiled loops over a Delaunay triangulation.

`points` holds the vertices' x and y. corners[t] holds the three vertices of triangle t,
anticlockwise. neighbours[t, k] is the triangle across the edge opposite corner k, or −1 on the
hull. Weights come back as the (data, indices, indptr) of a CSR matrix.
"""

import numpy as np
from numba import njit

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]

# Allowances for rounding error.
_ON_EDGE = 1e-15  # an area, in units of the mesh's size squared, that counts as zero
_ON_VERTEX = 1e-10  # a distance, in units of its size, below which circumcentres are unstable
_NEGATIVE_WEIGHT = -1e-6  # Sibson's weights are positive, so one below this shows a failure


@njit(cache=True, inline="always")
def edge_area(points: np.ndarray, corners: np.ndarray, t: int, k: int, x: float, y: float) -> float:
    """Twice the signed area between (x, y) and the edge opposite corner k."""
    a, b = corners[t, (k + 1) % 3], corners[t, (k + 2) % 3]
    return (points[a, 0] - x) * (points[b, 1] - y) - (points[a, 1] - y) * (points[b, 0] - x)


@njit(cache=True)
def locate(
    points: np.ndarray,
    corners: np.ndarray,
    neighbours: np.ndarray,
    t: int,
    x: float,
    y: float,
    tolerance: float,
) -> tuple[int, bool]:
    """Walk from triangle t towards (x, y).

    Returns the last triangle, and whether the point is inside it to within the area `tolerance`.
    """
    for _ in range(len(corners)):
        worst, edge = -tolerance, -1
        for k in range(3):
            area = edge_area(points, corners, t, k, x, y)
            if area < worst:
                worst, edge = area, k
        if edge < 0:
            return t, True
        if neighbours[t, edge] < 0:
            return t, False
        t = neighbours[t, edge]
    # Rounding can send the walk in circles among very thin triangles, so try them all.
    for t in range(len(corners)):
        inside = True
        for k in range(3):
            inside = inside and edge_area(points, corners, t, k, x, y) >= -tolerance
        if inside:
            return t, True
    return 0, False


@njit(cache=True)
def _put_barycentric(
    points: np.ndarray,
    corners: np.ndarray,
    t: int,
    x: float,
    y: float,
    data: np.ndarray,
    indices: np.ndarray,
) -> int:
    """Write the linear weights of (x, y) in triangle t, and return how many there are."""
    total = 0.0
    for k in range(3):
        data[k] = max(edge_area(points, corners, t, k, x, y), 0.0)
        indices[k] = corners[t, k]
        total += data[k]
    if total == 0:
        return 0
    for k in range(3):
        data[k] /= total
    return 3


@njit(cache=True)
def barycentric(
    points: np.ndarray, corners: np.ndarray, neighbours: np.ndarray, x: np.ndarray, y: np.ndarray
) -> Csr:
    """Linear weights in the triangle around each point; none outside the hull."""
    data, indices = np.empty(3 * len(x)), np.empty(3 * len(x), np.int32)
    indptr = np.zeros(len(x) + 1, np.int32)
    tolerance = _ON_EDGE * (points.max() - points.min()) ** 2
    t = n = 0
    for i in range(len(x)):
        t, inside = locate(points, corners, neighbours, t, x[i], y[i], tolerance)
        if inside:
            n += _put_barycentric(points, corners, t, x[i], y[i], data[n:], indices[n:])
        indptr[i + 1] = n
    return data[:n], indices[:n], indptr


@njit(cache=True, inline="always", error_model="numpy")
def _circumcentre(ax: float, ay: float, bx: float, by: float) -> tuple[float, float]:
    """The centre of the circle through the origin, a and b."""
    a2, b2, scale = ax * ax + ay * ay, bx * bx + by * by, 0.5 / (ax * by - ay * bx)
    return (a2 * by - b2 * ay) * scale, (b2 * ax - a2 * bx) * scale


@njit(cache=True, error_model="numpy")
def sibson(
    points: np.ndarray, corners: np.ndarray, neighbours: np.ndarray, x: np.ndarray, y: np.ndarray
) -> Csr:
    """Natural-neighbour weights: the area that a new Voronoi cell takes from each old one.

    The areas are summed as shoelace terms along Voronoi edges, each split at the midpoint of its
    Delaunay edge. That needs no circle through the point and an inner edge, so a point on an
    edge is no special case.
    """
    circles = np.empty((len(corners), 3))
    for t in range(len(corners)):
        a, b, c = corners[t, 0], corners[t, 1], corners[t, 2]
        ox, oy = points[c, 0], points[c, 1]
        cx, cy = _circumcentre(
            points[a, 0] - ox, points[a, 1] - oy, points[b, 0] - ox, points[b, 1] - oy
        )
        circles[t, 0], circles[t, 1], circles[t, 2] = cx + ox, cy + oy, cx * cx + cy * cy
    size = points.max() - points.min()
    data, indices = np.empty(8 * len(x) + len(points)), np.empty(8 * len(x) + len(points), np.int32)
    indptr = np.zeros(len(x) + 1, np.int32)
    cavity, visited = np.empty(len(corners), np.int32), np.full(len(corners), -1)
    area = np.zeros(len(points))
    t = n = 0
    for i in range(len(x)):
        if n + len(points) > len(data):
            data, indices = np.concatenate((data, data)), np.concatenate((indices, indices))
        px, py = x[i], y[i]
        indptr[i + 1] = n
        t, inside = locate(points, corners, neighbours, t, px, py, _ON_EDGE * size**2)
        if not inside:
            continue
        on_vertex = False
        for k in range(3):
            a = corners[t, k]
            if abs(points[a, 0] - px) + abs(points[a, 1] - py) < _ON_VERTEX * size:
                on_vertex, data[n], indices[n], indptr[i + 1] = True, 1.0, a, n + 1
        if on_vertex:
            n += 1
            continue
        # The cavity is the triangles whose circumcircles hold the point. Their corners are its
        # natural neighbours.
        cavity[0], visited[t], found, done, m = t, i, 1, 0, n
        while done < found:
            s = cavity[done]
            done += 1
            cx, cy = circles[s, 0] - px, circles[s, 1] - py
            for k in range(3):
                a, b, other = corners[s, (k + 1) % 3], corners[s, (k + 2) % 3], neighbours[s, k]
                ax, ay = points[a, 0] - px, points[a, 1] - py
                bx, by = points[b, 0] - px, points[b, 1] - py
                if other >= 0 and visited[other] != i:
                    distance = (circles[other, 0] - px) ** 2 + (circles[other, 1] - py) ** 2
                    if distance < circles[other, 2]:
                        cavity[found], visited[other] = other, i
                        found += 1
                if other >= 0 and visited[other] == i:
                    ex, ey = 0.5 * (ax + bx), 0.5 * (ay + by)
                else:
                    ex, ey = _circumcentre(ax, ay, bx, by)
                    area[a] += 0.5 * (ax * ey - ay * ex)
                    area[b] += 0.5 * (ex * by - ey * bx)
                    if m - n < len(points):
                        indices[m] = a
                        m += 1
                area[a] += ex * cy - ey * cx
                area[b] -= ex * cy - ey * cx
        total, least = 0.0, 0.0
        for j in range(n, m):
            data[j], area[indices[j]] = area[indices[j]], 0.0
            total, least = total + data[j], min(least, data[j])
        if m - n == found + 2 and 0 < total < np.inf and least > _NEGATIVE_WEIGHT * total:
            for j in range(n, m):
                data[j] /= total
            n = m
        else:  # on the hull, where the two kinds of weight agree, or among very thin triangles
            area[:] = 0.0
            n += _put_barycentric(points, corners, t, px, py, data[n:], indices[n:])
        indptr[i + 1] = n
    return data[:n], indices[:n], indptr


@njit(cache=True)
def crossings(
    points: np.ndarray, corners: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a line from each vertex, in each direction, first crosses an edge.

    Returns the edge's two ends, their weights at the crossing, and its distance (0 if none).
    """
    ends = np.zeros((len(directions), len(points), 2), np.int32)
    weights = np.zeros((len(directions), len(points), 2))
    distances = np.zeros((len(directions), len(points)))
    for t in range(len(corners)):
        for k in range(3):
            v, a, b = corners[t, k], corners[t, (k + 1) % 3], corners[t, (k + 2) % 3]
            ax, ay = points[a, 0] - points[v, 0], points[a, 1] - points[v, 1]
            bx, by = points[b, 0] - points[v, 0], points[b, 1] - points[v, 1]
            for d in range(len(directions)):
                dx, dy = directions[d, 0], directions[d, 1]
                past_a, before_b = ax * dy - ay * dx, dx * by - dy * bx
                span = past_a + before_b
                if past_a >= 0 and before_b >= 0 and span > 0:
                    ends[d, v, 0], ends[d, v, 1] = a, b
                    weights[d, v, 0], weights[d, v, 1] = before_b / span, past_a / span
                    distances[d, v] = (ax * by - ay * bx) / span
    return ends, weights, distances
