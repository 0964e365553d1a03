"""A model as a problem for the optimizer and the samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from verykool.config.spec import DPSI, LENS
from verykool.inversion.bands import Inversions
from verykool.inversion.linearization import Linearization
from verykool.inversion.setup import Point
from verykool.lens.foreground import Foreground
from verykool.lens.tracing import Deflection
from verykool.model.guard import Guard
from verykool.model.model import Model
from verykool.parameters import Values
from verykool.regularization.weights import EachWeights
from verykool.sampling.chart import Chart, Polar
from verykool.sampling.objective import Objective
from verykool.sampling.problem import Problem, Quadratic
from verykool.terms.base import Term


@dataclass(frozen=True, eq=False)
class Target:
    """The log-likelihood of the free parameters: the evidence, the terms and the guard.

    Attributes:
        inversions: The model's own under some weights, or those of a coarse model.
        field: A δψ that is held.
        foreground: Light, dust and multipoles that are held.
        sources: Each band's sources' priors, in place of those that the parameters give.
        noise: The same for the noise scales.
    """

    model: Model
    guard: Guard
    chart: Chart
    inversions: Inversions
    field: Deflection | None = None
    foreground: Foreground | None = None
    sources: Sequence[Sequence[Values]] | None = None
    noise: Sequence[float] | None = None

    @classmethod
    def of(cls, model: Model, guard: Guard | None = None) -> Self:
        """Under the model's weights. Unless the fit is joint, any δψ is the paper's linear step."""
        inversions = model.inverting(model.weights, not model.spec.joint)
        return cls(model, guard or Guard(model), Chart(model.priors, polars(model)), inversions)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process builds its own inversions, so only what `of` makes can travel."""
        return _rebuilt, (self.model.spec, self.model.observations, self.model.weights)

    def weighted(self, weights: EachWeights) -> Self:
        """With no linear step in δψ. The model stays one that makes its own weights."""
        return replace(self, inversions=self.model.inverting(weights))

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.model.priors, values.tolist(), strict=True))

    def located(self, named: Values) -> np.ndarray:
        """The point of the chart, within the priors. A parameter left out has the spec's value."""
        values = np.array([named.get(n, self.model.defaults[n]) for n in self.model.priors])
        return self.chart.within(self.chart.to_chart(values))

    def point(self, values: np.ndarray) -> Point:
        point = self.model.point(self.named(values))
        held = {"sources": self.sources, "noise_scale": self.noise}
        point = point.changed(**{key: each for key, each in held.items() if each})
        point = point.behind(self.foreground) if self.foreground else point
        return point.with_field(self.field) if self.field else point

    def penalty(self, point: Point) -> float:
        # With the lens held, a penalty would be a constant that only spoilt log Z.
        if not self.model.lens_is_free:
            return 0.0
        walls = (term.wall(point.tracer.smooth, p) for term, p in point.terms)
        return self.guard.penalty(point) + sum(walls)

    def wall(self, values: np.ndarray) -> float:
        return self.penalty(self.point(values))

    def log_p(self, point: Point) -> float:
        return self.inversions.log_evidence(point) + point.log_terms

    def __call__(self, values: np.ndarray) -> float:
        return self.log_p(point := self.point(values)) + self.penalty(point)

    def curvature(self, values: np.ndarray, nearby: np.ndarray, steps: np.ndarray) -> Quadratic:
        others = [self.point(row) for row in nearby]
        linear = Linearization(self.inversions, self.point(values), 0, others, steps)
        names, entries = self.model.spec.source_names, self.model.entries
        follows = [
            [entries[name].is_source_length and name.split(".")[-2] == source for source in names]
            for name in self.model.priors
        ]
        found = linear.curvature(linear.lens) + linear.terms
        drift = np.array(follows, float) @ linear.source_growths[: len(names)]
        return replace(found, drift=drift, pull=lambda other: linear.pull(self.point(other)))

    def linearized(self, u: np.ndarray, warp_order: int) -> Linearization:
        """The whole model about this point of the chart."""
        objective = Objective(self.problem)
        nearby, steps = objective.nudges(u, self.lens)
        point, others = self.point(self.chart.inside(u)), [self.point(row) for row in nearby]
        prior = objective.with_priors(u, self.lens, Quadratic.flat(len(steps)))
        return Linearization(self.inversions, point, warp_order, others, steps, prior)

    def focus(self, values: np.ndarray) -> float:
        """Higher for a lens that gathers the arcs' light better. It costs no inversion."""
        tracer = (point := self.point(values)).tracer
        if self.model.spec.point_source:
            return -float(point.residuals @ point.residuals)
        # A heavy, shallow lens shrinks any source, and would pass for the best.
        heavy = 10 * self.guard.overweight(tracer)
        return -self.guard.spread(tracer) - self.guard.separation(tracer) - heavy

    def _places(self, group: int) -> np.ndarray:
        return np.flatnonzero([self.model.entries[n].group == group for n in self.model.priors])

    @cached_property
    def lens(self) -> np.ndarray:
        """The places of the parameters that `curvature` knows. They come first."""
        return self._places(LENS)

    @cached_property
    def dpsi(self) -> np.ndarray:
        """Those of δψ's prior."""
        return self._places(DPSI)

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """Those of the other hyper-parameters: each band's source and noise, and each block."""
        groups: dict[tuple[str, ...], list[int]] = {}
        for k, entry in enumerate(self.model.entries[name] for name in self.model.priors):
            if entry.group not in (LENS, DPSI):
                own = entry.key[-3] == "blocks" or entry.key[-4:-3] == ("sources",)
                groups.setdefault(entry.key[: -1 if own else -3], []).append(k)
        return [np.array(group) for group in groups.values()]

    @property
    def problem(self) -> Problem:
        groups = tuple(tuple(group.tolist()) for group in self.groups)
        linear = tuple(self.lens.tolist())
        walled = any(type(term).wall is not Term.wall for term in self.model.terms.values())
        return Problem(self.chart, self, self.curvature, linear, groups, self.wall, walled=walled)


def polars(model: Model) -> tuple[Polar, ...]:
    """Each free amplitude whose angle is free too."""
    places, found = {name: k for k, name in enumerate(model.priors)}, []
    for name in places:
        owner, domain = name.rpartition(".")[0], model.entries[name].domain
        if domain.angle and (angle := f"{owner}.{domain.angle}") in places:
            ratio = domain.high == 1
            own = (n for n in model.entries if ratio and n.startswith(f"{owner}."))
            powers = {n: power for n in own if (power := model.entries[n].domain.q_power)}
            sizes = tuple((places[n], power) for n, power in powers.items() if n in places)
            period = model.entries[angle].domain.period or 0.0
            strength = places.get(f"{owner}.{domain.strength}")
            centre = tuple(places[n] for n in (f"{owner}.x0", f"{owner}.y0") if n in places)
            pair, kinked = (places[name], places[angle]), len(sizes) < len(powers)
            found.append(Polar(*pair, period, ratio, sizes, strength, centre, kinked))
    return tuple(found)


def _rebuilt(*arguments: Any) -> Target:
    return Target.of(Model(*arguments))
