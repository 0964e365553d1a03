"""`laplace` on likelihoods with known answers, given a curvature as a lens model gives it."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

from tests import problems
from tests.sampling.test_sampling import BOX, has_evidence, moments, problem_of, sample
from verykool.core.diagnostics import Remark
from verykool.sampling import laplace
from verykool.sampling.chart import Polar
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.pool import Pool
from verykool.sampling.priors import LogUniform, Normal, Periodic, Uniform
from verykool.sampling.problem import Quadratic, Settings


@dataclass
class Squares:
    """log L = −½ |residuals|². The curvature that it states is `stiffer` times Gauss–Newton's."""

    residuals: object
    stiffer: float = 1.0
    pulls: bool = False  # whether it also gives the slope at other points, as a lens model does

    def __call__(self, values):
        return -0.5 * float(np.sum(np.square(self.residuals(*values))))

    def curvature(self, values, nearby, steps):
        here = np.array(self.residuals(*values))
        rows = (np.array([self.residuals(*row) for row in nearby]) - here) / steps[:, None]
        pull = (lambda other: -rows @ self.residuals(*other)) if self.pulls else None
        return Quadratic(self.stiffer * rows @ rows.T, -rows @ here, pull=pull)


def fitted(priors, likelihood, *peaks, wanted=800, **hints):
    hints = {"linear": tuple(range(len(priors))), "curvature": likelihood.curvature} | hints
    problem = problem_of(priors, likelihood, peaks=tuple(np.array(peaks, float)), **hints)
    samples, evaluator = sample("laplace", problem, effective_samples=wanted)
    return samples, problem, evaluator


def codes(samples):
    return [finding.code for finding in samples.findings]


def has_moments(problem, samples, means, sigmas):
    mean, sigma = moments(problem, samples)
    np.testing.assert_allclose((mean - means) / sigmas, 0, atol=0.12)
    np.testing.assert_allclose(sigma, sigmas, rtol=0.1)


def correlated(a, b, c):
    return [(a - 1) / 0.1, (b + 2 - 3 * (a - 1)) / 0.05, c / 0.02]


VOLUME = np.log((2 * np.pi) ** 1.5 * 0.1 * 0.05 * 0.02 / 1000)
SIGMAS = [0.1, np.hypot(0.3, 0.05), 0.02]


@pytest.mark.parametrize("stiffer", [1, 1.6])
def test_a_gaussian_takes_few_calls_and_they_correct_a_wrong_curvature(stiffer):
    samples, problem, evaluator = fitted(BOX, Squares(correlated, stiffer), [1.5, -2, 0.2])
    assert has_evidence(samples, VOLUME) and not codes(samples)
    has_moments(problem, samples, [1, -2, 0], SIGMAS)
    assert len(evaluator.journal.values) < 100


@pytest.mark.parametrize("edge", [0.9, 1.0, 1.4])
def test_a_bound_before_at_or_far_past_the_peak(edge):
    priors = BOX | {"a": Uniform(edge, edge + 10)}
    samples, problem, _ = fitted(priors, Squares(correlated), [1.6, -1, 0])
    cut = stats.truncnorm((edge - 1) / 0.1, np.inf, 1, 0.1)
    assert has_evidence(samples, VOLUME + stats.norm.logsf(edge, 1, 0.1)) and not codes(samples)
    means = [cut.mean(), 3 * cut.mean() - 5, 0]
    has_moments(problem, samples, means, [cut.std(), np.hypot(3 * cut.std(), 0.05), 0.02])


def test_a_wall_is_exact_though_the_curvature_omits_it():
    def wall(values):
        return -0.5 * (max(values[0] - 1, 0) / 0.002) ** 2

    class Walled(Squares):
        def __call__(self, values):
            return super().__call__(values) + wall(values)

    samples, problem, _ = fitted(BOX, Walled(correlated), [0.7, -2, 0], wall=wall)
    assert has_evidence(samples, VOLUME + np.log(0.5 * 1.02)) and not codes(samples)
    assert moments(problem, samples)[0][0] == pytest.approx(1 - 0.1 * (2 / np.pi) ** 0.5, abs=0.01)


def test_a_normal_prior_pulls_and_a_scale_is_a_hyper_parameter():
    priors = {"x": Normal(0, 0.1), "scale": LogUniform(1e-3, 1e3)}
    likelihood = Squares(lambda x, scale: [(x - 0.3) / 0.1, np.log(scale / 20) / 0.4])
    samples, problem, _ = fitted(priors, likelihood, [0, 1], linear=(0,))
    overlap = stats.norm.pdf(0.3, 0, 0.1 * 2**0.5) * 2 * np.pi * 0.1 * 0.4 / np.log(1e6)
    assert has_evidence(samples, np.log(overlap)) and not codes(samples)
    scale = stats.lognorm(0.4, scale=20)
    has_moments(problem, samples, [0.15, scale.mean()], [0.1 / 2**0.5, scale.std()])


