"""How many subhalos of each mass a lens has near its ring."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from verykool.lens.cosmology import Scales


@dataclass(frozen=True)
class MassFunction:
    """dN/dm ∝ m^−`slope`, from `low` to `high` in M☉."""

    slope: float = 1.9
    low: float = 1e7
    high: float = 1e10

    def _integral(
        self, low: np.ndarray | float, high: np.ndarray | float, power: int
    ) -> np.ndarray:
        """∫ m^(power − slope) dm, in a form that passes smoothly through the logarithm."""
        exponent, span = power + 1 - self.slope, np.log(high) - np.log(low)
        return low**exponent * span * special.exprel(exponent * span)

    def between(self, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
        """The number of halos between these masses, for each M☉ in all halos."""
        ends = np.clip(low, self.low, self.high), np.clip(high, self.low, self.high)
        return self._integral(*ends, 0) / self._integral(self.low, self.high, 1)

    def draw(self, total: float, rng: np.random.Generator) -> np.ndarray:
        """The masses of a Poisson sample of halos, whose expected sum is `total`."""
        count = rng.poisson(total * self.between(self.low, self.high))
        masses = np.geomspace(self.low, self.high, 2000)
        below = self.between(self.low, masses)
        return np.interp(rng.uniform(0, below[-1], count), below, masses)


def density_at_ring(slope: float, scales: Scales) -> float:
    """In M☉ per arcsec², at the Einstein radius of a power law. Slope 2 is isothermal."""
    return (3 - slope) / 2 * scales.critical_mass
