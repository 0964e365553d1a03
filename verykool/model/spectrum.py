"""The likelihood of δψ's (`log_power`, `slope`) on a grid, for combining many lenses.

It comes from a joint fit's last linear problem, with δψ, the source and the lens marginalized. At
one slope, y has the covariance I + 10^log_power · C, so one eigendecomposition of C serves every
power.
"""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from verykool.core import verdicts
from verykool.inversion.dpsi import Given
from verykool.model.joint import Round
from verykool.sampling.priors import Prior
from verykool.sampling.problem import Quadratic

_STEPS = 0.1, 0.125  # of `log_power` and of the slope
_SOLVED = 4  # every so many slopes are solved for, and a spline gives those between
_MARGIN = 4  # errors of the effective values, by which the grid is wider while it is smoothed
_RANGES = (-14.0, -1.0), (-12.0, 0.0)  # beyond which no prior is followed


def grid_over(log_power: Prior, slope: Prior | float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each axis, over its prior. A slope that is held has one."""
    axes = []
    for prior, step, limits in zip((log_power, slope), _STEPS, _RANGES, strict=True):
        if not isinstance(prior, Prior):
            axes.append(np.array([prior]))
            continue
        ends = np.array([prior.low, prior.high])
        if ends[0] < limits[0] or ends[1] > limits[1]:
            ends = prior.from_unit(np.array([1e-6, 1 - 1e-6])).round(3)
        count = max(math.ceil(np.ptp(ends) / step - 1e-6), 3) + 1
        axes.append(np.linspace(ends[0], ends[1], count))
    return axes[0], axes[1]


def at_slope(last: Round, slope: float, log_powers: np.ndarray) -> np.ndarray:
    """`Round.marginal` for each of these effective values."""
    problem = last.problem
    unit = problem.projector({**last.prior, "lambda": 1.0, "slope": slope})
    power, axes = np.linalg.eigh(unit)
    columns = axes.T @ np.column_stack([problem.lens, problem.data])
    variances = 1 + np.outer(10**log_powers, power.clip(0))
    products = (columns.T / variances[:, None]) @ columns
    # All that does not depend on δψ's prior is taken from the problem without δψ.
    none = problem.given({**last.prior, "lambda": np.inf})
    changes, heights = products - columns.T @ columns, []
    for change, log_det in zip(changes, np.log(variances).sum(axis=1), strict=True):
        lens = none.lens + Quadratic(change[:-1, :-1], change[-1, :-1])
        given = Given(none.factor, none.height - 0.5 * (change[-1, -1] + log_det), lens)
        heights.append(last.marginal(given))
    return np.array(heights) - last.marginal(none)


def spectrum_likelihood(last: Round) -> dict[str, Any]:
    """The fields of a `DpsiMap`, or none unless `log_power` is free. No δψ has log L = 0."""
    priors = last.chart.priors
    if "dpsi.log_power" not in priors:
        return {}
    axes = grid_over(priors["dpsi.log_power"], priors.get("dpsi.slope", last.prior["slope"]))
    # The linear problem sees effective values: see `joint_posterior`.
    growth = 2 / math.log(10) * last.growth_per_step()
    from_lens = growth @ np.linalg.solve((last.given.lens + last.lens_prior).matrix, growth)
    errors = math.sqrt(verdicts.SPECTRUM_ERROR**2 + from_lens), verdicts.SPECTRUM_ERROR
    steps = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes]
    widths = [min(e / step, 20) if step else 0 for e, step in zip(errors, steps, strict=True)]
    margins = [math.ceil(_MARGIN * width) for width in widths]
    log_powers, slopes = (
        axis[0] + step * np.arange(-margin, len(axis) + margin)
        for axis, step, margin in zip(axes, steps, margins, strict=True)
    )
    solved = np.linspace(slopes[0], slopes[-1], math.ceil((len(slopes) - 1) / _SOLVED) + 1)
    heights = np.array([at_slope(last, slope, log_powers) for slope in solved.tolist()])
    if len(solved) > 1:
        heights = CubicSpline(solved, heights)(slopes)
    for axis, (width, margin) in zip((1, 0), zip(widths, margins, strict=True), strict=True):
        heights = _blurred(heights, axis, width, margin) if margin else heights
    found = {"log_powers": axes[0], "slopes": axes[1], "log_likelihood": heights}
    return {f"spectrum_{name}": values for name, values in found.items()}


def _blurred(logs: np.ndarray, axis: int, width: float, margin: int) -> np.ndarray:
    """The log of exp(`logs`) convolved with a Gaussian, less the margins."""
    nodes = np.arange(logs.shape[axis])
    kernel = -0.5 * ((nodes[margin:-margin, None] - nodes) / width) ** 2
    kernel -= special.logsumexp(kernel, axis=1, keepdims=True)
    along = special.logsumexp(np.moveaxis(logs, axis, -1)[:, None] + kernel, axis=-1)
    return np.moveaxis(along, -1, axis)
