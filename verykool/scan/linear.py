"""A fit's residuals as a few hundred numbers, with all that the fit itself could explain gone.

A small change of the lens is a column a of `Linearization`'s A. With the source, the lens light
and the lens's free parameters marginalized, an amplitude b of it changes log P by b g − ½ b² F.
The data say something about only a few hundred combinations of such changes, so

    g = t · y        F = t · t

where y is the residuals along those combinations, and t is the change's template. Without any
change y is white noise of unit variance. A poor choice of the combinations would lose some
precision, but add no bias.
"""

from dataclasses import dataclass

import numpy as np

from verykool.inversion.linearization import Linearization
from verykool.model.target import Target
from verykool.sampling.chart import Chart
from verykool.sampling.newton import Newton
from verykool.sampling.problem import Quadratic

_WARP_ORDER = 5  # as for δψ: a change that only warps the source is no evidence of mass
_RANK = 1e-11  # a combination with less than this share of the largest curvature is a repeat


@dataclass(frozen=True)
class Compressed:
    """`data` is y. A column a of A has the template `filters`ᵀ a."""

    filters: np.ndarray
    data: np.ndarray


class LinearProblem:
    """About these `values` of the target's free parameters."""

    def __init__(self, target: Target, values: np.ndarray) -> None:
        problem, inversions = target.problem(), target.model.inversions
        self.linear = linear = Linearization(inversions, target.point(values), _WARP_ORDER)
        free = np.array(problem.linear, int)
        self._left, self._slope = np.zeros((len(linear.residuals), 0)), np.zeros(0)
        self._covariance = np.zeros((0, 0))
        if not len(free):
            return
        chart = Chart(problem.priors, problem.polars)
        newton = Newton(chart, lambda rows: np.zeros(len(rows)), None, problem.wall)
        u = newton.within(chart.to_chart(values))
        nearby, steps = newton.nudges(u, free)
        others = [target.point(row) for row in nearby]
        columns = linear.changes(others, linear.shifts(others)) / steps
        self._left = linear.unexplained(columns)
        found = Quadratic(columns.T @ self._left, linear.slope(columns))
        lens = newton.with_priors(u, free, found)
        self._covariance, self._slope = np.linalg.inv(lens.matrix), lens.slope

    def marginal(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the model leaves of each column of A, so that F = Aᵀ · this; and g."""
        follows = self._covariance @ (self._left.T @ columns)
        left = self.linear.unexplained(columns) - self._left @ follows
        return left, self.linear.slope(columns) - self._slope @ follows

    def compressed(self, probes: np.ndarray) -> Compressed:
        """Along the combinations that these columns of A span."""
        left, slope = self.marginal(probes)
        matrix = probes.T @ left
        scales = (np.abs(matrix.diagonal()) + 1e-100) ** -0.5
        power, axes = np.linalg.eigh(matrix * np.outer(scales, scales))
        kept = power > _RANK * power[-1]
        mixing = scales[:, None] * axes[:, kept] / np.sqrt(power[kept])
        return Compressed(left @ mixing, slope @ mixing)
