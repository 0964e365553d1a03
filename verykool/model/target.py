"""A model as a problem for the samplers."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from verykool.config.spec import DPSI, LENS
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point
from verykool.model.guard import Guard
from verykool.model.model import Model
from verykool.sampling.problem import Level, Problem

_FINE = 400  # vertices, past which a search at n = 1 pays to start on a coarser grid
_HOT_PEAK = 3.5  # the signal-to-noise ratio that the arcs' peak keeps in the hot likelihood


class Target:
    """The log-likelihood: the evidence, less the guard's penalty.

    Its rough version, for a search, omits δψ and may have a coarser source grid. The hot one
    also swells the noise: a wrong lens then cannot be redeemed by a source that is all speckle.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.guard = model, Guard(model)
        # With the lens held, a penalty would be a constant that only spoilt log Z.
        self._guarded = model.lens_is_free
        grid = model.spec.source.grid
        sigma = model.observation.sigma[model.observation.mask]
        self._heat = float(np.quantile(model.lensed / sigma, 0.995)) / _HOT_PEAK
        self._fine = grid.type == "adaptive" and grid.n == 1 and model.source.size > _FINE

    @cached_property
    def _rough(self) -> Inversion:
        model, grid = self._model, self._model.spec.source.grid
        if not self._fine:
            return model.inversion
        coarse = grid.model_copy(update={"n": 2, "thin": min(grid.thin, 2)})
        return Inversion(model.imaging, model.source_on(coarse))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._model.spec, self._model.observation)

    def _point(self, values: np.ndarray) -> Point:
        return self._model.point(dict(zip(self._model.priors, values.tolist(), strict=True)))

    def __call__(self, values: np.ndarray, level: Level) -> float:
        point = self._point(values)
        penalty = self.guard.penalty(point) if self._guarded else 0.0
        if level == Level.FULL:
            return self._model.inversion.log_evidence(point) + penalty
        if level == Level.HOT:
            point = replace(point, noise_scale=self._heat)
        return self._rough.log_evidence(point, joint=False) + penalty

    def _focus(self, values: np.ndarray) -> float:
        point = self._point(values)
        return -self.guard.spread(point) - self.guard.separation(point)

    def problem(self) -> Problem:
        model = self._model
        groups = [model.entries[name].group for name in model.priors]
        start = [prior.to_unit(np.array(model.defaults[n])) for n, prior in model.priors.items()]
        periodic = [prior.period > 0 for prior in model.priors.values()]
        return Problem(
            priors=model.priors,
            likelihood=self,
            staged=(self._fine or model.perturbation is not None) and LENS in groups,
            heated=self._guarded and self._heat > 1.5,
            late=tuple(k for k, group in enumerate(groups) if group == DPSI),
            screen=self._focus if self._guarded else None,
            start=np.where(periodic, np.mod(start, 1), start)
            if model.spec.sampler.from_values
            else None,
        )


def _rebuilt(*arguments: Any) -> Target:
    return Target(Model(*arguments))
