"""Where a scan stands: the fit with the halos that have passed, without and with its foreground.

Patches can hide a halo by mimicking it, and unfitted dust can hide one by outshining it. So halos
are sought about both fits.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from verykool.model.explain import Standing
from verykool.scan.exact import Fit, HaloFits
from verykool.scan.families import Family
from verykool.scan.survey import Survey


@dataclass
class Base:
    """A fit, and the search about it."""

    fit: Fit
    standing: Standing
    family: Family

    @classmethod
    def of(cls, fit: Fit, family: Family) -> Self:
        chart = fit.target.chart
        return cls(fit, Standing(fit.target, chart.within(chart.to_chart(fit.values))), family)

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.standing, self.family)

    def moved_to(self, standing: Standing) -> "Base":
        """With the same halos."""
        if standing is self.standing:
            return self
        values = standing.target.chart.inside(standing.u)
        fit = Fit(standing.target, values, self.fit.halos, self.fit.log_share)
        return Base(fit, standing, self.family)


@dataclass(frozen=True)
class Stage:
    """`best` is `bare` itself, unless the data want a foreground."""

    bare: Base
    best: Base

    @classmethod
    def about(cls, base: Base, fits: HaloFits, earlier: "Stage | None" = None) -> Self:
        """The foreground is sought afresh, and from that of an `earlier` stage."""
        bare, fitter = base, fits.fitter
        if base.standing.parts:
            target = replace(base.fit.target, foreground=None)
            bare = base.moved_to(Standing(target, fitter.settle(target, base.standing.u)))
        if not fits.explain:
            return cls(bare, bare)
        ends = [bare.standing.explained(fitter)]
        if base is not bare:
            ends.append(base.standing.explained(fitter))
        elif earlier and earlier.best.standing.parts:
            ends.append(bare.standing.explained(fitter, earlier.best.standing.parts))
        end = max(ends, key=lambda each: each.merit)
        return cls(bare, base if end is base.standing else bare.moved_to(end))

    @property
    def lift(self) -> float:
        """The foreground's log Bayes factor."""
        return self.best.standing.merit - self.bare.standing.merit

    @property
    def bases(self) -> list[Base]:
        return [self.bare] if self.best is self.bare else [self.bare, self.best]
