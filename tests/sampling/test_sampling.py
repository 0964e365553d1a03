"""The samplers on problems with known answers."""

from contextlib import closing
from importlib import import_module

import numpy as np
import pytest

from tests import problems
from verykool import RunError
from verykool.sampling import SAMPLERS, importance
from verykool.sampling.chart import Chart
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.journal import Journal
from verykool.sampling.pool import Pool, ProcessPool
from verykool.sampling.priors import LogUniform, Normal, Periodic, Uniform
from verykool.sampling.problem import Problem, Settings
from verykool.sampling.refine import refine


def problem_of(priors, likelihood, polars=(), **hints):
    return Problem(Chart(priors, polars), likelihood, **hints)


BOX = {name: Uniform(-5, 5) for name in "abc"}
COVARIANCE = np.array([[0.09, 0.05, 0], [0.05, 0.04, 0], [0, 0, 0.25]])
GAUSSIAN = problem_of(BOX, problems.Gaussians([(1, -2, 0.5)], COVARIANCE))


def sample(name, problem, pool=None, **settings):
    evaluator = Evaluator(pool or Pool(problem))
    settings = Settings(**{"live_points": 150, "effective_samples": 800} | settings)
    return import_module(SAMPLERS[name]).sample(evaluator, settings), evaluator


def moments(problem, samples):
    values = problem.values(samples.unit)
    mean = samples.weights @ values
    return mean, np.sqrt(samples.weights @ (values - mean) ** 2)


def has_evidence(samples, expected):
    return samples.log_z_error < 0.3 and abs(samples.log_z - expected) < 3 * samples.log_z_error


def test_a_correlated_gaussian(sampler):
    samples, _ = sample(sampler, GAUSSIAN)
    assert has_evidence(samples, -3 * np.log(10)) and not samples.doubts
    (mean, sigma), true = moments(GAUSSIAN, samples), np.sqrt(COVARIANCE.diagonal())
    assert np.abs((mean - [1, -2, 0.5]) / true).max() < 0.2
    np.testing.assert_allclose(sigma, true, rtol=0.15)


@pytest.mark.parametrize("name", ["importance", "multinest"])
def test_the_stated_error_is_the_scatter_over_seeds(name, request):
    if name == "multinest":
        request.getfixturevalue("multinest")
    runs = [
        sample(name, GAUSSIAN, seed=k, live_points=50, effective_samples=200)[0] for k in range(12)
    ]
    errors = [(run.log_z + 3 * np.log(10)) / run.log_z_error for run in runs]
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_one_periodic_parameter_that_peaks_on_its_cut(sampler):
    problem = problem_of({"angle": Periodic(-90, 90)}, problems.about_the_cut)
    samples, _ = sample(sampler, problem)
    assert has_evidence(samples, -np.log(180)) and not samples.doubts
    assert samples.weights @ (problem.values(samples.unit)[:, 0] % 180) == pytest.approx(88, abs=1)


def test_numerical_failures_are_counted_and_stay_in_the_prior(sampler):
    samples, evaluator = sample(sampler, problem_of(BOX, problems.half_failing))
    assert evaluator.journal.failures > 0
    assert has_evidence(samples, -np.log(2000))


def test_an_exception_stops_the_run_and_shows_the_parameters(sampler):
    with pytest.raises(RunError, match=r"ZeroDivisionError.* at a=.*, b=.*, c="):
        sample(sampler, problem_of(BOX, problems.raising))


def test_a_peak_on_an_edge_beside_a_free_angle():
    problem = problem_of({"gamma": Uniform(0, 1), "phi": Periodic(0, 180)}, problems.on_an_edge)
    samples, _ = sample("importance", problem)
    assert has_evidence(samples, np.log(0.5)) and not samples.doubts
    np.testing.assert_allclose(moments(problem, samples)[1], [0.0301, 180 / 12**0.5], rtol=0.1)


