"""Keep a fit from false solutions, whose "source" is a copy of the ring.

A true lens model brings the light of the arcs together in the source plane. The guard penalizes
models that leave it much more spread out than a crude lens, fitted to the image alone, achieves.
"""

import numpy as np
from scipy.spatial.distance import pdist

from verykool.config.spec import Positions
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.inversion.setup import Point
from verykool.lens.tracing import Tracer
from verykool.model.arcs import find_arcs
from verykool.model.model import Model
from verykool.parameters import Values
from verykool.terms.base import Term

# The limit on the spread is these two terms in quadrature.
_CRUDE_MARGIN = 1.6  # times the crude lens's spread: the true lens need not be the best focuser
_LEAST_SPREAD = 0.2  # of the ring's radius, so that a compact source does not make the limit tight

# Past a limit the log-likelihood falls as a Gaussian of this width, narrow enough to be a wall.
_SPREAD_WALL = 0.002  # of the ring's radius
_POSITIONS_WALL = 0.02  # of the positions' tolerance
_MASS_WALL = 0.002  # in the mean κ within `max_einstein_radius`


class Guard(Term):
    """A penalty on lenses that fail to focus the arcs, or the spec's conjugate `positions`.

    It also holds the whole lens within the spec's `max_einstein_radius`.

    `size` is the ring's mean radius and `limit` the largest spread allowed, both in arcsec. They
    are infinite if no arcs were found.
    """

    def __init__(self, model: Model) -> None:
        self._positions: Positions | None = model.spec.positions
        point = model.point()
        self._largest, self._centre = model.spec.max_einstein_radius, point.tracer.centre
        band, own = max(zip(model.bands, point.bands, strict=True), key=lambda b: b[0].signal)
        self.arcs = find_arcs(band, own.offset) if band.spec.sources else None
        # A point source's images allow no false solution, and what they leave may pass for arcs.
        observation, self._enforced = band.observation, model.spec.guard and not own.points
        self._judged = not own.points
        self.size = self.limit = np.inf
        if self.arcs:
            centre = self._centre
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

    def overweight(self, tracer: Tracer, share: float = 1.0) -> float:
        """By how much the mean κ exceeds 1, within this share of `max_einstein_radius`."""
        if self._largest is None:
            return 0.0
        return max(float(tracer.mean_convergence(share * self._largest, self._centre)) - 1, 0.0)

    def at_largest(self, tracer: Tracer) -> bool:
        return self.overweight(tracer, verdicts.AT_GUARD) > 0

    def residuals(self, tracer: Tracer, p: Values) -> np.ndarray:
        """Zero within the limits. They are finite, so that an optimizer has a slope to follow."""
        excess = [self.overweight(tracer) / _MASS_WALL] if self._largest else []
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
        if (
            self.arcs
            and self._judged
            and (spread > verdicts.AT_GUARD * self.limit or spread > verdicts.UNLENSED * self.size)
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
        if self.at_largest(point.tracer.smooth):
            message = (
                f"The Einstein radius is at or near max_einstein_radius ({self._largest:g}″). "
                "This may be a false solution, whose source takes the galaxy's light. Compare it "
                "with the arcs, and raise that limit if the ring really is so large."
            )
            diagnostics.append(Diagnostic("prior_edge", message, doubt=True))
        return diagnostics