@pytest.mark.parametrize("ratio", [False, True], ids=["shear", "ellipse"])
@pytest.mark.parametrize("true", [0, 0.015, 0.1])
def test_an_amplitude_at_or_near_zero_with_its_angle_on_the_cut(ratio, true):
    def residuals(amplitude, angle):
        length, turn = -np.log(amplitude) if ratio else amplitude, np.radians(2 * angle)
        return [(length * np.cos(turn) + true) / 0.01, length * np.sin(turn) / 0.01]

    low = 0.8 if ratio else 0
    priors = {"amplitude": Uniform(low, low + 0.2), "angle": Periodic(-90, 90)}
    polars = (Polar(0, 1, 180, ratio),)
    samples, problem, _ = fitted(priors, Squares(residuals), [low + 0.1, 20], polars=polars)
    unit = np.meshgrid(*2 * [(np.arange(400) + 0.5) / 400])
    grid = problem.values(np.reshape(unit, (2, -1)).T)
    density = np.exp(-0.5 * np.sum(np.square(residuals(*grid.T)), axis=0))
    assert has_evidence(samples, np.log(density.mean())) and not codes(samples)
    values = problem.values(samples.unit)
    for of in (lambda v: v[:, 0], lambda v: v[:, 1] % 180):
        mean = np.average(of(grid), weights=density)
        sigma = np.average((of(grid) - mean) ** 2, weights=density) ** 0.5
        assert samples.weights @ of(values) == pytest.approx(mean, abs=0.12 * sigma)
        assert (samples.weights @ (of(values) - mean) ** 2) ** 0.5 == pytest.approx(sigma, rel=0.1)


def twin_peaks(drop):
    """At a = ±2, the second lower by `drop` and half as wide."""
    return Squares(
        lambda a, b, c: [
            (a - 2) / 0.1 if a > 0 else (a + 2) / 0.05,
            b,
            c,
            (2 * drop * (a < 0)) ** 0.5,
        ]
    )


ONE_PEAK = np.log((2 * np.pi) ** 1.5 * 0.1 / 1000)


def test_a_second_mode_is_weighed_and_reported():
    samples, problem, _ = fitted(BOX, twin_peaks(np.log(2)), [-1.8, 1, 0], [2.2, 0, 1])
    (finding,) = samples.findings
    assert finding.code == "second_mode" and finding.doubt
    named = re.search(r"it has a (\S+) for (\S+),", finding.message).groups()
    assert [float(value) for value in named] == pytest.approx([-2, 2], abs=0.1)
    assert has_evidence(samples, ONE_PEAK + np.log(1.25))
    assert samples.weights @ (problem.values(samples.unit)[:, 0] < 0) == pytest.approx(
        0.2, abs=0.02
    )


def test_a_negligible_mode_or_the_same_one_twice_is_not_a_second_mode():
    samples, _, _ = fitted(BOX, twin_peaks(15), [-1.8, 1, 0], [2.2, 0, 1], [1.5, -1, 0])
    assert has_evidence(samples, ONE_PEAK) and not codes(samples)
    assert samples.unit[:, 0].min() > 0.5


def test_without_a_given_peak_its_own_search_finds_both_modes():
    problem = problem_of(BOX, problems.Gaussians([(2, 2, 0), (-3, -1, 1)], 0.01 * np.eye(3)))
    samples, _ = sample("laplace", problem)
    assert codes(samples) == ["second_mode"] and has_evidence(samples, -3 * np.log(10))


BANANA = Squares(lambda a, b, c: [a / 0.5, (b - np.hypot(1, a) + 1) / 0.02, c / 0.1])
BANANA_LOG_Z = np.log((2 * np.pi) ** 1.5 * 0.5 * 0.02 * 0.1 / 1000)


@pytest.mark.parametrize("start", [0.0, 0.1, 0.8])
def test_a_curved_valley_is_found_and_integrated_in_few_calls(start):
    samples, problem, evaluator = fitted(BOX, BANANA, [start, np.hypot(1, start) - 1, 0])
    assert not codes(samples) and samples.valid and len(evaluator.journal.values) < 120
    assert samples.log_z == pytest.approx(BANANA_LOG_Z, abs=0.1)
    a = stats.norm(0, 0.5)
    mean = a.expect(lambda x: np.hypot(1, x) - 1)
    sigma = np.sqrt(a.expect(lambda x: (np.hypot(1, x) - 1 - mean) ** 2) + 0.02**2)
    has_moments(problem, samples, [0, mean, 0], [0.5, sigma, 0.1])


