"""Continue a galaxy's Gaussians beyond the pixels that they were fitted to.

Within those pixels the widest Gaussians cannot be told from the sky, so they say little of the
galaxy's flux or size. A Sérsic profile through its outer parts settles both the sky and the wings.
"""

import math

import numpy as np
from scipy import optimize, special

from verykool.config.suggested import rounded
from verykool.lens.gaussians import Gaussians, Rows

_INDEX, _INDEX_ERROR = 4.0, 0.15  # the prior on n, in its logarithm: real bumps would throw it
_BUMPS = 0.03  # how far a real galaxy departs from a Sérsic profile
_SHARED = 4.0
_OUTER_PARTS = 1 / 8, 1.0  # of the reach, through which the profile is fitted
_WIDE = 0.45 * 1.5 ** np.arange(9)  # the σ of further Gaussians, in units of the reach
_KEPT = 0.003  # how nearly the light within the reach stays as it was fitted, but for the sky


def with_wings(rows: Rows, reach: float, noise: float) -> Rows:
    """The table was fitted out to `reach` arcsec, in an image whose blank sky has this σ."""
    fitted = Gaussians(rows)
    edges = reach * np.geomspace(*_OUTER_PARTS, 21)
    flux, r_eff, n, sky = _sersic(edges, _annuli(fitted, edges) @ fitted.columns[0], noise)
    shares = _annuli(fitted, edges[[10, -1]])[0] * fitted.columns[0] + 1e-300
    q = float(np.average(fitted.columns[2], weights=shares))
    shapes = Gaussians(
        tuple([(1.0, *row[1:]) for row in rows] + [(1.0, s, q) for s in reach * _WIDE])
    )
    _, sigmas, ratios = shapes.columns

    z = np.outer(np.geomspace(sigmas.min() / 2, reach, 60), np.exp(0.5j * np.pi * np.arange(9) / 8))
    u, v = z.real.reshape(-1, 1), z.imag.reshape(-1, 1)
    inner = np.exp(-0.5 * (u**2 + (v / ratios) ** 2) / sigmas**2)
    kept = inner[:, : len(rows)] @ fitted.columns[0] - sky
    beyond = reach * np.geomspace(1, 30, 20)
    wings = flux * _sersic_annuli(beyond, r_eff, n)
    errors = np.append(
        np.hypot(_KEPT * kept, 0.02 * noise),
        np.hypot(0.01 * wings, 1e-4 * fitted.flux / np.diff(np.pi * beyond**2)),
    )
    design = np.vstack([inner, _annuli(shapes, beyond)]) / errors[:, None]
    norms = np.linalg.norm(design, axis=0)
    peaks = optimize.nnls(design / norms, np.append(kept, wings) / errors, maxiter=5000)[0] / norms
    table = np.column_stack([peaks, sigmas, ratios])[peaks > 0]
    table = table[np.argsort(table[:, 1], kind="stable")].tolist()
    return tuple((rounded(peak), rounded(sigma), rounded(q)) for peak, sigma, q in table) or rows


def _annuli(gaussians: Gaussians, edges: np.ndarray) -> np.ndarray:
    """The mean brightness between these radii, with a column for each Gaussian at a peak of 1."""
    areas = np.diff(gaussians.shares_within(edges), axis=0) * 2 * gaussians.widths**2
    return areas / np.diff(edges**2)[:, None]


def _sersic_annuli(edges: np.ndarray, r_eff: float, n: float) -> np.ndarray:
    """The same for a Sérsic profile of unit flux."""
    outside = special.gammaincc(2 * n, special.gammaincinv(2 * n, 0.5) * (edges / r_eff) ** (1 / n))
    return -np.diff(outside) / np.diff(np.pi * edges**2)


def _sersic(edges: np.ndarray, means: np.ndarray, noise: float) -> tuple[float, ...]:
    """The flux, r_eff and n of the profile that fits these annuli, and the sky under it."""
    errors = np.hypot(_BUMPS * (means - means[-1]), 0.1 * noise)

    def solved(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = np.column_stack([_sersic_annuli(edges, *np.exp(logs)), np.ones(len(means))])
        levels = np.linalg.lstsq(design / errors[:, None], means / errors)[0]
        pull = (logs[1] - math.log(_INDEX)) / _INDEX_ERROR
        return np.append((design @ levels - means) / errors, pull), levels

    bounds = np.log([[edges[-1] / 100, 0.5], [2 * edges[-1], 8]])
    start = np.log([edges[-1] / 3, _INDEX])
    first = optimize.least_squares(lambda logs: solved(logs)[0], start, bounds=bounds)
    # Neighbouring annuli share their bumps, so together they tell less than their scatter implies.
    errors *= max(_SHARED * first.fun[:-1].std(), 0.3)
    best = optimize.least_squares(lambda logs: solved(logs)[0], first.x, bounds=bounds).x
    flux, sky = solved(best)[1]
    return max(float(flux), 0.0), *np.exp(best).tolist(), float(sky)
