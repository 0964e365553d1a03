"""One source in one band, as it is measured: under a prior that does not bias its sums.

The fitted prior makes the best picture, but not the best flux. In an image, the sky or the galaxy
can cancel a faint pedestal under the source, and a long kernel makes one. So the kernel is
shortened, and the difference that this makes is an error. Visibilities have no sky to trade with,
and a short kernel would only strip real wings. There the prior blurs a source that the beam hardly
resolves, towards places of lower magnification. So the prior is weakened.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from verykool.analysis.photometry import MEASURES, Aperture
from verykool.core import linalg, verdicts
from verykool.errors import NumericalError
from verykool.grids.base import Grid
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint
from verykool.model.adapt import shortened
from verykool.results.parts import SourceMap

_DRAWS = 120
_SHORT = 0.05  # of the mask's radius: a kernel too short to make a pedestal
_LONG = 0.4  # one long enough for any wings. A longer one adds only a pedestal
_TUNED = 0.3  # in log λ, which moves a flux by a few tenths of a per cent
_EDGELESS = 0.95  # of the source plane: an aperture so large has followed a pedestal, not a source
_WEAK = 1 / 16  # of λ: the blur then biases a flux by a fifth of its error
_DOUBT = 0.6  # the error from the pedestal, over the difference that it makes
LOGARITHMIC = np.array([name not in ("x", "y") for name in MEASURES])

# Measures at the MAP, rows of their deviations there, and their rows under other lenses.
Measured = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Solved:
    """A source under one prior.

    Attributes:
        draws: Columns of values on `grid`: the best ones, and then draws about them.
        followed: For each of some other lenses, the grid and the best values, if they were found.
    """

    grid: Grid
    draws: np.ndarray
    followed: list[tuple[Grid, np.ndarray] | None]

    @classmethod
    def at(
        cls, inversion: Inversion, points: list[BandPoint], which: int, rng: np.random.Generator
    ) -> Self:
        """At the first of `points`, and followed to the others."""
        best, own = points[0], inversion.sources.parts[which]
        size, factor = inversion.sources.size, inversion.smooth(best).factor
        noise = rng.standard_normal((len(factor), _DRAWS // 2))
        noise, hidden = linalg.solve_lower(factor, noise, transposed=True), inversion.hidden_errors
        noise[:size] += hidden @ rng.standard_normal((hidden.shape[1], noise.shape[1]))
        draws = inversion.unknowns(best)[:, None] + np.hstack([0 * noise[:, :1], noise, -noise])
        followed: list[tuple[Grid, np.ndarray] | None] = [None] * (len(points) - 1)
        for k, point in enumerate(points[1:]):
            with suppress(NumericalError):
                grids, unknowns = inversion.followed(best, point)
                followed[k] = grids[which], unknowns[own, None]
        return cls(inversion.geometry(best).planes[which].grid, draws[own], followed)


@dataclass(frozen=True)
class SourceLight:
    """`points` are the MAP and a few samples. `rival` is the solution that may have a pedestal."""

    inversion: Inversion
    points: list[BandPoint]
    which: int
    solved: Solved
    aperture: Aperture | None
    rival: Solved | None = None
    rival_aperture: Aperture | None = None

    @classmethod
    def of(
        cls, inversion: Inversion, points: list[BandPoint], which: int, rng: np.random.Generator
    ) -> Self:
        best, prior, dataset = points[0], points[0].sources[which], inversion.dataset
        is_image = not dataset.observation.visibilities
        longer = best.with_source(which, shortened(prior, dataset, _LONG)) if is_image else best
        fitted = Solved.at(inversion, [longer], which, rng)
        around_fitted = Aperture.around(inversion, longer, fitted.draws, which)
        if not is_image:
            weak = best.with_source(which, {**prior, "lambda": _WEAK * prior["lambda"]})
            solved = Solved.at(inversion, [weak, *points[1:]], which, rng)
            return cls(inversion, points, which, solved, around_fitted)
        short = under_kernel(inversion, best, which, _SHORT)
        solved = Solved.at(inversion, [short, *points[1:]], which, rng)
        aperture = Aperture.around(inversion, short, solved.draws, which)
        if around_fitted and around_fitted.inside.mean() > _EDGELESS:
            around_fitted = aperture
        return cls(inversion, points, which, solved, aperture, fitted, around_fitted)

    def doubled(self, rng: np.random.Generator) -> Solved:
        """The solution under twice the short kernel, if it has one."""
        if self.rival is None:
            return self.solved
        point = under_kernel(self.inversion, self.points[0], self.which, 2 * _SHORT)
        solved = Solved.at(self.inversion, [point], self.which, rng)
        self.inversion.forget()
        return solved

    def measured(self, rng: np.random.Generator) -> Measured | None:
        """`MEASURES`, some as logarithms. None if the source does not stand out of the noise."""
        fitted = self.rival and self._measured(self.rival, self.rival_aperture)
        found = self._measured(self.solved, self.aperture, errors=not fitted)
        return with_pedestal(found, fitted, rng) if found and fitted else found

    def _measured(
        self, solved: Solved, aperture: Aperture | None, errors: bool = True
    ) -> Measured | None:
        if aperture is None:
            return None
        best, shapes = self.points[0], None if errors else 1
        rows = aperture.measure(self.inversion, best, solved.grid, solved.draws, shapes)
        moved = np.full((len(solved.followed), len(MEASURES)), np.nan)
        for row, point, other in zip(moved, self.points[1:], solved.followed, strict=False):
            with suppress(NumericalError):
                row[:] = aperture.measure(self.inversion, point, *other)[0] if other else np.nan
        if not is_detected(rows[:, MEASURES.index("flux")]):
            return None
        with np.errstate(all="ignore"):
            rows, moved = (np.where(LOGARITHMIC, np.log(a), a) for a in (rows, moved))
        if not np.isfinite(rows[0]).all():
            return None
        return rows[0], rows[np.isfinite(rows).all(axis=1)] - rows[0], moved

    def recorded(self, source: SourceMap) -> SourceMap:
        """The fitted source, with what was measured of it."""
        assert self.aperture is not None
        inside, extent = self.aperture.inside, self.aperture.extent
        measured = self.solved.draws[:, 0].copy()
        return replace(source, measured=measured, aperture=inside, aperture_extent=extent)


def under_kernel(inversion: Inversion, point: BandPoint, which: int, longest: float) -> BandPoint:
    """With a kernel of `longest` mask radii at most, and the λ that the evidence then prefers.

    That λ lies between the fitted one and the one that keeps the power on small scales. The latter
    leaves too little variance for a smooth source, and would shrink a faint one to nothing.
    """
    fitted = point.sources[which]
    if (short := shortened(fitted, inversion.dataset, longest)) is fitted:
        return point
    from scipy.optimize import minimize_scalar  # slow to import

    def at(log_strength: float) -> BandPoint:
        return point.with_source(which, {**short, "lambda": math.exp(log_strength)})

    def depth(log_strength: float) -> float:
        with suppress(NumericalError):
            return -inversion.log_evidence(at(log_strength))
        return math.inf

    ends = math.log(fitted["lambda"]), math.log(short["lambda"])
    return at(minimize_scalar(depth, bounds=ends, options={"xatol": _TUNED}).x)


def is_detected(fluxes: np.ndarray) -> bool:
    """From the best flux, and then draws of it."""
    return bool(fluxes[0] > verdicts.FLUX_MEASURED * fluxes.std())


def with_pedestal(found: Measured, fitted: Measured, rng: np.random.Generator) -> Measured:
    """The first's estimates, with the second's errors and a part of their difference."""
    shifts = np.outer(rng.standard_normal(len(fitted[1])), _DOUBT * (fitted[0] - found[0]))
    return found[0], fitted[1] + shifts, found[2]


def scatter(deviations: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One of these rows for each sample. Their median is zero, as chance would move an estimate."""
    drawn = rng.choice(deviations, len(weights))
    return drawn - np.quantile(drawn, 0.5, axis=0, weights=weights, method="inverted_cdf")
