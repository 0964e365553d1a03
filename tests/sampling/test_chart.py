"""The chart is a change of variables, so it must keep every value and the prior's whole mass."""

import numpy as np
import pytest
from scipy.stats import qmc

from verykool.config.values import Parameter
from verykool.parameters import ORIENTATION
from verykool.sampling.chart import Chart, Polar
from verykool.sampling.priors import LogUniform, Normal, Periodic, Uniform, from_cube

VECTOR = Polar(0, 1, 180)
ELLIPSE = Polar(0, 1, 180, True, ((2, -0.5),))


def angle(low, high):
    return Parameter.model_validate({"uniform": [low, high]}).prior(ORIENTATION)


CASES = {
    "plain": ([Uniform(-1, 2), Normal(0.5, 0.3, 0), LogUniform(1e-3, 10)], None),
    "a wide uniform scale": ([Uniform(0.01, 5)], None),
    "an angle alone": ([Periodic(-225, -45)], None),
    "shear": ([Uniform(0, 0.1), Periodic(-130, 50)], VECTOR),
    "shear in a sector": ([LogUniform(0.01, 0.1), Uniform(70, 120)], VECTOR),
    "shear with a normal angle": ([Uniform(0, 0.1), Normal(85, 15)], VECTOR),
    "shear over two turns": ([Uniform(0, 0.1), angle(-180, 180)], VECTOR),
    "a signed multipole": ([Uniform(-0.02, 0.05), Periodic(0, 90)], Polar(0, 1, 90)),
    "an ellipse": ([Uniform(0.4, 1), Periodic(0, 180), Uniform(0.7, 1.1)], ELLIPSE),
    "an ellipse with a scale": ([Normal(0.8, 0.1, 0, 1), angle(0, 180), LogUniform(1, 9)], ELLIPSE),
    "an ellipse with a strength": (
        [Uniform(0.4, 1), Periodic(0, 180), Uniform(0.4, 1)],
        Polar(0, 1, 180, True, strength=2),
    ),
    "one with a centre too": (
        [Uniform(0.4, 1), Periodic(0, 180), LogUniform(1, 2), Uniform(0.1, 0.3)],
        Polar(0, 1, 180, True, strength=2, centre=(3,)),
    ),
}


@pytest.fixture(params=CASES)
def chart(request):
    priors, polar = CASES[request.param]
    return Chart(dict(zip("abcd", priors, strict=False)), [polar] if polar else [])


def cube(chart, power):
    return qmc.Sobol(len(chart.priors), rng=0).random_base2(power)


def test_the_density_has_the_mass_and_the_moments_of_the_prior(chart):
    drawn = chart.to_chart(from_cube(chart.priors, cube(chart, 14)))
    low, high = (
        f(drawn, axis=0) + 0.03 * k * np.ptp(drawn, 0) for f, k in ((np.min, -1), (np.max, 1))
    )
    u = low + (high - low) * cube(chart, 17)
    weights = np.exp(chart.log_prior(u, drawn.mean(axis=0))) * np.prod(high - low) / len(u)
    assert weights.sum() == pytest.approx(1, abs=0.02)
    scaled = (u - drawn.mean(axis=0)) / drawn.std(axis=0)
    np.testing.assert_allclose(weights @ scaled, 0, atol=0.02)
    np.testing.assert_allclose(weights @ scaled**2, 1, atol=0.03)


def test_values_come_back_from_the_chart(chart):
    values = from_cube(chart.priors, cube(chart, 12))
    u = chart.to_chart(values)
    np.testing.assert_allclose(chart.to_chart(chart.to_values(u)), u, atol=1e-10)
    # Where several values are one point, they come back in the prior's proportions.
    unit = np.sort(chart.to_unit(chart.to_values(u, np.random.default_rng(0))), axis=0)
    assert np.abs(unit.T - np.linspace(0, 1, len(unit))).max() < 0.03


def test_any_point_is_moved_within_the_priors(chart):
    middle = chart.to_chart(from_cube(chart.priors, np.full(len(chart.priors), 0.5)))
    values = chart.inside(middle + 20 * chart.widths * (cube(chart, 8) - 0.5))
    unit = chart.to_unit(values)
    assert unit.min() >= 0 and unit.max() <= 1 and np.isfinite(chart.to_chart(values)).all()


def test_a_round_lens_is_one_point_and_its_size_is_the_einstein_radius():
    chart = Chart(dict(zip("abc", CASES["an ellipse"][0], strict=True)), [ELLIPSE])
    u = chart.to_chart(np.array([[1, 10, 0.9], [1, 100, 0.9], [0.64, 45, 0.8]]))
    np.testing.assert_allclose(u, [[0, 0, 0.9], [0, 0, 0.9], [0, -np.log(0.64), 1]], atol=1e-12)


def test_an_angle_is_measured_the_short_way_round():
    chart = Chart({"angle": Periodic(0, 180), "x": Uniform(0, 180)})
    assert chart.offsets(np.array([175.0, 175.0]), np.array([5.0, 5.0])).tolist() == [-10, 170]
