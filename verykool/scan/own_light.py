"""Whether a candidate has light of its own, as a satellite would."""

import math

import numpy as np

from verykool.inversion.linearization import Linearization

_POINT, _EXTENDED = 0.6, 0.08  # the σ of a Gaussian: in pixels, and as a share of θE


def flux_at(linear: Linearization, x: float, y: float, radius: float) -> tuple[float, float, int]:
    """The most significant flux of either size in any band, its error, and that band's number."""
    columns = np.zeros((len(linear.residuals), 2 * len(linear.bands)))
    for k, (band, rows) in enumerate(zip(linear.bands, linear.rows, strict=True)):
        pixel = band.dataset.observation.pixel_scale
        widths = np.array([_POINT * pixel, max(_EXTENDED * radius, 2 * _POINT * pixel)])
        squares = ((band.x - x) ** 2 + (band.y - y) ** 2)[:, None] / widths**2
        shapes = np.exp(-np.minimum(squares / 2, 50)) / (2 * math.pi * (widths / pixel) ** 2)
        columns[rows, 2 * k : 2 * k + 2] = band.observed(shapes)
    left, slope = linear.marginal(columns)
    curvature = np.maximum((columns * left).sum(axis=0), 1e-100)
    best = int((slope / np.sqrt(curvature)).argmax())
    return float(slope[best] / curvature[best]), float(curvature[best] ** -0.5), best // 2
