"""Keep a fit from false solutions, whose "source" is a copy of the ring.

A true lens model brings the light of the arcs together in the source plane. The guard penalizes
models that leave it much more spread out than a crude lens, fitted to the image alone, achieves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.spatial.distance import pdist

from verykool.config.spec import Positions
from verykool.core.diagnostics import Diagnostic
from verykool.data.arcs import smoothed
from verykool.inversion.setup import Imaging, Point
from verykool.lens.tracing import main_centre, trace
from verykool.model.model import Model

_MOST_PIXELS = 600


@dataclass(frozen=True)
class Arcs:
    """The brightest lensed pixels, with weights that sum to one."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    def spread(self, x: np.ndarray, y: np.ndarray) -> float:
        """The rms distance from their centroid, when the pixels are moved to (x, y)."""
        w = self.weights
        return float(np.sqrt(w @ ((x - w @ x) ** 2 + (y - w @ y) ** 2)))

    def crude_lens(self, centre: tuple[float, float]) -> tuple[float, float]:
        """The Einstein radius of the sphere with shear that focuses best, and the spread left."""
        x, y = self.x - centre[0], self.y - centre[1]
        position = x + 1j * y
        outward = position / np.maximum(np.abs(position), 1e-9)
        one, scale = np.ones_like(position), np.sqrt(self.weights)
        terms = np.stack([outward, position.conj(), 1j * position.conj(), one, 1j * one], axis=1)
        rows = np.vstack([terms.real * scale[:, None], terms.imag * scale[:, None]])
        bounds = np.array([np.inf, 0.2, 0.2, np.inf, np.inf])
        fit = optimize.lsq_linear(rows, np.concatenate([x * scale, y * scale]), (-bounds, bounds))
        return float(fit.x[0]), float(np.sqrt(2 * fit.cost))


def find_arcs(imaging: Imaging, lensed: np.ndarray) -> Arcs | None:
    """None if nothing stands out of the noise."""
    observation, box = imaging.observation, imaging.blur.box
    mask, smooth = observation.mask[box], smoothed(observation, lensed)
    significant = smooth > 1.5 * observation.sigma[box][mask]  # 5σ, after the smoothing
    if significant.sum() < 10:
        return None
    bright = np.flatnonzero(significant & (smooth > 0.3 * np.quantile(smooth[significant], 0.95)))
    bright = bright[:: -(-len(bright) // _MOST_PIXELS)]
    x, y = (axis[box][mask][bright] for axis in observation.coordinates)
    return Arcs(x, y, smooth[bright] / smooth[bright].sum())


class Guard:
    def __init__(self, model: Model) -> None:
        self._positions: Positions | None = model.spec.positions
        observation, point = model.observation, model.point()
        self.arcs = find_arcs(model.imaging, model.lensed)
        self._enforced = model.spec.guard
        self.size = self.limit = np.inf
        if self.arcs:
            centre = main_centre(point.lens)
            radii = np.hypot(self.arcs.x - centre[0], self.arcs.y - centre[1])
            self.size = max(float(self.arcs.weights @ radii), observation.pixel_scale)
            self.limit = float(np.hypot(1.6 * self.arcs.crude_lens(centre)[1], 0.2 * self.size))

    def spread(self, point: Point) -> float:
        """Of the arcs' light in the source plane, in arcsec."""
        return self.arcs.spread(*trace(point.lens, self.arcs.x, self.arcs.y)) if self.arcs else 0.0

    def separation(self, point: Point) -> float:
        """The widest gap between the user's conjugate images in the source plane, in arcsec."""
        if self._positions is None:
            return 0.0
        rays = trace(point.lens, *np.transpose(self._positions.images))
        return float(pdist(np.transpose(rays)).max())

    def penalty(self, point: Point) -> float:
        """Zero within the limits. Past them it is a steep wall that still shows the way back."""
        excess = []
        if self._enforced and self.arcs:
            excess.append((self.spread(point) - self.limit) / (0.002 * self.size))
        if self._positions:
            excess.append((self.separation(point) / self._positions.tolerance - 1) / 0.02)
        return -0.5 * sum(max(steps, 0.0) ** 2 for steps in excess)

    def diagnose(self, point: Point) -> list[Diagnostic]:
        """About the best fit."""
        diagnostics = []
        spread = self.spread(point)
        if self.arcs and (spread > 0.95 * self.limit or spread > 0.7 * self.size):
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
        if self._positions and (gap := self.separation(point)) > 0.95 * self._positions.tolerance:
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
