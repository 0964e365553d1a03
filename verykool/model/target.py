"""A model as a problem for the samplers."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from verykool.config.spec import DPSI, LENS
from verykool.inversion.bands import Inversions
from verykool.inversion.linearization import Linearization
from verykool.inversion.setup import Point
from verykool.model.band import Band
from verykool.model.guard import Guard
from verykool.model.model import Model
from verykool.sampling.chart import Polar
from verykool.sampling.problem import Level, Problem, Quadratic

_FINE = 400  # vertices, past which a search at n = 1 pays to start on a coarser grid
HOT_PEAK = 3.5  # the signal-to-noise ratio that the arcs' peak keeps in the hot likelihood


class Target:
    """The log-likelihood: the evidence, less the guard's penalty.

    Its rough version, for a search, omits δψ and may have a coarser source grid. The hot one
    also inflates the noise: a wrong lens then cannot be redeemed by a source that is all speckle.
    """

    def __init__(self, model: Model, guard: Guard | None = None) -> None:
        self.model, self.guard = model, guard or Guard(model)
        # With the lens held, a penalty would be a constant that only spoilt log Z.
        self._guarded = model.lens_is_free
        self._heats = [max(band.signal / HOT_PEAK, 1.0) for band in model.bands]
        self._fine = any(map(_is_fine, model.bands))

    @cached_property
    def _rough(self) -> Inversions:
        model = self.model
        if not self._fine:
            return model.inversions
        return model.with_bands(map(_coarser, model.bands)).inverting(model.inversions.weights)

    def __reduce__(self) -> tuple[Any, ...]:
        model = self.model
        return _rebuilt, (model.spec, model.observations, model.weights)

    def point(self, values: np.ndarray) -> Point:
        return self.model.point(dict(zip(self.model.priors, values.tolist(), strict=True)))

    def penalty(self, point: Point) -> float:
        return self.guard.penalty(point) if self._guarded else 0.0

    def wall(self, values: np.ndarray) -> float:
        return self.penalty(self.point(values))

    def __call__(self, values: np.ndarray, level: Level) -> float:
        point = self.point(values)
        if level == Level.FULL:
            return self.model.inversions.log_evidence(point) + self.penalty(point)
        if level == Level.HOT:
            point = point.changed(noise_scale=self._heats)
        return self._rough.log_evidence(point, joint=False) + self.penalty(point)

    def curvature(self, values: np.ndarray, nearby: np.ndarray) -> Quadratic:
        """Of the smooth model's log-likelihood."""
        return self.quadratic(Linearization(self.model.inversions, self.point(values)), nearby)

    def quadratic(self, linear: Linearization, nearby: np.ndarray) -> Quadratic:
        """F and g for the steps to the rows of `nearby`."""
        others = [self.point(row) for row in nearby]
        shifts = linear.shifts(others)
        matrix, slope = linear.curvature(linear.changes(others, shifts))
        follows = [self.model.entries[name].is_source_length for name in self.model.priors]
        return Quadratic(matrix, slope, np.outer(follows, linear.growth(shifts)))

    def focus(self, values: np.ndarray) -> float:
        """Higher for a lens that gathers the arcs' light better. It costs no inversion."""
        point = self.point(values)
        return -self.guard.spread(point) - self.guard.separation(point)

    def problem(self, peaks: Iterable[np.ndarray] = ()) -> Problem:
        """`peaks` holds the values at any modes that are known already, the best first."""
        model = self.model
        groups = [model.entries[name].group for name in model.priors]
        peaks = tuple(peaks)
        values = peaks[0] if peaks else [model.defaults[name] for name in model.priors]
        start = [p.to_unit(np.array(v)) for p, v in zip(model.priors.values(), values, strict=True)]
        periodic = [prior.period > 0 for prior in model.priors.values()]
        return Problem(
            priors=model.priors,
            likelihood=self,
            staged=(self._fine or model.perturbation is not None) and LENS in groups,
            heated=self._guarded and max(self._heats) > 1.5,
            late=tuple(k for k, group in enumerate(groups) if group == DPSI),
            screen=self.focus if self._guarded else None,
            start=np.where(periodic, np.mod(start, 1), start)
            if peaks or model.spec.sampler.from_values
            else None,
            curvature=self.curvature,
            wall=self.wall,
            linear=tuple(k for k, group in enumerate(groups) if group == LENS),
            polars=polars(model),
            peaks=peaks,
        )


def _is_fine(band: Band) -> bool:
    grid = band.spec.source.grid
    return grid.type == "adaptive" and grid.n == 1 and band.source.size > _FINE


def _coarser(band: Band) -> Band:
    grid = band.spec.source.grid
    changes = {"n": 2, "thin": min(grid.thin, 2), "vertices": grid.vertices and grid.vertices // 2}
    return band.with_grid(grid.model_copy(update=changes)) if _is_fine(band) else band


def polars(model: Model) -> tuple[Polar, ...]:
    """Each free amplitude whose angle is free too."""
    places, found = {name: k for k, name in enumerate(model.priors)}, []
    for name in places:
        owner, domain = name.rpartition(".")[0], model.entries[name].domain
        if domain.angle and (angle := f"{owner}.{domain.angle}") in places:
            ratio = domain.high == 1
            powers = {
                n: model.entries[n].domain.q_power for n in places if n.startswith(f"{owner}.")
            }
            sizes = tuple((places[n], power) for n, power in powers.items() if power and ratio)
            period = model.entries[angle].domain.period or 0.0
            found.append(Polar(places[name], places[angle], period, ratio, sizes))
    return tuple(found)


def _rebuilt(*arguments: Any) -> Target:
    return Target(Model(*arguments))
