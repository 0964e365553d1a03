"""From a posterior to the maps of a result."""

from contextlib import suppress

import numpy as np

from verykool.analysis import fields
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic, in_band
from verykool.errors import NumericalError
from verykool.inversion.bands import Inversions
from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import Point
from verykool.inversion.solution import Solution, solve
from verykool.inversion.uncertainty import Roots, covariance_roots, draw_dpsi
from verykool.model import Model
from verykool.parameters import Values
from verykool.regularization.base import Precision
from verykool.regularization.kernels import NUGGET_FLOOR
from verykool.results.parts import DpsiMap
from verykool.run.sample import Sampled
from verykool.sampling.priors import from_cube

KEPT_DRAWS = 120
_PARAMETER_DRAWS = 40


def reconstruct(
    model: Model, sampled: Sampled, diagnostics: list[Diagnostic]
) -> tuple[Solution, DpsiMap | None]:
    """At the MAP, for a smooth model or the paper's single linear step in δψ."""
    point = model.point(sampled.best)
    diagnostics += _one_step(model, point)
    model.inversions.forget()
    inversions = model.complete_inversions()
    solution = solve(inversions, point)
    check_source_nuggets(model, inversions, point, diagnostics)
    if solution.dpsi is None:
        return solution, None
    ((inversion, own),) = inversions.at(point)
    check_nugget("dpsi", inversion.dpsi_prior(own), point.dpsi, diagnostics)
    roots = covariance_roots(inversion, own)
    return solution, dpsi_map(model, solution.dpsi, roots, _draws(model, inversion, sampled))


def check_source_nuggets(
    model: Model, inversions: Inversions, point: Point, diagnostics: list[Diagnostic]
) -> None:
    for band, (inversion, own) in zip(model.bands, inversions.at(point), strict=True):
        with in_band(band.spec.name, diagnostics):
            for k, name in enumerate(band.spec.sources):
                check_nugget(name, inversion.source_prior(own, k), own.sources[k], diagnostics)


def check_nugget(name: str, prior: Precision, p: Values, diagnostics: list[Diagnostic]) -> None:
    if prior.nugget > p.get("nugget", np.inf):
        diagnostics.append(
            Diagnostic(
                "nugget_added",
                f"The {name} kernel is singular in floating point at the MAP, so it has a "
                f"nugget of {NUGGET_FLOOR:g}. Set {name}.regularization.nugget to choose one.",
            )
        )


def _one_step(model: Model, point: Point) -> list[Diagnostic]:
    if model.perturbation is None or not model.lens_is_free:
        return []
    ((inversion, own),) = model.inversions.at(point)
    if inversion.log_evidence(own) - inversion.log_evidence(own, joint=False) < verdicts.DETECTION:
        return []
    message = (
        "δψ matters here, and one linear step in it can make the errors of the lens several times "
        "too small. Set dpsi.iterate: true before you quote them."
    )
    return [Diagnostic("linear_step", message, doubt=True)]


def dpsi_map(model: Model, value: np.ndarray, roots: Roots, draws: np.ndarray) -> DpsiMap:
    """From δψ at its nodes, the roots of its covariances, and rows of draws."""
    assert model.perturbation is not None and model.spec.dpsi is not None
    grid, radius = model.perturbation.grid, model.spec.dpsi.aperture
    inside = np.any([dataset.covers(*grid.points.T) for dataset in model.datasets], axis=0)
    inside = inside.reshape(grid.shape)
    inside = inside if inside.sum() >= 4 else np.ones(grid.shape, bool)
    to_kappa = grid.laplacian() / 2

    def sigma(root: np.ndarray) -> np.ndarray:
        return np.linalg.norm(root, axis=1).reshape(grid.shape)

    def detrended(root: np.ndarray) -> np.ndarray:
        return sigma(fields.without_plane(root, grid.points, inside.ravel()))

    window = fields.Window(grid, radius)

    def mass(columns: np.ndarray) -> np.ndarray:
        return window.on_grid(columns, grid.x, grid.y)

    def peaks(sign: int) -> np.ndarray:
        own = window if model.spec.joint else None
        found = fields.find_peaks(grid, sign * value, roots.posterior, inside, radius, own)
        return found * (1, 1, sign, 1)

    return DpsiMap(
        x=grid.x,
        y=grid.y,
        value=value.reshape(grid.shape),
        sigma=sigma(roots.posterior),
        kappa=(to_kappa @ value).reshape(grid.shape),
        kappa_sigma=sigma(to_kappa @ roots.posterior),
        inside=inside,
        detrended_sigma=detrended(roots.posterior),
        fixed_source_sigma=detrended(roots.fixed_source),
        prior_sigma=detrended(roots.prior),
        draws=draws.reshape(-1, *grid.shape).astype("f4"),
        peaks=peaks(1),
        negative_peaks=peaks(-1),
        aperture=radius,
        mass=mass(value[:, None]).reshape(grid.shape),
        mass_sigma=sigma(mass(roots.posterior)),
        mass_prior_sigma=sigma(mass(roots.prior)),
    )


def _draws(model: Model, inversion: Inversion, sampled: Sampled) -> np.ndarray:
    """Of δψ, over the posterior of the other parameters as well as its own."""
    rng, best = np.random.default_rng(model.spec.sampler.seed), sampled.best
    chosen = [best]
    if samples := sampled.samples:
        rows = rng.choice(samples.unit, _PARAMETER_DRAWS, p=samples.weights / samples.weights.sum())
        chosen = [dict(zip(model.priors, v, strict=True)) for v in from_cube(model.priors, rows)]

    def drawn(values: Values, count: int) -> np.ndarray:
        return draw_dpsi(inversion, model.point(values).bands[0], count, rng)

    draws = []
    for values in chosen:
        with suppress(NumericalError):
            draws.append(drawn(values, KEPT_DRAWS // len(chosen)))
    return np.vstack(draws or [drawn(best, KEPT_DRAWS)])
