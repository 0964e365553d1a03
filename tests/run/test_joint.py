"""The lens and δψ as one solution, and the paper's single step beside it."""

from dataclasses import replace

import numpy as np
import pytest

from tests import dense
from tests.conftest import HELD
from tests.helpers import QUICK, ROOT, codes, mean_and_sigma, write_fits
from tests.inversion.cases import model_of, problem
from verykool import Diagnostic, InputError, Model, Result, fit
from verykool.analysis.compare import own_gain
from verykool.analysis.summary import summarize
from verykool.batch.row import outcome_of
from verykool.config.load import load_spec
from verykool.mock.truth import read_truth
from verykool.regularization import DPSI_PRIORS
from verykool.report import answer, tables
from verykool.run import run

ONLY_B = [*HELD, "lens.galaxy.theta=-135"]
THREE = [*ONLY_B, "source.regularization.length=0.4", "dpsi.regularization.slope=-5.5"]
THREE += [
    "lens.galaxy.b={uniform: [0.85, 0.95]}",
    "source.regularization.lambda={log_uniform: [0.1, 100]}",
]
# With 300 samples, a quantile of `galaxy.b` or of δψ's power is uncertain by 0.15σ.
THREE += ["sampler={live_points: 60, effective_samples: 1200}"]
STRENGTH = "lambda: {log_uniform: [0.01, 1e9], value: 1e4}"
PRIORS = {
    "identity": STRENGTH,
    "gradient": STRENGTH,
    "curvature": STRENGTH,
    "exponential": f"{STRENGTH}, length: 1",
    "gaussian": f"{STRENGTH}, length: 0.5, nugget: 0.001",
    "matern": f"{STRENGTH}, nu: 2.5, length: {{log_uniform: [0.2, 2]}}",
    "power_law": "flat_below: 0.1",
}


def spec_of(folder, *settings):
    return load_spec(folder / "run.yaml", [*QUICK, "dpsi.shape=[12,14]", *settings])


def fitted(folder, *settings, jobs=1):
    return fit(Model(spec_of(folder, *settings)), jobs)


def correlation(folder, result):
    return read_truth(folder, result).correlation(result, result.dpsi)


@pytest.mark.parametrize("kind", DPSI_PRIORS)
def test_every_prior_finds_the_true_dpsi_with_the_lens_held(joint, kind):
    result = fitted(joint, "free=XXF", f"dpsi.regularization={{type: {kind}, {PRIORS[kind]}}}")
    assert result.spec.joint and result.spec.dpsi.regularization.type == kind
    assert not codes(result) & {"dpsi_not_converged", "sampler_unsure", "poor_fit"}
    # The paper's other priors have no length, and hold δψ near zero at the edge of its grid.
    least = 0.5 if kind in ("identity", "gradient", "curvature") else 0.8
    assert correlation(joint, result) > least and own_gain(result)["gain"] > 5


def test_the_maps_draws_and_posterior_are_of_one_solution_which_holds_the_truth(joint):
    result = Result.load(joint / "run.h5")
    dpsi, truth = result.dpsi, read_truth(joint, result).parameters
    pulls = ((dpsi.draws - dpsi.value) / dpsi.sigma)[:, dpsi.inside]
    assert np.sqrt(np.mean(pulls.mean(axis=0) ** 2)) < 0.3
    assert pulls.std() == pytest.approx(1, abs=0.2)
    for name in ("galaxy.b", "galaxy.theta", "dpsi.log_power", "dpsi.slope"):
        mean, sigma = mean_and_sigma(result, name)
        assert abs(mean - result.parameters[name]) < 1.5 * sigma, name
        assert abs(mean - truth[name]) < 3 * sigma, name


def test_with_nothing_free_a_weak_dpsi_is_the_single_linear_step(small):
    """Both are then linear about nearly the same model. A coarse mesh's ripples would part them."""
    prior = "dpsi.regularization={type: matern, nu: 2.5, lambda: 2e5, length: 0.5}"
    settings = "free=XXX", prior, "source.grid={n: 1, vertices: 400}", "data.subpixels=2"
    together, single = (fitted(small, *settings, f"dpsi.iterate={on}") for on in (True, False))
    assert together.posterior is None and together.spec.joint and not single.spec.joint
    smooth = fitted(small, *settings, "dpsi=null").evidence["log_z"]
    assert together.evidence["smooth_log_z"] == pytest.approx(smooth, abs=1e-6)
    change = single.evidence["log_z"] - smooth
    assert together.evidence["log_z"] - smooth == pytest.approx(change, rel=0.3)
    assert together.terms["total"] == pytest.approx(together.evidence["log_z"], abs=0.5)
    assert np.mean(((together.dpsi.value - single.dpsi.value) / single.dpsi.sigma) ** 2) < 0.5**2
    assert np.median(together.dpsi.sigma / single.dpsi.sigma) == pytest.approx(1, abs=0.1)


def test_a_dpsi_too_weak_to_see_leaves_the_smooth_models_evidence_and_errors(small):
    prior = "dpsi.regularization={type: power_law, log_power: -16, slope: -5}"
    settings = *ONLY_B, "source.grid={n: 1, vertices: 160}", "data.subpixels=2"
    together, smooth = (fitted(small, *settings, dpsi) for dpsi in (prior, "dpsi=null"))
    for name in ("log_z", "smooth_log_z"):
        assert together.evidence[name] == pytest.approx(smooth.evidence["log_z"], abs=0.5)
    for name in ("galaxy.b", "source.lambda", "source.length"):
        (mean, sigma), (expected, width) = (mean_and_sigma(r, name) for r in (together, smooth))
        assert abs(mean - expected) < 0.5 * width and sigma == pytest.approx(width, rel=0.3), name


