"""The flux and half-light radius of the lens galaxy in one band."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from verykool.config.masses import MainGalaxy
from verykool.core import linalg
from verykool.errors import NumericalError
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint
from verykool.lens.gaussians import Gaussians
from verykool.lens.light import Light, reach_of
from verykool.results.result import Result

# The rms of ln of the light beyond an `mge`'s reach. With it, the half-light radii of 42 SLACS
# lenses scatter about Bolton et al.'s by about their errors.
WINGS_ERROR = 0.5
_TABLE_ERROR = 0.02  # of the flux and radius of an `mge`, within its reach
_DRAWS = 40  # of the amplitudes at the MAP


@dataclass(frozen=True)
class GalaxyLight:
    """The components of a band's light that lie at the lens's centre, by their places in it."""

    members: list[int]

    @classmethod
    def of(cls, result: Result, view: Result, point: BandPoint) -> Self | None:
        """`view` is the band's, and `point` its MAP. None if the galaxy has no light there."""
        main, members = MainGalaxy(result.spec.deflectors, result.parameters), []
        for k, (profile, p) in enumerate(point.blocks):
            if isinstance(profile, Light) and "x0" in p:
                x0, y0 = view.registration(np.array(p["x0"]), np.array(p["y0"]))
                members += [k] * main.is_own({"x0": float(x0), "y0": float(y0)})
        return cls(members) if members else None

    def measure(
        self,
        inversion: Inversion,
        points: list[BandPoint],
        wings: np.ndarray,
        follow: Callable[[np.ndarray, np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Rows of the flux, summed over pixels, and the half-light radius: the MAP's, then samples.

        Args:
            points: The MAP, and a few samples.
            wings: For every sample, a factor on the light beyond an `mge`'s reach.
            follow: From logarithms at those few samples and at the MAP, to every sample's.
        """
        best, *others = points
        size, unknowns = inversion.sources.size, inversion.unknowns(best)
        light = self._gaussians(inversion, best, unknowns[size:])
        logs = np.tile(_logs(light), (len(wings) + 1, 1))
        if not np.isfinite(logs[0]).all():
            return logs
        known = [p for block, p in (best.blocks[k] for k in self.members) if block.absolute]
        if len(known) < len(self.members):  # the others' amplitudes are the inversion's
            factor = inversion.smooth(best).factor
            noise = rng.standard_normal((len(factor), _DRAWS))
            draws = (unknowns[:, None] + linalg.solve_lower(factor, noise, transposed=True))[size:]
            near = np.array([_logs(self._gaussians(inversion, best, each)) for each in draws.T])
            moved = np.full((len(others), 2), np.nan)
            for row, point in zip(moved, others, strict=True):
                with suppress(NumericalError):
                    blocks = inversion.unknowns(point)[size:]
                    row[:] = _logs(self._gaussians(inversion, point, blocks))
            logs[1:] = follow(moved, logs[0]) + rng.choice(near - logs[0], len(wings))
        if known:
            widened = np.log(light.with_wings(min(map(reach_of, known)), wings)).T
            logs[1:] += widened - logs[0] + _TABLE_ERROR * rng.standard_normal(widened.shape)
        return np.exp(logs) / [inversion.dataset.observation.pixel_scale**2, 1]

    def _gaussians(self, inversion: Inversion, point: BandPoint, blocks: np.ndarray) -> Gaussians:
        """`blocks` are the inversion's unknowns that follow the source's."""
        seen = inversion.dataset.seen(point.blocks)
        starts, rows = np.cumsum([0, *(len(each.sky) for each in seen)]), []
        for k in self.members:
            profile, p = point.blocks[k]
            assert isinstance(profile, Light)
            rows += profile.fitted(p, seen[k].width * blocks[starts[k] : starts[k + 1]])
        return Gaussians(tuple(rows))


def _logs(light: Gaussians) -> list[float]:
    if not (light.rows and light.flux > 0):
        return [math.nan] * 2
    return [math.log(light.flux), math.log(light.half_light_radius)]
