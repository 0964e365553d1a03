"""Linear measurements of a δψ field."""

import numpy as np
from scipy import ndimage, sparse

from verykool.data import frame
from verykool.grids.regular import RegularGrid

_MOST_PEAKS = 5


def at_nodes(image: np.ndarray, pixel_scale: float, grid: RegularGrid) -> np.ndarray:
    """The pixel nearest to each node; zero outside the frame."""
    rows, columns = (
        np.round((nodes - frame.axis(size, pixel_scale)[0]) / pixel_scale)
        for nodes, size in zip((grid.y, grid.x), image.shape, strict=True)
    )
    where = np.meshgrid(rows, columns, indexing="ij")
    return ndimage.map_coordinates(image, where, order=0, mode="constant")


def without_plane(values: np.ndarray, points: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Less the plane that fits best at the points `inside`, along the first axis.

    A constant in δψ does nothing, and a gradient only moves the source.
    """
    plane = np.column_stack([np.ones(len(points)), points])
    return values - plane @ np.linalg.lstsq(plane[inside], values[inside])[0]


def without_sheet(columns: np.ndarray, grid: RegularGrid, inside: np.ndarray) -> np.ndarray:
    """Columns of δψ, each less the uniform sheet that has its mean δκ at the nodes `inside`."""
    mean = grid.laplacian().T @ (inside.ravel() / inside.sum()) / 2
    return columns - np.outer((grid.points**2).sum(axis=1) / 2, mean @ columns)


def aperture_operator(grid: RegularGrid, centres: np.ndarray, radius: float) -> sparse.csr_array:
    """From δψ to ∫ δκ dA in a circle about each centre: half the flux of ∇δψ through its edge."""
    normals = np.exp(2j * np.pi * np.arange(48) / 48)
    edge = (centres[:, [0]] + 1j * centres[:, [1]] + radius * normals).ravel()
    weights = grid.extrapolating_weights(edge.real, edge.imag)
    each, element = sparse.eye_array(len(centres)), np.pi * radius / len(normals)
    return sum(
        sparse.kron(each, element * component[None], "csr") @ weights @ derivative
        for component, derivative in zip(
            (normals.real, normals.imag), grid.derivatives(), strict=True
        )
    )


def find_peaks(
    grid: RegularGrid, dpsi: np.ndarray, root: np.ndarray, inside: np.ndarray, aperture: float
) -> np.ndarray:
    """Rows of x, y, aperture mass and its error, for the most significant maxima of δκ.

    `root` is that of δψ's covariance. δκ is averaged over one cell's radius first, as it is noisy.
    """
    cell = max(grid.dx, grid.dy)
    smooth = (aperture_operator(grid, grid.points, cell) @ dpsi).reshape(grid.shape)
    highest = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 0) & inside
    centres = []
    for row, column in np.argwhere(highest[1:-1, 1:-1]) + 1:
        across, up = smooth[row, column - 1 : column + 2], smooth[row - 1 : row + 2, column]
        centres.append([grid.x[column] + grid.dx * _top(across), grid.y[row] + grid.dy * _top(up)])
    if not centres:
        return np.zeros((0, 4))
    operator = aperture_operator(grid, np.array(centres), aperture)
    peaks = np.column_stack([centres, operator @ dpsi, np.linalg.norm(operator @ root, axis=1)])
    kept: list[np.ndarray] = []
    for peak in peaks[np.argsort(-peaks[:, 2] / peaks[:, 3])]:
        if peak[2] > 0 and all(np.hypot(*(peak - other)[:2]) > aperture for other in kept):
            kept.append(peak)
    return np.reshape(kept[:_MOST_PEAKS], (-1, 4))


def _top(three: np.ndarray) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    bend = three[0] - 2 * three[1] + three[2]
    return float((three[0] - three[2]) / (2 * bend)) if bend < 0 else 0.0
