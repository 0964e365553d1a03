"""Find a crude lens from the arcs alone.

A lens is scored by how well the light on one side of it predicts the light on the others. A model
that makes no multiple images predicts nothing, so the false solutions of the evidence score zero.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, optimize

from verykool.lens.geometry import axis_ratio_and_angle
from verykool.lens.mass import Shear, Sie

_SECTORS = 12
_CELLS = 48  # across a source plane 2.4 Einstein radii wide
_MOST_PIXELS = 6000
_STEPS = (np.subtract.outer(*2 * [np.arange(_SECTORS)]) + 6) % _SECTORS - 6
_APART = (np.abs(_STEPS) >= 2).astype(np.float32)  # sectors that are not neighbours


@dataclass(frozen=True)
class CrudeLens:
    radius: float
    mass: dict[str, float]
    shear: dict[str, float]

    @classmethod
    def of(cls, v: np.ndarray) -> "CrudeLens":
        """From the Einstein radius, the centre, and the components of ellipticity and shear."""
        radius, x0, y0, *rest = (float(number) for number in v)
        q, theta = axis_ratio_and_angle(*rest[:2])
        mass = {"b": radius * q**0.5, "q": q, "theta": theta, "x0": x0, "y0": y0}
        shear = {"gamma": math.hypot(*rest[2:]), "phi": axis_ratio_and_angle(*rest[2:])[1]}
        return cls(radius, mass, shear)

    def predict(
        self, x: np.ndarray, y: np.ndarray, light: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Each pixel's brightness, from the pixels on other sides that see the same source."""
        x, y = x - self.mass["x0"], y - self.mass["y0"]
        alpha = Sie().deflection(x, y, self.mass | {"x0": 0.0, "y0": 0.0})
        shear = Shear().deflection(x, y, self.shear)
        per_cell = _CELLS / (2.4 * self.radius)
        column, row = (
            ((at - a - s) * per_cell + _CELLS / 2).clip(0, _CELLS - 1).astype(np.int32)
            for at, a, s in zip((x, y), alpha, shear, strict=True)
        )
        sector = ((np.arctan2(-y, -x) + np.pi) * (0.99999 * _SECTORS / 2 / np.pi)).astype(np.int32)
        cell = ((sector * _CELLS + row) * _CELLS + column).astype(np.intp)
        # The search calls this thousands of times. So the weighted light and the weight travel
        # together, as the two parts of one single-precision complex number.
        sums = np.zeros(_SECTORS * _CELLS**2, np.complex64)
        np.add.at(sums, cell, (weights * (light + 1j)).astype(np.complex64, copy=False))
        planes = (_APART @ sums.view(np.float32).reshape(_SECTORS, -1)).view(np.complex64)
        planes = planes.reshape(_SECTORS, _CELLS, _CELLS)
        edges = slice(None, None, _CELLS - 1)
        planes[:, edges] = planes[:, :, edges] = 0  # where rays from beyond were put
        flat = planes.view(np.float32).ravel()
        for step in (2, 2 * _CELLS):  # smooth along rows, then along columns
            beside = flat[: -2 * step] + flat[2 * step :]
            beside *= 0.4
            flat[step:-step] += beside
        seen = planes.ravel().take(cell)
        return seen.real / (seen.imag + 0.3)


def compressed(light: np.ndarray, sigma: float) -> np.ndarray:
    """Smoothed, and flattened at the top so that one bright object cannot rule the score."""
    return 3 * np.arcsinh(ndimage.gaussian_filter(light, 1.0) / sigma / 3)


def find_lens(
    x: np.ndarray,
    y: np.ndarray,
    light: np.ndarray,
    weights: np.ndarray,
    centre: tuple[float, float],
    play: float,
    radii: tuple[float, float],
) -> tuple[CrudeLens, float]:
    """The best lens within `play` arcsec of `centre`, and the χ² that it explains."""
    rng = np.random.default_rng(0)
    order = rng.permutation(len(x))
    x, y, light, weights = (a[order].astype(np.float32) for a in (x, y, light, weights))
    distance = np.hypot(x - centre[0], y - centre[1])

    def within(radius: float) -> tuple[list[np.ndarray], float]:
        near = np.flatnonzero(distance < 2.2 * radius + play)
        used = near[:_MOST_PIXELS]
        return [a[used] for a in (x, y, light, weights)], len(near) / max(len(used), 1)

    def loss(v: np.ndarray, pixels: list[np.ndarray], share: float) -> float:
        predicted = CrudeLens.of(v).predict(*pixels).clip(0)
        gain = share * float(pixels[3] @ (predicted * (2 * pixels[2] - predicted)))
        # Real lenses are seldom very flat or strongly sheared.
        return -gain * np.exp(-(v[3] ** 2 + v[4] ** 2) - 4 * (v[5] ** 2 + v[6] ** 2))

    def search(low: float, high: float, iterations: int, size: int) -> optimize.OptimizeResult:
        reach = min(play, 0.7 * high)
        bounds = [(low, high), *((c - reach, c + reach) for c in centre)]
        bounds += [(-0.25, 0.25)] * 2 + [(-0.15, 0.15)] * 2
        start = [np.sqrt(low * high), *centre, 0, 0, 0, 0]
        return optimize.differential_evolution(
            loss,
            bounds,
            within(high),
            maxiter=iterations,
            popsize=size,
            tol=0,
            rng=rng,
            polish=False,
            x0=start,
        )

    edges = np.geomspace(*radii, int(np.log(radii[1] / radii[0]) / np.log(1.35)) + 2)
    trials = [search(low, high, 10, 4) for low, high in pairwise(edges)]
    trials.sort(key=lambda trial: trial.fun)
    close = [trial for trial in trials[:2] if trial.fun <= 0.6 * trials[0].fun] or trials[:1]
    best = min((search(0.85 * t.x[0], 1.15 * t.x[0], 45, 6) for t in close), key=lambda t: t.fun)
    return CrudeLens.of(best.x), -float(best.fun)
