"""How much noise alone would gain in the whole search.

With no halo, y is Gaussian: the fit's noise and a source from its prior, through the fit. Each draw
of y is searched just as the data are, so the correlations between places are all there.
"""

import math
from dataclasses import dataclass

import numpy as np

from verykool.core import verdicts
from verykool.inversion.linearization import Linearization
from verykool.scan.survey import Survey, signals

DRAWS = 1000
_DEEPEST = -60.0  # below the top; exp is slow where it underflows


@dataclass(frozen=True)
class Null:
    """The gain of the whole map, for each draw of the noise."""

    gains: np.ndarray

    @property
    def threshold(self) -> float:
        return max(
            verdicts.DETECTION,
            float(np.quantile(self.gains, 1 - verdicts.FALSE_ALARM, method="higher")),
        )

    def probability(self, gain: float) -> float:
        """That noise gains as much. The data count as a draw, so it is never zero."""
        return (1 + int((self.gains >= gain).sum())) / (1 + len(self.gains))


def draw_null(survey: Survey, rng: np.random.Generator) -> Null:
    covariance = null_covariance(survey.compressed.filters, survey.linear)
    power, axes = np.linalg.eigh(covariance)
    noise = (axes * np.sqrt(power.clip(0))) @ rng.standard_normal((len(power), DRAWS))
    return Null(whole_gains(survey, noise))


def whole_gains(survey: Survey, data: np.ndarray) -> np.ndarray:
    """The gain of a halo anywhere, for each column of y. A quarter of the places give the mean."""
    places, prior = survey.lattice.thinned, survey.family.prior
    lengths = survey.lengths[:, places]
    unit, mixing = survey.templates[:, places] / lengths[..., None], prior.mixing.astype("f4")
    signal, gains = signals(prior, lengths).astype("f4"), []
    significance = data.T.astype("f4") @ unit.reshape(-1, unit.shape[2]).T
    for draw in significance.reshape(-1, *lengths.shape):
        heights = signal * (mixing @ draw - 0.5 * signal)
        top = heights.max()
        gains.append(float(top) + math.log(np.exp(np.maximum(heights - top, _DEEPEST)).mean()))
    return np.array(gains)


def null_covariance(filters: np.ndarray, linear: Linearization) -> np.ndarray:
    """That of y. It is the identity if the noise is what the fit took it for."""
    covariance = np.eye(filters.shape[1])
    for band, rows in zip(linear.bands, linear.rows, strict=True):
        own = filters[rows]
        covariance += own.T @ (band.dataset.as_noisy(own, band.point.noise_scale) - own)
    return covariance
