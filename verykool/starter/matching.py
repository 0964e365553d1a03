"""Find the lenses under which the image's light has counter-images.

Every point of a source that is imaged more than once has an image of each parity. So a lens is
scored by how well its images of one parity predict those of the other. Light with no counter-image
where there should be one lowers the score, and light that is imaged once counts for nothing.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba import njit
from scipy import optimize

from verykool.data import frame
from verykool.lens.geometry import axis_ratio_and_angle

_CELLS = 36  # across the source plane
_FIELD = 2.4  # its width in Einstein radii: farther out, a source is imaged once
_ACROSS = 10  # pixels are thinned out to about this many to an Einstein radius
_STEP = 1.2  # the factor between the Einstein radii that are searched apart
_ELLIPTICITY, _SHEAR = 0.3, 0.16  # the most that is tried, in each component
_USUAL = 0.25, 0.13  # the same, at which a score is scaled down by 1/e
_SAME = 0.07  # two lenses whose Einstein radii differ by less than this share are one


@dataclass(frozen=True)
class Match:
    """`v` holds θE, the centre, and the two components each of the ellipticity and the shear."""

    v: np.ndarray
    score: float
    share: float  # of the χ² of the light around it, which both parities show

    @property
    def radius(self) -> float:
        return float(self.v[0])

    @property
    def mass(self) -> dict[str, float]:
        q, theta = axis_ratio_and_angle(-self.v[3], -self.v[4])
        x0, y0 = self.v[1:3].tolist()
        return {"b": self.radius * q**0.5, "q": q, "theta": theta, "x0": x0, "y0": y0}

    @property
    def shear(self) -> dict[str, float]:
        phi = axis_ratio_and_angle(-self.v[5], -self.v[6])[1]
        return {"gamma": math.hypot(*self.v[5:]), "phi": phi}


@njit(cache=True, fastmath=True)
def _gather(v: np.ndarray, pixels: np.ndarray, planes: np.ndarray) -> None:
    """Sum each parity's weight, light and squared light in cells of the source plane.

    The lens is isothermal, to first order in its ellipticity e: ψ = θE r (1 − Re(e* u²)/3) with
    u = exp(iφ). `pixels` has rows of x, y, light and weight.
    """
    radius, centre, e, shear = v[0], complex(v[1], v[2]), complex(v[3], -v[4]), complex(v[5], v[6])
    planes[:] = 0.0
    for k in range(len(pixels)):
        z, light, weight = complex(pixels[k, 0], pixels[k, 1]) - centre, pixels[k, 2], pixels[k, 3]
        inverse = 1 / math.sqrt(z.real**2 + z.imag**2 + 1e-12)
        u = z * inverse
        along = e * u * u
        beta = z - radius * u * complex(1 - along.real / 3, 2 * along.imag / 3)
        beta = (beta - shear * z.conjugate()) * (_CELLS / _FIELD / radius)
        column, row = beta.real + _CELLS / 2, beta.imag + _CELLS / 2
        if 1 <= column < _CELLS - 1 and 1 <= row < _CELLS - 1:
            stretch = (1 + along.real) * (1 - (shear.conjugate() * u * u).real)
            saddle = radius * inverse * stretch > 1 - shear.real**2 - shear.imag**2
            cell = np.uint64(4 * (int(row) * _CELLS + int(column)) + 2 * saddle)
            planes[cell] += weight
            planes[cell + np.uint64(1)] += weight * light


@njit(cache=True, fastmath=True)
def _smooth(planes: np.ndarray, spare: np.ndarray) -> None:
    for given, made, step in ((planes, spare, 4), (spare, planes, 4 * _CELLS)):
        before, here, after, out = given[: -2 * step], given[step:], given[2 * step :], made[step:]
        for k in range(len(before)):
            out[k] = np.float32(0.5) * here[k] + np.float32(0.25) * (before[k] + after[k])


@njit(cache=True, fastmath=True)
def _compare(planes: np.ndarray) -> tuple[float, float]:
    """The χ² of the light that both parities show, and of that on which they differ."""
    shared = differing = 0.0
    for k in range(0, len(planes), 4):
        one, other = planes[k], planes[k + 2]
        if one > 1e-6 and other > 1e-6:
            first, second = planes[k + 1] / one, planes[k + 3] / other
            weight = one * other / (one + other)
            shared += weight * first * second
            differing += weight * (first - second) ** 2
    return shared, differing


@njit(cache=True)
def _parts(lenses: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    planes, spare = np.zeros(4 * _CELLS**2, np.float32), np.zeros(4 * _CELLS**2, np.float32)
    parts = np.empty((2, lenses.shape[1]))
    for k in range(lenses.shape[1]):
        _gather(lenses[:, k].copy(), pixels, planes)
        _smooth(planes, spare)
        parts[0, k], parts[1, k] = _compare(planes)
    return parts


def _losses(lenses: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    shared, differing = _parts(np.ascontiguousarray(lenses), pixels)
    odd = (lenses[3:5] ** 2).sum(0) / _USUAL[0] ** 2 + (lenses[5:] ** 2).sum(0) / _USUAL[1] ** 2
    return differing - shared * np.exp(-odd)


class Matcher:
    """On maps of the frame: light in units of the noise, and weights. Beyond them sky is blank."""

    def __init__(self, light: np.ndarray, weights: np.ndarray, pixel: float) -> None:
        margin = min(light.shape) // 5
        light, weights = np.pad(light, margin), np.pad(weights, margin, constant_values=1.0)
        x, y = frame.coordinates(light.shape, pixel)
        self._sums, self._pixel = weights * np.array([x, y, light, np.ones(x.shape)]), pixel
        self._rng, self._binned = np.random.default_rng(0), dict[int, np.ndarray]()

    def _pixels(self, centre: tuple[float, float], radius: float, reach: float) -> np.ndarray:
        step = max(round(radius / _ACROSS / self._pixel), 1)
        if step not in self._binned:
            rows, columns = (n // step for n in self._sums.shape[1:])
            sums = self._sums[:, : rows * step, : columns * step]
            sums = sums.reshape(4, rows, step, columns, step).sum(axis=(2, 4))
            sums = sums[:, sums[3] > 0]
            self._binned[step] = np.column_stack([*(sums[:3] / sums[3]), sums[3]])
        pixels = self._binned[step]
        return pixels[np.hypot(*(pixels[:, :2] - centre).T) < reach]

    def best(
        self, centre: tuple[float, float], play: float, radii: tuple[float, float], effort: int
    ) -> Match:
        """With its centre within `play` arcsec of `centre`, after `effort` generations."""
        play, middle = min(play, 0.7 * radii[1]), math.sqrt(radii[0] * radii[1])
        bounds = [radii, *((c - play, c + play) for c in centre)]
        bounds += [(-_ELLIPTICITY, _ELLIPTICITY)] * 2 + [(-_SHEAR, _SHEAR)] * 2
        found = optimize.differential_evolution(
            _losses,
            bounds,
            (pixels := self._pixels(centre, middle, 2.15 * radii[1] + play),),
            maxiter=effort,
            popsize=3,
            tol=0,
            rng=self._rng,
            polish=False,
            x0=[middle, *centre, 0, 0, 0, 0],
            updating="deferred",
            vectorized=True,
        )
        # Each parity holds half the light, and the weight of the pair is half of each one's.
        share = (
            4
            * _parts(found.x[:, None].copy(), pixels)[0, 0]
            / (pixels[:, 3] @ pixels[:, 2] ** 2 + 1)
        )
        return Match(found.x, -float(found.fun), float(share))

    def matches(
        self, centre: tuple[float, float], play: float, radii: tuple[float, float]
    ) -> list[Match]:
        """A few with different Einstein radii, the best first."""
        edges = np.geomspace(*radii, int(math.log(radii[1] / radii[0]) / math.log(_STEP)) + 2)
        rough = [self.best(centre, play, ends, 10) for ends in pairwise(edges.tolist())]
        close = [
            self.best(
                centre, play, (max(m.radius / 1.1, radii[0]), min(1.1 * m.radius, radii[1])), 20
            )
            for m in _distinct(rough)[:4]
        ]
        return _distinct(close + rough)


def _distinct(matches: list[Match]) -> list[Match]:
    kept: list[Match] = []
    for match in sorted(matches, key=lambda match: -match.score):
        if all(abs(math.log(match.radius / other.radius)) > _SAME for other in kept):
            kept.append(match)
    return kept
