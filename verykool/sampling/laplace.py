"""The posterior and log Z from an expansion of the likelihood about each peak.

Exact calls at draws from the expansion check it. If they disagree it is fitted again. If they still
do, importance sampling of the exact likelihood takes over, from the same expansion.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic, Remark
from verykool.sampling.chart import Chart
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.expansion import Expansion
from verykool.sampling.explore import Check, Explorer
from verykool.sampling.importance import Draws, importance, pareto_index
from verykool.sampling.mixture import Mixture
from verykool.sampling.objective import Objective, Spot
from verykool.sampling.optimize import search
from verykool.sampling.problem import Samples, Settings

SAMPLES = 1000  # effective samples by default
_FALL_BACK_SAMPLES = 200  # the most that are asked of a fallback, as each takes several calls
_RECENTRED = 3  # the check after which a failure brings a new expansion
_NEGLIGIBLE = 10.0  # in log Z: a mode so far below the best has under 10⁻⁴ of the posterior
_PATIENCE = 1.5  # a heavy tail, whose estimate is noisy, may raise the draws by this factor


@dataclass(frozen=True)
class Mode:
    """One peak's part of the posterior.

    Attributes:
        draws: Points of the chart, with log P as their `log_density`.
        valid: Whether log Z is as good as its error says, and as the caller asked.
        scatter: Of exact log P about the expansion, in the last of so many `checks`.
        tail: The Pareto index of the weights if the draws are exact calls, and otherwise None.
    """

    expansion: Expansion
    draws: Draws
    effective: float
    log_z: float
    log_z_error: float
    valid: bool
    scatter: float
    checks: int
    tail: float | None = None


def laplace(
    evaluator: Evaluator,
    peaks: Sequence[np.ndarray],
    settings: Settings,
    precision: float = 0.0,
    exact: bool = False,
    fall_back: bool = True,
    bounded: bool = False,
) -> list[Mode]:
    """The modes near these values, the heaviest first.

    Args:
        precision: An error in log Z that is good enough, even if the check fails.
        exact: Whether to sample the exact likelihood, whatever the check says.
        fall_back: Whether to do so if the check fails. Otherwise that mode is not `valid`.
        bounded: Whether log Z's distance from the highest likelihood may serve as its error.
    """
    rng, chart = np.random.default_rng(settings.seed), evaluator.problem.chart
    wanted, explorers, modes = settings.effective_samples or SAMPLES, list[Explorer](), list[Mode]()
    for u in chart.to_chart(np.array(peaks)):
        explorer = Explorer(evaluator, u, rng)
        centre = explorer.expansion.centre
        if not any(_holds(other, centre) for other in explorers):
            explorers.append(explorer)
            modes.append(_checked(evaluator, explorer, wanted, precision, bounded, settings, rng))
    kept = [k for k, mode in enumerate(modes) if not any(_dwarfs(m, mode) for m in modes)]
    explorers, modes = [explorers[k] for k in kept], [modes[k] for k in kept]
    for k, mode in enumerate(modes):
        if exact or (fall_back and not mode.valid):
            count = wanted if exact else min(wanted, _FALL_BACK_SAMPLES)
            modes[k] = _exactly(evaluator, explorers, k, mode, count, settings, rng, not exact)
    return sorted(modes, key=lambda mode: -mode.log_z)


def _dwarfs(first: Mode, second: Mode) -> bool:
    """Unless both log Z are valid, the two peaks' heights are compared."""
    if first.valid and second.valid:
        return first.log_z > second.log_z + _NEGLIGIBLE
    return first.expansion.height > second.expansion.height + _NEGLIGIBLE


def _holds(explorer: Explorer, u: np.ndarray) -> bool:
    whole = explorer.guess[0]
    offset = explorer.offsets(u[None])[0] - whole.mean
    return bool(offset @ np.linalg.solve(whole.covariance, offset) < verdicts.SAME_MODE**2)


