"""A cheap likeness of an observation, for a search. It is never used for an answer."""

import numpy as np

from verykool.data import frame
from verykool.data.observation import Observation
from verykool.data.psf import Psf


def _halving(size: int) -> np.ndarray:
    """The matrix that averages an axis into pixels twice as wide, about the same centre."""
    count = (size - size % 2) // 2
    offsets = np.abs(frame.axis(size, 1.0) - frame.axis(count, 2.0)[:, None])
    return np.clip(1.5 - offsets, 0, 1) / 2


def binned(observation: Observation) -> Observation:
    """With pixels twice as wide, and independent noise."""
    mask = observation.mask
    down, across = (_halving(size) for size in mask.shape)
    rows, columns = box = frame.bounding_box(mask)

    def mean(values: np.ndarray) -> np.ndarray:
        return down[:, rows] @ np.where(mask[box], values[box], 0.0) @ across[:, columns].T

    kept = mean(mask) > 0.99
    sigma = np.where(kept, np.sqrt(mean(observation.sigma**2)) / 2, np.inf)
    kernel = np.pad(observation.psf.centred(), 2)
    reach = len(kernel) // 4
    offsets = np.abs(frame.axis(len(kernel), 1.0) - 2 * np.arange(-reach, reach + 1)[:, None])
    halve = np.clip(1 - offsets / 2, 0, 1)[1:-1] if reach > 1 else np.clip(1 - offsets / 2, 0, 1)
    psf = halve @ kernel @ halve.T
    middle = len(psf) // 2
    image = np.where(kept, mean(observation.image), 0.0)
    coarse = Psf(psf / psf.sum(), (middle, middle))
    return Observation(image, sigma, kept, coarse, 2 * observation.pixel_scale)
