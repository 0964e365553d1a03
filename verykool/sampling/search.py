"""Search the prior for the modes of the posterior.

Quasi-random points are ranked by likelihood, and a few of the best are climbed. A "height" is a log
posterior density. If the problem has cheaper likelihoods (see `Level`), the search uses those, and
then climbs the full likelihood from each mode that it found.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import qmc

from verykool.errors import RunError
from verykool.sampling.climb import Peak, ascend, first_axes, polish
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.problem import Level, Settings
from verykool.sampling.space import Space

# Sobol sequences are evenly spread only at powers of two.
_SOBOL_POWER = 7  # 128 candidates get a likelihood call
_SCREENED_POWER = 11  # half of them are the best of 2048 by the problem's cheap `screen`
_LATE_POWER = 5  # 32 trials of the few parameters that the rough likelihood ignores

_NEGLIGIBLE = 10.0  # in log mass: a mode so far below the best has under 10⁻⁴ of the posterior
_ROUGH_MARGIN = 30.0  # the same for rough modes, whose order the full likelihood may yet reverse
_HOPELESS = 100.0  # a climb that stalls this far below a known peak is abandoned
_SMALL_GAIN = 10  # after a leg that gains less height, the peak is near enough for Newton steps
_RIPPLE = 1  # a dip in height smaller than this does not separate two modes
_MOST_SKIPPED = 32  # starts passed over as leading to a known peak; each test costs calls


@dataclass(frozen=True)
class Mode:
    """A peak of the posterior, and the coordinates in which it was measured."""

    space: Space
    peak: Peak

    @property
    def unit(self) -> np.ndarray:
        return self.space.to_unit(self.peak.z)

    def holds(self, unit: np.ndarray) -> bool:
        """Whether a point is within this mode, where a typical draw is √size widths out."""
        size = self.peak.axes.shape[1]
        return self.peak.distance(self.space.from_unit(unit)) < np.sqrt(size) + 2


def find_modes(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> list[Mode]:
    """The modes that hold a fair share of the posterior, the largest share first."""
    problem = evaluator.problem
    early = np.setdiff1d(np.arange(problem.size), problem.late)
    if not problem.staged or not len(early):
        evaluator.stage = "searching"
        modes = _search(evaluator, settings, rng, np.arange(problem.size), Level.FULL)
        return _heaviest(modes, _NEGLIGIBLE)
    evaluator.stage = "searching a simpler model"
    rough = _search(evaluator, settings, rng, early, Level.ROUGH)
    modes = []
    for mode in _heaviest(rough, _ROUGH_MARGIN):
        if (joint := _complete(evaluator, mode, modes, rng)) is not None:
            modes.append(joint)
    return _heaviest(modes, _NEGLIGIBLE)


def _heaviest(modes: list[Mode], margin: float) -> list[Mode]:
    """The distinct modes within `margin` of the greatest log mass, in descending order."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.peak.log_mass):
        light = kept and mode.peak.log_mass < kept[0].peak.log_mass - margin
        if not light and not any(other.holds(mode.unit) for other in kept):
            kept.append(mode)
    return kept


