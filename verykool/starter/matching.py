"""Find the lenses under which the image's light has counter-images.

Every point of a source that is imaged more than once has an image of each parity. So a lens is
scored by how well its images of one parity predict those of the other. Light with no counter-image
where there should be one lowers the score, and light that is imaged once counts for nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numba import njit
from scipy import optimize

from verykool.data import frame
from verykool.lens.geometry import axis_ratio_and_angle

_CELLS = 36  # across the source plane
_SIZE = 4 * _CELLS**2  # of `planes`, which has a weight and a light for each parity in each cell
_FIELD = 2.4  # its width in Einstein radii: farther out, a source is imaged once
_ACROSS = 10  # pixels are thinned out to about this many to an Einstein radius
_STEP = 1.2  # the factor between the Einstein radii that are searched apart
_ELLIPTICITY, _SHEAR = 0.3, 0.16  # the most that is tried, in each component
_USUAL = 0.25, 0.13  # the same, at which a score is scaled down by 1/e
_SAME = 0.07  # two lenses whose Einstein radii differ by less than this share are one
_T = TypeVar("_T")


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


@njit(cache=True, fastmath=True, error_model="numpy")
def _land(v: np.ndarray, x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> None:
    """Where each pixel's ray lands in `planes`: by its cell and parity, or else just past the end.

    The lens is isothermal, to first order in its ellipticity e: ψ = θE r (1 − Re(e* u²)/3) with
    u = exp(iφ). The loop has no branch, so that it compiles to vector instructions.
    """
    radius, centre, e, shear = v[0], complex(v[1], v[2]), complex(v[3], -v[4]), complex(v[5], v[6])
    for k in range(len(x)):
        z = complex(x[k], y[k]) - centre
        inverse = 1 / math.sqrt(z.real**2 + z.imag**2 + 1e-12)
        u = z * inverse
        along = e * u * u
        beta = z - radius * u * complex(1 - along.real / 3, 2 * along.imag / 3)
        beta = (beta - shear * z.conjugate()) * (_CELLS / _FIELD / radius)
        column, row = beta.real + _CELLS / 2, beta.imag + _CELLS / 2
        inside = (column >= 1) & (column < _CELLS - 1) & (row >= 1) & (row < _CELLS - 1)
        stretch = (1 + along.real) * (1 - (shear.conjugate() * u * u).real)
        saddle = radius * inverse * stretch > 1 - shear.real**2 - shear.imag**2
        cell = 4 * (np.floor(row) * _CELLS + np.floor(column)) + (2.0 if saddle else 0.0)
        cells[k] = np.int32(cell if inside else _SIZE + 2 * (k & 7))


@njit(cache=True, fastmath=True)
def _gather(cells: np.ndarray, light: np.ndarray, weights: np.ndarray, planes: np.ndarray) -> None:
    """Sum each parity's weight and weighted light in cells of the source plane."""
    planes[:] = 0.0
    for k in range(len(cells)):
        cell = np.uint64(cells[k])
        planes[cell] += weights[k]
        planes[cell + np.uint64(1)] += weights[k] * light[k]


@njit(cache=True, fastmath=True)
def _smooth(planes: np.ndarray, spare: np.ndarray) -> None:
    for given, made, step in ((planes, spare, 4), (spare, planes, 4 * _CELLS)):
        before, here, after, out = given[: -2 * step], given[step:], given[2 * step :], made[step:]
        for k in range(len(before)):
            out[k] = np.float32(0.5) * here[k] + np.float32(0.25) * (before[k] + after[k])


@njit(cache=True, fastmath=True, error_model="numpy")
def _compare(planes: np.ndarray) -> tuple[float, float]:
    """The χ² of the light that both parities show, and of that on which they differ."""
    shared = differing = 0.0
    least = np.float32(1e-6)
    for k in range(_CELLS**2):
        one, other = max(planes[4 * k], least), max(planes[4 * k + 2], least)
        first, second = planes[4 * k + 1] / one, planes[4 * k + 3] / other
        weight = np.float32(min(one, other) > least) * one * other / (one + other)
        shared += weight * first * second
        differing += weight * (first - second) * (first - second)
    return shared, differing


@njit(cache=True)
def _parts(lenses: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """For each column of `lenses`. The rows of `pixels` are x, y, light and weight."""
    planes, spare = np.zeros(_SIZE + 16, np.float32), np.zeros(_SIZE, np.float32)
    parts, cells = np.empty((2, lenses.shape[1])), np.empty(pixels.shape[1], np.int32)
    for k in range(lenses.shape[1]):
        _land(lenses[:, k].copy(), pixels[0], pixels[1], cells)
        _gather(cells, pixels[2], pixels[3], planes)
        _smooth(planes[:_SIZE], spare)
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
            sums = np.sum([sums[:, k::step] for k in range(step)], axis=0)
            sums = np.sum([sums[..., k::step] for k in range(step)], axis=0).reshape(4, -1)
            sums = sums.compress(sums[3] > 0, axis=1)
            sums[:3] /= sums[3]
            self._binned[step] = sums
        x, y = (pixels := self._binned[step])[:2]
        return pixels.compress((x - centre[0]) ** 2 + (y - centre[1]) ** 2 < reach**2, axis=1)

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
        shared = _parts(found.x[:, None].copy(), pixels)[0, 0]
        share = 4 * shared / (pixels[3] @ pixels[2] ** 2 + 1)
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
    return distinct(sorted(matches, key=lambda match: -match.score), lambda m: m.radius, _SAME)


def distinct(ranked: list[_T], radius: Callable[[_T], float], same: float) -> list[_T]:
    """Of those whose radii lie within `same` of each other in ln r, only the first."""
    kept: list[_T] = []
    for each in ranked:
        if all(abs(math.log(radius(each) / radius(other))) > same for other in kept):
            kept.append(each)
    return kept
