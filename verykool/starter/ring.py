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
from verykool.lens.tracing import trace

_SECTORS = 12
_CELLS = 48  # across a source plane 2.4 Einstein radii wide
_MOST_PIXELS = 6000
_APART = np.abs((np.subtract.outer(*2 * [np.arange(_SECTORS)]) + 6) % _SECTORS - 6) >= 2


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
        x0, y0 = self.mass["x0"], self.mass["y0"]
        lens = [(Sie(), self.mass | {"x0": 0.0, "y0": 0.0}), (Shear(), self.shear)]
        column, row = (
            np.clip((along / (2.4 * self.radius) + 0.5) * _CELLS, 0, _CELLS - 1).astype(int)
            for along in trace(lens, x - x0, y - y0)
        )
        sector = (np.arctan2(y - y0, x - x0) / (2 * np.pi) * _SECTORS % _SECTORS).astype(int)
        cell = (sector % _SECTORS * _CELLS + row) * _CELLS + column
        sums = np.array(
            [np.bincount(cell, w, _SECTORS * _CELLS**2) for w in (weights * light, weights)]
        )
        sums = (_APART @ sums.reshape(2, _SECTORS, -1)).reshape(2, _SECTORS, _CELLS, _CELLS)
        sums[..., [0, -1], :] = sums[..., [0, -1]] = 0  # where rays from beyond were put
        for axis in (2, 3):
            sums += 0.4 * (np.roll(sums, 1, axis) + np.roll(sums, -1, axis))
        total, weight = sums.reshape(2, -1)[:, cell]
        return total / (weight + 0.3)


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
    x, y, light, weights = x[order], y[order], light[order], weights[order]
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
