"""Measure the source and weigh the lens, over the whole posterior.

An inversion for every sample would cost more than the fit. So each measure is taken for 24 or more,
by one Newton step from the MAP, and is linear in the parameters between them. What that leaves,
such as δψ's part, is added as scatter, and so is the source's own error at the MAP.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from verykool.analysis.colours import colours, common_fluxes
from verykool.analysis.galaxy_light import WINGS_ERROR, GalaxyLight
from verykool.analysis.photometry import MEASURES
from verykool.analysis.points import of_point_source, point_fluxes
from verykool.analysis.position_angles import position_angles
from verykool.analysis.scales import SampledScales
from verykool.analysis.source_light import LOGARITHMIC, SourceLight, scatter
from verykool.analysis.weighing import Weighed, judge_dispersion, weigh
from verykool.config.sources import SOLE
from verykool.core.diagnostics import Diagnostic, in_band
from verykool.inversion.setup import Point
from verykool.lens.cosmology import dispersion
from verykool.model import Model
from verykool.model.band import Band
from verykool.model.target import polars
from verykool.parameters import Values
from verykool.results.parts import BandFit, Estimate
from verykool.results.result import Result
from verykool.sampling.chart import Chart
from verykool.sampling.importance import resampled
from verykool.sampling.priors import from_cube
from verykool.sampling.problem import Samples

_FEWEST, _SPARE = 24, 10  # samples that are measured: at least, and beyond the free parameters
_HELD_SAMPLES = 1000  # of the source alone, when nothing is sampled
_SHEET_POWERS = np.array([-2, 2, 1, 1, 1, 0])  # how each of `MEASURES` follows a mass sheet's λ


@dataclass(frozen=True)
class Scenes:
    """The MAP, and draws from the posterior, each with a row of the free parameters' `values`."""

    best: Point
    others: list[Point]
    values: np.ndarray


def scenes_of(model: Model, best: Values, samples: Samples | None) -> Scenes:
    """For a fit whose δψ, if it has one, is not part of the lens."""
    values = np.zeros((0, 0))
    if samples:
        rng = np.random.default_rng(model.spec.sampler.seed)
        rows = resampled(samples.weights, max(len(model.priors) + _SPARE, _FEWEST), rng)
        values = from_cube(model.priors, samples.unit[rows])
    others = [model.point(dict(zip(model.priors, row, strict=True))) for row in values.tolist()]
    return Scenes(model.point(best), others, values)


