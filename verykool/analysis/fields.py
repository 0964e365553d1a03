"""Linear measurements of a δψ field."""

import numpy as np
from scipy import ndimage, sparse, special

from verykool.grids.regular import RegularGrid

_MOST_PEAKS = 5
_SURROUNDINGS = 3.0  # times a window's width


def without_plane(values: np.ndarray, points: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Less the plane that fits best at the points `inside`, along the first axis.

    A constant in δψ does nothing, and a gradient only moves the source.
    """
    plane = np.column_stack([np.ones(len(points)), points])
    return values - plane @ np.linalg.lstsq(plane[inside], values[inside])[0]


class Window:
    """From columns of δψ to the mass in a Gaussian window of this FWHM, in κ arcsec².

    It counts δκ above that of the surroundings. A free lens hides δκ's large scales, whose errors
    would swamp a peak's.
    """

    def __init__(self, grid: RegularGrid, fwhm: float) -> None:
        self._grid, self._to_kappa = grid, grid.laplacian() / 2
        self.sigma = max(fwhm / np.sqrt(8 * np.log(2)), 0.5 * max(grid.dx, grid.dy))

    def on_grid(self, columns: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """About each point of the columns `x` and rows `y`: (points, columns)."""
        grid, means = self._grid, []
        kappa = (self._to_kappa @ columns).reshape(*grid.shape, -1)
        for width in (self.sigma, _SURROUNDINGS * self.sigma):
            across, up = (
                special.softmax(-0.5 * (np.subtract.outer(at, nodes) / width) ** 2, axis=1)
                for at, nodes in ((x, grid.x), (y, grid.y))
            )
            means.append(np.tensordot(up, across @ kappa, 1))
        return 2 * np.pi * self.sigma**2 * (means[0] - means[1]).reshape(len(x) * len(y), -1)

    def at(self, columns: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return self.on_grid(columns, *centres.T)[:: len(centres) + 1]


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
    grid: RegularGrid,
    dpsi: np.ndarray,
    root: np.ndarray,
    inside: np.ndarray,
    aperture: float,
    window: Window | None = None,
) -> np.ndarray:
    """Rows of x, y, aperture mass and its error, for the most significant maxima of δκ.

    `root` is that of δψ's covariance. δκ is averaged over one cell's radius first, as it is noisy.
    A `window` takes the place of both that average and the aperture.
    """
    cell = max(grid.dx, grid.dy)
    smooth = (aperture_operator(grid, grid.points, cell) @ dpsi).reshape(grid.shape)
    if window:
        smooth = window.on_grid(dpsi[:, None], grid.x, grid.y).reshape(grid.shape)
    highest = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 0) & inside
    centres = []
    for row, column in np.argwhere(highest[1:-1, 1:-1]) + 1:
        across, up = smooth[row, column - 1 : column + 2], smooth[row - 1 : row + 2, column]
        centres.append([grid.x[column] + grid.dx * _top(across), grid.y[row] + grid.dy * _top(up)])
    if not centres:
        return np.zeros((0, 4))
    columns, places = np.column_stack([dpsi, root]), np.array(centres)
    masses = (
        window.at(columns, places)
        if window
        else aperture_operator(grid, places, aperture) @ columns
    )
    peaks = np.column_stack([places, masses[:, 0], np.linalg.norm(masses[:, 1:], axis=1)])
    kept: list[np.ndarray] = []
    for peak in peaks[np.argsort(-peaks[:, 2] / peaks[:, 3])]:
        if peak[2] > 0 and all(np.hypot(*(peak - other)[:2]) > aperture for other in kept):
            kept.append(peak)
    return np.reshape(kept[:_MOST_PEAKS], (-1, 4))


def _top(three: np.ndarray) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    bend = three[0] - 2 * three[1] + three[2]
    return float((three[0] - three[2]) / (2 * bend)) if bend < 0 else 0.0