def _candidates(evaluator: Evaluator, rng: np.random.Generator, moving: np.ndarray) -> np.ndarray:
    """Starting points in the unit cube. Only the coordinates listed in `moving` vary."""
    problem = evaluator.problem
    points = np.full((2**_SCREENED_POWER, problem.size), 0.5)
    points[:, moving] = qmc.Sobol(len(moving), rng=rng).random_base2(_SCREENED_POWER)
    count = 2**_SOBOL_POWER
    if problem.screen is not None:
        rest = points[count // 2 :]
        scores = np.array([problem.screen(values) for values in problem.values(rest)])
        points[count // 2 :] = rest[np.argsort(-scores, kind="stable")]
    if problem.start is not None:
        points[0, moving] = np.clip(problem.start[moving], 0.01, 0.99)
    return points[:count]


def _search(
    evaluator: Evaluator,
    settings: Settings,
    rng: np.random.Generator,
    moving: np.ndarray,
    level: Level,
) -> list[Mode]:
    """Climb the likelihood `level` from `settings.starts` of the best candidates."""
    problem, points = evaluator.problem, _candidates(evaluator, rng, moving)
    hot = Level.HOT if problem.heated else level
    heights = evaluator(points, hot)
    waiting = [k for k in np.argsort(-heights, kind="stable") if np.isfinite(heights[k])]
    if not waiting:
        raise RunError(
            "Every point of the search failed numerically. Are the priors on the scale "
            "parameters, such as lambda, suited to the data's unit?"
        )
    if problem.start is not None:
        # The given start goes first: until it has climbed, a nearly right point can score badly.
        waiting.sort(key=lambda k: k != 0)
    modes: list[Mode] = []
    uphill: list[int] = []  # starts that lead straight up to a known peak, kept for last
    for count in range(settings.starts):
        while waiting and len(uphill) < _MOST_SKIPPED and _rises_to(modes, points[waiting[0]]):
            uphill.append(waiting.pop(0))
        if not (starts := waiting if len(uphill) < _MOST_SKIPPED and waiting else uphill):
            break
        k = starts.pop(0)
        # Climbs of the smoothed (hot) likelihood all tend to one peak, so one in four does without
        # it, as does a given start.
        cold = count % 4 == 3 or (k == 0 and problem.start is not None)
        if mode := _climb(evaluator, points[k], moving, level if cold else hot, level, modes):
            modes.append(mode)
    return modes


def _rises_to(modes: list[Mode], unit: np.ndarray) -> bool:
    """Whether the posterior rises all along the line from `unit` to one of the modes."""
    for mode in modes:
        start = mode.space.from_unit(unit)
        way = start + np.outer([0, 0.2, 0.5, 0.8], mode.peak.z - start)
        heights = np.append(mode.space.log_posterior(way), mode.peak.height)
        if (heights[1:] > heights[:-1] - _RIPPLE).all():
            return True
    return False


def _arrived(known: list[Mode], space: Space, peak: Peak) -> bool:
    """Whether a climb, now at `peak`, has reached a known mode or is heading straight for one."""
    unit = space.to_unit(peak.z)
    near = [mode for mode in known if 0 < mode.peak.height - peak.height < _HOPELESS]
    return any(mode.holds(unit) for mode in known) or _rises_to(near, unit)


def _climb(
    evaluator: Evaluator,
    unit: np.ndarray,
    moving: np.ndarray,
    opening: Level,
    level: Level,
    known: list[Mode],
) -> Mode | None:
    """Climb from `unit` in up to three legs, the first on the likelihood `opening`.

    Returns None if the climb ends at a `known` mode, or far below one.
    """
    best = max(known, key=lambda mode: mode.peak.height, default=None)
    # Each leg measures the widths anew, and turns the periodic parameters away from their cuts.
    for leg, steps in enumerate((12, 12 + len(moving), 20 + 2 * len(moving))):
        space = Space(evaluator, unit, level if leg else opening)
        f, z = space.log_posterior, space.from_unit(unit)
        height = float(f(z[None])[0])
        axes = best.peak.axes if best and leg == 1 else first_axes(f, z, height, moving)
        rivals = known if leg or opening == level else []  # levels differ in height
        peak = ascend(f, Peak(z, height, axes), steps, partial(_arrived, rivals, space))
        unit = space.to_unit(peak.z)
        if _arrived(rivals, space, peak) or _rises_to(known, unit):
            return None
        gain = peak.height - height
        if best and leg and peak.height + gain < best.peak.height - _HOPELESS:
            return None
        if leg and gain < _SMALL_GAIN:
            break
    if best and peak.height < best.peak.height - _HOPELESS:
        return None
    return _polished(evaluator, unit, peak.axes, level, 5 if level == Level.FULL else 2)


def _polished(
    evaluator: Evaluator, unit: np.ndarray, axes: np.ndarray, level: Level, rounds: int
) -> Mode:
    """The mode near `unit`, after at most `rounds` Newton steps."""
    space = Space(evaluator, unit, level)
    z = space.from_unit(unit)
    peak = Peak(z, float(space.log_posterior(z[None])[0]), axes)
    return Mode(space, polish(space.log_posterior, peak, rounds))


def _complete(
    evaluator: Evaluator, rough: Mode, known: list[Mode], rng: np.random.Generator
) -> Mode | None:
    """Climb the full likelihood from a mode of the rough one. None if that ends at a known mode.

    The parameters that the rough likelihood ignores (`late`) move first, then all together.
    """
    late, axes = np.array(evaluator.problem.late, dtype=int), rough.peak.axes
    space = Space(evaluator, rough.unit)
    f, points = space.log_posterior, np.tile(rough.unit, (2**_LATE_POWER if len(late) else 1, 1))
    if len(late):
        evaluator.stage = "searching the remaining parameters"
        points[:, late] = qmc.Sobol(len(late), rng=rng).random_base2(_LATE_POWER)
    heights = f(space.from_unit(points))
    if not np.isfinite(heights.max()):
        raise RunError("The full model fails numerically at the simpler model's peak.")
    peak = Peak(space.from_unit(points[heights.argmax()]), float(heights.max()), axes)
    if len(late):
        peak = ascend(f, Peak(peak.z, peak.height, first_axes(f, peak.z, peak.height, late)), 12)
        peak = polish(f, peak, 2)
        peak = Peak(peak.z, peak.height, np.hstack([2 * axes, peak.axes]))
    evaluator.stage = "climbing the full model"
    peak = ascend(f, peak, 25, partial(_arrived, known, space))
    unit = space.to_unit(peak.z)
    if _arrived(known, space, peak):
        return None
    return _polished(evaluator, unit, peak.axes, Level.FULL, 4)