def test_a_curved_valley():
    problem = problem_of({"x": Uniform(-5, 5), "y": Uniform(-10, 10)}, problems.valley)
    samples, _ = sample("importance", problem)
    assert has_evidence(samples, -np.log(200)) and not samples.doubts
    assert moments(problem, samples)[1][0] == pytest.approx(0.7, rel=0.1)


def test_a_valley_that_doubles_back():
    problem = problem_of({"x": Uniform(-5, 5), "y": Uniform(-5, 15)}, problems.horseshoe)
    samples, _ = sample("importance", problem)
    assert has_evidence(samples, -np.log(200)) and not samples.doubts
    assert moments(problem, samples)[1][0] == pytest.approx(0.7, rel=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_two_separate_modes_are_both_found_and_warned_of(seed):
    problem = problem_of(BOX, problems.Gaussians([(2, 2, 0), (-3, -1, 1)], 0.01 * np.eye(3)))
    samples, _ = sample("importance", problem, seed=seed)
    assert [(each.code, each.doubt) for each in samples.findings] == [("second_mode", True)]
    assert samples.weights @ (samples.unit[:, 0] > 0.5) == pytest.approx(0.5, abs=0.07)
    assert has_evidence(samples, -3 * np.log(10))


@pytest.mark.parametrize("name", ["importance", "nautilus"])
def test_a_run_cut_short_says_so(name):
    assert sample(name, GAUSSIAN, max_calls=400, effective_samples=5000)[0].doubts


def test_the_pareto_index_tells_heavy_weights_from_light():
    u = np.random.default_rng(0).random(20000)
    assert importance.pareto_index(u**-0.2) < 0.4 and importance.pareto_index(u**-1.0) > 0.8


def test_refinement_keeps_the_evidence_and_the_posterior():
    first, evaluator = sample("importance", GAUSSIAN)
    refined, notes = refine(evaluator, first, 400, None, 1)
    assert refined.log_z == first.log_z and not notes
    assert 1 < refined.diagnostics["autocorrelation_time"] < 20
    np.testing.assert_allclose(
        moments(GAUSSIAN, refined)[1], COVARIANCE.diagonal() ** 0.5, rtol=0.1
    )
    assert "autocorrelation times" in refine(evaluator, first, 20, None, 1)[1][0]


def test_workers_give_what_one_process_gives():
    with closing(ProcessPool(GAUSSIAN, 2)) as pool:
        assert (
            sample("importance", GAUSSIAN, pool)[0].log_z == sample("importance", GAUSSIAN)[0].log_z
        )


def test_a_dead_worker_ends_the_run():
    problem = problem_of(BOX, problems.dying)
    with (
        closing(ProcessPool(problem, 2)) as pool,
        pytest.raises(RunError, match="worker process died"),
    ):
        sample("importance", problem, pool)


@pytest.mark.parametrize(
    ("prior", "median"),
    [(Uniform(1, 3), 2), (LogUniform(1e-2, 1e4), 10), (Normal(0, 1, 0), 0.67449)],
)
def test_priors(prior, median):
    unit = np.array([0.1, 0.5, 0.9])
    assert prior.from_unit(unit)[1] == pytest.approx(median, rel=1e-5)
    np.testing.assert_allclose(prior.to_unit(prior.from_unit(unit)), unit)


@pytest.mark.parametrize("torn", [1, 5, 20])
def test_a_torn_checkpoint_loses_only_its_last_record(tmp_path, torn):
    path, keys = tmp_path / "calls", [bytes([k]) + bytes(7) for k in range(4)]
    with closing(Journal(path, 1)) as journal:
        for k in range(3):
            journal.add(keys[k], k)
    path.write_bytes(path.read_bytes()[:-torn])
    with closing(Journal(path, 1)) as journal:
        journal.add(keys[3], 3)
    with closing(Journal(path, 1)) as journal:
        assert list(journal.values.values()) == [0, 1, 3]