def with_properties(
    result: Result, model: Model, scenes: Scenes, diagnostics: list[Diagnostic]
) -> Result:
    """The result with its `properties`, of which the `MEASURED` are parameters too."""
    rng, posterior = np.random.default_rng([model.spec.sampler.seed, 2]), result.posterior
    weights = posterior.weights if posterior else np.ones(_HELD_SAMPLES)
    tried, every = np.zeros((len(scenes.others), 0)), np.zeros((len(weights), 0))
    if posterior:
        chart = Chart(model.priors, polars(model))
        every = chart.to_chart(posterior.samples[:, posterior.sampled])
        middle = every[weights.argmax()]
        tried, every = (chart.offsets(u, middle) for u in (chart.to_chart(scenes.values), every))
    # The galaxy has a generator of its own, so that its parts do not move the source's draws.
    of_galaxy = np.random.default_rng([model.spec.sampler.seed, 3])
    wings = np.exp(WINGS_ERROR * of_galaxy.standard_normal(len(weights)))
    scales, fluxes = SampledScales(result, len(weights)), dict[str, np.ndarray]()
    weighed, samples, best = weigh(result, wings, of_galaxy), _of_lens(result, scales), {}
    follow = partial(_followed, tried, every=every, weights=weights, rng=of_galaxy)
    inversions = model.inverting(model.inversions.weights, not model.spec.joint, complete=True)
    lights: dict[str, dict[str, SourceLight]] = {name: {} for name in model.spec.source_names}
    kept: dict[str, dict[str, SourceLight]] = {band.spec.name: {} for band in model.bands}
    for k, (band, inversion) in enumerate(zip(model.bands, inversions.each, strict=True)):
        points = [point.bands[k] for point in (scenes.best, *scenes.others)]
        if light := GalaxyLight.of(result, result.views[band.spec.name], points[0]):
            measured = light.measure(inversion, points, wings, follow, of_galaxy)
            weighed |= _of_galaxy(band, scales, measured)
        for which, name in enumerate(band.spec.sources):
            lights[name][band.spec.name] = own = SourceLight.of(inversion, points, which, rng)
            if (found := own.measured(rng)) is None:
                with in_band(band.spec.name, diagnostics):
                    diagnostics.append(_unmeasured(name))
                continue
            kept[band.spec.name][name], (at_best, deviations, others) = own, found
            drawn = _followed(tried, others, at_best, every, weights, rng)
            drawn += scatter(deviations, weights, rng)
            drawn[:, LOGARITHMIC] = np.exp(drawn[:, LOGARITHMIC])
            drawn *= scales.sheet[1:, None] ** _SHEET_POWERS
            samples |= _of_source(band, name, scales, dict(zip(MEASURES, drawn.T, strict=True)))
            magnification = math.exp(at_best[0]) / float(scales.sheet[0]) ** 2
            best[f"{band.spec.prefix}{name}.magnification"] = magnification
        fluxes |= point_fluxes(band, inversion, points, follow, of_galaxy)
        inversion.forget()
    samples |= of_point_source(model, scenes.best, scenes.others, scales, fluxes, follow)
    zero_points = {band.spec.name: band.observation.zero_point for band in model.bands}
    for name, each in lights.items():
        samples |= colours(name, common_fluxes(each, follow, weights, rng), zero_points)
    samples |= _of_distances(result) | position_angles(result)
    # A component that is itself called `lens` keeps its names.
    weighed = {n: v for n, v in weighed.items() if n not in result.parameters and n not in samples}
    columns = {name: samples[name] for name in best}
    columns |= {name: drawn for name, (_, drawn) in weighed.items() if np.ptp(drawn)}
    samples = {name: drawn for name, (_, drawn) in weighed.items()} | samples
    samples = {name: np.broadcast_to(v, weights.shape).copy() for name, v in samples.items()}
    result = replace(
        _with_measured(result, kept),
        parameters=result.parameters | best | {name: at for name, (at, _) in weighed.items()},
        posterior=posterior and posterior.with_derived(columns),
        properties={name: Estimate.of(values, weights) for name, values in samples.items()},
        property_samples=samples,
    )
    diagnostics += judge_dispersion(result)
    return result


def _unmeasured(name: str) -> Diagnostic:
    whose = "The source" if name == SOLE else name
    message = (
        f"{whose} is too faint or diffuse to measure, so it has no flux, magnification or size."
    )
    return Diagnostic("source_unmeasured", message)


def _with_measured(result: Result, kept: dict[str, dict[str, SourceLight]]) -> Result:
    """`kept` has the sources that were measured, by band and then by name."""

    def changes(fit: Result | BandFit, own: dict[str, SourceLight]) -> dict[str, Any]:
        maps = fit.sources or dict.fromkeys(result.spec.source_names, fit.source)
        maps = {name: own[name].recorded(m) if name in own else m for name, m in maps.items()}
        return {"source": next(iter(maps.values()), fit.source), "sources": fit.sources and maps}

    bands = {name: replace(fit, **changes(fit, kept[name])) for name, fit in result.bands.items()}
    return replace(result, **changes(result, next(iter(kept.values()))), bands=bands)


