"""Adaptive source meshes, whose vertices are image pixels traced to the source plane.

The vertices crowd together where the magnification is high, and move with the lens model.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from verykool.grids import delaunay, triangles
from verykool.grids.base import DIRECTIONS, Grid, Stencil

_COINCIDENT = 1e-9  # of the mesh's extent: a difference over less would be rounding error
_RING_DISTANCE = 10.0  # in mesh radii: far enough to leave the weights inside the hull alone
_LEAST_STEP = 1e-6  # of the mesh's extent: 1/step² in a prior must not swamp the data
_NEIGHBOURS = 6  # the mean number around a Delaunay vertex; their distance is the local spacing


def vertex_pixels(
    shape: tuple[int, ...], n: int, lit: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of one pixel in each n×n block, counted from the top left.

    `shape` is the image's. If `lit` gives the rows and columns of the pixels whose light can reach
    the mask, only the blocks that hold one of those are used.
    """
    offset = (n - 1) // 2
    counts = [len(range(offset, size, n)) for size in shape]
    if lit is None:
        down, across = np.divmod(np.arange(counts[0] * counts[1]), max(counts[1], 1))
    else:
        blocks = np.unique(np.stack([(shape[0] - 1 - lit[0]) // n, lit[1] // n]), axis=1)
        down, across = blocks[:, (blocks[0] < counts[0]) & (blocks[1] < counts[1])]
    return shape[0] - 1 - (offset + n * down), offset + n * across


class BarycentricMesh(Grid):
    """Linear interpolation within Delaunay triangles, as in the paper.

    The weights, and so the evidence, jump whenever a change of the lens flips an edge.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._corners, self._neighbours = delaunay.triangulate(points)

    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        entries = triangles.barycentric(self.points, self._corners, self._neighbours, x, y)
        return sparse.csr_array(entries, shape=(len(x), len(self.points)))

    def stencil(self) -> Stencil:
        size = len(self.points)
        ends, weights, distances = triangles.crossings(self.points, self._corners, DIRECTIONS)
        # A vertex that almost coincides with another is treated as one on the border.
        interior = (distances > _COINCIDENT * np.ptp(self.points)).all(axis=0)
        triangle, corner = np.nonzero(self._neighbours < 0)
        interior[self._corners[triangle, (corner + 1) % 3]] = False
        indptr = np.arange(0, 2 * size + 1, 2, dtype=np.int32)
        probes = [
            sparse.csr_array((w.ravel(), e.ravel(), indptr), shape=(size, size))
            for w, e in zip(weights, ends, strict=True)
        ]
        return Stencil(probes, np.where(interior, distances, 1.0), interior)


class NaturalMesh(Grid):
    """Natural-neighbour (Sibson) interpolation, which changes smoothly as the vertices move.

    A point's weight on a vertex is the share of the point's Voronoi cell that it would take from
    that vertex's cell, were it added to the mesh.

    A distant ring of extra vertices, where the source is zero, carries the weights smoothly across
    the hull. Derivatives sample the interpolant one local spacing away, so they are smooth too.
    """

    smooth = True

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._padded = delaunay.surrounded(points, _RING_DISTANCE)
        self._corners, self._neighbours = delaunay.triangulate_surrounded(self._padded)

    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        entries = triangles.sibson(self._padded, self._corners, self._neighbours, x, y)
        return sparse.csr_array(entries, shape=(len(x), len(self._padded)))[:, : len(self.points)]

    @cached_property
    def _stencil(self) -> Stencil:
        count = min(_NEIGHBOURS + 1, len(self.points))  # the nearest of all is the vertex itself
        nearest = KDTree(self.points).query(self.points, count)[0][:, 1:]
        step = np.sqrt((nearest**2).mean(axis=1) + (_LEAST_STEP * np.ptp(self.points)) ** 2)
        x, y = ((self.points[:, [k]] + np.outer(step, DIRECTIONS[:, k])).ravel() for k in (0, 1))
        weights = self.weights(x, y)
        probes = [weights[k::4] for k in range(4)]
        return Stencil(probes, np.tile(step, (4, 1)), np.ones(len(step), bool))

    def stencil(self) -> Stencil:
        return self._stencil


MESHES: dict[str, type[BarycentricMesh] | type[NaturalMesh]] = {
    "natural": NaturalMesh,
    "barycentric": BarycentricMesh,
}
