"""The posterior and log Z from an expansion of the likelihood about its peak.

For each mode: climb to it with exact slopes, fit an `Expansion`, and draw from that. Exact calls at
some of the draws then check it. If they disagree it is fitted again, and if they still do, the
importance sampler takes over.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from verykool.core.diagnostics import Diagnostic
from verykool.sampling.chart import Chart
from verykool.sampling.draws import Draws, draw
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.expansion import Expansion, Part
from verykool.sampling.newton import Newton, Spot
from verykool.sampling.problem import Quadratic, Samples, Settings, effective_size

SAMPLES = 1000  # effective samples by default
_PROBE = 1.5  # widths between the peak and the calls that measure its slope, as ripples are smaller
_NEAR = 1.5  # a step of fewer widths than this needs no new linearization
_FAR = 6.0  # one of more widths than this changes the best hyper-parameters too
_MOST_STEPS = 4
_CHECKS = 24  # exact calls in each check, which give log Z to about a fifth of their scatter
_MOST_CHECKS = 3
# The rms of exact less expanded log P over the posterior. An error of s σ in a mean gives s.
# Between these two the errors are widened.
_AGREES, FAILS = 1.0, 2.0
_FALL_BACK_CALLS = 3000
_HYPER_ROUNDS, _HYPER_MISS = 6, 0.3
_BATCH = 3000
_RIVAL = 0.01  # the share of the posterior that makes a second mode worth a warning
SAME_MODE = 5.0  # widths


@dataclass(frozen=True)
class Mode:
    expansion: Expansion
    draws: Draws
    log_z: float
    log_z_error: float
    scatter: float  # of the last check
    checks: int


def sample(evaluator: Evaluator, settings: Settings) -> Samples:
    rng, modes = np.random.default_rng(settings.seed), list[Mode]()
    explorer, wanted = Explorer(evaluator, rng), settings.effective_samples or SAMPLES
    for values in evaluator.problem.peaks or _searched(evaluator, settings, rng):
        expansion = explorer.expand(explorer.chart.to_chart(values))
        if not any(_holds(mode.expansion, expansion.centre) for mode in modes):
            modes.append(explorer.checked(expansion, wanted, settings.max_calls))
    modes.sort(key=lambda mode: -mode.log_z)
    shares = special.softmax([mode.log_z for mode in modes])
    modes = [mode for mode, share in zip(modes, shares, strict=True) if share > _RIVAL / 100]
    samples = _merged(explorer, modes, wanted)
    scatter = samples.diagnostics["check_scatter"]
    if scatter < FAILS and samples.diagnostics["effective_samples"] > wanted / 4:
        return samples
    return _fall_back(evaluator, settings, explorer.chart, modes[0], scatter)


def one_mode(
    evaluator: Evaluator,
    values: np.ndarray,
    rng: np.random.Generator,
    wanted: int,
    rough: bool = False,
) -> Mode:
    """The mode near `values`, checked once. Any misfit shows in log Z's error.

    A `rough` one is expanded at `values`, with no further climb.
    """
    explorer = Explorer(evaluator, rng)
    u = explorer.chart.to_chart(values)
    expansion = explorer.at(u) if rough else explorer.expand(u)
    return explorer.checked(expansion, wanted, most_calls=1)


class Explorer:
    """Makes and checks expansions. Walls are known exactly, so they are kept out of them."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        problem, self.evaluator, self.rng = evaluator.problem, evaluator, rng
        self.chart = Chart(problem.priors, problem.polars)
        self.newton = Newton(self.chart, self._likelihood, problem.curvature, problem.wall)
        self._linear = np.array(problem.linear if problem.curvature else (), dtype=int)
        self._hyper = np.setdiff1d(np.arange(problem.size), self._linear)
        self._calls: list[tuple[np.ndarray, np.ndarray]] = []  # those about the present peak
        self._walled = False

    def _likelihood(self, values: np.ndarray) -> np.ndarray:
        return self.evaluator(self.chart.to_unit(values))

    def _walls(self, u: np.ndarray) -> np.ndarray:
        wall = self.evaluator.problem.wall
        return np.array([wall(row) for row in self.chart.inside(u)]) if wall else np.zeros(len(u))

    def _exact(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, moved within the priors, and log P there without any wall."""
        values, walls = self.chart.inside(u), self._walls(u)
        self._walled |= bool(walls.any())
        return self.newton.within(u), self._likelihood(values) - walls

    def _part(self, u: np.ndarray, linear: bool) -> Part:
        newton, moving = self.newton, self._linear if linear else self._hyper
        if not len(moving):
            return Part(moving, Quadratic(np.zeros((0, 0)), np.zeros(0)), np.zeros((0, 0)))
        found = newton.linearized(u, moving) if linear else newton.differenced(u, moving)
        return Part.of(moving, found, newton.with_priors(u, moving, found))

    def expand(self, u: np.ndarray) -> Expansion:
        """About the peak near `u`. Its curvature is the problem's, and its slope is exact."""
        self.evaluator.stage = "climbing with exact slopes"
        for _ in range(_MOST_STEPS):
            u = self.newton.climb(self.newton.spot(u), self._hyper, False, 20, 0.1).u
            start = expansion = self.at(u)
            for _ in range(_MOST_STEPS):
                if (moved := self._moved(expansion)) is expansion:
                    break
                expansion = moved
            u = expansion.centre
            if np.linalg.norm(start.linear.widths((u - start.centre)[None])) < _FAR:
                break
        return self._bent(expansion)

    def at(self, u: np.ndarray) -> Expansion:
        """About `u` itself."""
        self._calls, hyper = [], self._part(u, False)
        return self._probed(Expansion(self.chart, u, 0.0, self._part(u, True), hyper))

    def _probed(self, expansion: Expansion) -> Expansion:
        """With exact calls at its centre, and to either side along each axis."""
        u, steps = expansion.centre, expansion.step(_PROBE * expansion.linear.axes.T)
        self._calls.append(self._exact(np.vstack([u, u + steps, u - steps])))
        return replace(expansion, height=self._calls[-1][1][0])

    def _moved(self, expansion: Expansion) -> Expansion:
        """Linearized again where the calls so far put the peak, unless that is near."""
        newton, u, linear = self.newton, expansion.centre, self._linear
        if not len(linear):
            return expansion
        found = self._fitted(expansion)[1].linear.found
        step = newton.step(u, linear, newton.with_priors(u, linear, found))[0]
        if np.linalg.norm(expansion.linear.widths(step[None])) < _NEAR:
            return expansion
        u = max(newton.spots(u + np.outer([0.6, 1.2], step)), key=_height).u
        return self._probed(replace(expansion, centre=u, linear=self._part(u, True)))

    def _fitted(self, expansion: Expansion) -> tuple[Expansion, Expansion]:
        return expansion.fitted(*map(np.concatenate, zip(*self._calls, strict=True)))

    def _bent(self, expansion: Expansion) -> Expansion:
        """Add exact calls where the hyper-parameters' posterior is least known, till they fit."""
        self.evaluator.stage = "mapping the hyper-parameters"
        hyper, centre = expansion.hyper, expansion.centre
        u, heights = centre[None], np.array([expansion.height])
        for _ in range(_HYPER_ROUNDS if len(hyper.moving) else 0):
            draws = self.draws(expansion, 100)
            points = np.tile(centre, (300, 1))
            points[:, hyper.moving] = draws.u[draws.resampled(300, self.rng)][:, hyper.moving]
            places, known = (hyper.widths(a - centre) for a in (points, u))
            new, exact = self._exact(points[_farthest(places, known, 4 * len(hyper.moving))])
            expected = expansion(new)
            u, heights = np.vstack([u, new]), np.append(heights, exact)
            expansion = expansion.through(u, heights)
            # A miss counts for less where the posterior is low.
            matters = np.exp((np.maximum(exact, expected) - heights.max()) / 4)
            if (np.minimum(np.abs(exact - expected), 10) * matters).max() < _HYPER_MISS:
                break
        return expansion

    def draws(self, expansion: Expansion, wanted: float) -> Draws:
        def likelihood(u: np.ndarray) -> np.ndarray:
            return expansion(u) + self._walls(u) if self._walled else expansion(u)

        shape = expansion.centre, expansion.covariance
        return draw(likelihood, self.chart, *shape, self.rng, _BATCH, wanted)

    def checked(self, expansion: Expansion, wanted: int, most_calls: int | None) -> Mode:
        """Each check's calls improve the expansion, so the next is of a better one."""
        evaluator = self.evaluator
        for checks in range(1, _MOST_CHECKS + 1):
            evaluator.stage = "checking against exact calls"
            fitted = self._fitted(expansion)[0]
            draws = self.draws(fitted, 1000)
            u, exact = self._exact(
                draws.u[draws.resampled(min(_CHECKS, 5 * len(expansion.centre) + 2), self.rng)]
            )
            self._calls.append((u, exact))
            misses = np.maximum(exact - fitted(u), -1e3)
            ratios = Draws(u, misses)
            evaluator.log_z = draws.log_z + ratios.log_z
            # Calls that all fall far short have no scatter once they are floored, but do not agree.
            scatter = float(max(misses.std(), -misses.max()))
            if scatter < _AGREES or evaluator.asked >= (most_calls or math.inf):
                break
            expansion = self._moved(expansion) if checks < _MOST_CHECKS else expansion
        variance = sum(1 / effective_size(d.weights) - 1 / len(d.u) for d in (draws, ratios))
        # Take the scatter for an unknown error in the means, shared among the parameters.
        excess = max(min(scatter, FAILS) ** 2 - _AGREES**2, 0) / max(len(self._linear), 1)
        wide = self._fitted(expansion)[1].widened(1 + excess)
        draws = self.draws(wide, 4 * wanted)
        self.newton.spot(draws.u[wide(draws.u).argmax()])  # a candidate for the MAP
        log_z, error = evaluator.log_z or 0.0, math.sqrt(max(variance, 0))
        return Mode(wide, draws, log_z, error, scatter, checks)


def _height(spot: Spot) -> float:
    return spot.height


def _farthest(points: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """The rows of `points` that are, one after another, farthest from all those known so far."""
    distances, chosen = ((points[:, None] - known) ** 2).sum(axis=2).min(axis=1), []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return chosen


def _holds(expansion: Expansion, u: np.ndarray) -> bool:
    offset = expansion.chart.offsets(u, expansion.centre)
    return bool(offset @ np.linalg.solve(expansion.covariance, offset) < SAME_MODE**2)


def _searched(
    evaluator: Evaluator, settings: Settings, rng: np.random.Generator
) -> list[np.ndarray]:
    from verykool.sampling.search import find_modes  # slow to import, and seldom needed

    return [evaluator.problem.values(mode.unit) for mode in find_modes(evaluator, settings, rng)]


def _merged(explorer: Explorer, modes: list[Mode], wanted: int) -> Samples:
    chart, rng, count = explorer.chart, explorer.rng, 3 * wanted // 2
    shares = special.softmax([mode.log_z for mode in modes])
    points = [mode.draws.u[mode.draws.resampled(count, rng)] for mode in modes]
    sizes = np.array([1 / (1 / count + 1 / effective_size(mode.draws.weights)) for mode in modes])
    rivals = [mode for mode, share in zip(modes, shares, strict=True) if share > _RIVAL]
    scatter, findings = max(mode.scatter for mode in rivals), []
    if max(mode.checks for mode in rivals) > 1:
        findings.append(
            Diagnostic(
                "laplace_refitted",
                "Exact calls did not match the first expansion about the peak, so it was made "
                f"again. They scatter about it by {scatter:.1f} in log P, which log Z's error "
                "includes. Any scatter above 1 has widened the lens's errors too.",
            )
        )
    if len(rivals) > 1:
        best, rival = (chart.inside(mode.expansion.centre) for mode in modes[:2])
        findings.append(second_mode(chart, best, rival, modes[0].log_z - modes[1].log_z))
    return Samples(
        unit=chart.to_unit(chart.to_values(np.vstack(points), rng)).clip(0, 1),
        weights=np.repeat(shares / count, count),
        log_likelihood=np.concatenate([m.expansion(u) for m, u in zip(modes, points, strict=True)]),
        log_z=float(special.logsumexp([mode.log_z for mode in modes])),
        log_z_error=float(np.linalg.norm(shares * [mode.log_z_error for mode in modes])),
        diagnostics={
            "effective_samples": float(1 / (shares**2 / sizes).sum()),
            "check_scatter": scatter,
            "modes": len(rivals),
        },
        findings=tuple(findings),
    )


def second_mode(chart: Chart, best: np.ndarray, rival: np.ndarray, below: float) -> Diagnostic:
    """Names the parameters in which the two sets of values differ most."""
    apart = np.abs(chart.offsets(*chart.to_chart(np.array([best, rival])))) / chart.widths
    names = list(chart.priors)
    shown = ", ".join(
        f"{names[k]} {rival[k]:.3g} for {best[k]:.3g}" for k in np.argsort(-apart)[:3]
    )
    return Diagnostic(
        "second_mode",
        f"A second solution fits about as well, within {abs(below):.1f} in the log: it has "
        f"{shown}. Look at both, by narrowing the priors about each.",
        doubt=True,
    )


def _fall_back(
    evaluator: Evaluator, settings: Settings, chart: Chart, mode: Mode, scatter: float
) -> Samples:
    from verykool.sampling import importance  # slow to import, and seldom needed

    start = chart.to_unit(chart.inside(mode.expansion.centre))
    evaluator.problem = replace(evaluator.problem, start=start)
    most_calls = settings.max_calls or evaluator.asked + _FALL_BACK_CALLS
    samples = importance.sample(evaluator, replace(settings, max_calls=most_calls))
    finding = Diagnostic(
        "laplace_fell_back",
        f"The posterior is too far from Gaussian for laplace: exact calls scatter by {scatter:.1f} "
        "in log P about its expansion. These results are the importance sampler's.",
    )
    return replace(samples, findings=(finding, *samples.findings))
