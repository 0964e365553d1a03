"""The last stage of a fit: gather its samples and maps in a result."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from verykool.analysis.diagnose import prior_edges
from verykool.config.load import to_yaml
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError, NumericalError, RunError
from verykool.inversion.solution import Solution
from verykool.model import Model
from verykool.results.parts import DpsiMap, Fitted, Posterior, SourceMap
from verykool.results.result import Result
from verykool.run.provenance import versions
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
    except NumericalError as error:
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
    observation, spec, weights = model.observation, model.spec, model.source.weights

    def framed(fitted: np.ndarray) -> np.ndarray:
        image = np.zeros(observation.mask.shape)
        image[observation.mask] = fitted
        return image

    data = spec.data.model_copy(update={"pixel_scale": observation.pixel_scale})
    psf, (x, y) = observation.psf, solution.vertices.T
    return Result(
        config=to_yaml(spec.model_copy(update={"data": data})),
        free=spec.letters,
        version=__version__,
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
        ),
        sky=observation.sky,
        posterior=posterior,
        evidence={"log_z": solution.terms["total"], **sampled.evidence, "seed": spec.sampler.seed},
        parameters=model.values(best) | model.derived(best),
        terms=solution.terms,
        model=framed(solution.model),
        residuals=observation.image - framed(solution.model),
        light=framed(solution.light) if spec.light else None,
        amplitudes=solution.amplitudes if spec.light else None,
        source=SourceMap(x, y, solution.source, solution.source_sigma, solution.coverage),
        dpsi=dpsi,
        warnings=[],
        versions=versions(),
        checksums=observation.fingerprints()
        | observation.file_checksums
        | ({"weights": weights.checksum} if weights else {}),
        weights=weights,
    )