def _followed(
    tried: np.ndarray,
    found: np.ndarray,
    at_best: np.ndarray,
    every: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A row of measures for `every` sample, from those `found` at the `tried` ones."""
    good = np.isfinite(found).all(axis=1)
    if good.sum() < 3:
        return np.tile(at_best, (len(every), 1))
    tried, found = tried[good], found[good]
    scale, mean = tried.std(axis=0) + 1e-300, found.mean(axis=0)
    design, every = ((u - tried.mean(axis=0)) / scale for u in (tried, every))
    slopes, _, rank, _ = np.linalg.lstsq(design, found - mean, rcond=1e-6)
    left = ((found - mean - design @ slopes) ** 2).sum(axis=0) / max(len(found) - rank - 1, 1)
    trend = every @ slopes
    centre = np.average(trend, axis=0, weights=weights)
    spread = np.average((trend - centre) ** 2, axis=0, weights=weights)
    # The slopes' own errors would widen the intervals, so their expected part is taken off.
    noise = np.average(((every @ np.linalg.pinv(design, 1e-6)) ** 2).sum(axis=1), weights=weights)
    kept = np.sqrt((1 - noise * left / (spread + 1e-300)).clip(0))
    return mean + kept * trend + np.sqrt(left) * rng.standard_normal(trend.shape)


def _of_source(
    band: Band, source: str, scales: SampledScales, drawn: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    drawn["axis_ratio"] = np.minimum(drawn["axis_ratio"], 1 / drawn["axis_ratio"])
    if (zero_point := band.observation.zero_point) is not None:
        drawn["magnitude"] = zero_point - 2.5 * np.log10(drawn["flux"])
    if (kpc := scales.source_kpc(source)) is not None:
        drawn["half_light_kpc"] = drawn["half_light_radius"] * kpc[1:]
    return {f"{band.spec.prefix}{source}.{name}": values for name, values in drawn.items()}


def _of_distances(result: Result) -> dict[str, np.ndarray]:
    """1/β of each further source, as some papers quote it."""
    found, posterior = {}, result.posterior
    for name in result.spec.source_names[1:]:
        beta = np.array(result.parameters[key := f"{name}.beta"])
        if posterior and key in posterior.names:
            beta = posterior.samples[:, posterior.names.index(key)]
        found[f"{name}.inverse_beta"] = 1 / beta
    return found


def _of_galaxy(band: Band, scales: SampledScales, measured: np.ndarray) -> Weighed:
    """`measured` has the flux and the half-light radius, at the MAP and then for each sample."""
    if not np.isfinite(measured).all():
        return {}
    drawn = dict(zip(("flux", "half_light_radius"), measured.T, strict=True))
    if (zero_point := band.observation.zero_point) is not None:
        drawn["magnitude"] = zero_point - 2.5 * np.log10(drawn["flux"])
    if scales.known:
        drawn["half_light_kpc"] = drawn["half_light_radius"] * scales.of(lambda z: z.scales.kpc)
    return {f"{band.spec.prefix}lens.{name}": (float(v[0]), v[1:]) for name, v in drawn.items()}


def _of_lens(result: Result, scales: SampledScales) -> dict[str, np.ndarray]:
    """Each component's own mass within its Einstein radius, where its mean κ is one."""
    found, posterior, redshifts = {}, result.posterior, result.spec.redshifts
    for name, component in result.spec.lens.items():
        elsewhere = component.redshift or component.source
        if not redshifts or elsewhere or (key := f"{name}.theta_E") not in result.parameters:
            continue
        radius = np.array(result.parameters[key])
        if posterior and key in posterior.names:
            radius = posterior.samples[:, posterior.names.index(key)]
        found[f"{name}.einstein_mass"] = (
            math.pi * radius**2 * scales.of(lambda z: z.scales.critical_mass)[1:]
        )
        if component.type in ("sie", "sis"):
            found[f"{name}.velocity_dispersion"] = (
                radius**0.5 * scales.of(lambda z: dispersion(np.ones(()), z.scales))[1:]
            )
    return found
