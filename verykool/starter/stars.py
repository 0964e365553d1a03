"""The galaxy's Gaussians, fitted well enough for photometry, and for mass to follow them.

To subtract a galaxy it is enough that its Gaussians and their departures sum to the right light.
Stars follow the Gaussians alone, which must then hold none of the arcs. So they are fitted again,
shape and all, to the pixels that the arcs leave dark. A Sérsic profile bridges a complete ring.
"""

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize, special

from verykool.config.suggested import rounded
from verykool.data.observation import Observation
from verykool.lens.light import Mge
from verykool.starter.galaxy import Galaxy, GalaxyFit

# What a coarse model may miss, as shares of its light blurred by these many pixels: on the arcs,
# and in the source's faint wings, which it takes for the galaxy's.
_MISSED = (3.0, 1.5), (3.0, 6.0)
_BRIDGE = 0.1  # of a dark pixel's weight, which the Sérsic profile has in a lit one


def fit_beside(
    earlier: GalaxyFit, first: Galaxy, view: Observation, arcs: np.ndarray, placed: Galaxy
) -> Galaxy:
    """The galaxy in the place and on the scale that the survey has since given it.

    Args:
        earlier: The fit to `view` that gave the galaxy `first`, which has become `placed`.
        arcs: A model of the lensed light in the view.
    """
    fit, lit = copy.copy(earlier), arcs.clip(0)
    missed = np.sum([share * ndimage.gaussian_filter(lit, width) for share, width in _MISSED], 0)
    dark = 1 / (1 + (missed[view.mask] / fit.unit / fit.error) ** 2)
    fit.data = (view.image - lit)[view.mask] / fit.unit
    fit.weights = np.minimum(10 * fit.weights, dark**0.5 / fit.error)  # neighbours stay ignored
    bridge = _BRIDGE * (1 - dark)
    smooth = _sersic(fit, fit.reshaped())
    fit.data = (dark * fit.data + bridge * smooth) / (dark + bridge)
    fit.trust = np.sqrt(dark + bridge)
    fit.weights = np.hypot(fit.weights, bridge**0.5 / fit.error)
    new, old, now = fit.galaxy(), first.values, placed.values
    scale = now["inner"] / old["inner"]
    values = {key: now[key] + scale * (new.values[key] - old[key]) for key in ("x0", "y0")}
    values |= {"theta": new.values["theta"], "reach": scale * old["reach"]}
    rows = tuple((peak, rounded(scale * sigma), q) for peak, sigma, q in new.profile.gaussians)
    return replace(placed, profile=Mge(rows), values=now | values, refit=None)


def _sersic(fit: GalaxyFit, columns: np.ndarray) -> np.ndarray:
    """The pixels of the best Sérsic profile and sky, made of these Gaussians and the sky."""
    r = np.geomspace(fit.widths[0] / 2, 1.5 * fit.widths[-1], 80)
    gaussians = np.exp(-0.5 * (r[:, None] / fit.widths) ** 2)

    def pixels(logs: np.ndarray) -> np.ndarray:
        r_eff, n = np.exp(logs)
        profile = np.exp(-special.gammaincinv(2 * n, 0.5) * ((r / r_eff) ** (1 / n) - 1))
        peaks = np.linalg.lstsq(gaussians / (profile + 1e-3)[:, None], profile / (profile + 1e-3))[
            0
        ]
        parts = np.array([peaks @ columns[:-1], columns[-1]])
        return np.linalg.lstsq((parts * fit.weights).T, fit.data * fit.weights)[0] @ parts

    bounds = np.log([[2 * fit.widths[0], 0.7], [3 * fit.widths[-1], 8]])
    start = np.array([bounds[:, 0].mean(), math.log(4)])
    found = optimize.least_squares(
        lambda logs: (pixels(logs) - fit.data) * fit.weights, start, bounds=bounds, max_nfev=20
    )
    return pixels(found.x)
