"""Coordinates that take the bend out of a posterior, at the cost of no exact call.

Most of a lens's curved degeneracies come from the deflection, which is not linear in the parameters
but is cheap. So a problem may give Gauss–Newton's slope at any point (`Quadratic.pull`).
The parameters are put in order, the softest first, and each is shifted by a polynomial in the few
softest that come before it. Such a shear keeps volumes, and has an exact inverse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

_SOFT = 4  # parameters that may bend the others
# Each term, as the places of its factors: quadratic in all of those, and higher in the softest.
_TERMS = [
    *combinations_with_replacement(range(_SOFT), 2),
    *combinations_with_replacement(range(2), 3),
    (0, 0, 2),
    (0, 0, 0, 0),
]
_POINTS, _REACH = 40, 1.8  # pairs that are fitted, and their rms distance along a soft axis in σ
_ROUNDS = 3
_STRAIGHT = 0.2  # σ: a bend that is nowhere larger is left alone
_FARTHEST = 12.0  # σ, past which a polynomial is held


@dataclass(frozen=True)
class Shear:
    """About `centre`. `root` is triangular, and whitens the coordinates `order`."""

    centre: np.ndarray
    order: np.ndarray
    root: np.ndarray
    coefficients: np.ndarray

    def _bend(self, v: np.ndarray) -> np.ndarray:
        bend = np.zeros(v.shape)
        white = _terms((v - self.centre)[..., self.order] @ self.root.T) @ self.coefficients
        bend[..., self.order] = white @ np.linalg.inv(self.root).T
        return bend

    def bent(self, v: np.ndarray) -> np.ndarray:
        return v + self._bend(v)

    def straight(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `bent`. Each pass settles one more of the soft parameters."""
        v = u
        for _ in range(_SOFT):
            v = u - self._bend(v)
        return v


def _terms(z: np.ndarray) -> np.ndarray:
    z = np.concatenate([z.clip(-_FARTHEST, _FARTHEST), np.zeros((*z.shape[:-1], _SOFT))], axis=-1)
    return np.stack([z[..., term].prod(axis=-1) for term in map(list, _TERMS)], axis=-1)


def fit_shear(
    centre: np.ndarray,
    moving: np.ndarray,
    precision: np.ndarray,
    widths: np.ndarray,
    pulls: Callable[[np.ndarray], np.ndarray],
) -> Shear | None:
    """For a posterior of this `precision` in the `moving` coordinates. None if it is straight.

    `widths` are their priors'. `pulls` gives the slope at rows of points, or NaN outside them.
    """
    order, covariance = list[int](), np.linalg.inv(precision * np.outer(widths, widths))
    left = covariance.copy()
    for _ in moving:  # the widest, given those before it
        order.append(
            k := int(np.where(np.isin(moving, moving[order]), -1, left.diagonal()).argmax())
        )
        left -= np.outer(left[k], left[k]) / left[k, k]
    axes = widths[order, None] * np.linalg.cholesky(covariance[np.ix_(order, order)])
    z = np.random.default_rng(0).standard_normal((_POINTS, len(order)))
    z[:, :_SOFT] *= _REACH
    z, free = (
        np.vstack([z, -z]),
        np.arange(len(order)) > np.array([max(t) for t in _TERMS])[:, None],
    )
    shear = Shear(centre, moving[order], np.linalg.inv(axes), np.zeros(free.shape))
    v = np.tile(centre, (len(z), 1))
    v[:, shear.order] += z @ axes.T
    design = np.column_stack([_terms(z), np.ones(len(z)), z])
    for _ in range(_ROUNDS):
        # Where the slope is not linear in z, the floor lies that much further along each axis.
        white = pulls(shear.bent(v))[:, order] @ axes
        inside = np.isfinite(white).all(axis=1)
        if inside.sum() < design.shape[1] + 5:
            break
        rows = design[inside]
        fit = np.linalg.solve(rows.T @ rows + 1e-3 * np.eye(rows.shape[1]), rows.T @ white[inside])
        change = free * fit[: len(_TERMS)]
        if np.abs(_terms(z) @ change).max() < _STRAIGHT:
            break
        shear = replace(shear, coefficients=shear.coefficients + change)
    return shear if shear.coefficients.any() else None
