"""The PSF as an operator from cells of the sky to the fitted pixels."""

import numpy as np
from scipy import fft, sparse

from verykool.data import frame
from verykool.data.observation import Observation


class Blur:
    """Cells are pixels or, under a supersampled PSF, sub-pixels.

    They fill a box that holds all the light which can reach the mask. The `lit` ones are those
    that do reach it and lie in the frame: only they are traced to the source.
    """

    def __init__(self, observation: Observation, subpixels: int) -> None:
        self.split = subpixels if observation.psf.oversampling > 1 else 1
        self.cell_size = observation.pixel_scale / self.split
        self._subpixels = subpixels
        self._kernel, origin = observation.psf.kernel(self.split)
        self.box = frame.bounding_box(observation.mask)
        mask = observation.mask[self.box]
        self.pixels = np.argwhere(mask)
        fitted = np.zeros((np.array(mask.shape) - 1) * self.split + 1)
        fitted[:: self.split, :: self.split] = mask
        self.lit = np.pad(fitted > 0, [(n - 1, 0) for n in self._kernel.shape])
        for k, n in enumerate(self._kernel.shape):  # spread each pixel over the kernel's box
            self.lit = np.any([np.roll(self.lit, -step, k) for step in range(n)], axis=0)
        self._indices, axes = [], []
        for k, size in enumerate(observation.mask.shape):
            first = self.box[k].start * self.split + origin[k] - self._kernel.shape[k] + 1
            index = first + np.arange(self.lit.shape[k])
            self.lit &= np.expand_dims((index >= 0) & (index < size * self.split), 1 - k)
            self._indices.append(index // self.split)
            axes.append(frame.axis(size * self.split, self.cell_size, index))
        self.x, self.y = np.meshgrid(axes[1], axes[0])
        self._padded = [fft.next_fast_len(n, real=True) for n in self.lit.shape]
        self._transform = fft.rfft2(self._kernel, self._padded)

    def lit_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """The frame's row and column of each lit cell."""
        rows, columns = np.nonzero(self.lit)
        return self._indices[0][rows], self._indices[1][columns]

    def rays(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array | None]:
        """x and y of the rays, and the matrix that averages them into lit cells if needed."""
        x, y, side = self.x[self.lit], self.y[self.lit], self._subpixels // self.split
        if side == 1:
            return x, y, None
        dx, dy = (a.ravel() for a in frame.coordinates((side, side), self.cell_size / side))
        average = sparse.kron(sparse.eye_array(len(x)), np.full((1, side**2), side**-2.0), "csr")
        return (x[:, None] + dx).ravel(), (y[:, None] + dy).ravel(), average

    def matrix(self) -> sparse.csr_array:
        """B, from the lit cells to the fitted pixels."""
        number = np.where(self.lit, self.lit.cumsum().reshape(self.lit.shape) - 1, -1).astype(
            np.int32
        )
        windows = np.lib.stride_tricks.sliding_window_view(number, self._kernel.shape)
        cells = windows[*(self.pixels.T * self.split)].reshape(len(self.pixels), -1)
        present = cells >= 0
        values = np.broadcast_to(self._kernel[::-1, ::-1].ravel(), cells.shape)[present]
        indptr = np.concatenate([[0], present.sum(axis=1).cumsum()])
        return sparse.csr_array((values, cells[present], indptr), (len(cells), self.lit.sum()))

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Blur images of the whole box (the last two axes) and read off the fitted pixels."""
        blurred = fft.irfft2(fft.rfft2(images, self._padded) * self._transform, self._padded)
        rows, columns = (self.pixels * self.split + self._kernel.shape - 1).T
        return blurred[..., rows, columns]

    def of_lit(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros(self.lit.shape)
        image[self.lit] = values
        return self(image)
