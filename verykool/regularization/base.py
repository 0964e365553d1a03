"""The Gaussian prior on a field: zero mean and precision λ C⁻¹."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from verykool.core import linalg
from verykool.grids.base import Grid
from verykool.parameters import POSITIVE, Parametric, Values


@dataclass(frozen=True)
class Precision:
    """C⁻¹ (lower triangle) and ln det C. Neither depends on λ."""

    matrix: np.ndarray
    log_det_covariance: float
    nugget: float = 0.0  # as used, which may be more than asked for

    def scaled(self, weights: np.ndarray) -> "Precision":
        """That of W C W, with W = diag(weights). It takes over this one's matrix."""
        linalg.scale(self.matrix.T, 1 / weights)
        log_det = self.log_det_covariance + 2 * float(np.log(weights).sum())
        return Precision(self.matrix, log_det, self.nugget)


class Regularization(Parametric, ABC):
    parameters = {"lambda": POSITIVE}

    # Whether the prior on some of the nodes is simply that of a grid with only those.
    marginalizes = False

    @abstractmethod
    def precision(self, grid: Grid, p: Values, kept: np.ndarray | None = None) -> Precision:
        """The prior on the nodes `kept`, which is None for all of them."""

    def with_strength(self, p: Values) -> Values:
        """The parameters as the other methods take them, with λ among them."""
        return p

    def root(self, grid: Grid, p: Values) -> np.ndarray:
        """The lower Cholesky factor of C."""
        # Factorizing C⁻¹ from its last row up gives the inverse of that, without squaring errors.
        backwards = np.asfortranarray(linalg.filled(self.precision(grid, p).matrix)[::-1, ::-1])
        return np.asfortranarray(np.tril(linalg.inverse_factor(backwards)).T[::-1, ::-1])

    def covariance(self, grid: Grid, p: Values) -> np.ndarray:
        """C itself, whole. Only for display: it is slow."""
        return np.linalg.inv(linalg.filled(self.precision(grid, p).matrix))

    def extend(self, grid: Grid, p: Values, kept: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The most probable values at the nodes not `kept`. `pull` is C⁻¹ s at those that are."""
        return np.zeros(len(grid.points))
