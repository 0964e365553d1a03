"""A prior on δψ that is given by its power spectrum."""

import numpy as np

from verykool.grids.base import Grid
from verykool.grids.regular import RegularGrid
from verykool.grids.waves import Waves
from verykool.parameters import Domain, Values
from verykool.regularization import lattice
from verykool.regularization.base import Precision, Regularization
from verykool.regularization.kernels import inverted

_NUGGET = 1e-11  # of the variance: a steep spectrum is singular in floating point without it


class PowerLaw(Regularization):
    """S(k) = 10^log_power · k^slope, with k in cycles per arcsec.

    ∫ S d²k is the variance of δψ in arcsec⁴. S is flat below `flat_below`, which keeps that finite.
    Modes so long look like a mass sheet and shear, so it sets the errors of those and little else.
    """

    parameters = {
        "log_power": Domain(-30, 5),
        "slope": Domain(-12, 0),
        "flat_below": Domain(0, open_low=True, unit="1/arcsec", default=0.1, setting=True),
    }

    def with_strength(self, p: Values) -> Values:
        return {"lambda": 10 ** -p["log_power"], "slope": p["slope"], "flat_below": p["flat_below"]}

    def spectrum(self, k: np.ndarray, p: Values) -> np.ndarray:
        """λ S(k)."""
        return np.maximum(k, p["flat_below"]) ** p["slope"]

    def precision(self, grid: Grid, p: Values, kept: np.ndarray | None = None) -> Precision:
        assert isinstance(grid, RegularGrid)
        x, y = grid.x - grid.x[0], grid.y - grid.y[0]
        waves = Waves((0, x[-1], 0, y[-1]), 1 / min(grid.dx, grid.dy))
        by_offset = waves.covariance(self.spectrum(waves.k, p), x, y)
        nugget = _NUGGET * by_offset[0, 0]
        return Precision(*lattice.invert(by_offset, lambda block: inverted(block, nugget)))
