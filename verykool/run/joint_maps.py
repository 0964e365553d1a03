"""The maps of a joint fit. They and their errors all come from its last linear problem."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from verykool.core import linalg
from verykool.core.diagnostics import Diagnostic
from verykool.inversion.fields import ByBand
from verykool.inversion.joint import Compressed
from verykool.inversion.solution import Solution, solve
from verykool.inversion.uncertainty import Roots
from verykool.parameters import Values
from verykool.results.parts import DpsiMap
from verykool.run.joint import Round
from verykool.run.joint_posterior import draw_lenses
from verykool.run.properties import Scenes
from verykool.run.reconstruct import KEPT_DRAWS, check_source_nuggets, dpsi_map
from verykool.run.sample import Sampled
from verykool.sampling.draws import Draws
from verykool.sampling.priors import from_cube

_PRIORS, _EACH = 40, 20  # δψ's errors come from this many draws, so they are good to 2.5%
_KNOWN_SOURCE = (
    200  # draws for the errors that a known source would leave, which only a figure shows
)
_INFORMATION = 0.05, 0.95  # the constrained scales hold this much of what is known of the power


def joint_maps(
    last: Round, sampled: Sampled, diagnostics: list[Diagnostic]
) -> tuple[Solution, DpsiMap, Scenes]:
    climb, point, basis = last.climb, last.linear.point, last.climb.basis
    rng = np.random.default_rng(climb.target.model.spec.sampler.seed)
    solution = _solution(last)
    check_source_nuggets(climb.target.model, last.inversions, point, diagnostics)
    places = np.tile(last.state.u, (_PRIORS, 1))
    if samples := sampled.samples:
        rows = Draws(samples.unit, np.log(samples.weights + 1e-300)).resampled(_PRIORS, rng)
        places = climb.chart.to_chart(from_cube(climb.chart.priors, samples.unit[rows]))
    priors = [climb.point(u).dpsi for u in places]
    drawn, unseen, points = [], [], []
    for u, p in zip(places, priors, strict=True):
        lenses = draw_lenses(last, given := last.problem.given(p), 20 * _EACH, rng)
        steps = lenses.u[lenses.resampled(_EACH, rng)]
        posterior, prior = last.problem.draws(given, basis.root(p), steps, rng)
        u[climb.lens] = last.state.u[climb.lens] + steps[0]
        points.append(climb.point(u, posterior[:, 0].copy()))
        drawn.append(basis.at_nodes(posterior))
        unseen.append(basis.at_nodes(prior))
    # Interleaved, so that the few that are stored span the posterior of δψ's prior too.
    draws, value = np.stack(drawn, axis=2).reshape(len(drawn[0]), -1), solution.dpsi
    assert value is not None
    deviations = draws - value[:, None], _known_source(last, rng), np.hstack(unseen)
    roots = Roots(*(columns / np.sqrt(columns.shape[1]) for columns in deviations))
    maps = dpsi_map(climb.target.model, value, roots, draws[:, :KEPT_DRAWS].T)
    strongest = min(priors[:10], key=lambda p: p["lambda"])
    maps = replace(
        maps, merit=np.array(last.state.merit), wavenumbers=_constrained(last, strongest)
    )
    return solution, maps, Scenes(point, points, climb.chart.inside(places))


def _solution(last: Round) -> Solution:
    """The exactly traced model, with the evidence's terms for δψ added as in equation 22."""
    climb, state = last.climb, last.state
    solution = solve(climb.target.model.inverting(state.weights, complete=True), last.linear.point)
    errors = last.source_evidence.source_errors
    bands = tuple(
        replace(band, source_sigma=np.hypot(band.source_sigma, errors(k)))
        for k, band in enumerate(solution.bands)
    )
    strength = 0.5 * climb.basis.size * float(np.log(last.prior["lambda"]))
    terms = {name: value for name, value in solution.terms.items() if name != "total"}
    terms |= {"dpsi_strength": strength, "log_det_dpsi": -0.5 * last.root.log_det - strength}
    terms["penalty"] += last.penalty(state.coefficients)
    terms["log_det_hessian"] += 0.5 * (last.root.log_det - linalg.log_det(last.given.factor))
    return replace(
        bands[0],
        bands=bands,
        terms=terms | {"total": sum(terms.values())},
        dpsi=climb.basis.at_nodes(state.coefficients[:, None])[:, 0],
    )


def _known_source(last: Round, rng: np.random.Generator) -> np.ndarray:
    """Deviations of δψ at its nodes, were the source, the lens and its light all known."""
    basis, state, no_lens = last.climb.basis, last.state, np.zeros((len(last.linear.residuals), 0))
    problem = Compressed(last.linear, basis, state.coefficients, no_lens, state.probes, True)
    given = problem.given(last.prior)
    draws = problem.draws(given, last.root, np.zeros((_KNOWN_SOURCE, 0)), rng)[0]
    return basis.at_nodes(draws - draws.mean(axis=1, keepdims=True))


def _constrained(last: Round, p: Values) -> np.ndarray | None:
    """The range of wavenumbers that holds the Fisher information on a spectrum's overall power."""
    bands, given = last.problem.projector, last.problem.given(p)
    if not isinstance(bands, ByBand):
        return None
    inverse = linalg.filled(lapack.dpotri(given.factor, lower=1)[0])
    pulled = inverse @ last.problem.lens
    inverse -= pulled @ np.linalg.solve(last.lens_posterior(given).matrix, pulled.T)
    weight = inverse @ linalg.filled(bands(p)) @ inverse
    weight = 2 * np.triu(weight) - np.diag(weight.diagonal())
    information = (bands.basis.band_powers(p) * np.tensordot(bands.grams, weight)).clip(0) + 1e-300
    below = (information.cumsum() - information / 2) / information.sum()
    return np.exp(np.interp(_INFORMATION, below, np.log(bands.basis.wavenumbers)))
