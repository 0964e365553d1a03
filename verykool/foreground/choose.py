"""Fit a foreground to the residuals of one linear problem, and keep what raises the evidence.

With the source, the lens and any δψ marginalized, the residuals have a precision P. A foreground
whose image is f changes log P by fᵀ q − ½ fᵀ P f, where q is P times the residuals without it.
Its own coordinates are integrated by Laplace's approximation, so each part pays for its freedom.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verykool.foreground.board import SHAPES, Board
from verykool.inversion.linearization import Linearization
from verykool.lens.foreground import Foreground, Multipoles, Part, Patch
from verykool.sampling.optimize import Step, optimize

KINDS = "light", "dust", "multipoles"
MOST_PATCHES = 4
_STEPS, _TOLERANCE = 8, 0.3
_HOPELESS = 4.0  # a rise in log P. A patch that the board gives less cannot pay for its place


@dataclass(frozen=True)
class Trial:
    """`images` holds f and then its change with each z, and `weighed` is P times those."""

    foreground: Foreground
    images: np.ndarray
    weighed: np.ndarray
    pull: np.ndarray  # q

    @cached_property
    def height(self) -> float:
        rise = self.images[:, 0] @ (self.pull - 0.5 * self.weighed[:, 0])
        return float(rise) + self.foreground.log_prior

    @cached_property
    def curvature(self) -> np.ndarray:
        return self.images[:, 1:].T @ self.weighed[:, 1:] + np.eye(self.images.shape[1] - 1)

    @cached_property
    def gain(self) -> float:
        """The log Bayes factor over no foreground."""
        return self.height - 0.5 * float(np.linalg.slogdet(self.curvature)[1])

    @property
    def left(self) -> np.ndarray:
        """P times the residuals that it leaves."""
        return self.pull - self.weighed[:, 0]


class Chooser:
    """In `linear`. `weigh` and `pull` are P and q, if they are to allow for more than its lens."""

    def __init__(
        self,
        linear: Linearization,
        weigh: Callable[[np.ndarray], np.ndarray] | None = None,
        pull: np.ndarray | None = None,
    ) -> None:
        self._linear, self._weigh = linear, weigh or (lambda columns: linear.marginal(columns)[0])
        self._pull = linear.marginal_residuals if pull is None else pull
        if held := linear.point.foreground:
            self._pull = self._pull + self._weigh(linear.of_foreground(held)[:, :1])[:, 0]
        self.board = Board(linear, self._weigh)
        self._fitted: dict[tuple[tuple[Part, ...], str], Trial | None] = {}
        self._alone: dict[str, Trial] = {}

    def trial(self, parts: Sequence[Part], pull: np.ndarray | None = None) -> Trial:
        pull = self._pull if pull is None else pull
        foreground = Foreground(tuple(parts), self._linear.scene)
        images = self._linear.of_foreground(foreground)
        return Trial(foreground, images, self._weigh(images) if parts else images, pull)

    def _maximum(self, start: Trial) -> Trial:
        def local(here: Trial, heat: float) -> Step[Trial]:
            slope = here.images[:, 1:].T @ here.left - here.foreground.z
            step = np.linalg.solve(here.curvature, slope)

            def trial(share: float) -> Trial:
                return self.trial(here.foreground.moved(share * step).parts, here.pull)

            return Step(here, 0.5 * float(slope @ step), trial)

        return optimize(local, start, _STEPS, _TOLERANCE)

    def refitted(self, parts: Sequence[Part]) -> Trial:
        return self._maximum(self.trial(parts))

    def _with_one_more(self, now: Trial, kind: str) -> Trial | None:
        """The new part is fitted beside the others, which are held. None if it is hopeless."""
        parts = now.foreground.parts
        if (parts, kind) not in self._fitted:
            new: Part = Multipoles.none()
            patch = next((each for each in SHAPES if each.kind == kind), None)
            new, rise = self.board.best(patch, now.left) if patch else (new, np.inf)
            self._fitted[parts, kind] = None
            if rise > _HOPELESS or not parts:
                own = self._maximum(self.trial([new], now.left))
                both = replace(now.foreground, parts=(*parts, *own.foreground.parts))
                images, weighed = _joined(now.images, own.images), _joined(now.weighed, own.weighed)
                self._fitted[parts, kind] = Trial(both, images, weighed, now.pull)
        return self._fitted[parts, kind]

    def choose(self, kinds: Sequence[str] = KINDS, start: Sequence[Part] = ()) -> Trial:
        """Parts of these kinds are added to those of `start`, while the evidence rises."""
        now = self.refitted(start) if start else self.trial(())
        while True:
            parts = now.foreground.parts
            patches = sum(isinstance(part, Patch) for part in parts)
            full = {"multipoles"} if len(parts) > patches else set()
            full |= {"light", "dust"} if patches == MOST_PATCHES else set()
            trials = [self._with_one_more(now, kind) for kind in kinds if kind not in full]
            best = max(filter(None, trials), key=lambda trial: trial.gain, default=now)
            if not best.gain > now.gain:
                return now
            now = max(self._maximum(best), best, key=lambda t: t.gain) if parts else best

    def best(self) -> Trial:
        """The first part that is chosen may mislead, so the best of each kind is a start too."""
        mixed = self.choose()
        single = max(map(self.alone, KINDS), key=lambda trial: trial.gain)
        if not single.gain > mixed.gain + _TOLERANCE:
            return mixed
        return max(single, self.choose(KINDS, single.foreground.parts), key=lambda t: t.gain)

    def alone(self, kind: str) -> Trial:
        """The best foreground of this kind that has at least one part, even if it is not wanted."""
        first = self._with_one_more(self.trial(()), kind)
        assert first is not None
        if kind not in self._alone:
            self._alone[kind] = self.choose([kind]) if first.gain > 0 else first
        return self._alone[kind]


def _joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.column_stack([old[:, 0] + new[:, 0], old[:, 1:], new[:, 1:]])
