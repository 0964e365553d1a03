"""The parts of a result. docs/results.md describes each field under its name in the file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from verykool.grids.regular import RegularGrid


@dataclass(frozen=True)
class Fitted:
    image: np.ndarray
    sigma: np.ndarray
    mask: np.ndarray
    psf: np.ndarray
    pixel_scale: float
    psf_origin: np.ndarray
    psf_oversampling: int
    correlation: np.ndarray | None = None
    sky_scatter: float | None = None


@dataclass(frozen=True)
class Posterior:
    names: list[str]
    samples: np.ndarray
    weights: np.ndarray
    log_likelihood: np.ndarray
    periods: np.ndarray  # zero for a parameter whose prior does not wrap round
    sampled: np.ndarray  # false for derived parameters

    def unwrapped(self) -> np.ndarray:
        """The samples, with each periodic parameter in one piece about its circular mean."""
        samples = self.samples.copy()
        for column, period in zip(samples.T, self.periods, strict=True):
            if period:
                middle = np.angle(self.weights @ np.exp(2j * np.pi * column / period))
                middle = nearest(middle * period / (2 * np.pi), column.mean(), period)
                column[:] = nearest(column, middle, period)
        return samples

    def quantiles(self, values: np.ndarray, levels: list[float]) -> np.ndarray:
        """Of `values`, which has a row for each sample."""
        return np.quantile(values, levels, axis=0, weights=self.weights, method="inverted_cdf")


def nearest(angle: Any, target: float, period: float) -> Any:
    """The equivalent of `angle` that lies closest to `target`. A period of zero leaves it."""
    return angle - period * np.round((angle - target) / period) if period else angle


@dataclass(frozen=True)
class SourceMap:
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    coverage: np.ndarray


@dataclass(frozen=True)
class DpsiMap:
    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    sigma: np.ndarray
    kappa: np.ndarray
    kappa_sigma: np.ndarray
    inside: np.ndarray
    detrended_sigma: np.ndarray
    fixed_source_sigma: np.ndarray
    prior_sigma: np.ndarray
    draws: np.ndarray
    peaks: np.ndarray  # rows of x, y, aperture mass in arcsec², its error
    aperture: float
    merit: np.ndarray | None = None
    mass: np.ndarray | None = None  # in `analysis.fields.Window` about each node
    mass_sigma: np.ndarray | None = None
    mass_prior_sigma: np.ndarray | None = None
    wavenumbers: np.ndarray | None = None  # the lowest and highest that the data constrain

    @property
    def grid(self) -> RegularGrid:
        rows, columns = self.value.shape
        return RegularGrid((rows, columns), (self.x[0], self.x[-1], self.y[0], self.y[-1]))
