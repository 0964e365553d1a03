"""Each explanation of a model's residuals, at its own best point.

A `Standing` is comparable with any other of the same data, source weights and priors on the lens.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verykool.foreground.choose import KINDS, Chooser
from verykool.inversion.linearization import WARP_ORDER, Linearization
from verykool.lens.foreground import Foreground, Part
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.regularization.weights import held_psf

_PASSES = 3  # dust dims the source that it is fitted to, so its image is made again
_SETTLED = 3.0  # in log Z
_MATTERS = 5.0  # a gain in the linear problem, which can be less than half of the exact one
NONLINEAR = 25.0  # a gain from which the source's prior must be fitted again


@dataclass(frozen=True)
class Standing:
    """A smooth lens, with any halos and foreground that `target` has, about the point `u`."""

    target: Target
    u: np.ndarray

    @cached_property
    def linear(self) -> Linearization:
        return self.target.linearized(self.u, WARP_ORDER)

    @cached_property
    def chooser(self) -> Chooser:
        return Chooser(self.linear)

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.target.foreground.parts if self.target.foreground else ()

    @cached_property
    def merit(self) -> float:
        """log Z up to a constant, with the lens and the foreground marginalized."""
        return self.merit_of(self.linear.freed)

    @property
    def held_merit(self) -> float:
        """The same, with the foreground held."""
        return self.merit_of(self.linear) if self.parts else self.merit

    def merit_of(self, linear: Linearization, free: np.ndarray | slice = slice(None)) -> float:
        """With only these coordinates of the lens marginalized."""
        lens, chart = linear.curvature(linear.lens) + linear.terms + linear.prior, self.target.chart
        matrix, slope = lens.matrix[free][:, free], lens.slope[free]
        priors = (chart.pulls(chart.inside(self.u)) ** 2).sum()
        rest = slope @ np.linalg.solve(matrix, slope) - np.linalg.slogdet(matrix)[1] - priors
        return self.target.log_p(linear.point) + linear.lift + 0.5 * float(rest)

    @property
    def foreground_gain(self) -> float:
        """That of its own foreground, in the linear problem."""
        return self.chooser.trial(self.parts).gain if self.parts else 0.0

    def behind(self, foreground: Foreground, fitter: Fitter) -> "Standing":
        """At its peak, with this foreground in place of its own."""
        target = replace(self.target, foreground=foreground if foreground.parts else None)
        return Standing(target, fitter.settle(target, self.u))

    def sharpened(self, fitter: Fitter) -> "Standing":
        """With its foreground's image made again from its own source, while that helps.

        The first image is that of a source which the missing foreground had blurred.
        """
        now = self
        for _ in range(_PASSES):
            other = now.behind(now.chooser.refitted(now.parts).foreground, fitter)
            rise, now = other.merit - now.merit, max(now, other, key=lambda each: each.merit)
            if rise < _SETTLED / 2:
                break
        return now

    def explained(self, fitter: Fitter, start: Sequence[Part] = ()) -> "Standing":
        """With the best foreground that this `start` leads to, or itself if it wants none."""
        now = self
        for _ in range(_PASSES):
            parts = now.parts or start
            found = now.chooser.choose(KINDS, parts) if parts else now.chooser.best()
            if not found.gain > now.foreground_gain + _SETTLED * bool(now.parts):
                break
            other = now.behind(found.foreground, fitter)
            if not other.merit > now.merit:
                break
            now = other
        return now

    @property
    def psf_corrected(self) -> bool:
        return any(held and held.strength for held in map(held_psf, self.target.inversions.weights))

    def afresh(self, unweighted: Target, fitter: Fitter) -> "Standing":
        """This model `explained` again, with source weights and a PSF that are made behind it.

        Those of a smooth fit have taken up what they could of any dust, and then hide it.
        """
        now = Standing(unweighted, fitter.ascend(unweighted, self.u, 2.0).u).explained(fitter)
        if not now.parts:
            return self
        (peak, *_) = fitter.refine(now.target, [now.u], roughly=True)
        now = Standing(peak.target, peak.u).explained(fitter)
        return max(self, now, key=lambda each: each.merit)

    def alone(
        self, fitter: Fitter | None = None, best: "Standing | None" = None
    ) -> dict[str, float]:
        """The gain of each kind by itself. With no `fitter`, it is that in the linear problem.

        `best` is this model `explained`, which may have only one kind.
        """
        gains = {}
        for kind in KINDS:
            if best and {part.kind for part in best.parts} == {kind}:
                gains[kind] = best.merit - self.merit
            elif (found := self.chooser.alone(kind)).gain > _MATTERS and fitter:
                gains[kind] = self.behind(found.foreground, fitter).merit - self.merit
            else:
                gains[kind] = found.gain
        return gains
