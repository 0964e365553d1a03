"""An image as a data set: the sky is blurred by a PSF, and the noise is known in each pixel."""

import copy
import gc
import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft, ndimage, sparse

from verykool.blocks.base import Blocks
from verykool.blocks.point import FLUX, PointImage
from verykool.blocks.psf import HeldPsf
from verykool.data import frame
from verykool.data.noise import reach, whitener
from verykool.data.observation import Observation
from verykool.data.points import offsets_from
from verykool.data.psf import Psf
from verykool.data.registration import SAME_FRAME, Registration
from verykool.data.sky import measure_sky
from verykool.inversion.blur import Blur
from verykool.inversion.dataset import Dataset, Design, Footprint, Modelled, Seen
from verykool.inversion.tiles import SIDE, Tiles
from verykool.parameters import Values

_AT_ONCE = 20  # images
_FOR_CUSPS = 3  # sub-pixels across a pixel


class Imaging(Dataset):
    """Rays sample the sky wherever the PSF's core can carry its light into the mask.

    Attributes:
        psf: With any correction that is `held`.
        blur, wings: Its core, and the rest. Only the blocks are blurred by both in each call.
    """

    def __init__(
        self, observation: Observation, subpixels: int, registration: Registration = SAME_FRAME
    ) -> None:
        self._subpixels, self.observation = subpixels, observation
        self.noise = whitener(observation.sigma, observation.mask, observation.correlation)
        self.log_det_noise = self.noise.log_det_covariance
        self._blur_by(observation.psf)
        super().__init__(observation, self.blur, registration)
        self.fitted = observation.image[observation.mask]
        self.data = self.noise.matrix @ self.fitted
        self.held: HeldPsf | None = None
        self._errors = np.zeros((len(self.data), 0))
        self._corrected: Self | None = None  # the last copy that has another PSF
        self._given: Self | None = None  # in such a copy, the original

    def _blur_by(self, psf: Psf) -> None:
        self.psf, (core, wings) = psf, psf.split()
        self.blur = Blur(replace(self.observation, psf=core), self._subpixels)
        self.wings = Blur(replace(self.observation, psf=wings), 1) if wings else None
        self.tiles = Tiles(self.noise.matrix @ self.blur.matrix(), self.blur.pixels)
        vars(self).pop("_for_cusps", None)

    @cached_property
    def _for_cusps(self) -> Blur:
        """A cusp needs the PSF between its samples."""
        core = self.psf.split()[0]
        if core.effective and core.oversampling == 1:
            finer = core.finer(_FOR_CUSPS, is_core=self.wings is not None)
            return Blur(replace(self.observation, psf=finer), _FOR_CUSPS)
        return self.blur

    def holding(self, held: HeldPsf | None) -> Self:
        if held is None or held is self.held:
            return self
        psf, blurred = self.observation.psf, self
        if not np.array_equal(values := psf.values + held.correction, self.psf.values):
            if not (self._corrected and np.array_equal(values, self._corrected.psf.values)):
                self._corrected = None  # frees its tiles, and keeps them out of the copy
                gc.collect()  # those of earlier PSFs are held in cycles with their blocks' images
                corrected = copy.copy(self)
                corrected._blur_by(replace(psf, values=values))
                corrected._given = self._given or copy.copy(self)
                corrected._forget_blocks()
                self._corrected = corrected
            blurred = self._corrected
        other = copy.copy(blurred)
        other.held, other.log_prior, other._corrected = held, held.log_prior, None
        other.data = self.noise.matrix @ (self.fitted - held.taken)
        other._errors = self.noise.matrix @ held.columns
        return other

    @staticmethod
    def footprint(observation: Observation, subpixels: int) -> Footprint:
        psf, mask = observation.psf.split()[0], observation.mask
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
        """The fitted pixels' values under the PSF's core, given the brightness along each ray."""
        return self.blur.of_lit(self.cells(by_ray))

    def seen(self, blocks: Blocks) -> list[Seen]:
        owners = [self._given if block.as_seen and self._given else self for block, _ in blocks]
        return [Dataset.seen(owner, [each])[0] for owner, each in zip(owners, blocks, strict=True)]

    def pictures(self, seen: Seen) -> np.ndarray:
        if isinstance(seen.key[0], PointImage):
            return FLUX * seen.width * self.psf.of_point(self.offsets_from(seen.key[1]))[:, None]
        core = self._for_cusps if seen.key[0].peaked else self.blur
        pictures = core(seen.sky if core is self.blur else seen.on(core))
        return (pictures + self.wings(seen.on(self.wings)) if self.wings else pictures).T

    def offsets_from(self, p: Values) -> np.ndarray:
        """Of the fitted pixels from a point image, as `Psf.of_point` takes them."""
        return self._offsets - np.array([p["y0"], p["x0"]]) / self.observation.pixel_scale

    @cached_property
    def _offsets(self) -> np.ndarray:
        return offsets_from(self.observation, (0.0, 0.0), self.observation.mask)

    def whitened(self, seen: Seen) -> np.ndarray:
        return self.noise.matrix @ seen.pictures

    def columns(self, blocks: Blocks) -> np.ndarray:
        """Those of the PSF's errors come last."""
        columns = super().columns(blocks)
        return np.hstack([columns, self._errors]) if self._errors.size else columns

    def rms(self, blocks: Blocks) -> np.ndarray:
        return np.append(super().rms(blocks), np.ones(self._errors.shape[1]))

    def modelled(self, by_ray: np.ndarray, blocks: Blocks, amplitudes: np.ndarray) -> Modelled:
        light, other = self.summed(blocks, amplitudes, lambda s: s.pictures.T, self.fitted.shape)
        if held := self.held:
            other += held.taken + held.columns @ amplitudes[len(amplitudes) - len(held.start) :]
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
