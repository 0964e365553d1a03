"""The brightest pixels of a source's arcs, found from the image alone."""

from dataclasses import dataclass

import numpy as np

from verykool.data.arcs import smoothed
from verykool.lens.tracing import Tracer
from verykool.model.band import Band

# Which pixels count as arcs.
_SIGNIFICANT = 1.5  # times a pixel's noise, which is 5σ of the smoothed image
_FEWEST_PIXELS = 10  # fewer may be a cosmic ray or a peak of the noise
_BRIGHT = 0.3  # of the arcs' peak: fainter wings are wide even under the true lens
_PEAK_QUANTILE = 0.95  # stands for the peak, so that a few hot pixels do not set it
_MOST_PIXELS = 600  # they are traced at every call, and more would not change their spread
_CRUDE_SHEAR = 0.2  # the most in each component; a shear near 1 would squash any image to a line
_MARKERS = 32


@dataclass(frozen=True)
class Arcs:
    """The brightest lensed pixels, with weights that sum to one."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def spread(self, x: np.ndarray, y: np.ndarray) -> float:
        """The pixels' weighted rms distance from their centroid, once moved to (x, y)."""
        w = self.weights
        return float(np.sqrt(w @ ((x - w @ x) ** 2 + (y - w @ y) ** 2)))

    def markers(self, tracer: Tracer) -> list[tuple[float, float]]:
        """A few of them, whose rays land on average at the centre of the source's light."""
        below = (self.weights * np.abs(tracer.determinant(self.x, self.y)).clip(max=1)).cumsum()
        chosen = np.searchsorted(below, below[-1] * (np.arange(_MARKERS) + 0.5) / _MARKERS)
        return [(round(float(self.x[k]), 3), round(float(self.y[k]), 3)) for k in chosen]

    def crude_lens(self, centre: tuple[float, float]) -> tuple[float, float]:
        """The isothermal sphere with shear that best focuses the arcs to one point.

        With positions z = x + iy about `centre`, the lens equation β = z − θE z/|z| − γ z* is
        linear in θE, γ and β. Returns θE and the rms spread that remains, both in arcsec.
        """
        from scipy.optimize import lsq_linear  # slow to import

        x, y = self.x - centre[0], self.y - centre[1]
        position = x + 1j * y
        outward = position / np.maximum(np.abs(position), 1e-9)
        one, scale = np.ones_like(position), np.sqrt(self.weights)
        terms = np.stack([outward, position.conj(), 1j * position.conj(), one, 1j * one], axis=1)
        rows = np.vstack([terms.real * scale[:, None], terms.imag * scale[:, None]])
        bounds = np.array([np.inf, _CRUDE_SHEAR, _CRUDE_SHEAR, np.inf, np.inf])
        fit = lsq_linear(rows, np.concatenate([x * scale, y * scale]), (-bounds, bounds))
        return float(fit.x[0]), float(np.sqrt(2 * fit.cost))


def find_arcs(band: Band, offset: tuple[float, float] = (0, 0), which: int = 0) -> Arcs | None:
    """Those in the band's image less its lens light, in the lens's frame. None if all is noise."""
    observation, box = band.observation, band.dataset.blur.box
    mask, smooth = observation.mask[box], smoothed(observation, band.arcs_of(which))
    significant = smooth > _SIGNIFICANT * observation.sigma[box][mask]
    if significant.sum() < _FEWEST_PIXELS:
        return None
    peak = np.quantile(smooth[significant], _PEAK_QUANTILE)
    bright = np.flatnonzero(significant & (smooth > _BRIGHT * peak))
    bright = bright[:: -(-len(bright) // _MOST_PIXELS)]
    x, y = (axis[box][mask][bright] for axis in observation.coordinates)
    return Arcs(*band.dataset.placed(x, y, offset), smooth[bright] / smooth[bright].sum())
