"""Visibilities as a data set, at a cost that does not depend on their number.

Within the mask, FᵀCd⁻¹F is a matrix Q made of the dirty beam. It is factored once as RᵀR, with as
many rows in R as the baselines can tell combinations of pixels apart. With Rᵀy = FᵀCd⁻¹d,

    χ² = |y − R s|² + (dᵀCd⁻¹d − yᵀy)

so y are whitened data that hold all that the visibilities say of the sky, and R is their response.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from verykool.blocks.base import Blocks
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.gridded import Gridded, convolved
from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.data.registration import SAME_FRAME, Registration
from verykool.inversion.blur import Blur
from verykool.inversion.dataset import Dataset, Design, Footprint, Modelled, Seen

_RANK = 1e-11  # of Q's diagonal: the weight below which a combination of pixels is not measured
_ROWS_AT_ONCE = 256
_NO_BLUR = Psf(np.ones((1, 1)), (0, 0))


@dataclass(frozen=True)
class DenseDesign:
    """A `Design` whose every datum depends on every unknown."""

    transposed: np.ndarray

    @property
    def size(self) -> int:
        return len(self.transposed)

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self.transposed.T @ columns

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        return self.transposed @ columns

    def gram(self) -> np.ndarray:
        return blas.dsyrk(1.0, self.transposed.T, trans=1, lower=1)

    def cross(self, other: "DenseDesign", spare: int = 0) -> np.ndarray:
        return np.pad(self.transposed @ other.transposed.T, [(0, spare), (0, 0)]).T


class Interferometry(Dataset):
    """The sky is taken to be dark outside the mask. Its brightness is in Jy per pixel."""

    def __init__(
        self, observation: Observation, subpixels: int, registration: Registration = SAME_FRAME
    ) -> None:
        blur = Blur(replace(observation, psf=_NO_BLUR), subpixels)
        super().__init__(observation, blur, registration)
        assert observation.visibilities is not None
        self._gridded = gridded = observation.visibilities
        root, self.data = _factored(gridded, observation.mask)
        self._response = DenseDesign(root * gridded.primary_beam[observation.mask][:, None])
        self.floor = gridded.power - float(self.data @ self.data)
        self.log_det_noise = gridded.log_det_noise

    @staticmethod
    def footprint(observation: Observation, subpixels: int) -> Footprint:
        rows, columns = observation.mask.nonzero()
        return Footprint((rows, columns), len(rows) ** 2 // 3, 0.5)

    def design(self, interpolation: sparse.csr_array) -> Design:
        return DenseDesign(interpolation.T.tocsr() @ self._response.transposed)

    @property
    def response(self) -> Design:
        return self._response

    def _framed(self, by_cell: np.ndarray) -> np.ndarray:
        sky = np.zeros(self.observation.mask.shape)
        sky[self.observation.mask] = by_cell
        return sky

    def _restored(self, by_cell: np.ndarray) -> np.ndarray:
        """As the cleaned image shows it, at the mask's pixels."""
        dimmed = self._framed(by_cell) * self._gridded.primary_beam
        return convolved(dimmed, self.observation.psf.centred())[self.observation.mask]

    def pictures(self, seen: Seen) -> np.ndarray:
        return np.transpose([self._restored(sky[self.blur.lit]) for sky in seen.sky])

    def whitened(self, seen: Seen) -> np.ndarray:
        return self._response.times(seen.sky[:, self.blur.lit].T)

    def modelled(self, by_ray: np.ndarray, blocks: Blocks, amplitudes: np.ndarray) -> Modelled:
        light, other = self.summed(blocks, amplitudes, lambda seen: seen.sky, self.blur.lit.shape)
        gridded, light = self._gridded, light[self.blur.lit]
        whole = self.cells(by_ray) + light + other[self.blur.lit]
        left = self.data - self._response.times(whole)
        dirty = gridded.dirty((sky := self._framed(whole)) * gridded.primary_beam)
        residuals = gridded.dirty_image - dirty
        return Modelled(
            model=self._restored(whole),
            light=self._restored(light),
            residuals=residuals * self.observation.psf.values.max(),  # from per beam to per pixel
            chi2=self.floor + float(left @ left),
            maps={"sky": sky, "dirty_model": dirty, "dirty_residuals": residuals},
        )

    def diagnose(self, modelled: Modelled, noise_scale: float) -> list[Diagnostic]:
        """χ² over so many data hides nearly any misfit, but the dirty residuals do not."""
        left = np.abs(modelled.maps["dirty_residuals"]) / (self._gridded.sigma * noise_scale)
        if not left.max() > verdicts.DIRTY_LEFT:
            return []
        x, y = (axis.flat[left.argmax()] for axis in self.observation.coordinates)
        advice = (
            "Try a smaller data.pixel_scale, more source.grid.vertices, or a freer lens."
            if self.observation.mask.flat[left.argmax()]
            else "That is outside the mask, where the model is dark. Widen the mask, and give any "
            "unlensed source a `light` profile."
        )
        message = f"The dirty residuals reach {left.max():.1f}σ at ({x:.2f}, {y:.2f})″. {advice}"
        return [Diagnostic("dirty_residuals", message, doubt=True)]


def _factored(gridded: Gridded, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rᵀ and y, by Cholesky's method with pivoting, which stops at Q's rank."""
    beam, (rows, columns) = gridded.dirty_beam, mask.nonzero()
    places, middle = rows * beam.shape[1] + columns, beam.size // 2
    matrix = np.empty((len(places),) * 2)
    for start in range(0, len(places), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        matrix[part] = beam.take(middle + places[part, None] - places)
    factor, order, rank, _ = lapack.dpstrf(matrix.T, tol=_RANK, lower=1, overwrite_a=1)
    lower, order, scale = np.tril(factor[:, :rank]), order - 1, np.sqrt(gridded.weight)
    data = linalg.solve_triangular(
        lower[:rank], gridded.dirty_image[mask][order[:rank]], lower=True
    )
    return scale * np.ascontiguousarray(lower[np.argsort(order)]), scale * data
