"""What a fit holds of its PSF from call to call: the light of its wings, and its errors' block."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class HeldPsf:
    """Made from the model's sky at one point, which changes little as the lens moves.

    Its images are of the fitted pixels. Unlike those of other blocks, they are blurred already.

    Attributes:
        made_for: A checksum of the mask and the PSF, for which alone it holds.
        wings: The lensed source's light that the PSF's wings carry into each pixel.
        correction: What is added to the PSF's samples. It sums to zero.
        coefficients: The correction, as a sum of `psf_modes`.
        columns: Images of further errors of the PSF, each at the rms of its prior, less
            most of what the source can mimic.
        start: The amplitudes of `columns` that stand for no further error.
        source_errors: Independent 1σ changes of the source's vertices, in columns, which the
            PSF's errors could hide.
        log_prior: The part of the errors' log prior that does not depend on their amplitudes.
        strength: The larger rms of the errors' two priors. Zero if the data want no correction.
        gain: The log Bayes factor of a PSF with errors over the PSF as given.
    """

    made_for: str
    wings: np.ndarray
    correction: np.ndarray
    coefficients: np.ndarray
    columns: np.ndarray
    start: np.ndarray
    source_errors: np.ndarray
    log_prior: float = 0.0
    strength: float = 0.0
    gain: float = 0.0

    @classmethod
    def nothing(cls, made_for: str, pixels: int, shape: tuple[int, ...]) -> "HeldPsf":
        """For this many fitted pixels, and a PSF of this shape."""
        none, columns = np.zeros(0), np.zeros((pixels, 0))
        return cls(made_for, np.zeros(pixels), np.zeros(shape), none, columns, none, columns[:0])

    def without_block(self) -> "HeldPsf":
        columns, none = self.columns[:, :0], self.start[:0]
        return replace(self, columns=columns, start=none, source_errors=columns[:0], log_prior=0.0)

    @property
    def taken(self) -> np.ndarray:
        """What is taken off the data before the unknowns are solved for."""
        return self.wings - self.columns @ self.start

    @property
    def moved(self) -> float:
        """The share of the PSF's flux that the correction moves."""
        return float(np.abs(self.correction).sum()) / 2
