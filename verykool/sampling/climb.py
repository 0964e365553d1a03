"""Climb to a peak of the posterior, and measure its shape.

`f` gives the log posterior density, or height, at each row of an array of points z. A "width" is
one standard deviation of the Gaussian that approximates the peak.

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
_FAILED_DROP = 1e4  # the fall in height given to a failed call: steep, but finite for L-BFGS
_SURVEY_STEP = 0.1  # in z, for the first estimate of the widths
_LEAST_CURVATURE = 4.0  # so that no first width is more than half the prior's
_STALLED = 0.3  # L-BFGS stops when four iterations together gain less height than this
_MOST_GROWTH = 4  # the factor by which a Newton step may widen an axis, where the peak is flat
_STILL_CLIMBING = 5  # after a Newton step that gains more height, L-BFGS is the cheaper way on


@dataclass(frozen=True)
class Peak:
    """A point z, its height, and the Gaussian that approximates the posterior there.

    The columns of `axes` are steps of one width, so axes · axesᵀ is the covariance.
    """

    z: np.ndarray
    height: float
    axes: np.ndarray

    def distance(self, z: np.ndarray) -> float:
        """The Mahalanobis distance to z, within the directions that `axes` span."""
        return float(np.linalg.norm(np.linalg.lstsq(self.axes, z - self.z)[0]))

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the peak's log integral, height + ½ ln det(covariance) + const."""
        return self.height + 0.5 * float(np.linalg.slogdet(self.axes.T @ self.axes)[1])


def _floored(values: np.ndarray, height: float) -> np.ndarray:
    """`values`, with those of failed calls replaced by a steep drop from `height`."""
    return np.where(np.isfinite(values), values, height - _FAILED_DROP)


def first_axes(f: Batch, z: np.ndarray, height: float, moving: np.ndarray) -> np.ndarray:
    """A width along each coordinate in `moving`, from slope and curvature far from any peak."""
    h = _SURVEY_STEP
    steps = h * np.eye(len(z))[moving]
    ahead, behind = _floored(f(np.vstack([z + steps, z - steps])), height).reshape(2, -1) - height
    curvature = np.maximum(np.abs(ahead + behind) / h**2, np.abs(ahead - behind) / (2 * h))
    return steps.T / h / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))


def ascend(
    f: Batch, start: Peak, steps: int, arrived: Callable[[Peak], bool] = lambda peak: False
) -> Peak:
    """L-BFGS in the coordinates of `start.axes`, for about `steps` gradients.

    It stops sooner if it stalls, or if `arrived` is true of the best point so far.
    """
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
        if (len(heights) > 4 and heights[-1] - heights[-5] < _STALLED) or arrived(best):
            raise StopIteration

    options = {"maxfun": steps, "maxls": 5, "maxcor": 40, "ftol": 0}
    origin = np.zeros(axes.shape[1])
    optimize.minimize(
        objective, origin, jac=True, method="L-BFGS-B", callback=check, options=options
    )
    return best


def _newton(f: Batch, peak: Peak) -> tuple[Peak, bool]:
    """One Newton step with a line search, from a Hessian measured by finite differences.

    Returns the new peak, and whether its height and its axes both changed little.
    """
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
    principal, directions = np.linalg.eigh(curvature)
    axes = peak.axes @ directions / np.sqrt(np.maximum(np.abs(principal), 1 / _MOST_GROWTH**2))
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
    """Take up to `rounds` Newton steps, which follow the narrow valleys where L-BFGS stalls."""
    for _ in range(rounds):
        before = peak.height
        peak, settled = _newton(f, peak)
        if settled:
            break
        if peak.height - before > _STILL_CLIMBING:
            peak = ascend(f, peak, 15)
    return peak
