"""Search the prior for the peaks of the posterior."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import qmc

from verykool.errors import RunError
from verykool.sampling.climb import Peak, ascend, first_axes, polish
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.problem import Level, Settings
from verykool.sampling.space import Space

_SOBOL_POWER = 7
_SCREENED_POWER = 11
_NEGLIGIBLE = 10.0  # in log mass
_HOPELESS = 100.0  # in height, below a known peak
_ROUGH_MARGIN = 30.0  # the full likelihood may yet reverse this much


@dataclass(frozen=True)
class Mode:
    space: Space
    peak: Peak

    @property
    def unit(self) -> np.ndarray:
        return self.space.to_unit(self.peak.z)

    def holds(self, unit: np.ndarray) -> bool:
        size = self.peak.axes.shape[1]
        return self.peak.distance(self.space.from_unit(unit)) < np.sqrt(size) + 2


def find_modes(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> list[Mode]:
    """The modes that matter, the heaviest first."""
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
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.peak.log_mass):
        light = kept and mode.peak.log_mass < kept[0].peak.log_mass - margin
        if not light and not any(other.holds(mode.unit) for other in kept):
            kept.append(mode)
    return kept


def _candidates(evaluator: Evaluator, rng: np.random.Generator, moving: np.ndarray) -> np.ndarray:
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
    problem, points = evaluator.problem, _candidates(evaluator, rng, moving)
    hot = Level.HOT if problem.heated else level
    heights = evaluator(points, hot)
    waiting = [k for k in np.argsort(-heights, kind="stable") if np.isfinite(heights[k])]
    if not waiting:
        raise RunError(
            "Every point of the search failed numerically. Are the priors on lambda suited to "
            "the data's unit?"
        )
    if problem.start is not None:
        # A nearly right lens can score below a wrong one, until it has climbed.
        waiting.sort(key=lambda k: k != 0)
    modes: list[Mode] = []
    uphill: list[int] = []  # starts from which a known peak is in plain sight
    for count in range(settings.starts):
        while waiting and len(uphill) < 32 and _in_sight(modes, points[waiting[0]]):
            uphill.append(waiting.pop(0))
        if not (starts := waiting if len(uphill) < 32 and waiting else uphill):
            break
        k = starts.pop(0)
        # Hot climbs all tend to one peak, so one in four stays cold, as does a given start.
        cold = count % 4 == 3 or (k == 0 and problem.start is not None)
        if mode := _climb(evaluator, points[k], moving, level if cold else hot, level, modes):
            modes.append(mode)
    return modes


def _in_sight(modes: list[Mode], unit: np.ndarray) -> bool:
    """Whether the straight way to some known peak only rises."""
    for mode in modes:
        start = mode.space.from_unit(unit)
        way = start + np.outer([0, 0.2, 0.5, 0.8], mode.peak.z - start)
        heights = np.append(mode.space.log_posterior(way), mode.peak.height)
        if (heights[1:] > heights[:-1] - 1).all():
            return True
    return False


def _arrived(known: list[Mode], space: Space, peak: Peak) -> bool:
    unit = space.to_unit(peak.z)
    near = [mode for mode in known if 0 < mode.peak.height - peak.height < _HOPELESS]
    return any(mode.holds(unit) for mode in known) or _in_sight(near, unit)


def _climb(
    evaluator: Evaluator,
    unit: np.ndarray,
    moving: np.ndarray,
    opening: Level,
    level: Level,
    known: list[Mode],
) -> Mode | None:
    """None if it ends at a known mode, or far below one. `opening` is the first leg's level."""
    best = max(known, key=lambda mode: mode.peak.height, default=None)
    # Each leg measures the widths anew, and turns the periodic parameters away from their cuts.
    for leg, steps in enumerate((12, 12 + len(moving), 20 + 2 * len(moving))):
        space = Space(evaluator, unit, level if leg else opening)
        f, z = space.log_posterior, space.from_unit(unit)
        height = float(f(z[None])[0])
        axes = best.peak.axes if best and leg == 1 else first_axes(f, z, height, moving)
        rivals = known if leg or opening == level else []  # a hot height compares with none
        peak = ascend(f, Peak(z, height, axes), steps, partial(_arrived, rivals, space))
        unit = space.to_unit(peak.z)
        if _arrived(rivals, space, peak) or _in_sight(known, unit):
            return None
        gain = peak.height - height
        if best and leg and peak.height + gain < best.peak.height - _HOPELESS:
            return None
        if leg and gain < 10:
            break
    if best and peak.height < best.peak.height - _HOPELESS:
        return None
    return _polished(evaluator, unit, peak.axes, level, 5 if level == Level.FULL else 2)


def _polished(
    evaluator: Evaluator, unit: np.ndarray, axes: np.ndarray, level: Level, rounds: int
) -> Mode:
    space = Space(evaluator, unit, level)
    z = space.from_unit(unit)
    peak = Peak(z, float(space.log_posterior(z[None])[0]), axes)
    return Mode(space, polish(space.log_posterior, peak, rounds))


def _complete(
    evaluator: Evaluator, rough: Mode, known: list[Mode], rng: np.random.Generator
) -> Mode | None:
    """From a peak of the rough likelihood: first the late parameters alone, then all together."""
    late, axes = np.array(evaluator.problem.late, dtype=int), rough.peak.axes
    space = Space(evaluator, rough.unit)
    f, points = space.log_posterior, np.tile(rough.unit, (32 if len(late) else 1, 1))
    if len(late):
        evaluator.stage = "searching the δψ prior"
        points[:, late] = qmc.Sobol(len(late), rng=rng).random_base2(5)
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
