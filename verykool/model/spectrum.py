"""The likelihood of δψ's (`flat_below`, `slope`, `log_power`) on a grid, for combining many lenses.

It comes from a joint fit's last linear problem, with δψ, the source and the lens marginalized. At
one slope, y has the covariance I + 10^log_power · C, so one eigendecomposition of C serves every
power.

A steep spectrum's slope depends on where it turns flat. One lens cannot tell where, so its fit
holds `flat_below`. Many lenses can, so the grid has that axis too.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from verykool.core import linalg, verdicts
from verykool.model.joint import Round
from verykool.model.joint_posterior import Second, integrated_merit
from verykool.sampling.priors import Prior

# Cycles per arcsec: from waves that only shear and magnify a lens, to those as long as its ring.
FLATS = np.geomspace(0.04, 0.32, 5)
_LONG_WAVES = 30  # combinations of y, which hold all that such waves do
_GENTLE = -4.0  # the slope under which those are found, so that the longest do not swamp the rest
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


class Marginal:
    """`Round.marginal` for many spectra at once, less its value with no δψ."""

    def __init__(self, last: Round) -> None:
        self._last = last
        self._none = last.problem.given({**last.prior, "lambda": np.inf}).lens + last.lens_prior
        further = self._unit(_GENTLE, FLATS[0]) - self._unit(_GENTLE, FLATS[-1])
        self._long = np.linalg.eigh(further)[1][:, -_LONG_WAVES:]

    def _unit(self, slope: float, flat: float) -> np.ndarray:
        shape = {"lambda": 1.0, "slope": slope, "flat_below": flat}
        return linalg.filled(self._last.problem.projector(shape))

    def __call__(self, slope: float, log_powers: np.ndarray) -> np.ndarray:
        """With a row for each `flat_below`, and a column for each of these effective values."""
        problem, long, powers = self._last.problem, self._long, 10 ** log_powers[:, None, None]
        spectrum, axes = np.linalg.eigh(top := self._unit(slope, FLATS[-1]))
        columns = axes.T @ np.column_stack([long, problem.lens, problem.data])
        variances = 1 + powers * spectrum.clip(0)
        products, n, rows = (columns.T / variances) @ columns, long.shape[1], []
        for flat in FLATS.tolist():
            # The further power of the longest waves is marginalized by Woodbury's identity.
            more, ways = np.linalg.eigh(long.T @ (self._unit(slope, flat) - top) @ long)
            root = np.sqrt(powers) * ways * np.sqrt(more.clip(0))
            inner, cross = np.eye(n) + root.mT @ products[:, :n, :n] @ root, products[:, :n, n:]
            left = products[:, n:, n:] - cross.mT @ root @ np.linalg.solve(inner, root.mT @ cross)
            change = left - columns[:, n:].T @ columns[:, n:]
            log_det = np.log(variances).sum(axis=(1, 2)) + np.linalg.slogdet(inner)[1]
            lens = self._lens(change) - self._lens(0 * change[:1])
            rows.append(0.5 * (lens - change[:, -1, -1] - log_det))
        return np.array(rows)

    def _lens(self, change: np.ndarray) -> np.ndarray:
        """Twice the log of the integral over the lens, when δψ changes its quadratic so."""
        matrix = self._none.matrix + change[:, :-1, :-1]
        slope = self._none.slope[:, None] + change[:, :-1, -1:]
        return (slope.mT @ np.linalg.solve(matrix, slope))[:, 0, 0] - np.linalg.slogdet(matrix)[1]


def spectrum_likelihood(last: Round, second: Second | None = None) -> dict[str, Any]:
    """The fields of a `DpsiMap`, or none unless `log_power` is free. No δψ has log L = 0."""
    found, key = _of_one(last), "spectrum_log_likelihood"
    if not (found and second):
        return found
    rng = np.random.default_rng(last.target.model.spec.sampler.seed)
    # The two models' odds if there were no δψ.
    own, other = (integrated_merit(r, rng) - r.merit + r.dpsi_gain for r in (last, second.last))
    odds = second.log_odds - other + own
    both = np.logaddexp(found[key], odds + _of_one(second.last)[key]) - np.logaddexp(0, odds)
    return found | {key: both.astype(np.float32)}


def _of_one(last: Round) -> dict[str, Any]:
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
    marginal = Marginal(last)
    heights = np.stack([marginal(slope, log_powers) for slope in solved.tolist()], axis=1)
    if len(solved) > 1:
        from scipy.interpolate import CubicSpline  # slow to import

        heights = CubicSpline(solved, heights, axis=1)(slopes)
    for axis, (width, margin) in zip((2, 1), zip(widths, margins, strict=True), strict=True):
        heights = _blurred(heights, axis, width, margin) if margin else heights
    found = {"log_powers": axes[0], "slopes": axes[1], "flats": FLATS}
    found["log_likelihood"] = heights.astype(np.float32)
    return {f"spectrum_{name}": values for name, values in found.items()}


def _blurred(logs: np.ndarray, axis: int, width: float, margin: int) -> np.ndarray:
    """The log of exp(`logs`) convolved with a Gaussian, less the margins."""
    kernel = -0.5 * (np.arange(-margin, margin + 1) / width) ** 2
    windows = np.lib.stride_tricks.sliding_window_view(logs, len(kernel), axis)
    return special.logsumexp(windows + special.log_softmax(kernel), axis=-1)
