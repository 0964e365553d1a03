"""The terms that a spec's `kinematics` and `constraints` stand for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from verykool.config.kinematics import DerivedPrior
from verykool.config.masses import MainGalaxy
from verykool.config.spec import Spec
from verykool.errors import InputError, suggest
from verykool.lens.tracing import Tracer
from verykool.parameters import MEASURED, Values
from verykool.terms.base import Term

_EDGE = 0.01  # of a flat prior's width: the σ of its fall at each end, so that it has a gradient
_ROOT = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Constraint(Term):
    """A distribution for the derived quantity `name`, which multiplies the parameters' priors."""

    galaxy: MainGalaxy
    name: str
    prior: DerivedPrior

    def value(self, p: Values) -> float:
        return derived_quantities(self.galaxy, p)[self.name]()


class NormalConstraint(Constraint):
    def residuals(self, tracer: Tracer, p: Values) -> np.ndarray:
        assert self.prior.normal
        return np.array([(self.value(p) - self.prior.normal[0]) / self.prior.normal[1]])

    def log_norm(self, p: Values) -> float:
        assert self.prior.normal
        return -math.log(self.prior.normal[1] * _ROOT)


class FlatConstraint(Constraint):
    """In the quantity or in its logarithm."""

    def _flat(self, values: Any) -> np.ndarray:
        return np.log(np.maximum(values, 1e-300)) if self.prior.log_uniform else np.array(values)

    def residuals(self, tracer: Tracer, p: Values) -> np.ndarray:
        return np.zeros(0)

    def log_norm(self, p: Values) -> float:
        width = np.ptp(self._flat(self.prior.uniform or self.prior.log_uniform))
        stretch = self._flat(self.value(p)) if self.prior.log_uniform else 0.0
        return -float(stretch + np.log(width * (1 + _EDGE * _ROOT)))

    def wall(self, tracer: Tracer, p: Values) -> float:
        ends, at = (
            self._flat(self.prior.uniform or self.prior.log_uniform),
            self._flat(self.value(p)),
        )
        beyond = np.ptp(ends) if np.isnan(at) else at - np.clip(at, *ends)
        return -0.5 * float(beyond / (_EDGE * np.ptp(ends))) ** 2


def derived_quantities(galaxy: MainGalaxy, values: Values) -> dict[str, Callable[[], float]]:
    """How to compute each one that needs no pixels."""
    now = galaxy.at(values)
    of_parts = {
        f"{name}.{short}": value.__float__
        for name, (profile, p) in zip(galaxy.deflectors.lens, now.tracer.masses, strict=True)
        for short, value in profile.derived(p).items()
    }
    return {n: get for n, get in now.quantities().items() if n not in values} | of_parts


def galaxy_terms(spec: Spec, values: Values) -> dict[str, Term]:
    """`values` are the spec's own. A measured dispersion is a normal constraint on the model's."""
    if not (spec.kinematics or spec.constraints):
        return {}
    galaxy, terms = MainGalaxy(spec.deflectors, values), dict[str, Term]()
    known = derived_quantities(galaxy, values)
    if given := spec.kinematics:
        measured = DerivedPrior(normal=(given.velocity_dispersion, given.error))
        terms["kinematics"] = NormalConstraint(galaxy, "lens.velocity_dispersion", measured)
    for key, prior in (spec.constraints or {}).items():
        name = _spelt(key, [*known], values)
        if not math.isfinite(known[name]()):
            raise InputError(f"constraints: the spec's values give no {name}. Start nearer to it.")
        kind = NormalConstraint if prior.normal else FlatConstraint
        terms[f"constraints.{name}"] = kind(galaxy, name, prior)
    return terms


def _spelt(key: str, known: list[str], values: Values) -> str:
    """The reader puts keys in lower case."""
    for name in (name for name in known if name.lower() == key.lower()):
        return name
    if key.lower() in map(str.lower, values):
        problem = "is a parameter. Give it its prior where it is defined"
    elif key.lower().endswith(MEASURED):
        problem = (
            "does not follow from this lens's parameters. It needs pixels, `redshifts`, "
            f"`kinematics` or stars and a halo. Those that do are {', '.join(known)}"
        )
    else:
        problem = f"is no derived quantity. {suggest(key, known)}"
    raise InputError(f"constraints: '{key}' {problem}.")
