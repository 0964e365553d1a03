"""Priors that penalize a derivative: C⁻¹ = KᵀK."""

from abc import abstractmethod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from verykool.errors import NumericalError
from verykool.grids.base import Grid
from verykool.parameters import Values
from verykool.regularization.base import Precision, Regularization


class Identity(Regularization):
    marginalizes = True

    def precision(self, grid: Grid, p: Values, kept: np.ndarray | None = None) -> Precision:
        return Precision(np.eye(len(grid.points if kept is None else kept), order="F"), 0.0)


class Difference(Regularization):
    @abstractmethod
    def operator(self, grid: Grid) -> sparse.csr_array: ...

    def precision(self, grid: Grid, p: Values, kept: np.ndarray | None = None) -> Precision:
        operator = self.operator(grid)
        product = operator.T @ operator
        # Factorizing a square K itself avoids squaring its condition number.
        square = operator.shape[0] == operator.shape[1]
        try:
            pivots = splu((operator if square else product).tocsc(), "MMD_AT_PLUS_A").U.diagonal()
        except RuntimeError as error:
            raise NumericalError("the regularization operator is singular") from error
        log_det = (2 if square else 1) * float(np.log(np.abs(pivots)).sum())
        return Precision(product.toarray(order="F"), -log_det)


class Gradient(Difference):
    def operator(self, grid: Grid) -> sparse.csr_array:
        return grid.gradient_operator()


class Curvature(Difference):
    def operator(self, grid: Grid) -> sparse.csr_array:
        return grid.curvature_operator()
