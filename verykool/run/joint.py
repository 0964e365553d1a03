"""The stage of a joint fit that climbs to the best lens, source and δψ together.

Each round makes the problem linear, fits δψ's prior and the source's in that linear problem, steps
the lens and δψ together, and traces the rays again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verykool.core.diagnostics import Diagnostic
from verykool.errors import NumericalError
from verykool.inversion.bands import Inversions
from verykool.inversion.fields import Field, basis_for
from verykool.inversion.joint import Compressed, Given, SourceEvidence
from verykool.inversion.linearization import Linearization
from verykool.inversion.setup import Point
from verykool.model.target import Target
from verykool.regularization.weights import EachWeights
from verykool.run import checkpoints
from verykool.run.control import Control
from verykool.sampling.chart import Chart
from verykool.sampling.newton import Newton, guarded
from verykool.sampling.priors import from_cube
from verykool.sampling.problem import Quadratic

_PROBES = 400  # combinations of δψ that are followed; strong δψ on an HST ring informs about 300
_WARP_ORDER = 5  # with less, δψ can run away by warping a smooth source to suit its prior
_SCAN = 24  # priors on δψ that are tried before climbing from the best
_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
_LOSS = (
    5.0  # of exact log P, which a step may cost: the exact value rewards warps, and steps do not
)
_SHARPENS = 5.0  # the size of a step after which the source's weights are made again
_MOST_REWEIGHTINGS = 10
_SETTLED = 0.15  # σ: the rms step along the informed combinations at which the climb has converged


@dataclass(frozen=True)
class State:
    """Where the climb stands. `u` holds every free parameter, in the chart."""

    u: np.ndarray
    coefficients: np.ndarray
    weights: EachWeights
    probes: np.ndarray
    merit: tuple[float, ...] = ()
    calls: int = 0


class Round:
    """The linear problem about one state, with both priors fitted in it."""

    def __init__(self, climb: "JointClimb", state: State, inversions: Inversions) -> None:
        self.climb, self.inversions, chart = climb, inversions, climb.chart
        self.linear = Linearization(
            inversions, climb.point(state.u, state.coefficients), _WARP_ORDER
        )
        self.base = inversions.log_evidence(self.linear.point)
        nearby, steps = climb.newton.nudges(state.u, climb.lens)
        others = [climb.target.point(values) for values in nearby]
        shifts = self.linear.shifts(others)
        columns, self._growth = (
            self.linear.changes(others, shifts) / steps,
            self.linear.growth(shifts) / steps,
        )
        self.problem = Compressed(
            self.linear, climb.basis, state.coefficients, columns, state.probes
        )
        empty = Quadratic(np.zeros((len(steps),) * 2), np.zeros(len(steps)))
        self.lens_prior = climb.newton.with_priors(state.u, climb.lens, empty)
        newton = Newton(chart, guarded(self._marginal), None)
        scan = len(climb.dpsi) and len(state.merit) < climb.scans
        tries = np.tile(state.u, (_SCAN if scan else 1, 1))
        drawn = from_cube(chart.priors, np.random.default_rng(0).random(tries.shape))
        tries[1:, climb.dpsi] = chart.to_chart(drawn)[1:, climb.dpsi]
        best = max(newton.spots(tries), key=lambda spot: spot.height)
        self.state = replace(state, u=newton.climb(best, climb.dpsi, False, 8, 0.02).u)
        self.prior = climb.point(self.state.u).dpsi
        self.given, self.root = self.problem.given(self.prior), climb.basis.root(self.prior)

    @cached_property
    def source_evidence(self) -> SourceEvidence:
        return SourceEvidence(self.inversions, self.linear, self.problem, self.root)

    @property
    def merit(self) -> float:
        """The log posterior under the best prior on δψ, with δψ and the lens marginalized."""
        return self._log_posterior(self.given)

    @property
    def merit_without_dpsi(self) -> float:
        return self._log_posterior(self.problem.given({**self.prior, "lambda": np.inf}))

    def _log_posterior(self, given: Given) -> float:
        pulls = self.climb.chart.pulls(self.climb.chart.inside(self.state.u))
        return self.base + self.marginal(given) - 0.5 * float(pulls @ pulls)

    def lens_posterior(self, given: Given) -> Quadratic:
        """With δψ marginalized, and the lens's priors taken as Gaussian."""
        prior = self.lens_prior
        return Quadratic(given.curvature + prior.matrix, given.slope + prior.slope)

    def marginal(self, given: Given) -> float:
        """log P with the lens marginalized too, up to a constant."""
        lens = self.lens_posterior(given)
        fit = lens.slope @ np.linalg.solve(lens.matrix, lens.slope)
        return given.height + 0.5 * float(fit - np.linalg.slogdet(lens.matrix)[1])

    def _marginal(self, values: np.ndarray) -> float:
        return self.marginal(self.problem.given(self.climb.target.point(values).dpsi))

    def step(self, fraction: float) -> tuple[np.ndarray, np.ndarray, float]:
        """This share of the way to the linear peak: u, δψ, and the factor on the source's size."""
        climb, state, linear, problem = self.climb, self.state, self.linear, self.problem
        u, chart = state.u, climb.chart
        whole = (
            climb.newton.step(u, climb.lens, self.lens_posterior(self.given))[0]
            if len(climb.lens)
            else 0 * u
        )
        u = climb.newton.within(u + fraction * whole)
        other = [climb.target.point(chart.inside(u))]
        moved = linear.changes(other, shift := linear.shifts(other))
        # The deflection is not linear in the lens's parameters, so δψ takes back the difference.
        target = problem.mean(self.given, self.root, problem.filters.T @ moved / fraction)
        change = fraction * (target - state.coefficients[:, None])
        growth = linear.growth(shift - climb.basis.deflections(change, linear.x, linear.y))[0]
        return u, state.coefficients + change[:, 0], float(np.exp(np.clip(growth, -0.3, 0.3)))

    def growth_per_step(self) -> np.ndarray:
        """How the source grows with each coordinate of the lens, when δψ follows it."""
        problem, linear = self.problem, self.linear
        follows = problem.mean(self.given, self.root, problem.data[:, None] + problem.lens)
        return self._growth - linear.growth(
            self.climb.basis.deflections(follows, linear.x, linear.y)
        )

    def size(self, u: np.ndarray, coefficients: np.ndarray) -> float:
        """Half the squared length of a step, in the posterior's σ."""
        change = coefficients - self.state.coefficients
        lens = self.climb.chart.offsets(u, self.state.u)[self.climb.lens]
        seen, unseen = (
            self.problem.lens @ lens + change @ self.problem.response,
            self.root.solve(change),
        )
        return 0.5 * float(seen @ seen + unseen @ unseen)

    def penalty(self, coefficients: np.ndarray) -> float:
        return -0.5 * float((self.root.solve(coefficients) ** 2).sum())

    @property
    def informed(self) -> float:
        """The number of combinations of δψ that the data constrain better than the prior."""
        inverse = np.linalg.inv(np.tril(self.given.factor))
        return len(inverse) - float((inverse**2).sum())


