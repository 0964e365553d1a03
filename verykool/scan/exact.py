"""Exact fits of the smooth model and of halos in it, all under one set of source weights."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from verykool.config.spec import BandSpec, MassSpec, SourceGrid, SourceSpec
from verykool.errors import InputError
from verykool.model import Model, cost
from verykool.model.coarse import Coarse
from verykool.model.explain import Standing
from verykool.model.fitting import Fitter, Peak
from verykool.model.target import Target
from verykool.parameters import Values, owned_by
from verykool.results.result import Result
from verykool.sampling.evaluator import SAME_LOG_P
from verykool.sampling.pool import Pool
from verykool.sampling.problem import Settings
from verykool.scan.families import Family

_BOX = 0.3  # of θE: half the side of the prior on a halo's place, which moves with the climb
_MOST_MOVES = 4
_SAMPLES = 1000
_FINER = 1.6  # times the vertices; a call then costs up to four times as much


@dataclass(frozen=True)
class Fit:
    """A model at its peak.

    Attributes:
        values: Those of the target's free parameters.
        halos: The names of the lens components that the scan added.
        log_share: Of the search's prior on their places, that which the target's covers.
        log_z: With each halo's place uniform over the whole search. None until it is needed.
        samples: Rows of values, of equal weight.
        valid: Whether log Z and the samples hold.
    """

    target: Target
    values: np.ndarray
    halos: tuple[str, ...] = ()
    log_share: float = 0.0
    log_z: float | None = None
    log_z_error: float = 0.0
    samples: np.ndarray | None = None
    valid: bool = True

    @property
    def best(self) -> dict[str, float]:
        return self.target.named(self.values)

    @property
    def log_p(self) -> float:
        return self.target.log_p(self.target.point(self.values))

    @property
    def band_log_p(self) -> dict[str, float]:
        """Empty for a single image."""
        model = self.target.model
        if not model.spec.bands:
            return {}
        each = self.target.inversions.log_evidences(self.target.point(self.values))
        return dict(zip(model.spec.bands, each, strict=True))

    def place(self, halo: str) -> tuple[float, float]:
        return self.best[f"{halo}.x0"], self.best[f"{halo}.y0"]

    def draws(self, halo: str) -> list[dict[str, float]]:
        """Of that halo's free parameters."""
        assert self.samples is not None
        return [owned_by(halo, self.target.named(row)) for row in self.samples]


