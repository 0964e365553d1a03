"""Climb to a peak of the posterior, and measure its shape.

Calls come in batches, so that every process has work. Curvature is measured over steps near the
peak's own width, which makes it blind to ripples on a smaller scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

Batch = Callable[[np.ndarray], np.ndarray]

_FIRST_STEP = 8.0  # of L-BFGS, in widths
_NUDGE = 0.03  # the step that measures slope, in widths
_PROBE = 1.5  # the step that measures curvature, in widths


@dataclass(frozen=True)
class Peak:
    """The columns of `axes` are steps of one width, so axes · axesᵀ is the covariance."""

    z: np.ndarray
    height: float
    axes: np.ndarray

    def distance(self, z: np.ndarray) -> float:
        """In widths, within the directions that `axes` span."""
        return float(np.linalg.norm(np.linalg.lstsq(self.axes, z - self.z)[0]))

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant."""
        return self.height + 0.5 * float(np.linalg.slogdet(self.axes.T @ self.axes)[1])


def _floored(values: np.ndarray, height: float) -> np.ndarray:
    """A failed call counts as a steep drop."""
    return np.where(np.isfinite(values), values, height - 1e4)


def first_axes(f: Batch, z: np.ndarray, height: float, moving: np.ndarray) -> np.ndarray:
    """A width along each coordinate in `moving`, from slope and curvature far from any peak."""
    steps = 0.1 * np.eye(len(z))[moving]
    ahead, behind = _floored(f(np.vstack([z + steps, z - steps])), height).reshape(2, -1) - height
    stiffness = np.maximum(np.abs(ahead + behind) / 0.1**2, np.abs(ahead - behind) / 0.2)
    return steps.T / 0.1 / np.sqrt(np.maximum(stiffness, 4.0))


def ascend(
    f: Batch, start: Peak, steps: int, arrived: Callable[[Peak], bool] = lambda peak: False
) -> Peak:
    """L-BFGS in the coordinates of `start.axes`, until it stalls or has `arrived`."""
    axes, best, heights = start.axes, start, [start.height]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        z = start.z + axes @ (_FIRST_STEP * x)
        values = _floored(f(np.vstack([z, z + _NUDGE * axes.T])), best.height)
        if values[0] > best.height:
            best = Peak(z, float(values[0]), axes)
        return -values[0], -_FIRST_STEP * (values[1:] - values[0]) / _NUDGE

    def check(x: np.ndarray) -> None:
        heights.append(best.height)
        if (len(heights) > 4 and heights[-1] - heights[-5] < 0.3) or arrived(best):
            raise StopIteration

    options = {"maxfun": steps, "maxls": 5, "maxcor": 40, "ftol": 0}
    origin = np.zeros(axes.shape[1])
    optimize.minimize(
        objective, origin, jac=True, method="L-BFGS-B", callback=check, options=options
    )
    return best


def _newton(f: Batch, peak: Peak) -> tuple[Peak, bool]:
    """One step, with axes that fit the curvature. Also tells whether both had settled."""
    size = peak.axes.shape[1]
    i, j = np.triu_indices(size, 1)
    steps = _PROBE * np.vstack([np.eye(size), (np.eye(size)[i] + np.eye(size)[j]) / np.sqrt(2)])
    points = peak.z + np.vstack([steps, -steps]) @ peak.axes.T
    values = _floored(f(points), peak.height)
    ahead, behind = values.reshape(2, -1) - peak.height
    bend = -(ahead + behind) / _PROBE**2
    curvature = np.diag(bend[:size])
    curvature[i, j] = curvature[j, i] = bend[size:] - (bend[i] + bend[j]) / 2
    slope = np.linalg.lstsq(steps, (ahead - behind) / 2)[0]
    stiffness, directions = np.linalg.eigh(curvature)
    axes = peak.axes @ directions / np.sqrt(np.maximum(np.abs(stiffness), 1 / 16))
    # No posterior is much wider than the prior.
    along, widths, _ = np.linalg.svd(axes, full_matrices=False)
    axes = along * np.minimum(widths, 1.0)
    move = axes @ axes.T @ np.linalg.pinv(peak.axes).T @ slope
    trials = peak.z + np.outer([0.1, 0.25, 0.5, 0.75, 1.0, 1.5], move)
    points = np.vstack([peak.z, points, trials])
    values = np.concatenate([[peak.height], values, f(trials)])
    change = np.linalg.svd(np.linalg.pinv(peak.axes) @ axes, compute_uv=False)
    settled = values.max() - peak.height < 1.0 and change.min() > 0.4 and change.max() < 2.5
    return Peak(points[values.argmax()], float(values.max()), axes), bool(settled)


def polish(f: Batch, peak: Peak, rounds: int) -> Peak:
    """Newton steps, which follow the narrow valleys where L-BFGS stalls."""
    for _ in range(rounds):
        before = peak.height
        peak, settled = _newton(f, peak)
        if settled:
            break
        if peak.height - before > 5:
            peak = ascend(f, peak, 15)
    return peak
