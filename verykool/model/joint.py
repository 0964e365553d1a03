"""The local model by which `optimize` finds the best lens, source and δψ together.

Each round makes the problem linear, fits δψ's prior and the source's in that linear problem, steps
the lens and δψ together, and traces the rays again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verykool.core import linalg, verdicts
from verykool.errors import NumericalError
from verykool.inversion.dpsi import FieldProblem, Given, SourceEvidence, field_images
from verykool.inversion.fields import Basis, Field
from verykool.inversion.linearization import WARP_ORDER
from verykool.lens.foreground import Foreground
from verykool.model.coarse import Coarse
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.parameters import Values, owned_by
from verykool.regularization.weights import EachWeights
from verykool.sampling.chart import Chart
from verykool.sampling.objective import Objective
from verykool.sampling.optimize import Step, optimize
from verykool.sampling.problem import Problem

PROBES = 400  # combinations of δψ that are followed; a strong δψ on an HST ring informs about 300
_SLACK = 5.0  # of exact log P, which a step may cost: that rewards warps, and steps do not
_SHARPENS = 5.0  # the size of a step after which the source's weights are made again
_MOST_REWEIGHTINGS = 10
_SWINGS = 4  # rises and falls of the merit, by turns, that make a cycle
_SLIDE = 4, 8.0  # so many falls of the merit in a row, by so much in all, make a slide
_TUNED = 0.5  # in log P: a source prior that gains less is left as it is until the weights change


@dataclass(frozen=True)
class State:
    """Where the fit stands. A checkpoint keeps that of δψ alone.

    Attributes:
        u: Every free parameter, in the chart.
        probes: Columns of δψ's coefficients, along whose images the residuals are compressed.
        merit: The `Round.merit` of each round so far.
        stale, untuned: Whether the weights, or the source's prior, are to be made again.
        height: The exact log posterior, under the prior on δψ of `last`.
        last: The linear problem about it, once that is made.
    """

    u: np.ndarray
    coefficients: np.ndarray
    weights: EachWeights
    probes: np.ndarray
    merit: tuple[float, ...] = ()
    stale: bool = False
    untuned: bool = True
    height: float = 0.0
    last: "Round | None" = None
    foreground: Foreground | None = None


class Round:
    """The linear problem about one state, with δψ's prior fitted in it, maybe `afresh`."""

    def __init__(self, target: Target, basis: Basis, state: State, afresh: bool) -> None:
        self.target = target = replace(
            target, field=Field(basis, state.coefficients), foreground=state.foreground
        )
        self.basis, self.chart, self.lens = basis, target.chart, target.lens
        self.linear = target.linearized(state.u, WARP_ORDER).freed
        self.lens_prior = self.linear.prior
        self.base = target.log_p(self.linear.point) + self.linear.lift
        self.problem = FieldProblem(self.linear, basis, state.coefficients, state.probes)
        fitted = Objective(Problem(self.chart, lambda v: self.marginal(self.given_at(v))))
        u = fitted.best_draw(state.u, target.dpsi) if afresh else state.u
        u = fitted.maximum(u, target.dpsi, 8, 0.02).u if len(target.dpsi) else u
        self.prior = self.prior_at(self.chart.inside(u))
        self.given, self.root = self.problem.given(self.prior), basis.root(self.prior)
        self.state = replace(state, u=u, last=None)
        self.state = replace(self.state, merit=(*state.merit, self.merit))
        self._objective = Objective(target.problem)

    def prior_at(self, values: np.ndarray) -> Values:
        """δψ's prior, as its basis takes it."""
        model = self.target.model
        assert model.perturbation is not None
        named = model.defaults | self.target.named(values)
        own = {
            n: named[e.given.same_as or n] for n, e in model.entries.items() if e.key[0] == "dpsi"
        }
        return model.perturbation.regularization.with_strength(owned_by("dpsi", own))

    def given_at(self, values: np.ndarray) -> Given:
        return self.problem.given(self.prior_at(values))

    def marginal(self, given: Given) -> float:
        """log P less `base`, with the lens marginalized too, up to a constant."""
        lens = given.lens + self.lens_prior
        fit = lens.slope @ np.linalg.solve(lens.matrix, lens.slope)
        return given.height + 0.5 * float(fit - np.linalg.slogdet(lens.matrix)[1])

    @property
    def merit(self) -> float:
        """The log posterior under the best prior on δψ, with δψ and the lens marginalized."""
        return self.base + self.marginal(self.given) + self._normal_priors(self.state.u)

    @property
    def dpsi_gain(self) -> float:
        """How much lower that is with no δψ."""
        without = self.problem.given({**self.prior, "lambda": np.inf})
        return self.marginal(self.given) - self.marginal(without)

    def _normal_priors(self, u: np.ndarray) -> float:
        return -0.5 * float((self.chart.pulls(self.chart.inside(u)) ** 2).sum())

    def penalty(self, coefficients: np.ndarray) -> float:
        return -0.5 * float((self.root.solve(coefficients) ** 2).sum())

    @cached_property
    def lens_chart(self) -> Chart:
        return self.chart.part(self.lens)

    def lens_peak(self, given: Given) -> np.ndarray:
        """The step to the best lens within its bounds, with δψ marginalized."""
        return self._objective.step(self.state.u, self.lens, given.lens + self.lens_prior)[0]

    def step(self, fraction: float) -> tuple[np.ndarray, np.ndarray, float]:
        """This share of the way to the linear peak: u, δψ, and the factor on the source's size."""
        state, linear, problem = self.state, self.linear, self.problem
        u = self.chart.within(state.u + fraction * self.lens_peak(self.given))
        other = [self.target.point(self.chart.inside(u))]
        moved = linear.changes(other, shift := linear.shifts(other))
        # The deflection is not linear in the lens's parameters, so δψ takes back the difference.
        explained = problem.compressed(moved, linear.term_changes(other, shift))
        aim = problem.mean(self.given, self.root, explained / fraction)
        change = fraction * (aim - state.coefficients[:, None])
        growth = linear.growth(shift[0] - self.basis.deflections(change, linear.x, linear.y))[0]
        return u, state.coefficients + change[:, 0], float(np.exp(np.clip(growth, -0.3, 0.3)))

    def foreground_at(self, fraction: float) -> Foreground | None:
        """This share of the way to the linear peak."""
        if self.state.foreground is None:
            return None
        problem, lens = self.problem, self.lens_peak(self.given)[self.lens]
        aim = problem.mean(self.given, self.root, (problem.lens @ lens)[:, None])
        image = field_images(self.linear, self.basis, aim - self.state.coefficients[:, None])
        return self.linear.foreground_beside(image[:, 0] + self.linear.lens @ lens, fraction)

    @property
    def precision(self) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """That of the residuals with δψ and the lens marginalized, and its product with them."""
        problem, lens, factor = self.problem, self.given.lens + self.lens_prior, self.given.factor
        follows = linalg.solve_factored(factor, problem.lens)

        def weigh(columns: np.ndarray) -> np.ndarray:
            y = problem.filters.T @ columns
            kept = linalg.solve_factored(factor, y)
            kept -= follows @ np.linalg.solve(lens.matrix, follows.T @ y)
            return self.linear.unexplained(columns) - problem.filters @ (y - kept)

        kept = linalg.solve_factored(factor, problem.data[:, None])[:, 0]
        kept -= follows @ np.linalg.solve(lens.matrix, lens.slope)
        y = problem.data - self.state.coefficients @ problem.response
        return weigh, self.linear.pulling - problem.filters @ (y - kept)

    @cached_property
    def size(self) -> float:
        """Half the squared length of a whole step, in the posterior's σ."""
        u, coefficients, _ = self.step(1.0)
        change = coefficients - self.state.coefficients
        lens = self.chart.offsets(u, self.state.u)[self.lens]
        seen = self.problem.lens @ lens + change @ self.problem.response
        return 0.5 * float(seen @ seen + lens @ self.problem.terms.matrix @ lens) - self.penalty(
            change
        )

    @cached_property
    def informed(self) -> float:
        """The number of combinations of δψ that the data constrain better than the prior."""
        inverse = np.tril(linalg.invert_lower(self.given.factor.copy(order="F")))
        return len(inverse) - float((inverse**2).sum())

    def height(self, target: Target, u: np.ndarray, coefficients: np.ndarray) -> float:
        """The exact log posterior, for a target that traces δψ."""
        try:
            priors = self.penalty(coefficients) + self._normal_priors(u)
            priors += target.foreground.log_prior if target.foreground else 0.0
            return target(self.chart.inside(u)) + priors
        except NumericalError:
            return -np.inf

    @cached_property
    def sources(self) -> SourceEvidence:
        return SourceEvidence(self.target.inversions, self.linear, self.problem, self.root)

    @property  # if cached, the round would refer to itself and outlive its use
    def source_evidence(self) -> Problem:
        """log P of the bands' hyper-parameters, with δψ marginalized, up to a constant."""
        return Problem(self.chart, lambda values: self.sources(self.target.point(values)))

    def growth_per_step(self) -> np.ndarray:
        """How the source grows with each coordinate of the lens, when δψ follows it."""
        problem, linear = self.problem, self.linear
        follows = problem.mean(self.given, self.root, problem.data[:, None] + problem.lens)
        return linear.lens_growth - linear.growth(
            self.basis.deflections(follows, linear.x, linear.y)
        )

    def same_lens(self, other: "Round") -> bool:
        apart = self.chart.offsets(other.state.u, self.state.u)[self.lens]
        posterior = self.given.lens + self.lens_prior
        return bool(apart @ posterior.matrix @ apart < verdicts.SAME_MODE**2)


