"""Coordinates in which a likelihood is nearly Gaussian.

A scale becomes its logarithm. An amplitude and its angle, such as shear's γ and φ, become the two
components of a vector, which passes smoothly through zero where the angle has no meaning.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from verykool.sampling.priors import LogUniform, Normal, Prior, from_cube
from verykool.sampling.shear import Shear

_DECADES = 30.0  # a positive parameter whose prior spans this factor is a scale
_FAR = 3.5  # σ of a normal prior
_FEEBLE = 0.01  # of a strength's prior median. A weaker profile's shape is left to its prior


@dataclass(frozen=True)
class Polar:
    """An amplitude and its angle, by their places among the parameters.

    With `ratio` the amplitude is an axis ratio q, and the vector's length is −ln q. Each of the
    `sizes`, a place and a power, is then multiplied by that power of q. If such a size is held, the
    profile grows with the vector's length, so log P is `kinked` like a cone where q is 1.

    The data see a profile's ellipticity and offset only times its `strength`. So if that is free,
    it multiplies the vector, and the distances of the `centre`'s coordinates from their middles.
    """

    amplitude: int
    angle: int
    period: float
    ratio: bool = False
    sizes: tuple[tuple[int, float], ...] = ()
    strength: int | None = None
    centre: tuple[int, ...] = ()
    kinked: bool = False


class Chart:
    """Maps values to coordinates u and back, along the last axis.

    Attributes:
        low, high: The priors' ends, in values. A periodic prior has none.
        draws: Rows of u from the priors, the same every time.
        widths: The priors' standard deviations, in u.
    """

    def __init__(self, priors: Mapping[str, Prior], polars: Sequence[Polar] = ()) -> None:
        self.priors, self.polars = priors, polars
        self._shear: Shear | None = None
        self._each = each = list(priors.values())
        self.periods = np.array([prior.period for prior in each])
        self.low = np.where(self.periods > 0, -np.inf, [prior.low for prior in each])
        self.high = np.where(self.periods > 0, np.inf, [prior.high for prior in each])
        self._middle = from_cube(priors, np.full(len(each), 0.5))
        wide = (self.low > 0) & (self.high > _DECADES * self.low) & np.isfinite(self.high)
        self.logged = wide | np.array([isinstance(prior, LogUniform) for prior in each], bool)
        self.turning = self.periods > 0  # angles that are coordinates themselves
        for polar in polars:
            pair = [polar.amplitude, polar.angle]
            self.logged[pair] = self.turning[pair] = False
        # Keeps points off an open end, such as q = 0, and safe from rounding.
        span = np.where(np.isfinite(self.high - self.low), self.high - self.low, 1.0)
        self._margins = 1e-9 * np.where(self.logged, [self.low, self.high], span)
        self._normal = [(k, p) for k, p in enumerate(each) if isinstance(p, Normal)]
        draws = from_cube(priors, np.random.default_rng(0).random((500, len(each))))
        self.draws = self.to_chart(draws)
        self.widths, self._spreads = (
            self.draws.std(axis=0),
            self._unweighted(self.draws).std(axis=0),
        )

    def part(self, places: np.ndarray) -> "Chart":
        """Of some of the parameters. Any amplitudes and angles among them must come first."""
        names, kept = list(self.priors), set(places.tolist())
        priors = {names[k]: self._each[k] for k in places.tolist()}
        return Chart(priors, [polar for polar in self.polars if polar.amplitude in kept])

    def straightened(self, shear: Shear | None) -> "Chart":
        """In whose coordinates this shear's bend is straight."""
        other = copy.copy(self)
        other._shear = shear
        return other

    def plain(self, u: np.ndarray) -> np.ndarray:
        """The same points, in the chart that has no shear."""
        return self._shear.bent(u) if self._shear else u

    def from_plain(self, u: np.ndarray) -> np.ndarray:
        return self._shear.straight(u) if self._shear else u

    def to_chart(self, values: np.ndarray) -> np.ndarray:
        u = np.array(values, dtype=float)
        for polar in self.polars:
            amplitude, angle = values[..., polar.amplitude], values[..., polar.angle]
            for k, power in polar.sizes:
                u[..., k] *= amplitude**power
            vector = np.exp(2j * np.pi * angle / polar.period)
            vector = vector * (-np.log(amplitude) if polar.ratio else amplitude)
            u[..., polar.amplitude], u[..., polar.angle] = vector.real, vector.imag
        u[..., self.logged] = np.log(u[..., self.logged])
        for places, origins, factor in self._weights(u):
            u[..., places] = origins + (u[..., places] - origins) * factor
        return self.from_plain(u)

    def _weights(self, u: np.ndarray) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        """For each free strength: the coordinates that it multiplies, their origins and itself."""
        for polar in self.polars:
            if (k := polar.strength) is not None:
                value = np.exp(u[..., k].clip(-600, 600)) if self.logged[k] else u[..., k]
                centre = [j for j in polar.centre if not self.logged[j]]
                origins = np.append([0, 0], self._middle[centre])
                factor = np.hypot(value / self._middle[k], _FEEBLE)[..., None]
                yield [polar.amplitude, polar.angle, *centre], origins, factor

    def shape_priors(self, u: np.ndarray, k: int) -> Iterator[tuple[list[int], np.ndarray, Any]]:
        """The coordinates that the strength at place `k` multiplies, and their mean and σ at u."""
        owners = (polar.strength for polar in self.polars if polar.strength is not None)
        for owner, (places, origins, factor) in zip(owners, self._weights(u), strict=True):
            if owner == k:
                yield places, origins, factor * self._spreads[places]

    def _unweighted(self, u: np.ndarray) -> np.ndarray:
        u = np.array(self.plain(u), dtype=float)
        for places, origins, factor in self._weights(u):
            u[..., places] = origins + (u[..., places] - origins) / factor
        return u

    def to_values(self, u: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """They may lie outside the priors.

        An amplitude that may be negative gives a vector in two ways. This takes the one that the
        priors prefer or, with `rng`, draws one.
        """
        values = np.array(u := self._unweighted(u))
        values[..., self.logged] = np.exp(np.clip(u[..., self.logged], -600, 600))
        for k in np.flatnonzero(self.turning).tolist():
            values[..., k] = self._turned(u[..., k], k, self.periods[k])
        for polar in self.polars:
            (amplitude, angle, density), *others = self._branches(u, polar)
            for other in others:
                luck = rng.logistic(size=np.shape(density)) if rng else 0.0
                take = other[2] > density + luck
                amplitude, angle = (
                    np.where(take, other[0], amplitude),
                    np.where(take, other[1], angle),
                )
            values[..., polar.amplitude], values[..., polar.angle] = amplitude, angle
            for k, power in polar.sizes:
                values[..., k] /= amplitude**power
        return values

    def inside(self, u: np.ndarray) -> np.ndarray:
        """The values, moved within the priors where they lie outside."""
        return np.clip(self.to_values(u), self.low + self._margins[0], self.high - self._margins[1])

    def within(self, u: np.ndarray) -> np.ndarray:
        """The points, moved within the priors. Any that lie there already keep their digits."""
        values = self.to_values(u)
        clipped = np.clip(values, self.low + self._margins[0], self.high - self._margins[1])
        moved = (clipped != values).any(axis=-1, keepdims=True) & ~self.turning
        return np.where(moved, self.to_chart(clipped), u)

    def through_zero(self, values: np.ndarray) -> np.ndarray:
        """Which of these ends of the priors are no bounds, as a vector passes through them."""
        passed = np.zeros(len(values), bool)
        for polar in self.polars:
            passed[polar.amplitude] = values[polar.amplitude] == float(polar.ratio)
        return passed

    def offsets(self, u: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """u − centre, with angles taken the short way round."""
        periods = np.where(self.turning, self.periods, 1.0)
        return u - centre - self.turning * periods * np.round((u - centre) / periods)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        return np.stack([p.to_unit(values[..., k]) for k, p in enumerate(self._each)], axis=-1)

    def pulls(self, values: np.ndarray) -> np.ndarray:
        """The distance from the mean of each normal prior, in its σ."""
        pulls = [(values[..., k] - p.mean) / p.sigma for k, p in self._normal]
        return np.stack(pulls, axis=-1) if pulls else np.zeros((*values.shape[:-1], 0))

    def shapes(self, values: np.ndarray) -> np.ndarray:
        """The ellipticities that a strength multiplies, in units of their spread under the priors.

        The data may hardly see one, and then its priors hold it along its angle too.
        """
        places = [k for p in self.polars if p.strength is not None for k in (p.amplitude, p.angle)]
        if not places:
            return np.zeros((*values.shape[:-1], 0))
        return self._unweighted(self.to_chart(values))[..., places] / self._spreads[places]

    def plausible(self, u: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Which points lie within the priors, and not far from `centre` in any normal one."""
        values = self.to_values(u)
        further = np.abs(self.pulls(values) - self.pulls(self.to_values(centre))) > _FAR
        return ((values >= self.low) & (values <= self.high)).all(axis=-1) & ~further.any(axis=-1)

    def log_prior(self, u: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The prior's density in u. An angle counts once, in the turn about the point `centre`."""
        values, u = self.to_values(u), self._unweighted(u)
        terms = np.where(self.logged, u, 0.0)
        for k in range(len(self._each)):
            terms[..., k] += self._density(k, values[..., k])
        terms[self.turning & (np.abs(u - centre) > self.periods / 2)] = -np.inf
        for polar in self.polars:
            length = np.hypot(u[..., polar.amplitude], u[..., polar.angle]) + 1e-300
            densities = [density for _, _, density in self._branches(u, polar)]
            terms[..., polar.amplitude] = np.logaddexp.reduce(densities) - polar.ratio * length
            terms[..., polar.angle] = np.log(polar.period / (2 * math.pi * length))
            for k, power in polar.sizes:
                terms[..., k] += power * length
        for places, _, factor in self._weights(u):
            terms[..., places] -= np.log(factor)
        return terms.sum(axis=-1)

    def log_posterior(
        self, u: np.ndarray, centre: np.ndarray, likelihood: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`likelihood` is given the numbers of the rows of `u` that lie within the priors."""
        density = self.log_prior(u, centre)
        inside = np.flatnonzero(np.isfinite(density))
        density[inside] += likelihood(inside)
        return density

    def _density(self, k: int, value: np.ndarray) -> np.ndarray:
        within = np.clip(value, self.low[k], self.high[k])
        return np.where(within == value, self._each[k].log_density(within), -np.inf)

    def _turned(self, angle: np.ndarray, k: int, period: float) -> np.ndarray:
        return self._middle[k] + (angle - self._middle[k] + period / 2) % period - period / 2

    def _branches(self, u: np.ndarray, polar: Polar) -> list[tuple[Any, Any, Any]]:
        """Each amplitude and angle that gives this vector, with the log of their density."""
        vector, branches = u[..., polar.amplitude] + 1j * u[..., polar.angle], []
        ends = {1: self.high[polar.amplitude], -1: self.low[polar.amplitude]}
        for sign in (sign for sign, end in ends.items() if sign * end > 0):
            amplitude = np.exp(-np.abs(vector)) if polar.ratio else sign * np.abs(vector)
            angle = np.angle(sign * vector) * polar.period / (2 * np.pi)
            angle = self._turned(angle, polar.angle, polar.period)
            density = self._density(polar.amplitude, amplitude) + self._density(polar.angle, angle)
            branches.append((amplitude, angle, density))
        return branches
