"""The PSF as an operator from cells of the sky to the fitted pixels.

An effective PSF P is a pixel's response to a point of light, so it holds the pixel's width already.
Rays between the pixels' centres need P between its samples. That is done without finer cells: each
ray is spread over the nearest cells by a spline, and the cells are blurred by the kernel which,
after that spreading, best matches the interpolated P.
"""

import numpy as np
from scipy import fft, ndimage, sparse

from verykool.data import frame
from verykool.data.observation import Observation
from verykool.data.psf import Psf

_AT_ONCE = 200_000  # cells of several images, few enough for the processor's cache


def spread(side: int) -> np.ndarray:
    """A cell's weights on the rays along an axis, `side` to a cell: three boxes, convolved."""
    box = np.full(side, 1 / side)
    return np.convolve(np.convolve(box, box), box)


def _cell_kernel(psf: Psf, side: int) -> np.ndarray:
    """That which, after `spread`, is nearest to the interpolated PSF by least squares."""
    weights, fits, places = side * spread(side), [], []
    for size in psf.values.shape:
        responses = np.zeros(((size + 2) * side - 2, size))
        for cell in range(size):
            responses[cell * side : cell * side + len(weights), cell] = weights
        fits.append(np.linalg.pinv(responses))
        places.append(frame.axis(len(responses), 1 / side) + (size - 1) / 2)
    kernel = fits[0] @ psf.interpolated(*places) @ fits[1].T
    return kernel * psf.values.sum() / kernel.sum()


class Blur:
    """Cells are pixels or, under a supersampled PSF, sub-pixels.

    They fill a box that holds all the light which can reach the mask. The `lit` ones are those
    that do reach it and lie in the frame: only they are traced to the source.
    """

    def __init__(self, observation: Observation, subpixels: int) -> None:
        psf = observation.psf
        self.split = subpixels if psf.oversampling > 1 else 1
        self.cell_size = observation.pixel_scale / self.split
        self.effective, self._side = psf.effective, subpixels // self.split
        self._kernel, origin = psf.kernel(self.split)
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
        self._transform = self._cell_transform = fft.rfft2(self._kernel, self._padded)
        self._cell_kernel = self._kernel
        if self.effective and self._side > 1:
            self._cell_kernel = _cell_kernel(psf, self._side)
            self._cell_transform = fft.rfft2(self._cell_kernel, self._padded)

    def lit_pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """The frame's row and column of each lit cell."""
        rows, columns = np.nonzero(self.lit)
        return self._indices[0][rows], self._indices[1][columns]

    def on_pixels(self, values: np.ndarray, other: "Blur") -> np.ndarray:
        """The sky at the centres of `other`'s cells, which are pixels, from our lit cells' values.

        Those are averages, so the width that the averaging added is taken off again.
        """
        places = np.array(self.lit_pixels()) - [[index[0]] for index in other._indices]
        inside = ((places >= 0) & (other.lit.shape > places.T).T).all(axis=0)
        pixels = np.ravel_multi_index(places[:, inside], other.lit.shape)
        images = np.array(
            [np.bincount(pixels, row[inside], other.lit.size) for row in np.atleast_2d(values)]
        ).reshape(*values.shape[:-1], *other.lit.shape)
        boxes = 3 * self.effective if self.split == 1 else 1
        half = boxes * (1 - (self.split * self._side) ** -2) / 24  # of the added variance
        for axis in (-1, -2):
            images = ndimage.convolve1d(images, [-half, 1 + 2 * half, -half], axis)
        return images / self.split**2

    def under(self, kernels: np.ndarray, image: np.ndarray) -> np.ndarray:
        """The fitted pixels of one image of the box, under each of these kernels of our shape."""
        return self._convolved(image, fft.rfft2(kernels, self._padded))

    def _numbers(self) -> np.ndarray:
        """Of the lit cells, on the box, and −1 elsewhere."""
        numbers = self.lit.cumsum().reshape(self.lit.shape) - 1
        return np.where(self.lit, numbers, -1).astype(np.int32)

    def rays(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array | None]:
        """x and y of the rays, and the matrix that averages them into lit cells if needed.

        A cell's own rays are listed together. Each row of the matrix sums to one.
        """
        x, y, side = self.x[self.lit], self.y[self.lit], self._side
        if side == 1:
            return x, y, None
        dx, dy = (a.ravel() for a in frame.coordinates((side, side), self.cell_size / side))
        weights = spread(side) if self.effective else np.ones(side)
        within = np.tile(np.arange(side**2).reshape(side, side), self.lit.shape)
        numbers = self._numbers().repeat(side, 0).repeat(side, 1) * side**2 + within
        numbers = np.pad(numbers, (len(weights) - side) // 2, constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(numbers, (len(weights),) * 2)
        rays = windows[::side, ::side][self.lit].reshape(len(x), -1)
        shares = np.outer(weights, weights).ravel() * (rays >= 0)
        average = _rows(shares / shares.sum(axis=1, keepdims=True), rays, len(x) * side**2)
        return (x[:, None] + dx).ravel(), (y[:, None] + dy).ravel(), average

    def smoothing(self) -> sparse.csr_array | None:
        """What the spreading does to a smooth sky, from its values at the lit cells' centres."""
        if not (self.effective and self._side > 1):
            return None
        half = (1 - self._side**-2) / 8  # of the spline's variance
        line = np.array([half, 1 - 2 * half, half])
        numbers = np.pad(self._numbers(), 1, constant_values=-1)
        cells = np.lib.stride_tricks.sliding_window_view(numbers, (3, 3))[self.lit].reshape(-1, 9)
        shares = np.outer(line, line).ravel() * (cells >= 0)
        return _rows(shares / shares.sum(axis=1, keepdims=True), cells, len(cells))

    def matrix(self) -> sparse.csr_array:
        """B, from the lit cells' averages of the rays to the fitted pixels."""
        windows = np.lib.stride_tricks.sliding_window_view(self._numbers(), self._kernel.shape)
        cells = windows[*(self.pixels.T * self.split)].reshape(len(self.pixels), -1)
        return _rows(self._cell_kernel[::-1, ::-1].ravel(), cells, int(self.lit.sum()))

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Blur values at the cells' centres, on the whole box (the last two axes).

        The fitted pixels are read off.
        """
        if images.ndim == 3 and len(images) > 1 and images.size > _AT_ONCE:
            return np.vstack([self(half) for half in np.array_split(images, 2)])
        return self._convolved(images, self._transform)

    def of_lit(self, values: np.ndarray) -> np.ndarray:
        """B times these values of the lit cells (the last axis)."""
        image = np.zeros((*values.shape[:-1], *self.lit.shape))
        image[..., self.lit] = values
        return self._convolved(image, self._cell_transform)

    def _convolved(self, images: np.ndarray, transform: np.ndarray) -> np.ndarray:
        blurred = fft.irfft2(fft.rfft2(images, self._padded) * transform, self._padded)
        rows, columns = (self.pixels * self.split + self._kernel.shape - 1).T
        return blurred[..., rows, columns]


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """With `values` in each row's `columns`, but for those that are negative."""
    present = columns >= 0
    indptr = np.concatenate([[0], present.sum(axis=1).cumsum()]).astype(np.int32)
    entries = np.broadcast_to(values, columns.shape)[present], columns[present].astype(np.int32)
    return sparse.csr_array((*entries, indptr), (len(columns), width))
