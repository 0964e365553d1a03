"""From a posterior to the maps of a result."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from verykool.analysis import fields
from verykool.core.diagnostics import Diagnostic
from verykool.errors import NumericalError
from verykool.inversion.evidence import Inversion
from verykool.inversion.iterate import Iterated, iterate
from verykool.inversion.solution import Solution, solve
from verykool.inversion.uncertainty import covariance_roots, draw_dpsi
from verykool.model import Model
from verykool.parameters import Values
from verykool.regularization.kernels import NUGGET_FLOOR
from verykool.results.parts import DpsiMap, Posterior

_DRAWS = 120
_PARAMETER_DRAWS = 40


def iterate_dpsi(model: Model, best: Values, diagnostics: list[Diagnostic]) -> Iterated | None:
    given, field = model.spec.dpsi, model.perturbation
    if not (given and field and given.iterate.steps):
        return None
    size, settings, point = len(field.grid.points), given.iterate, model.point(best)
    iterated = iterate(model.complete_inversion, size, point, settings.steps, settings.tolerance)
    if not iterated.converged:
        diagnostics.append(
            Diagnostic(
                "dpsi_not_converged",
                f"δψ still moves after {settings.steps} steps. Raise dpsi.iterate.steps.",
                doubt=True,
            )
        )
    return iterated


def reconstruct(
    model: Model,
    best: Values,
    posterior: Posterior | None,
    diagnostics: list[Diagnostic],
    iterated: Iterated | None = None,
) -> tuple[Solution, DpsiMap | None]:
    point, given, field = model.point(best), model.spec.dpsi, model.perturbation
    iterated = iterated or iterate_dpsi(model, best, diagnostics)
    inversion = model.complete_inversion(iterated.dpsi if iterated else None)
    solution = solve(inversion, point)
    nuggets = {"source": (inversion.source_prior(point), point.source)}
    if field:
        nuggets["dpsi"] = inversion.dpsi_prior(point), point.dpsi
    for name, (prior, p) in nuggets.items():
        if prior.nugget > p.get("nugget", np.inf):
            diagnostics.append(
                Diagnostic(
                    "nugget_added",
                    f"The {name} kernel is singular in floating point at the MAP, so it has a "
                    f"nugget of {NUGGET_FLOOR:g}. Set {name}.regularization.nugget to choose one.",
                )
            )
    if not (given and field and solution.dpsi is not None):
        return solution, None
    grid, observation = field.grid, model.observation
    inside = fields.at_nodes(observation.mask, observation.pixel_scale, grid)
    inside = inside if inside.sum() >= 4 else np.ones(grid.shape, bool)
    roots, to_kappa = covariance_roots(inversion, point), grid.laplacian() / 2

    def sigma(root: np.ndarray) -> np.ndarray:
        return np.linalg.norm(root, axis=1).reshape(grid.shape)

    def detrended(root: np.ndarray) -> np.ndarray:
        return sigma(fields.without_plane(root, grid.points, inside.ravel()))

    if iterated and model.spec.resampled:
        inversion = model.anchored(best, iterated.dpsi)
    return solution, DpsiMap(
        x=grid.x,
        y=grid.y,
        value=solution.dpsi.reshape(grid.shape),
        sigma=sigma(roots.posterior),
        kappa=(to_kappa @ solution.dpsi).reshape(grid.shape),
        kappa_sigma=sigma(to_kappa @ roots.posterior),
        inside=inside,
        detrended_sigma=detrended(roots.posterior),
        fixed_source_sigma=detrended(roots.fixed_source),
        prior_sigma=detrended(roots.prior),
        draws=_draws(model, inversion, best, posterior).reshape(-1, *grid.shape).astype("f4"),
        peaks=fields.find_peaks(grid, solution.dpsi, roots.posterior, inside, given.aperture),
        aperture=given.aperture,
        merit=np.array(iterated.merit) if iterated else None,
    )


def _draws(
    model: Model, inversion: Inversion, best: Values, posterior: Posterior | None
) -> np.ndarray:
    """Of δψ, over the posterior of the other parameters as well as its own."""
    rng = np.random.default_rng(model.spec.sampler.seed)
    chosen: list[Mapping[str, float]] = [best]
    if posterior is not None:
        rows = rng.choice(len(posterior.weights), _PARAMETER_DRAWS, p=posterior.weights)
        chosen = [dict(zip(model.priors, posterior.samples[row], strict=False)) for row in rows]
    draws = []
    for values in chosen:
        with suppress(NumericalError):
            draws.append(draw_dpsi(inversion, model.point(values), _DRAWS // len(chosen), rng))
    return np.vstack(draws or [draw_dpsi(inversion, model.point(best), _DRAWS, rng)])
