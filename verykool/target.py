"""A model as a problem for the samplers."""

from typing import Any

import numpy as np

from verykool.config.spec import DPSI, LENS
from verykool.guard import Guard
from verykool.inversion.setup import Point
from verykool.model import Model
from verykool.sampling.problem import Problem


class Target:
    """The log-likelihood: the evidence, less the guard's penalty. Its rough version omits δψ."""

    def __init__(self, model: Model) -> None:
        self._model, self.guard = model, Guard(model)
        # With the lens held, a penalty would be a constant that only spoilt log Z.
        self._guarded = any(model.entries[name].key[0] == "lens" for name in model.priors)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._model.spec, self._model.observation)

    def _point(self, values: np.ndarray) -> Point:
        return self._model.point(dict(zip(self._model.priors, values.tolist(), strict=True)))

    def __call__(self, values: np.ndarray, rough: bool) -> float:
        point = self._point(values)
        penalty = self.guard.penalty(point) if self._guarded else 0.0
        return self._model.inversion.log_evidence(point, joint=not rough) + penalty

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
            staged=model.perturbation is not None and LENS in groups,
            late=tuple(k for k, group in enumerate(groups) if group == DPSI),
            screen=self._focus if self._guarded else None,
            start=np.where(periodic, np.mod(start, 1), start)
            if model.spec.sampler.from_values
            else None,
        )


def _rebuilt(*arguments: Any) -> Target:
    return Target(Model(*arguments))