def _checked(
    evaluator: Evaluator,
    explorer: Explorer,
    wanted: int,
    precision: float,
    bounded: bool,
    settings: Settings,
    rng: np.random.Generator,
) -> Mode:
    made = list[Check]()
    for checks, enough in enumerate(verdicts.CHECK_AGREES, 1):
        made.append(check := explorer.check())
        fails = explorer.too_curved or not check.scatter < verdicts.CHECK_FAILS
        log_z, error = _pooled(made)
        if fails and bounded:  # however poor the expansion, Z cannot exceed the highest likelihood
            error = min(error, abs(evaluator.journal.best - log_z))
        done = check.scatter < enough or error < precision or explorer.too_curved
        if done or evaluator.asked >= (settings.max_calls or math.inf):
            break
        if fails and checks == _RECENTRED:
            explorer.recentre()
    draws = explorer.draws(expansion := check.improved, 3 * wanted)
    v = draws.u[draws.resampled(count := 3 * wanted // 2, rng)]
    u, heights = expansion.point(v), expansion(v)
    best = draws.u[[draws.log_density.argmax()]]
    evaluator.of_values(expansion.chart.inside(expansion.point(best)))  # a candidate for the MAP
    effective = 1 / (1 / count + 1 / max(draws.effective, 1e-9))
    valid = bool(error < precision or (not fails and effective > wanted / 4))
    found = Draws(expansion.chart.plain(u), np.zeros(count), heights)
    if fails:
        explorer.forget_fit()
    return Mode(expansion, found, effective, log_z, error, valid, check.scatter, checks)


def _pooled(checks: list[Check]) -> tuple[float, float]:
    """log Z and its error. Each check that comes near to passing is an independent estimate."""
    last = checks[-1]
    if not last.scatter < verdicts.CHECK_FAILS:
        # The mean of weights that scatter by s in the log may lie s²/2 above any few of them.
        return last.log_z, max(last.error, last.scatter**2 / 2)
    near = [check for check in checks if check.scatter < 1.5 * verdicts.CHECK_FAILS]
    values, weights = np.transpose([(each.log_z, max(each.error, 1e-6) ** -2) for each in near])
    mean = float(np.average(values, weights=weights))
    chi2 = weights @ (values - mean) ** 2 / max(len(near) - 1, 1)
    return mean, math.sqrt(max(chi2, 1.0) / weights.sum())


def _exactly(
    evaluator: Evaluator,
    explorers: list[Explorer],
    k: int,
    mode: Mode,
    wanted: int,
    settings: Settings,
    rng: np.random.Generator,
    announce: bool,
) -> Mode:
    """By importance sampling of the exact likelihood, wherever this mode is the nearest."""
    expansion, size, began = mode.expansion, evaluator.problem.size, time.monotonic()
    # Efficiency falls with dimension, so the default budget of calls grows with it.
    before, budget = evaluator.asked, 4 * wanted * (2 + size // 4)
    limit = settings.max_calls or before + budget
    evaluator.stage, first_enough = "importance sampling", math.inf
    known = len(evaluator.journal.values)  # calls that a checkpoint answers take no time

    def log_density(v: np.ndarray) -> np.ndarray:
        def likelihood(rows: np.ndarray) -> np.ndarray:
            nearness = [Mixture(e.guess).log_density(e.offsets(plain[rows])) for e in others]
            own = np.argmax(nearness, axis=0) == k if others else np.ones(len(rows), bool)
            heights = np.full(len(rows), -np.inf)
            heights[own] = evaluator.of_values(expansion.chart.inside(u[rows[own]]))
            return heights

        u, others = expansion.point(v), explorers if len(explorers) > 1 else []
        plain = expansion.chart.plain(u)
        return expansion.chart.log_posterior(u, expansion.centre, likelihood)

    def enough(draws: Draws) -> bool:
        nonlocal first_enough, announce
        evaluator.log_z = draws.log_z
        if announce and (made := len(evaluator.journal.values) - known):
            each = (time.monotonic() - began) / made
            evaluator.say(
                "The posterior is too far from Gaussian for laplace, so importance sampling takes "
                f"over. That needs up to {each * max(limit - evaluator.asked, 0):.0f} s more."
            )
            announce = False
        if draws.effective >= wanted:
            first_enough = min(first_enough, len(draws.u))
            light = pareto_index(draws.weights) < verdicts.HEAVY_TAIL
            if light or len(draws.u) > _PATIENCE * first_enough:
                return True
        return evaluator.asked >= limit or len(draws.u) > 20 * budget

    batch = max(16 * size, 120, evaluator.pool.size)
    draws = importance(log_density, explorers[k].guess, rng, batch, enough, explorers[k].necks)
    u, tail = expansion.point(draws.u), pareto_index(draws.weights)
    kept = np.isfinite(draws.log_weights)
    heights = draws.log_density[kept] - expansion.chart.log_prior(u[kept], expansion.centre)
    found = Draws(expansion.chart.plain(u[kept]), draws.log_weights[kept], heights)
    valid = draws.effective >= min(verdicts.FEWEST_FOR_LOG_Z, wanted)
    checked = mode.scatter, mode.checks
    return Mode(expansion, found, draws.effective, draws.log_z, draws.error, valid, *checked, tail)


def sample(evaluator: Evaluator, settings: Settings, exact: bool = False) -> Samples:
    """As a sampler. With `exact` it is the one called `importance`."""
    peaks = evaluator.problem.peaks or _searched(evaluator, settings)
    modes = laplace(evaluator, peaks, settings, exact=exact)
    chart, rng = evaluator.problem.chart, np.random.default_rng([settings.seed, 1])
    shares = special.softmax([mode.log_z for mode in modes])
    weights = np.concatenate([s * m.draws.weights for s, m in zip(shares, modes, strict=True)])
    heavy = [
        mode for mode, share in zip(modes, shares, strict=True) if share > verdicts.RIVAL_SHARE
    ]
    scatter, findings, doubts = max(mode.scatter for mode in heavy), [], []
    effective = float(1 / (shares**2 / [max(mode.effective, 1e-9) for mode in modes]).sum())
    numbers = {"effective_samples": effective, "modes": len(heavy)}
    if tails := [mode.tail for mode in heavy if mode.tail is not None]:
        wanted = settings.effective_samples or SAMPLES
        doubts = _doubts(
            effective, wanted if exact else min(wanted, _FALL_BACK_SAMPLES), max(tails)
        )
        numbers["pareto_index"] = max(tails)
    if not exact:
        numbers["check_scatter"] = scatter
        findings += _findings(scatter, max(mode.checks for mode in heavy), bool(tails))
    if len(heavy) > 1:
        best, rival = (chart.inside(m.draws.u[m.draws.log_density.argmax()]) for m in heavy[:2])
        findings.append(second_mode(chart, best, rival, heavy[0].log_z - heavy[1].log_z))
    values = chart.to_values(np.vstack([mode.draws.u for mode in modes]), rng)
    return Samples(
        unit=chart.to_unit(values).clip(0, 1),
        weights=weights,
        log_likelihood=np.concatenate([mode.draws.log_density for mode in modes]),
        log_z=float(special.logsumexp([mode.log_z for mode in modes])),
        log_z_error=float(np.linalg.norm(shares * [mode.log_z_error for mode in modes])),
        doubts=tuple(doubts),
        diagnostics=numbers,
        findings=tuple(findings),
        valid=all(mode.valid for mode in heavy),
    )


def _searched(evaluator: Evaluator, settings: Settings) -> list[np.ndarray]:
    """For a problem that knows none of its peaks: from draws of the prior."""
    objective = Objective(evaluator.problem, evaluator.of_values)

    def maximize(u: np.ndarray) -> Spot:
        u = objective.maximum(objective.tuned(u, 0.1, 30), objective.linear, 30, 0.1).u
        return objective.spot(u)

    evaluator.stage, starts = "searching", list(objective.chart.draws[: 3 * settings.starts])
    ends = search(maximize, starts, lambda a, b: objective.same_mode(a.u, b.u), 2 * _NEGLIGIBLE)
    return [objective.chart.inside(end.u) for end in ends]


def _findings(scatter: float, checks: int, fell_back: bool) -> list[Diagnostic]:
    if fell_back:
        message = (
            "The posterior is too far from Gaussian for laplace: exact calls scatter by "
            f"{scatter:.1f} in log P about its expansion. These results are the importance "
            "sampler's."
        )
        return [Remark("laplace_fell_back", message)]
    message = (
        f"Exact calls scatter by {scatter:.1f} in log P about laplace's expansion, after {checks} "
        "fits of it. log Z's error includes that. To check it, use sampler.type: importance."
    )
    return [Diagnostic("laplace_refitted", message)] if scatter > verdicts.CHECK_ROUGH else []


def _doubts(size: float, wanted: int, tail: float) -> list[str]:
    """One message with every reason to distrust importance samples, or none."""
    reasons = [f"it reached {size:.0f} effective samples of the {wanted} wanted"] * (size < wanted)
    if tail >= verdicts.HEAVY_TAIL:
        reasons.append(f"a few draws carry too much weight (Pareto index {tail:.2f})")
    advice = "Check the result with sampler.type: nautilus or multinest."
    message = f"The importance sampler's answer may be unreliable: {'; '.join(reasons)}. {advice}"
    return [message] if reasons else []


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
