"""The maps of a joint fit. They and their errors all come from its last linear problem."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from verykool.analysis.properties import Scenes
from verykool.core import linalg
from verykool.core.diagnostics import Diagnostic
from verykool.inversion.dpsi import FieldProblem
from verykool.inversion.fields import ByBand, Field
from verykool.inversion.solution import Solution, solve
from verykool.inversion.uncertainty import Roots
from verykool.model.joint import Round
from verykool.model.joint_posterior import Second, draw_lenses
from verykool.model.spectrum import spectrum_likelihood
from verykool.parameters import Values
from verykool.results.parts import DpsiMap
from verykool.run.reconstruct import KEPT_DRAWS, check_source_nuggets, dpsi_map
from verykool.run.sample import Sampled
from verykool.sampling.importance import resampled
from verykool.sampling.priors import from_cube

_PRIORS, _EACH = 40, 20  # δψ's errors come from this many draws, so they are good to 2.5%
_KNOWN_SOURCE = (
    200  # draws for the errors that a known source would leave, which only a figure shows
)
_INFORMATION = 0.05, 0.95  # the constrained scales hold this much of what is known of the power


def joint_maps(
    last: Round, second: Second | None, sampled: Sampled, diagnostics: list[Diagnostic]
) -> tuple[Solution, DpsiMap, Scenes]:
    target, point, basis, chart = last.target, last.linear.point, last.basis, last.chart
    rng = np.random.default_rng(last.target.model.spec.sampler.seed)
    solution = _solution(last)
    check_source_nuggets(last.target.model, target.inversions, point, diagnostics)
    places = np.tile(last.state.u, (_PRIORS, 1))
    if samples := sampled.samples:
        rows = resampled(samples.weights, _PRIORS, rng)
        places = chart.to_chart(from_cube(chart.priors, samples.unit[rows]))
    priors = [last.prior_at(values) for values in chart.inside(places)]
    drawn, unseen, points = [], [], []
    for u, p in zip(places, priors, strict=True):
        lenses = draw_lenses(last, given := last.problem.given(p), 20 * _EACH, rng)
        steps = lenses.u[lenses.resampled(_EACH, rng)]
        posterior, prior = last.problem.draws(given, basis.root(p), steps, rng)
        u[last.lens] = last.state.u[last.lens] + steps[0]
        points.append(
            target.point(chart.inside(u)).with_field(Field(basis, posterior[:, 0].copy()))
        )
        drawn.append(basis.at_nodes(posterior))
        unseen.append(basis.at_nodes(prior))
    # Interleaved, so that the few that are stored span the posterior of δψ's prior too.
    draws, value = np.stack(drawn, axis=2).reshape(len(drawn[0]), -1), solution.dpsi
    assert value is not None
    deviations = draws - value[:, None], _known_source(last, rng), np.hstack(unseen)
    roots = Roots(*(columns / np.sqrt(columns.shape[1]) for columns in deviations))
    maps = dpsi_map(last.target.model, value, roots, draws[:, :KEPT_DRAWS].T)
    strongest = min(priors[:10], key=lambda p: p["lambda"])
    maps = replace(
        maps, merit=np.array(last.state.merit), wavenumbers=_constrained(last, strongest)
    )
    maps = replace(maps, **spectrum_likelihood(last, second))
    return solution, maps, Scenes(point, points, chart.inside(places))


def _solution(last: Round) -> Solution:
    """The exactly traced model, with the evidence's terms for δψ added as in equation 22."""
    state = last.state
    solution = solve(last.target.model.inverting(state.weights, complete=True), last.linear.point)

    def with_errors(k: int, band: Solution) -> Solution:
        errors, parts = last.sources.source_errors(k), last.target.model.bands[k].sources.parts
        pairs = zip(band.sources, parts, strict=True)
        each = (replace(own, sigma=np.hypot(own.sigma, errors[part])) for own, part in pairs)
        return replace(band, sources=tuple(each))

    bands = tuple(with_errors(*each) for each in enumerate(solution.bands))
    strength = 0.5 * last.basis.size * float(np.log(last.prior["lambda"]))
    terms = {name: value for name, value in solution.terms.items() if name != "total"}
    terms |= {"dpsi_strength": strength, "log_det_dpsi": -0.5 * last.root.log_det - strength}
    terms["penalty"] += last.penalty(state.coefficients) + last.linear.lift
    terms["log_det_hessian"] += 0.5 * (last.root.log_det - linalg.log_det(last.given.factor))
    return replace(
        bands[0],
        bands=bands,
        terms=terms | {"total": sum(terms.values())},
        dpsi=last.basis.at_nodes(state.coefficients[:, None])[:, 0],
    )


def _known_source(last: Round, rng: np.random.Generator) -> np.ndarray:
    """Deviations of δψ at its nodes, were the source, the lens and its light all known."""
    basis, state = last.basis, last.state
    problem = FieldProblem(last.linear, basis, state.coefficients, state.probes, known=True)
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
    inverse -= pulled @ np.linalg.solve((given.lens + last.lens_prior).matrix, pulled.T)
    weight = inverse @ linalg.filled(bands(p)) @ inverse
    packed = (2 * weight - np.diag(weight.diagonal()))[np.triu_indices(len(weight))]
    information = (bands.basis.band_powers(p) * (bands.grams @ packed)).clip(0) + 1e-300
    below = (information.cumsum() - information / 2) / information.sum()
    return np.exp(np.interp(_INFORMATION, below, np.log(bands.basis.wavenumbers)))
