"""The evidence for one more halo at every place, in the linear problem about one fit.

A halo whose template t has the length s = b |t|, in σ, changes log P by s z − ½ s², where
z = t · y / |t|. A *map* has the log of the mean of exp(that) over the prior on mass, at each
place. A *gain* averages over the places too, so it has paid for the size of the search.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from verykool.inversion.compression import Compressed
from verykool.model.explain import Standing
from verykool.scan.families import Family, Halos
from verykool.scan.lattice import Lattice
from verykool.scan.spread import spread_gain

PROBES = 400  # random sets of halos, whose images are the combinations that are followed
REACH = 0.25  # of θE: the places this near to a peak belong to it
_DRAWS = 1000  # from a peak's posterior


@dataclass(frozen=True)
class Peak:
    """A maximum of a map. `places` are those that belong to it."""

    x: float
    y: float
    places: np.ndarray
    gain: float


class Survey:
    """About one fit, with its lens and any foreground marginalized.

    Attributes:
        templates: For b = 1, with shape (the family's sizes, places, combinations).
        lengths: |t| of each.
        whole: The residuals, before the lens is marginalized.
        spread_gain: The log Bayes factor of a random δψ, if the family is in the lens's plane.
    """

    def __init__(self, standing: Standing, family: Family) -> None:
        model, self.family, radius = standing.target.model, family, family.radius
        self.linear = linear = standing.linear.freed
        self.lattice = lattice = Lattice(linear, family.depth)
        rng = np.random.default_rng(model.spec.sampler.seed)
        amplitudes = rng.standard_normal((len(lattice.x), min(PROBES, len(linear.residuals) // 2)))
        # Point masses, since the hardest templates to span are the sharpest.
        probes = linear.images(lattice.shifts(amplitudes, np.reciprocal), family.depth)
        self.whole = Compressed.along(linear, probes)
        self.compressed = self.whole.without_lens()
        filters, self.data = self.compressed.filters, self.compressed.data
        pulls = linear.transposed(filters, family.depth)
        radials = [partial(family.template, size=size) for size in family.sizes]
        self.templates = lattice.transposed(pulls, radials)
        self.lengths = np.sqrt(np.einsum("spk,spk->sp", self.templates, self.templates)) + 1e-15
        self.spread_gain = (
            math.nan if family.depth else spread_gain(linear, pulls, self.data, radius)
        )

    @cached_property
    def _significance(self) -> np.ndarray:
        return self.templates @ self.data.astype(np.float32) / self.lengths

    @cached_property
    def map(self) -> np.ndarray:
        """The log of the evidence ratio, at each place."""
        return log_mean(changes(self.family.prior, self._significance, self.lengths), 0)

    @cached_property
    def negative_map(self) -> np.ndarray:
        """The same for halos of negative mass."""
        return log_mean(changes(self.family.prior, -self._significance, self.lengths), 0)

    def peaks(self, values: np.ndarray, count: int) -> list[Peak]:
        """The highest maxima of a map, in order of their gains."""
        lattice, peaks, found = self.lattice, [], np.zeros(len(values), bool)
        for place in np.argsort(-values):
            if found[place]:
                continue
            x, y = float(lattice.x[place]), float(lattice.y[place])
            if values[lattice.within(1.5 * lattice.step, x, y)].max() > values[place]:
                continue  # only the flank of another
            near = lattice.within(self._reach, x, y)
            near = near[~found[near] & (values[near] <= values[place])]
            found[near] = True
            gain = float(special.logsumexp(values[near]) - math.log(len(values)))
            peaks.append(Peak(x, y, near, gain))
            if len(peaks) == count:
                break
        return sorted(peaks, key=lambda peak: -peak.gain)

    def gain_near(self, peak: Peak) -> float:
        """That of a halo near a peak of another survey."""
        near = self.lattice.within(self._reach, peak.x, peak.y)
        return float(special.logsumexp(self.map[near]) - math.log(len(self.map)))

    @property
    def _reach(self) -> float:
        return max(REACH * self.family.radius, 1.5 * self.lattice.step)

    def draws(self, peak: Peak, rng: np.random.Generator) -> list[dict[str, float]]:
        """The halo's `x0`, `y0` and other parameters, from the linear posterior about this peak."""
        lattice, prior, near = self.lattice, self.family.prior, peak.places
        heights = changes(prior, self._significance[:, near], self.lengths[:, near])
        drawn = rng.choice(heights.size, _DRAWS, p=special.softmax(heights.ravel()))
        points, places = np.unravel_index(drawn, heights.shape)
        offsets = lattice.step * (rng.random((2, _DRAWS)) - 0.5)
        x, y = np.array([lattice.x[near[places]], lattice.y[near[places]]]) + offsets
        return [
            {
                "x0": float(x[k]),
                "y0": float(y[k]),
                **self.family.scattered(prior.points[point], rng),
            }
            for k, point in enumerate(points)
        ]


def signals(halos: Halos, lengths: np.ndarray) -> np.ndarray:
    """s for each halo, from the `lengths` of the templates, whose first axis is the size's."""
    scaled = np.exp(np.tensordot(halos.mixing, np.log(lengths), 1))
    return (halos.b * scaled.T).T


def changes(halos: Halos, significance: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """s z − ½ s² for each halo, from z and |t| of each size of template."""
    signal = signals(halos, lengths).astype(significance.dtype, copy=False)
    along = np.tensordot(halos.mixing.astype(significance.dtype), significance, 1)
    return (signal * (along - 0.5 * signal)).astype(float, copy=False)


def log_mean(values: np.ndarray, axis: int) -> np.ndarray:
    """Of exp(values)."""
    return special.logsumexp(values, axis) - math.log(values.shape[axis])
