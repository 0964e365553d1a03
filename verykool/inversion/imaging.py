"""An image as a data set: the sky is blurred by a PSF, and the noise is known in each pixel."""

import math

import numpy as np
from scipy import fft, ndimage, sparse

from verykool.data import frame
from verykool.data.noise import reach, whitener
from verykool.data.observation import Observation
from verykool.data.registration import SAME_FRAME, Registration
from verykool.data.sky import measure_sky
from verykool.inversion.blur import Blur
from verykool.inversion.dataset import Dataset, Design, Footprint, Modelled, Seen
from verykool.inversion.tiles import SIDE, Tiles

_AT_ONCE = 20  # images


class Imaging(Dataset):
    """Rays sample the sky wherever its light can reach the mask."""

    def __init__(
        self, observation: Observation, subpixels: int, registration: Registration = SAME_FRAME
    ) -> None:
        super().__init__(observation, Blur(observation, subpixels), registration)
        self.noise = whitener(observation.sigma, observation.mask, observation.correlation)
        self.log_det_noise = self.noise.log_det_covariance
        self.tiles = Tiles(self.noise.matrix @ self.blur.matrix(), self.blur.pixels)
        self.fitted = observation.image[observation.mask]
        self.data = self.noise.matrix @ self.fitted

    @staticmethod
    def footprint(observation: Observation, subpixels: int) -> Footprint:
        psf, mask = observation.psf, observation.mask
        width = math.ceil(max(psf.values.shape) / psf.oversampling)
        box = frame.bounding_box(mask, margin=width // 2)
        rows, columns = ndimage.maximum_filter(mask[box], width).nonzero()
        width += 2 * reach(observation.correlation)[0]
        cells = (subpixels if psf.oversampling > 1 else 1) ** 2
        return Footprint(
            lit=(rows + box[0].start, columns + box[1].start),
            response=int(mask.sum()) * min(width**2, len(rows)) * cells,
            seen=min((width + SIDE) ** 2 / len(rows), 1.0),
        )

    def design(self, interpolation: sparse.csr_array) -> Design:
        return self.tiles.design(interpolation)

    @property
    def response(self) -> Design:
        return self.tiles.response

    def image(self, by_ray: np.ndarray) -> np.ndarray:
        """The fitted pixels' values, given the brightness along each ray."""
        return self.blur.of_lit(self.cells(by_ray))

    def pictures(self, skies: np.ndarray) -> np.ndarray:
        return self.blur(skies).T

    def whitened(self, seen: Seen) -> np.ndarray:
        return self.noise.matrix @ seen.pictures

    def _modelled(self, by_ray: np.ndarray, light: np.ndarray, other: np.ndarray) -> Modelled:
        light, other = self.blur(np.array([light, other]))
        model, residuals = self.image(by_ray) + light + other, self.observation.image.copy()
        residuals[self.observation.mask] -= model
        whitened = self.noise.matrix @ (self.fitted - model)
        return Modelled(model, light, residuals, float(whitened @ whitened))

    def as_noisy(self, columns: np.ndarray, noise_scale: float) -> np.ndarray:
        """Drizzled pixels are often fitted as independent. Blank sky shows how they really vary."""
        observation, mask = self.observation, self.observation.mask
        if observation.correlation is not None:
            return columns
        if (sky := measure_sky(observation.image, observation.sigma, mask)) is None:
            return columns
        kernel = (sky.scatter / noise_scale) ** 2 * sky.correlation
        inside, half = mask[frame.bounding_box(mask)], len(kernel) // 2
        shape = [fft.next_fast_len(size + 2 * half, real=True) for size in inside.shape]
        transform, (row, column) = fft.rfft2(kernel, shape), np.nonzero(inside)
        coloured = np.empty_like(columns)
        for start in range(0, columns.shape[1], _AT_ONCE):
            part = columns[:, start : start + _AT_ONCE].T
            images = np.zeros((len(part), *inside.shape))
            images[:, inside] = part
            blurred = fft.irfft2(fft.rfft2(images, shape) * transform, shape)
            coloured[:, start : start + _AT_ONCE] = blurred[:, row + half, column + half].T
        return coloured