class JointClimb:
    scans = 2  # rounds in which δψ's prior is sought afresh

    def __init__(self, target: Target, control: Control) -> None:
        model, problem = target.model, target.problem()
        assert model.perturbation is not None and model.spec.dpsi is not None
        self.target, self._control, self._settings = target, control, model.spec.dpsi.iterate
        self.basis = basis_for(model.perturbation, model.datasets)
        self.chart = Chart(problem.priors, problem.polars)
        self.newton = Newton(self.chart, lambda values: np.zeros(len(values)), None, problem.wall)
        self.lens, self.dpsi = np.array(problem.linear, int), np.array(problem.late, int)
        self.source = np.setdiff1d(np.arange(problem.size), [*self.lens, *self.dpsi])
        lens_priors = dict(list(problem.priors.items())[: len(self.lens)])  # they come first
        self.lens_chart, self.calls = Chart(lens_priors, problem.polars), 0
        self._field: Field | None = None

    def point(self, u: np.ndarray, coefficients: np.ndarray | None = None) -> Point:
        point = self.target.point(self.chart.inside(u))
        if coefficients is None:
            return point
        if self._field is None or self._field.coefficients is not coefficients:
            self._field = Field(self.basis, coefficients)  # the same one keeps the stages' caches
        return replace(point, field=self._field)

    def fresh(self, values: np.ndarray, weights: EachWeights, probes: int = _PROBES) -> State:
        """With no δψ yet."""
        rng = np.random.default_rng(self.target.model.spec.sampler.seed)
        count = max(min(probes, self.target.model.size.pixels // 3, self.basis.size), 1)
        fields = self.basis.broad_root.times(rng.standard_normal((self.basis.size, count)))
        return State(self.chart.to_chart(values), np.zeros(self.basis.size), weights, fields)

    def converge(self, state: State, diagnostics: list[Diagnostic], rounds: int = 0) -> Round:
        """The last linear problem, which the result comes from. Any `rounds` end it sooner."""
        self.calls, inversions = state.calls, self.target.model.inverting(state.weights)
        share, previous = 1.0, np.inf
        while True:
            now = Round(self, state, inversions)
            u, coefficients, _ = now.step(1.0)
            size, informed = now.size(u, coefficients), now.informed
            merit = (*state.merit, now.merit)
            now.state = replace(now.state, merit=merit)
            self._control.report(f"fitting δψ, round {len(merit)}", self.calls, now.base)
            allowed = max(self._settings.tolerance, 0.5 * _SETTLED**2 * informed)
            if (size < allowed and len(merit) > 1) or len(merit) == rounds:
                return now
            # Small steps that do not shrink are a cycle, which shorter ones break.
            share = share / 2 if previous < 1.2 * size < 10 * allowed else min(2 * share, 1.0)
            previous = size
            moved = self.advance(now, share) if len(merit) <= self._settings.steps else None
            if moved is None:
                diagnostics.append(_unconverged(len(merit) > self._settings.steps, size, informed))
                return now
            state = moved
            if (
                size > _SHARPENS
                and len(merit) <= _MOST_REWEIGHTINGS
                and self.target.model.needs_weights
            ):
                point = self.point(state.u, state.coefficients)
                state = replace(state, weights=self.target.model.reweighted(inversions, point))
                inversions = self.target.model.inverting(state.weights)
            checkpoints.save(self._control.checkpoint, "joint", checkpoints.flattened(state))

    def advance(self, now: Round, share: float) -> State | None:
        """The next state, or None if every step along the way makes the exact fit worse."""
        state, inversions, chart = now.state, now.inversions, self.chart
        tuned = state.u
        if len(self.source):
            newton = Newton(chart, guarded(self.counted(now.source_evidence)), None)
            tuned = newton.climb(newton.spot(state.u), self.source, False, 1, 0.1).u

        def merit(point: Point, u: np.ndarray) -> float:
            pulls = chart.pulls(chart.inside(u))
            return self.target.penalty(point) - 0.5 * float(pulls @ pulls)

        before = now.base + now.penalty(state.coefficients) + merit(now.linear.point, state.u)
        for fraction in share * np.array(_FRACTIONS):
            u, coefficients, growth = now.step(fraction)
            scaled = growth * coefficients
            self.calls += 1
            try:
                point = self.point(u, scaled)
                after = inversions.log_evidence(point) + now.penalty(coefficients) + merit(point, u)
            except NumericalError:
                continue
            if after > before - _LOSS:
                u[self.source] = tuned[self.source]
                probes = state.probes
                if len(state.merit) <= 2:
                    probes = self.basis.broad_root.times(
                        now.problem.directions(self.basis.broad_root)[:, : probes.shape[1]]
                    )
                return replace(state, u=u, coefficients=scaled, probes=probes, calls=self.calls)
        return None

    def counted(self, evidence: Callable[[Point], float]) -> Callable[[np.ndarray], float]:
        def call(values: np.ndarray) -> float:
            self.calls += 1
            return evidence(self.target.point(values))

        return call


def _unconverged(out_of_steps: bool, size: float, informed: float) -> Diagnostic:
    cause = (
        "It ran out of steps: raise dpsi.iterate.steps."
        if out_of_steps
        else (
            "No step improves the exact fit, so the linear model is poor here. Look at the "
            "residuals."
        )
    )
    return Diagnostic(
        "dpsi_not_converged",
        f"The joint fit still moves by {np.sqrt(2 * size / max(informed, 1)):.1f}σ rms. {cause}",
        doubt=True,
    )