def damping(merit: Sequence[float]) -> float:
    """The share of its step that a fit takes, after rounds of these merits.

    Steps that overshoot make the fit swing between two states, and half steps land between them.
    """
    share, changes, start = 1.0, np.diff(merit), 0
    while len(last := changes[start : start + _SWINGS]) == _SWINGS:
        swings = (last[1:] * last[:-1] < 0).all() and abs(last[-1]) > abs(last[1]) / 2
        share, start = (share / 2, start + _SWINGS) if swings else (share, start + 1)
    return max(share, 1 / 8)


def sliding(merit: Sequence[float]) -> bool:
    """Whether steps lower the evidence one after another, though the weights no longer change.

    On faint arcs δψ can grow so without end, each step promising a rise that it does not bring.
    """
    falls = -np.diff(merit[_MOST_REWEIGHTINGS:])[-_SLIDE[0] :]
    return len(falls) == _SLIDE[0] and bool((falls > 0).all() and falls.sum() > _SLIDE[1])


@dataclass
class Joint:
    """Fits of `target`, whose δψ is in `basis`.

    Attributes:
        coarse: The coarse model, if that is what is fitted. It makes no weights.
        afresh: The number of rounds in which δψ's prior is sought over the whole of its range.
        keep: Is given the state before each round.
    """

    fitter: Fitter
    basis: Basis
    target: Target
    tolerance: float
    coarse: Coarse | None = None
    afresh: int = 2
    keep: Callable[[State], None] = lambda state: None

    def fresh(self, u: np.ndarray, weights: EachWeights, probes: int) -> State:
        """With no δψ yet."""
        model, size = self.target.model, self.basis.size
        rng = np.random.default_rng(model.spec.sampler.seed)
        count = max(min(probes, model.size.pixels // 3, size), 1)
        fields = self.basis.broad_root.times(rng.standard_normal((size, count)))
        return State(u, np.zeros(size), weights, fields)

    def allowed(self, now: Round) -> float:
        """The `Round.size` below which the fit has converged."""
        return max(self.tolerance, 0.5 * verdicts.JOINT_SETTLED**2 * now.informed)

    def settled(self, now: Round) -> bool:
        return now.size <= self.allowed(now) and not sliding(now.state.merit)

    def converge(
        self,
        state: State,
        rounds: int,
        heats: Sequence[float] = (1.0,),
        stop: Callable[[Round], bool] = lambda now: False,
    ) -> Round:
        """The last linear problem, after at most so many `rounds`, shared among the heats."""

        def local(state: State, heat: float) -> Step[State]:
            step = self._local(state, heat)
            assert step.here.last is not None
            merit = step.here.merit
            ends = len(merit) >= rounds or sliding(merit) or stop(step.here.last)
            return replace(step, gain=0.0) if ends else step

        end = optimize(local, state, max(rounds // len(heats), 1), self.tolerance, heats)
        last = end.last or self._local(end, heats[-1]).here.last
        assert last is not None
        return last

    def _weighted(self, weights: EachWeights, heat: float) -> Target:
        if self.coarse:
            return self.coarse.heated(heat)
        if self.target.inversions.weights != weights:
            self.target = self.target.weighted(weights)
        return self.target

    def _local(self, state: State, heat: float) -> Step[State]:
        target = self._weighted(state.weights, heat)
        if state.stale:
            point = replace(target, foreground=state.foreground).point(target.chart.inside(state.u))
            point = point.with_field(Field(self.basis, state.coefficients))
            weights = target.model.reweighted(target.inversions, point, keep_psf=True)
            state, target = (
                replace(state, weights=weights, stale=False),
                self._weighted(weights, heat),
            )
        self.keep(state := replace(state, last=None))
        now = Round(target, self.basis, state, len(state.merit) < self.afresh)
        state, count = now.state, len(now.state.merit)
        self.fitter.report(f"fitting δψ, round {count}", now.base)
        here = replace(state, height=now.height(now.target, state.u, state.coefficients), last=now)
        tuned: list[tuple[np.ndarray, bool]] = []

        def trial(length: float) -> State:
            fraction = length * damping(state.merit)
            tuned[:] = tuned or [self._tuned(now)]  # first, while the inversions are still here
            u, coefficients, growth = now.step(fraction)
            scaled, self.fitter.calls = growth * coefficients, self.fitter.calls + 1
            ahead = now.foreground_at(fraction)
            moved = replace(target, field=Field(self.basis, scaled), foreground=ahead)
            height = now.height(moved, u, coefficients)
            stale = now.size > _SHARPENS and count <= _MOST_REWEIGHTINGS
            stale = stale and target.model.needs_weights and not self.coarse
            probes, broad = state.probes, self.basis.broad_root
            if count <= 2:
                probes = broad.times(now.problem.directions(broad)[:, : probes.shape[1]])
            u = u + tuned[0][0] - state.u
            untuned = stale or tuned[0][1]
            return State(
                u, scaled, state.weights, probes, state.merit, stale, untuned, height, None, ahead
            )

        return Step(here, now.size if count > 1 else np.inf, trial, _SLACK, self.allowed(now))

    def _tuned(self, now: Round) -> tuple[np.ndarray, bool]:
        """The state's u after one step in each source prior, and whether that gained much."""
        u, target = now.state.u, now.target
        if not (target.groups and now.state.untuned) or self.coarse:
            return u, False
        objective = self.fitter.objective(now.source_evidence)
        before = objective.spot(u)
        for group in target.groups:
            u = objective.maximum(u, group, 1, 0.1).u
        return u, objective.spot(u).height - before.height > _TUNED
