"""A regular grid with bilinear weights, for δψ or for a source."""

from functools import cached_property

import numpy as np
from scipy import sparse

from verykool.grids.base import Grid, Stencil


class RegularGrid(Grid):
    """Evenly spaced nodes, numbered along rows of ascending y.

    `shape` is (rows, columns). `extent` places the outermost nodes: xmin, xmax, ymin, ymax.
    """

    def __init__(self, shape: tuple[int, int], extent: tuple[float, ...]) -> None:
        self.shape = shape
        self.x = np.linspace(extent[0], extent[1], shape[1])
        self.y = np.linspace(extent[2], extent[3], shape[0])
        self.dx, self.dy = float(self.x[1] - self.x[0]), float(self.y[1] - self.y[0])
        self.points = np.stack([a.ravel() for a in np.meshgrid(self.x, self.y)], axis=1)

    def extrapolating_weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """Bilinear weights, continued linearly from the last cell beyond the outermost nodes."""
        u, v = (x - self.x[0]) / self.dx, (y - self.y[0]) / self.dy
        column = np.clip(np.floor(u), 0, self.shape[1] - 2).astype(np.int32)
        row = np.clip(np.floor(v), 0, self.shape[0] - 2).astype(np.int32)
        u, v = u - column, v - row
        corners = np.array([0, 1, self.shape[1], self.shape[1] + 1], dtype=np.int32)
        indices = (row * self.shape[1] + column)[:, None] + corners
        data = np.stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v], axis=1)
        return sparse.csr_array(
            (data.ravel(), indices.ravel(), np.arange(0, data.size + 1, 4, dtype=np.int32)),
            shape=(len(x), len(self.points)),
        )

    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """Bilinear weights, which are zero beyond the outermost nodes."""
        weights = self.extrapolating_weights(x, y)
        inside = (x >= self.x[0]) & (x <= self.x[-1]) & (y >= self.y[0]) & (y <= self.y[-1])
        weights.data *= np.repeat(inside, 4)
        weights.eliminate_zeros()
        return weights

    def _along(self, x: np.ndarray, y: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Extend to the whole grid a matrix `x` that acts on a row, and `y` on a column."""
        rows, columns = (sparse.eye_array(n) for n in self.shape)
        return (
            sparse.kron(rows, sparse.csr_array(x), format="csr"),
            sparse.kron(sparse.csr_array(y), columns, format="csr"),
        )

    def derivatives(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """∂/∂x and ∂/∂y at the nodes: central, and second-order one-sided at the edges."""
        return self._derivatives

    @cached_property
    def _derivatives(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        x, y = (
            np.gradient(np.eye(len(a)), a[1] - a[0], axis=0, edge_order=2) for a in (self.x, self.y)
        )
        return self._along(np.asarray(x), np.asarray(y))

    def laplacian(self) -> sparse.csr_array:
        """The five-point Laplacian. An edge takes the second difference of the next node in."""

        def second_difference(size: int, step: float) -> np.ndarray:
            return np.pad(np.diff(np.eye(size), 2, axis=0), ((1, 1), (0, 0)), "edge") / step**2

        along_x, along_y = self._along(
            second_difference(self.shape[1], self.dx), second_difference(self.shape[0], self.dy)
        )
        return along_x + along_y

    def stencil(self) -> Stencil:
        (right, up), (left, down) = (
            self._along(np.eye(self.shape[1], k=k), np.eye(self.shape[0], k=k)) for k in (1, -1)
        )
        interior = np.zeros(self.shape, bool)
        interior[1:-1, 1:-1] = True
        distances = np.outer([self.dx, self.dx, self.dy, self.dy], np.ones(interior.size))
        return Stencil([right, left, up, down], distances, interior.ravel())

    def gradient(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along_y, along_x = np.gradient(values.reshape(self.shape), self.dy, self.dx, edge_order=2)
        return along_x.ravel(), along_y.ravel()

    def curvature_operator(self) -> sparse.csr_array:
        """K of the curvature prior: the Laplacian inside, and the identity on the border."""
        stencil = self.stencil()
        return sparse.diags_array(1.0 * stencil.interior) @ self.laplacian() + stencil.border()
