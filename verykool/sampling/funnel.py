"""A halo that may have no mass. In the chart its shape's prior narrows with it, like a funnel."""

import math

import numpy as np
from scipy import special

from verykool.sampling.chart import Chart
from verykool.sampling.mixture import Part
from verykool.sampling.objective import Objective

_NEAR_ZERO = 3.0  # σ of the strength, within which the posterior reaches into the neck
_STEPS = 0.5, 0.2, 0.08, 0.03  # of its mean: where the neck has proposals of its own


def off_zero(objective: Objective, u: np.ndarray) -> np.ndarray:
    """With any strength that is near zero moved along the ridge, to about its posterior mean.

    The data say nothing of the shape of a halo with no mass, so an expansion there would miss what
    they say of it in the bulk of the posterior.
    """
    chart, linear = objective.chart, objective.linear
    for polar in chart.polars:
        if (k := polar.strength) is None or k not in linear or chart.logged[k]:
            continue
        found = objective.with_priors(u, linear, objective.quadratic(u, linear))
        column = np.linalg.solve(found.matrix, 1.0 * (linear == k))
        sigma = math.sqrt(column[linear == k][0])
        peak = (u[k] + column @ found.slope) / sigma
        # The mean of a Gaussian that is cut at zero.
        mean = sigma * (peak + math.sqrt(2 / math.pi) / special.erfcx(-peak / math.sqrt(2)))
        if peak < 1 and u[k] < mean / 2:
            values = chart.inside(
                u + found.spread(column * (mean - u[k]) / sigma**2, linear, len(u))
            )
            shape = [polar.amplitude, polar.angle, *polar.centre]
            values[shape] = chart.inside(u)[shape]
            u = objective.maximum(chart.to_chart(values), linear[linear != k], 3, 0.3).u
    return u


def necks(chart: Chart, centre: np.ndarray, whole: Part) -> list[Part]:
    """Proposals for small strengths, which a Gaussian like `whole` would seldom draw.

    All are in offsets from `centre`. Each is `whole`, held near one strength and to the shapes
    that the priors allow there.
    """
    parts, precision = [], np.linalg.inv(whole.covariance)
    for k in (p.strength for p in chart.polars if p.strength is not None):
        mean = centre[k] + whole.mean[k]
        if chart.logged[k] or not 0 < mean < _NEAR_ZERO * math.sqrt(whole.covariance[k, k]):
            continue
        for strength in mean * np.array(_STEPS):
            held, middle = np.zeros(len(centre)), centre.copy()
            middle[k], held[k] = strength, (0.5 * strength) ** -2
            for places, origins, spreads in chart.shape_priors(middle, k):
                middle[places], held[places] = origins, spreads**-2
            covariance = np.linalg.inv(precision + np.diag(held))
            pull = precision @ whole.mean + held * (middle - centre)
            parts.append(Part(0.2 * math.sqrt(strength / mean), covariance @ pull, covariance))
    return parts
