"""The last stage of a fit: gather its samples and maps in a result."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from verykool.analysis.diagnose import prior_edges
from verykool.config.load import to_yaml
from verykool.config.spec import BandSpec
from verykool.core.diagnostics import Diagnostic, in_band
from verykool.errors import InputError, NumericalError, RunError
from verykool.inversion.setup import Point
from verykool.inversion.solution import Solution, SourceSolution
from verykool.model import Model
from verykool.model.band import Band
from verykool.regularization.weights import held_psf, mapped
from verykool.results.parts import BandFit, DpsiMap, Fitted, Posterior, SourceMap
from verykool.results.result import Result
from verykool.run.provenance import checksums, versions
from verykool.run.sample import Sampled
from verykool.sampling.priors import from_cube
from verykool.sampling.problem import Samples
from verykool.version import __version__


def _posterior(model: Model, samples: Samples) -> Posterior:
    kept = samples.weights > 1e-30 * samples.weights.max()
    values, names = from_cube(model.priors, samples.unit[kept]), list(model.priors)
    derived = [model.derived(dict(zip(names, row, strict=True))) for row in values.tolist()]
    moving = [name for name in derived[0] if any(d[name] != derived[0][name] for d in derived)]
    return Posterior(
        names=names + moving,
        samples=np.column_stack([values, *([d[name] for d in derived] for name in moving)]),
        weights=samples.weights[kept] / samples.weights[kept].sum(),
        log_likelihood=samples.log_likelihood[kept],
        periods=np.array([prior.period for prior in model.priors.values()] + [0.0] * len(moving)),
        sampled=np.arange(len(names) + len(moving)) < len(names),
    )


@contextmanager
def inverting(model: Model) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (NumericalError, np.linalg.LinAlgError) as error:
        # With nothing sampled, the spec's own values are what is wrong.
        raise (RunError if model.priors else InputError)(
            f"The inversion fails: {error}. Check the lens, and that lambda suits the data's unit."
        ) from None


def assemble(
    model: Model,
    sampled: Sampled,
    solution: Solution,
    dpsi: DpsiMap | None,
    diagnostics: list[Diagnostic],
) -> Result:
    best, samples, posterior = sampled.best, sampled.samples, None
    if samples is not None:
        posterior = _posterior(model, samples)
        diagnostics += prior_edges(model.entries, model.priors, samples.unit, samples.weights)
    spec, bands = model.spec, {}
    for band, own, point in zip(model.bands, solution.bands, model.point(best).bands, strict=True):
        bands[band.spec.name] = _band(band, own)
        with in_band(band.spec.name, diagnostics):
            diagnostics += band.dataset.diagnose(own.modelled, point.noise_scale)
    first = next(iter(bands.values()))
    return Result(
        **vars(replace(first, terms=solution.terms)),
        bands=bands if spec.bands else {},
        config=to_yaml(spec.with_bands([_as_read(band) for band in model.bands])),
        free=spec.letters,
        version=__version__,
        posterior=posterior,
        evidence=sampled.evidence | {"seed": spec.sampler.seed},
        parameters=model.values(best) | model.derived(best),
        dpsi=dpsi,
        warnings=[],
        versions=versions(),
        checksums=checksums(model),
    )


def errors_of(evidence: dict[str, Any], model: Model, best: Point) -> dict[str, float]:
    """log Z's error, with the scatter that comes of which pixels were chosen as vertices.

    A shifted or flipped image would choose others. Two models on one mesh share that part.
    """
    sampling, mesh = evidence["log_z_error"], model.mesh_scatter(best)
    return {"log_z_sampling_error": sampling, "log_z_error": math.hypot(sampling, mesh)}


def _as_read(band: Band) -> BandSpec:
    data = band.spec.data.model_copy(update={"pixel_scale": band.observation.pixel_scale})
    return replace(band.spec, data=data)


def _band(band: Band, solution: Solution) -> BandFit:
    observation, lit = band.observation, bool(band.spec.light)

    def framed(fitted: np.ndarray) -> np.ndarray:
        image = np.zeros(observation.mask.shape)
        image[observation.mask] = fitted
        return image

    def source_map(own: SourceSolution) -> SourceMap:
        image = None if own.image is None else framed(own.image)
        return SourceMap(*own.vertices.T, own.value, own.sigma, own.coverage, image)  # type: ignore[call-arg]

    psf, sources = observation.psf, zip(band.spec.sources, solution.sources, strict=True)
    return BandFit(
        data=Fitted(
            observation.image,
            observation.sigma,
            observation.mask,
            psf.values,
            observation.pixel_scale,
            np.array(psf.origin),
            psf.oversampling,
            observation.correlation,
            observation.sky_scatter,
            observation.zero_point,
            psf.effective,
            psf.core,
            psf.smooth,
        ),
        sky=observation.sky,
        registration=band.dataset.registration,
        terms=solution.terms,
        model=framed(solution.model),
        residuals=solution.modelled.residuals,
        light=framed(solution.light) if lit else None,
        amplitudes=solution.amplitudes if lit else None,
        source=source_map(solution.first),
        sources={name: source_map(own) for name, own in sources if own.image is not None},
        points=None if solution.points is None else framed(solution.points),
        weights=mapped(band.sources.weights),
        held_psf=held_psf(band.sources.weights),
        visibilities=observation.visibilities,
        maps=solution.modelled.maps,
    )