def test_a_valley_that_a_bound_cuts_and_that_narrows():
    funnel = Squares(lambda a, b, c: [a / 0.5, (b - a**2) / 0.02, c * np.exp(a) / 0.1])
    samples, problem, _ = fitted(BOX | {"a": Uniform(-0.3, 9.7)}, funnel, [0, 0, 0])
    a = stats.truncnorm((-0.3 + 0.25) / 0.5, np.inf, -0.25, 0.5)  # the narrowing tilts it by e⁻ᵃ
    log_z = BANANA_LOG_Z + 0.125 + stats.norm.logsf(-0.3, -0.25, 0.5)
    assert not codes(samples) and samples.log_z == pytest.approx(log_z, abs=0.15)
    mean, sigma = moments(problem, samples)
    assert (mean[0], sigma[0]) == pytest.approx((a.mean(), a.std()), abs=0.1 * a.std())


TWICE_BENT = Squares(lambda a, b, c: [a / 0.5, b / 0.5, (c - 0.3 * a**2 - 0.4 * b**2) / 0.03])


TWICE_BENT_LOG_Z = np.log((2 * np.pi) ** 1.5 * 0.25 * 0.03 / 1000)


def test_two_curved_directions_are_straightened_if_the_problem_gives_its_slopes():
    samples, problem, evaluator = fitted(BOX, replace(TWICE_BENT, pulls=True), [0, 0, 0])
    assert not codes(samples) and len(evaluator.journal.values) < 50
    assert samples.log_z == pytest.approx(TWICE_BENT_LOG_Z, abs=0.1)
    has_moments(problem, samples, [0, 0, 0.175], [0.5, 0.5, np.hypot(0.125 * 2**0.5, 0.03)])


def test_two_curved_directions_otherwise_fall_back_on_importance_and_say_how_long_that_takes():
    said = []
    problem = problem_of(BOX, TWICE_BENT, curvature=TWICE_BENT.curvature, linear=(0, 1, 2))
    evaluator = Evaluator(Pool(replace(problem, peaks=(np.zeros(3),))), say=said.append)
    samples = laplace.sample(evaluator, Settings())
    assert codes(samples) == ["laplace_fell_back"] and "pareto_index" in samples.diagnostics
    assert samples.log_z == pytest.approx(TWICE_BENT_LOG_Z, abs=0.25) and samples.valid
    assert re.search(r"up to \d+ s", said[0])
    assert all(isinstance(each, Remark) for each in samples.findings)


def test_a_fallback_takes_no_estimate_of_its_time_from_calls_that_are_already_known():
    said = []
    problem = problem_of(BOX, TWICE_BENT, curvature=TWICE_BENT.curvature, linear=(0, 1, 2))
    pool = Pool(replace(problem, peaks=(np.zeros(3),)))
    laplace.sample(first := Evaluator(pool), Settings())
    again = laplace.sample(Evaluator(pool, first.journal, say=said.append), Settings())
    assert codes(again) == ["laplace_fell_back"] and not said


def rough_mode(precision=0.0):
    rough = Squares(lambda a, b, c: [a / 0.1, b / 0.1, c / 0.1, 12 * np.sin(4e3 * (a + b * c))])
    rough.curvature = Squares(lambda a, b, c: [a / 0.1, b / 0.1, c / 0.1]).curvature
    problem = problem_of(BOX, rough, curvature=rough.curvature, linear=(0, 1, 2))
    evaluator = Evaluator(Pool(problem))
    peaks, settings = [np.zeros(3)], Settings(max_calls=60)
    return laplace.laplace(evaluator, peaks, settings, precision, bounded=bool(precision))[0]


def test_a_log_z_that_no_check_bears_out_is_not_valid():
    assert not rough_mode().valid


def test_the_highest_likelihood_bounds_the_log_z_of_a_beaten_model():
    mode = rough_mode(precision=30)
    true = np.log((2 * np.pi) ** 1.5 * 0.1**3 / 1000 * special.i0e(12**2 / 4))
    assert mode.valid and mode.tail is None and mode.scatter**2 / 2 > 30
    assert abs(mode.log_z - true) < mode.log_z_error < 30


def test_a_shape_whose_strength_peaks_at_zero():
    """The data fix the sum of a halo's quadrupole and a shear, and would like a negative halo."""

    def residuals(q, theta, strength, shear):
        quadrupole = -strength * np.log(q) * np.cos(np.radians(2 * theta))
        return [(strength + 0.02) / 0.06, (quadrupole + shear) / 0.0005]

    shape = {"q": Normal(0.8, 0.17, 0.05, 1), "theta": Periodic(-90, 90)}
    priors = shape | {"strength": Uniform(0, 1.3), "shear": Uniform(-0.5, 0.5)}
    polars = (Polar(0, 1, 180.0, ratio=True, strength=2),)
    samples, problem, _ = fitted(priors, Squares(residuals), [0.8, 0, 1e-9, 0], polars=polars)
    assert not codes(samples)
    volume = 2 * np.pi * 0.06 * 0.0005 * stats.norm.sf(1 / 3) / 1.3
    assert samples.log_z == pytest.approx(np.log(volume), abs=0.2)
    exact = stats.truncnorm(1 / 3, np.inf, -0.02, 0.06)
    assert moments(problem, samples)[0][2] == pytest.approx(exact.mean(), abs=0.3 * exact.std())