@pytest.fixture(scope="module")
def whole(joint):
    return fitted(joint, *THREE)


@pytest.mark.parametrize(("name", "jobs"), [("importance", 2), ("nautilus", 1), ("multinest", 1)])
def test_the_exact_samplers_agree_on_the_same_linear_problem(joint, whole, name, jobs, request):
    if name == "multinest":
        request.getfixturevalue("multinest")
    result = fitted(joint, *THREE, f"sampler.type={name}", jobs=jobs)
    ours, theirs = whole.evidence, result.evidence
    assert theirs["sampler"] == name and theirs["n_linear_calls"] > 300
    np.testing.assert_allclose(result.dpsi.value, whole.dpsi.value, atol=1e-8)
    error = np.hypot(ours["log_z_error"], theirs["log_z_error"])
    assert theirs["log_z"] == pytest.approx(ours["log_z"], abs=3 * error)
    # Not the moments: those of δψ's power rest on a few draws from the plateau of no δψ.
    found, expected = (
        r.posterior.quantiles(r.posterior.samples, [0.16, 0.5, 0.84]) for r in (result, whole)
    )
    np.testing.assert_allclose((found - expected) / (np.ptp(expected, axis=0) / 2), 0, atol=0.35)


@pytest.mark.parametrize("name", ["laplace", "importance"])
def test_a_narrow_prior_on_the_power_is_the_stored_posterior(joint, name):
    """The data fix log_power only to about 0.5, so they change this prior by under 1%."""
    prior = "dpsi.regularization.log_power={normal: [-7.2, 0.05]}"
    result = fitted(joint, *THREE, prior, f"sampler={{type: {name}, effective_samples: 400}}")
    mean, sigma = mean_and_sigma(result, "dpsi.log_power")
    noise = 3 / np.sqrt(400)  # of a mean, in σ. That of a width is √2 times less
    assert mean == pytest.approx(-7.2, abs=0.05 * (0.1 + noise))
    assert sigma == pytest.approx(0.05, rel=noise / np.sqrt(2))


def test_an_interrupted_climb_resumes_from_its_last_round(joint, whole, tmp_path):
    def stop(status):
        if status.stage == "fitting δψ, round 2":
            raise KeyboardInterrupt

    spec, said = spec_of(joint, *THREE), []
    with pytest.raises(KeyboardInterrupt):
        run(spec, tmp_path / "a.h5", watch=stop)
    result = run(spec, tmp_path / "a.h5", say=said.append)
    assert "Resuming the joint fit after round 1." in said
    np.testing.assert_allclose(result.dpsi.merit, whole.dpsi.merit, atol=1e-6)
    assert result.evidence["log_z"] == pytest.approx(whole.evidence["log_z"], abs=1e-6)


def test_a_blank_image_is_refused(own):
    write_fits(own / "image.fits", np.zeros((34, 38)))
    prior = "dpsi.regularization={type: power_law, log_power: -7, slope: -5}"
    with pytest.raises(InputError, match="the source is blank"):
        fitted(own, "free=XXX", "data.pixel_scale=0.09", "data.noise.scale=1", prior)


def test_a_climb_that_runs_out_of_steps_is_not_reliable(joint):
    result = fitted(joint, "free=XXX", "dpsi.iterate=1")
    (found,) = (d for d in result.diagnostics if d.code == "dpsi_not_converged")
    assert "dpsi.iterate.steps" in found.message and not result.reliable


def test_a_fit_that_did_not_converge_prints_no_spectrum(joint):
    result, stuck = Result.load(joint / "run.h5"), Diagnostic("dpsi_not_converged", "Stuck.", True)
    assert tables.spectrum(summarize(result)).rows
    summary = summarize(replace(result, diagnostics=[stuck]))
    assert "no value and no limit" in " ".join(answer.sentences(summary))
    assert not tables.spectrum(summary).rows
    for diagnostics in ([], [stuck]):
        columns = outcome_of(replace(result, diagnostics=diagnostics), diagnostics).values
        assert any(name.startswith("dpsi.log_power") for name in columns) == (not diagnostics)


@pytest.mark.parametrize("iterate", ["true", "{resample: true}", "{steps: 20, tolerance: 0.3}"])
def test_a_spec_that_asked_for_iteration_gets_the_joint_fit(joint, iterate):
    old = "sampler=importance", "source.regularization.adapt=false", f"dpsi.iterate={iterate}"
    prior = "dpsi.regularization={type: matern, nu: 2.5, lambda: 2e4, length: 0.5}"
    result = fitted(joint, "free=XXX", *old, prior)
    assert result.spec.joint and len(result.dpsi.merit) > 1 and own_gain(result)["gain"] > 5
    assert correlation(joint, result) > 0.8


def test_a_spec_of_the_papers_kind_is_still_its_single_step(tmp_path):
    assert not any(load_spec(path).joint for path in ROOT.glob("configs/paper/*.yaml"))
    spec, arguments = problem(41, tmp_path, "gaussian", "gaussian")
    result, (terms, values, errors) = fit(model_of(spec, tmp_path)), dense.evidence(*arguments)
    assert result.terms == pytest.approx(terms, abs=1e-6)
    assert result.evidence["log_z"] == pytest.approx(terms["total"], abs=1e-6)
    nodes = result.dpsi.value.size
    np.testing.assert_allclose(result.dpsi.value.ravel(), values[-nodes:], atol=1e-8)
    np.testing.assert_allclose(result.dpsi.sigma.ravel(), errors[-nodes:], rtol=1e-6)
    assert not result.spec.joint and result.dpsi.merit is None
