"""Keep a fit from false solutions, whose "source" is a copy of the ring.

A true lens model brings the light of the arcs together in the source plane. The guard penalizes
models that leave it much more spread out than a crude lens, fitted to the image alone, achieves.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from verykool.config.spec import Positions
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.arcs import smoothed
from verykool.inversion.setup import Point
from verykool.lens.tracing import Tracer
from verykool.model.band import Band
from verykool.model.model import Model
from verykool.parameters import Values
from verykool.terms.base import Term

# Which pixels count as arcs.
_SIGNIFICANT = 1.5  # times a pixel's noise, which is 5σ of the smoothed image
_FEWEST_PIXELS = 10  # fewer may be a cosmic ray or a peak of the noise
_BRIGHT = 0.3  # of the arcs' peak: fainter wings are wide even under the true lens
_PEAK_QUANTILE = 0.95  # stands for the peak, so that a few hot pixels do not set it
_MOST_PIXELS = 600  # they are traced at every call, and more would not change their spread

# The limit on the spread is these two terms in quadrature.
_CRUDE_MARGIN = 1.6  # times the crude lens's spread: the true lens need not be the best focuser
_LEAST_SPREAD = 0.2  # of the ring's radius, so that a compact source does not make the limit tight
_CRUDE_SHEAR = 0.2  # the most in each component; a shear near 1 would squash any image to a line

# Past a limit the log-likelihood falls as a Gaussian of this width, narrow enough to be a wall.
_SPREAD_WALL = 0.002  # of the ring's radius
_POSITIONS_WALL = 0.02  # of the positions' tolerance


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


def find_arcs(band: Band, offset: tuple[float, float] = (0, 0)) -> Arcs | None:
    """Those in the band's image less its lens light, in the lens's frame. None if all is noise."""
    observation, box = band.observation, band.dataset.blur.box
    mask, smooth = observation.mask[box], smoothed(observation, band.lensed)
    significant = smooth > _SIGNIFICANT * observation.sigma[box][mask]
    if significant.sum() < _FEWEST_PIXELS:
        return None
    peak = np.quantile(smooth[significant], _PEAK_QUANTILE)
    bright = np.flatnonzero(significant & (smooth > _BRIGHT * peak))
    bright = bright[:: -(-len(bright) // _MOST_PIXELS)]
    x, y = (axis[box][mask][bright] for axis in observation.coordinates)
    return Arcs(*band.dataset.placed(x, y, offset), smooth[bright] / smooth[bright].sum())


class Guard(Term):
    """A penalty on lenses that fail to focus the arcs, or the spec's conjugate `positions`.

    `size` is the ring's mean radius and `limit` the largest spread allowed, both in arcsec. They
    are infinite if no arcs were found.
    """

    def __init__(self, model: Model) -> None:
        self._positions: Positions | None = model.spec.positions
        point = model.point()
        band, own = max(zip(model.bands, point.bands, strict=True), key=lambda b: b[0].signal)
        self.arcs, observation = find_arcs(band, own.offset), band.observation
        self._enforced = model.spec.guard
        self.size = self.limit = np.inf
        if self.arcs:
            centre = point.tracer.centre
            radii = np.hypot(self.arcs.x - centre[0], self.arcs.y - centre[1])
            self.size = max(float(self.arcs.weights @ radii), observation.pixel_scale)
            _, crude = self.arcs.crude_lens(centre)
            self.limit = float(np.hypot(_CRUDE_MARGIN * crude, _LEAST_SPREAD * self.size))

    def spread(self, tracer: Tracer) -> float:
        """The rms radius of the arcs' light in the source plane, in arcsec."""
        return self.arcs.spread(*tracer.rays(self.arcs.x, self.arcs.y)) if self.arcs else 0.0

    def separation(self, tracer: Tracer) -> float:
        """The widest gap between the user's conjugate images in the source plane, in arcsec."""
        if self._positions is None:
            return 0.0
        rays = tracer.rays(*np.transpose(self._positions.images))
        return float(pdist(np.transpose(rays)).max())

    def residuals(self, tracer: Tracer, p: Values) -> np.ndarray:
        """Zero within the limits. They are finite, so that an optimizer has a slope to follow."""
        excess = []
        if self._enforced and self.arcs:
            excess.append((self.spread(tracer) - self.limit) / (_SPREAD_WALL * self.size))
        if self._positions:
            excess.append(
                (self.separation(tracer) / self._positions.tolerance - 1) / _POSITIONS_WALL
            )
        return np.maximum(excess, 0.0)

    def penalty(self, point: Point) -> float:
        return -0.5 * float((self.residuals(point.tracer.smooth, {}) ** 2).sum())

    def diagnose(self, point: Point) -> list[Diagnostic]:
        """Diagnostics for a best fit, `point`, that is at a limit or looks unlensed."""
        diagnostics = []
        spread = self.spread(point.tracer.smooth)
        if self.arcs and (
            spread > verdicts.AT_GUARD * self.limit or spread > verdicts.UNLENSED * self.size
        ):
            diagnostics.append(
                Diagnostic(
                    "source_unlensed",
                    f"The source looks unlensed: the arcs' light spreads over {spread:.2f}″ in "
                    f"the source plane, against a ring of {self.size:.2f}″ and the guard's limit "
                    f"of {self.limit:.2f}″. This may be a false solution. Check the prior on b, "
                    "the mask and the lens light, or give positions. If the source really is so "
                    "large, set guard: false.",
                    doubt=True,
                )
            )
        if (
            self._positions
            and (gap := self.separation(point.tracer.smooth))
            > verdicts.AT_GUARD * self._positions.tolerance
        ):
            diagnostics.append(
                Diagnostic(
                    "positions_unmet",
                    f"positions: the best fit leaves the images {gap:.3f}″ apart in the source "
                    "plane, at or past the tolerance. Check them (they are [x, y]), or raise the "
                    "tolerance.",
                    doubt=True,
                )
            )
        return diagnostics
