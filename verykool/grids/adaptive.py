"""Source meshes whose vertices are the rays of chosen pixels."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from verykool.grids import delaunay, triangles
from verykool.grids.base import DIRECTIONS, Grid, Stencil


def vertex_pixels(
    shape: tuple[int, ...], n: int, lit: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of one pixel in each n×n block, counted from the top left.

    With `lit`, rows and columns of pixels, only the blocks that hold one of them count.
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
    """Linear within Delaunay triangles, as published. It jumps whenever an edge flips."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._corners, self._neighbours = delaunay.triangulate(points)

    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        entries = triangles.barycentric(self.points, self._corners, self._neighbours, x, y)
        return sparse.csr_array(entries, shape=(len(x), len(self.points)))

    def stencil(self) -> Stencil:
        size = len(self.points)
        ends, weights, distances = triangles.crossings(self.points, self._corners, DIRECTIONS)
        # A vertex all but on top of another is held like one on the hull.
        interior = (distances > 1e-9 * np.ptp(self.points)).all(axis=0)
        triangle, corner = np.nonzero(self._neighbours < 0)
        interior[self._corners[triangle, (corner + 1) % 3]] = False
        indptr = np.arange(0, 2 * size + 1, 2, dtype=np.int32)
        probes = [
            sparse.csr_array((w.ravel(), e.ravel(), indptr), shape=(size, size))
            for w, e in zip(weights, ends, strict=True)
        ]
        return Stencil(probes, np.where(interior, distances, 1.0), interior)


class NaturalMesh(Grid):
    """Sibson weights, which change smoothly as the vertices move.

    A distant ring of extra vertices, where the source is zero, carries the weights smoothly across
    the hull. Derivatives probe the interpolant itself, so they do not see the triangles either.
    """

    smooth = True
    _PROBE = 1.0  # of the distance to the nearest six vertices

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._padded = delaunay.surrounded(points, 10.0)
        self._corners, self._neighbours = delaunay.triangulate_surrounded(self._padded)

    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        entries = triangles.sibson(self._padded, self._corners, self._neighbours, x, y)
        return sparse.csr_array(entries, shape=(len(x), len(self._padded)))[:, : len(self.points)]

    @cached_property
    def _stencil(self) -> Stencil:
        nearest = KDTree(self.points).query(self.points, min(7, len(self.points)))[0][:, 1:]
        step = self._PROBE * np.sqrt((nearest**2).mean(axis=1)) + 1e-9 * np.ptp(self.points)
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
