"""δψ as a vector of coefficients with a Gaussian prior, for the joint fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from verykool.core import linalg
from verykool.grids.waves import Waves
from verykool.inversion.dataset import Dataset
from verykool.inversion.setup import Perturbation, mask_extent
from verykool.lens.geometry import Pair
from verykool.parameters import Values
from verykool.regularization.kernels import Matern
from verykool.regularization.spectrum import PowerLaw

_HIGHEST = 0.35  # cycles per pixel: the PSF hides the deflections of shorter waves
_BANDS = 28  # of wavenumber, within each of which S has the shape k^_PIVOT; each is about 20% wide
_PIVOT = -5.5
# The directions that the data constrain are sought under this spectrum. Under a steep guess, the
# short waves that could refute it would never be looked at.
_BROAD = {"lambda": 1.0, "slope": -4.5, "flat_below": 0.4}


@dataclass(frozen=True)
class Root:
    """R, with R Rᵀ the prior's covariance: a diagonal, or a lower triangle. It acts on columns."""

    values: np.ndarray

    def times(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self.values.ndim == 1:
            return self.values[:, None] * columns
        return (self.values.T if transposed else self.values) @ columns

    def solve(self, vector: np.ndarray) -> np.ndarray:
        diagonal = self.values.ndim == 1
        return vector / self.values if diagonal else linalg.solve_lower(self.values, vector)

    @property
    def log_det(self) -> float:
        """Of the covariance."""
        return 2 * float(
            np.log(self.values if self.values.ndim == 1 else self.values.diagonal()).sum()
        )


class Basis(ABC):
    """Arrays of coefficients have a column for each field."""

    size: int

    @abstractmethod
    def deflections(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """With shape (2, points, columns)."""

    @abstractmethod
    def transposed(self, vectors: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The transpose of `deflections`."""

    @abstractmethod
    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        """δψ on the result's grid."""

    @abstractmethod
    def root(self, p: Values) -> Root: ...

    @property
    @abstractmethod
    def broad_root(self) -> Root:
        """That of a prior which allows every scale."""

    @abstractmethod
    def projector(self, response: np.ndarray) -> Callable[[Values], np.ndarray]:
        """Gives Jᵀ C J in its lower triangle, quickly, for J = `response` and any prior's C."""


@dataclass(frozen=True, eq=False)
class Field:
    """One δψ, as a `Deflection`."""

    basis: Basis
    coefficients: np.ndarray

    def __eq__(self, other: object) -> bool:
        """By identity of the array, which is quick and lets the inversion keep its stages."""
        return isinstance(other, Field) and other.coefficients is self.coefficients

    def __call__(self, x: np.ndarray, y: np.ndarray) -> Pair:
        alpha_x, alpha_y = self.basis.deflections(self.coefficients[:, None], x, y)[..., 0]
        return alpha_x, alpha_y


class NodeBasis(Basis):
    """The values at the nodes of δψ's grid, as in the paper."""

    def __init__(self, perturbation: Perturbation) -> None:
        self._field, self.size = perturbation, len(perturbation.grid.points)
        self._last: tuple[Values, np.ndarray] = {}, np.zeros(0)

    def deflections(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([along @ coefficients for along in self._field.operators(x, y)])

    def transposed(self, vectors: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        along_x, along_y = self._field.operators(x, y)
        return along_x.T @ vectors[0] + along_y.T @ vectors[1]

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients

    def root(self, p: Values) -> Root:
        if (shape := {**p, "lambda": 1.0}) != self._last[0]:
            self._last = shape, self._field.regularization.root(self._field.grid, shape)
        return Root(self._last[1] / np.sqrt(p["lambda"]))

    @cached_property
    def broad_root(self) -> Root:
        return Root(Matern().root(self._field.grid, {"nu": 1.25, "length": 0.6, "nugget": 0.0}))

    def projector(self, response: np.ndarray) -> Callable[[Values], np.ndarray]:
        return _ByShape(self, response)


class _ByShape:
    """Keeps the last product, since λ only scales it."""

    def __init__(self, basis: NodeBasis, response: np.ndarray) -> None:
        self._basis, self._response = basis, response
        self._last: tuple[Values, np.ndarray] = {}, np.zeros(0)

    def __call__(self, p: Values) -> np.ndarray:
        if (shape := {**p, "lambda": 1.0}) != self._last[0]:
            self._last = shape, _gram(self._basis.root(shape).times(self._response, True))
        return self._last[1] / p["lambda"]


class WaveBasis(Basis):
    """The amplitudes of `Waves`, which are independent under a power spectrum."""

    def __init__(self, perturbation: Perturbation, datasets: Sequence[Dataset]) -> None:
        self._grid, self._flip = perturbation.grid, -1.0 if perturbation.mirror_y else 1.0
        pixel = min(dataset.observation.pixel_scale for dataset in datasets)
        self._waves = Waves(mask_extent(datasets), _HIGHEST / pixel)
        k, self.size = self._waves.k, len(self._waves.k)
        self.starts = np.unique(
            np.searchsorted(k, np.geomspace(k[0], k[-1], _BANDS, endpoint=False))
        )
        self.starts = self.starts[self.starts < self.size]
        self._counts = np.diff(self.starts, append=self.size)
        self.wavenumbers = np.exp(np.add.reduceat(np.log(k), self.starts) / self._counts)
        self._within = self._waves.areas * (k / np.repeat(self.wavenumbers, self._counts)) ** _PIVOT

    def deflections(self, coefficients: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        gradient = self._waves.gradient(coefficients, x, y)
        gradient[1] *= self._flip
        return gradient

    def transposed(self, vectors: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        flipped = vectors if self._flip > 0 else np.array([vectors[0], -vectors[1]])
        return self._waves.gradient_transposed(flipped, x, y)

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        return self._waves.values(coefficients, self._grid.x, self._grid.y)

    def band_powers(self, p: Values) -> np.ndarray:
        return PowerLaw().spectrum(self.wavenumbers, p) / p["lambda"]

    def root(self, p: Values) -> Root:
        return Root(np.sqrt(self._within * np.repeat(self.band_powers(p), self._counts)))

    @cached_property
    def broad_root(self) -> Root:
        return self.root(_BROAD)

    def projector(self, response: np.ndarray) -> "ByBand":
        parts = np.split(np.sqrt(self._within)[:, None] * response, self.starts[1:])
        return ByBand(self, np.array([lapack.dtrttp(_gram(part), uplo="L")[0] for part in parts]))


@dataclass(frozen=True)
class ByBand:
    """Keeps the product for each band of wavenumber, so that any spectrum is a sum of them."""

    basis: WaveBasis
    grams: np.ndarray  # their lower triangles, packed

    def __call__(self, p: Values) -> np.ndarray:
        size = math.isqrt(2 * self.grams.shape[1])
        return lapack.dtpttr(size, self.basis.band_powers(p) @ self.grams, uplo="L")[0]


def _gram(matrix: np.ndarray) -> np.ndarray:
    return blas.dsyrk(1.0, matrix.T, lower=1)


def basis_for(perturbation: Perturbation, datasets: Sequence[Dataset]) -> Basis:
    spectral = isinstance(perturbation.regularization, PowerLaw)
    return WaveBasis(perturbation, datasets) if spectral else NodeBasis(perturbation)
