"""MultiNest's log Z, on problems in the unit cube whose log Z is 0."""

import numpy as np
import pytest

from tests import problems
from tests.sampling.test_sampling import problem_of
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.multinest import cross_check, sample
from verykool.sampling.pool import Pool
from verykool.sampling.priors import Periodic, Uniform
from verykool.sampling.problem import Settings

pytestmark = pytest.mark.usefixtures("multinest")


def cube(size, periodic=0):
    return {f"p{k}": (Periodic if k < periodic else Uniform)(0, 1) for k in range(size)}


def run(problem, **settings):
    return sample(Evaluator(Pool(problem)), Settings(**settings))


def second_is_right(samples):
    second = samples.diagnostics
    return abs(second["log_z_importance"]) < 4 * second["log_z_importance_error"] < 0.5


@pytest.mark.parametrize(
    "problem",
    [
        problem_of(cube(3, periodic=2), problems.on_two_cuts),
        problem_of(cube(3), problems.mostly_failing),
    ],
    ids=["angles on their cuts", "failed calls"],
)
def test_the_mean_over_seeds_is_not_biased(problem):
    runs = [run(problem, seed=seed) for seed in range(6)]
    error_of_mean = runs[0].log_z_error / np.sqrt(len(runs))
    assert abs(np.mean([each.log_z for each in runs])) < 3 * error_of_mean < 0.45
    assert all(map(second_is_right, runs))


def test_the_bias_in_a_bent_valley_is_found_and_casts_doubt():
    samples = run(problem_of(cube(9), problems.Bent(2, 0.4)))
    (finding,) = samples.findings
    assert samples.log_z > 1 and second_is_right(samples)
    assert finding.code == "multinest_biased" and finding.doubt
    assert f"{samples.diagnostics['log_z_importance']:.2f}" in finding.message


@pytest.mark.parametrize("multimodal", [False, True])
def test_the_second_estimate_counts_both_of_two_modes(multimodal):
    modes = problems.Gaussians([(0.2, 0.3), (0.8, 0.6)], 4e-4 * np.eye(2))
    samples = run(problem_of(cube(2), modes), multimodal=multimodal)
    (finding,) = samples.findings
    assert second_is_right(samples)
    assert finding.doubt == (abs(samples.log_z) > 2 * samples.log_z_error)


def test_a_second_estimate_without_draws_to_stand_on_is_withheld(monkeypatch):
    def misplaced(evaluator, unit, weights, seed):
        return cross_check(evaluator, 0.9 + unit / 1e3, weights, seed)

    monkeypatch.setattr("verykool.sampling.multinest.cross_check", misplaced)
    samples = run(problem_of(cube(2), problems.mostly_failing))
    (finding,) = samples.findings
    assert finding.code == "multinest_unchecked" and finding.doubt and not samples.diagnostics