class HaloFits:
    """Makes the fits of one scan.

    Attributes:
        smooth: The result's model with no δψ, and with every parameter free that has a prior.
        unchanged: Whether that is the result's own.
        explain: Whether light, dust and multipoles are tried.
    """

    def __init__(self, result: Result, fitter: Fitter, explain: bool = True) -> None:
        self.fitter, self.explain, spec = fitter, explain, result.spec
        if not spec.source_names:
            raise InputError(
                "A scan looks at arcs, and this fit has no `source`. Fit the host too."
            )
        self._settings = Settings(spec.sampler.seed, effective_samples=_SAMPLES)
        self.unchanged = spec.dpsi is None and set(spec.letters) == {"F"}
        if spec.dpsi:  # weights that were made with δψ would be unfair to the smooth model
            spec = spec.with_bands([*map(_adapting_anew, spec.each_band)]).with_weights(None)
        model = Model(spec.model_copy(update={"dpsi": None, "free": "FF"}), result.observations)
        target, values = Target.of(model), np.array([result.parameters[n] for n in model.priors])
        if not self.unchanged:
            peak = fitter.refine(target, [target.located(result.parameters)])[0]
            model, values = model.with_weights(peak.target.inversions.weights), peak.values
            target = Target.of(model, target.guard)
        self.smooth, evidence = Fit(target, values), result.evidence
        # Another sampler's log Z has other errors, and another release's may have other terms.
        if self.unchanged and evidence["sampler"] == "laplace" and evidence.get("log_z_valid"):
            here = target.inversions.log_evidence(target.point(values))
            if abs(here - result.terms["total"]) < 100 * SAME_LOG_P:
                log_z, error = evidence["log_z"], evidence["log_z_sampling_error"]
                self.smooth = replace(self.smooth, log_z=log_z, log_z_error=error)
        self._finer: Model | None = None

    def psf_behind(self, standing: Standing) -> Fit | None:
        """If the PSF was bent to fit a foreground, the fit with new weights and PSF behind that.

        `smooth` then has those too, and is no longer at its peak.
        """
        model = standing.target.model
        if not (standing.parts and standing.psf_corrected):
            return None
        unweighted = without_weights(model)
        if (found := standing.afresh(unweighted, self.fitter)) is standing:
            return None
        target = Target.of(model.with_weights(found.target.inversions.weights), unweighted.guard)
        self.smooth = Fit(target, target.chart.inside(found.u))
        self.unchanged = False
        return Fit(replace(target, foreground=found.target.foreground), self.smooth.values)

    def weighed(self, fit: Fit, beside: Fit | None = None, fall_back: bool = True) -> Fit:
        """With its log Z and samples. A fit far below the one `beside` it needs them roughly."""
        if fit.log_z is not None:
            return fit
        if not len(fit.values):
            return replace(fit, log_z=fit.log_p)
        above, chart = beside.log_p if beside else -math.inf, fit.target.chart
        mode, values = self.fitter.integrate(
            Pool(fit.target.problem), fit.values, self._settings, above, fall_back
        )
        rng = np.random.default_rng(self._settings.seed)
        return replace(
            fit,
            values=chart.inside(chart.to_chart(values)),
            log_z=mode.log_z + fit.log_share,
            log_z_error=mode.log_z_error,
            samples=chart.to_values(mode.draws.u[mode.draws.resampled(_SAMPLES, rng)], rng),
            valid=mode.valid,
        )

    def with_halo(self, fit: Fit, family: Family, start: Values, area: float) -> Fit:
        """`fit` with one more halo, at the peak that `start` leads to. `area` is the search's."""
        spec, reach = fit.target.model.spec, _BOX * family.radius
        taken = {
            *spec.lens,
            *spec.light,
            *spec.blocks,
            *spec.terms,
            *(spec.bands or ()),
            *spec.source_names,
        }
        name = next(name for k in itertools.count(1) if (name := f"halo{k}") not in taken)
        known = fit.best | {f"{name}.{key}": value for key, value in start.items()}
        for move in range(_MOST_MOVES):
            start = owned_by(name, known)
            target = with_component(fit.target, name, family, start)
            u = target.located(known)
            peak = self.fitter.ascend(target, u if move else self._start(target, u, name).u)
            known = peak.best
            if all(abs(known[f"{name}.{key}"] - start[key]) < reach / 2 for key in ("x0", "y0")):
                break
        share = fit.log_share + math.log(4 * reach**2 / area)
        return Fit(target, peak.values, (*fit.halos, name), share)

    def _start(self, target: Target, u: np.ndarray, halo: str) -> Peak:
        """The better of the maximum near `u`, and the one that annealing finds.

        To mimic a strong halo the smooth fit breaks its source into speckle. Its map may then point
        well off the halo, and log P is too rough to optimize from there. The first attempt may even
        lose height, so its rise does not show when annealing is needed.
        """
        fitter, names = self.fitter, list(target.model.priors)
        objective = fitter.objective(target.problem)
        host = np.array([k for k in target.lens if not names[k].startswith(f"{halo}.")], int)
        near = fitter.ascend(target, objective.maximum(u, host, 3, 3.0).u, 1.0, tune=False)
        u = fitter.anneal(Coarse(target), near.u).u
        fresh = np.where(np.isin(np.arange(len(u)), target.lens), u, target.located({}))
        u = max(objective.spots(np.array([u, fresh])), key=lambda spot: spot.height).u
        return max(near, fitter.ascend(target, u, 3.0), key=lambda peak: peak.height)

    def gain_from_finer_grid(self, fit: Fit) -> float:
        """How much higher the peak is with more vertices. NaN if there can be no more."""
        smooth = self.smooth.target.model
        if self._finer is None:
            self._finer = smooth.with_bands(band.with_grids(_finer) for band in smooth.bands)
        try:
            cost.refuse_if_too_big(self._finer.size, jobs=1)
        except InputError:
            return math.nan
        if self._finer.size.source <= smooth.size.source:  # every pixel has a vertex already
            return math.nan
        peak = self.fitter.ascend(fit.target, fit.target.located(fit.best))
        finer = Target.of(fit.target.model.with_bands(self._finer.bands), fit.target.guard)
        finer = replace(finer, foreground=fit.target.foreground)
        return self.fitter.ascend(finer, peak.u).height - peak.height


def without_weights(model: Model) -> Target:
    """The same model, which is to make its source weights and its PSF's corrections again."""
    spec = model.spec.with_bands([*map(_adapting_anew, model.spec.each_band)])
    return Target.of(Model(spec.with_weights(None), model.observations))


def _adapting_anew(band: BandSpec) -> BandSpec:
    def anew(source: SourceSpec) -> SourceSpec:
        prior = source.regularization.model_copy(
            update={"adapt": bool(source.regularization.adapt)}
        )
        return source.model_copy(update={"regularization": prior})

    return band.with_sources(anew)


def with_component(target: Target, name: str, family: Family, p: Values) -> Target:
    """With a halo of this name that starts at `p`. Its x0 and y0 are where it is seen."""
    spec, reach = target.model.spec, _BOX * family.radius
    place: dict[str, Any] = {
        key: {"value": p[key], "uniform": [p[key] - reach, p[key] + reach]} for key in ("x0", "y0")
    }
    if family.depth or any(part.redshift for part in spec.lens.values()):
        place |= {"redshift": family.redshift, "apparent": True}
    lens = {**spec.lens, name: MassSpec.model_validate(family.component(p) | place)}
    spec = spec.model_copy(update={"lens": lens, "redshifts": family.redshifts})
    return replace(
        Target.of(target.model.with_lens(spec), target.guard), foreground=target.foreground
    )


def _finer(grid: SourceGrid, size: int) -> SourceGrid:
    if grid.type == "regular":
        return grid.model_copy(update={"shape": tuple(round(_FINER**0.5 * n) for n in grid.shape)})
    return grid.model_copy(update={"n": 1, "thin": 1, "vertices": round(_FINER * size)})
