import numpy as np
import pytest
from scipy import stats

from tests.population.simulated import (
    assert_same,
    gaussian_toy,
    measured,
    normal,
    population,
    save,
    summary,
)
from verykool.results.parts import Estimate


def draw(count, scatter=0.15, mean=2.05):
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.04, 0.15, count)
    return rng.normal(mean, np.hypot(scatter, errors)), errors, rng


@pytest.mark.parametrize(("scatter", "informative"), [(0.15, False), (0.15, True), (0.0, True)])
def test_a_gaussian_toy_has_the_analytic_answer(tmp_path, scatter, informative):
    values, errors, rng = draw(14, scatter)
    for k, (value, error) in enumerate(zip(values, errors, strict=True)):
        prior = rng.uniform(1.8, 2.0), rng.uniform(0.15, 0.3)
        measured(tmp_path / f"{k:02}.h5", value, error, prior if informative else None)
    found = population(tmp_path, "--parameter", "galaxy.slope")["parameters"]["galaxy.slope"]
    mean, spread, (first, error) = gaussian_toy(values, errors)
    assert_same(found["mean"], mean)
    assert_same(found["scatter"], spread)
    assert_same(found["lenses"]["00"]["pooled"], {"median": first, "error": error}, 0.15)
    shares = np.array([lens["share"] for lens in found["lenses"].values()])
    exact = 1 / (errors**2 + spread["median"] ** 2)
    assert np.allclose(shares, exact / exact.sum(), rtol=0.2)
    pulls = [lens["shift"] for lens in found["lenses"].values()]
    assert np.corrcoef(pulls, exact * (values - mean["median"]))[0, 1] > 0.98


def test_a_derived_quantity_has_the_prior_that_the_sampled_ones_give_it(tmp_path):
    """θE = b / √q is measured, and b has a narrow prior that is off centre."""
    values, errors, rng = draw(12, 0.08, 1.1)
    errors /= 2
    for k, (value, error) in enumerate(zip(values, errors, strict=True)):
        radius, q = normal(value, error, 4000), rng.uniform(0.7, 0.8, 4000)
        b = radius * np.sqrt(q)
        columns = {"galaxy.b": b, "galaxy.q": q, "galaxy.theta_E": radius}
        priors = {"b": {"normal": [0.8, 0.12]}, "q": {"uniform": [0.7, 0.8]}}
        save(tmp_path / f"{k}.h5", columns, priors, weights=stats.norm.pdf(b, 0.8, 0.12) * q**0.5)
    found = population(tmp_path, "--parameter", "galaxy.theta_E")["parameters"]["galaxy.theta_E"]
    assert found["flat_priors"] == 0
    assert_same(found["mean"], gaussian_toy(values, errors)[0])


def test_a_constraint_is_a_prior_too(tmp_path):
    values, errors, _ = draw(12)
    spec = {"constraints": {"lens.slope": {"normal": [1.8, 0.2]}}}
    for k, (value, error) in enumerate(zip(values, errors, strict=True)):
        precision = error**-2 + 0.2**-2
        slopes = normal((value / error**2 + 1.8 / 0.2**2) / precision, precision**-0.5)
        galaxy = {"type": "power_law", "slope": {"uniform": [1, 3]}}
        save(
            tmp_path / f"{k}.h5", {"galaxy.slope": slopes, "lens.slope": slopes}, galaxy, spec=spec
        )
    found = population(tmp_path, "--parameter", "galaxy.slope", "--parameter", "lens.slope")
    for each in found["parameters"].values():
        assert_same(each["mean"], gaussian_toy(values, errors)[0])


def test_a_curved_function_has_its_jacobian(tmp_path):
    """Under a flat prior on b, the prior on b³ leans to low values."""
    values, errors, _ = draw(12, 0.1, 1.0)
    for k, (value, error) in enumerate(zip(values, errors, strict=True)):
        cube = normal(value, error)
        columns = {"galaxy.b": cube ** (1 / 3), "lens.cube": cube}
        save(tmp_path / f"{k}.h5", columns, {"b": {"uniform": [0, 2]}}, weights=cube ** (-2 / 3))
    found = population(tmp_path, "--parameter", "lens.cube")["parameters"]["lens.cube"]
    assert_same(found["mean"], gaussian_toy(values, errors)[0], 0.07)


def test_a_logarithm_has_its_jacobian(tmp_path):
    values, errors, _ = draw(12, 0.1, 0.0)
    for k, (value, error) in enumerate(zip(values, errors, strict=True)):
        b = 10 ** normal(value, error)
        save(tmp_path / f"{k}.h5", {"galaxy.b": b}, {"b": {"uniform": [0, 9]}}, weights=b)
    found = population(tmp_path, "--parameter", "log10(galaxy.b)")["parameters"]
    assert_same(found["log10(galaxy.b)"]["mean"], gaussian_toy(values, errors)[0])


def test_a_property_that_has_only_intervals(tmp_path):
    values, errors, _ = draw(12)
    for k, each in enumerate(zip(values, errors, strict=True)):
        save(tmp_path / f"{k}.h5", properties={"source.flux": Estimate.of(normal(*each))})
    found = population(tmp_path, "--parameter", "source.flux")
    assert_same(found["parameters"]["source.flux"]["scatter"], gaussian_toy(values, errors)[1])
    assert "taken as flat" in found["answer"][1]


def test_an_angle_wraps_round(tmp_path):
    values, errors, _ = draw(12)
    values, errors = 60 * (values - 2.05) + 88, 60 * errors
    for k, each in enumerate(zip(values, errors, strict=True)):
        columns = {"galaxy.theta": (normal(*each) + 90) % 180 - 90}
        save(tmp_path / f"{k}.h5", columns, {"theta": {"uniform": [-90, 90]}})
    found = population(tmp_path, "--parameter", "galaxy.theta")["parameters"]["galaxy.theta"]
    mean, scatter, _ = gaussian_toy(values, errors, 36)
    assert abs((found["mean"]["median"] - mean["median"] + 90) % 180 - 90) < 0.1 * mean["error"]
    assert_same(found["scatter"], scatter)


def test_a_population_at_the_edge_of_what_can_be_has_its_true_moments(tmp_path):
    """Many lenses that say nothing do not push it from the edge."""
    truths, prior = 1 - np.abs(normal(0, 0.15, 24)[12:]), {"q": {"uniform": [0.2, 1]}}
    for k, truth in enumerate(truths):
        save(tmp_path / f"{k}.h5", {"galaxy.q": normal(truth, 0.001, 200)}, prior)
        save(tmp_path / f"vague{k}.h5", {"galaxy.q": np.linspace(0.2, 1, 2000)}, prior)
    found = population(tmp_path, "--parameter", "galaxy.q")["parameters"]["galaxy.q"]
    assert abs(found["mean"]["median"] - truths.mean()) < 0.7 * found["mean"]["error"]
    assert abs(found["scatter"]["median"] - truths.std()) < 0.7 * found["scatter"]["error"]


@pytest.mark.parametrize("trend", ["redshift", "z"])
def test_a_trend_has_the_analytic_answer(tmp_path, trend):
    values, errors, rng = draw(15, 0.08)
    redshifts = rng.uniform(0.1, 0.8, 15).round(3)
    values -= 0.5 * (offsets := redshifts - np.median(redshifts))
    for k, z in enumerate(redshifts.tolist()):
        spec = {"redshifts": {"lens": z, "source": 2.0}}
        measured(tmp_path / f"{k}.h5", values[k], errors[k], (2.0, 0.4), spec=spec)
    (table := tmp_path / "z.csv").write_text(
        "name,grade,Z\n" + "".join(f"{k},A,{z}\n" for k, z in enumerate(redshifts))
    )
    found = population(tmp_path, "--parameter", "galaxy.slope", "--trend", trend, "--table", table)
    gradients, density = np.linspace(-2, 1, 1001), 0.0
    for scatter in np.arange(0.001, 0.5, 0.002):  # the mean is integrated analytically
        weights = 1 / (errors**2 + scatter**2)
        left = values - gradients[:, None] * offsets
        chi2 = left**2 @ weights - (left @ weights) ** 2 / weights.sum()
        density += np.exp(-0.5 * chi2) * np.sqrt(weights.prod() / weights.sum())
    assert_same(found["parameters"]["galaxy.slope"]["gradient"], summary(gradients, density))


def test_errors_in_the_other_quantity_neither_dilute_a_trend_nor_make_one(tmp_path):
    """They are nearly as large as its spread, and correlate with the slope's."""
    rng, covariance = np.random.default_rng(2), 0.07**2 * np.array([[1, -0.7], [-0.7, 1]])
    galaxy = {"type": "power_law", "slope": {"uniform": [1, 3]}, "b": {"uniform": [0, 2]}}
    seen = rng.normal(0, 0.1, (20, 1)) + rng.multivariate_normal([2, 1], covariance, 20)
    for k, row in enumerate(seen):
        slope, b = rng.multivariate_normal(row, covariance, 4000).T
        save(tmp_path / f"{k}.h5", {"galaxy.slope": slope, "galaxy.b": b}, galaxy)
    found = population(tmp_path, "--parameter", "galaxy.slope", "--trend", "galaxy.b")
    # The lenses are then draws from one Gaussian, whose two means are integrated analytically.
    gradients, widths = np.linspace(-2, 5, 351), np.arange(0.002, 0.3, 0.004)
    gradient, scatter, own = np.meshgrid(gradients, widths, widths, indexing="ij")
    (xx, xt), (_, tt) = covariance
    xx, xt, tt = xx + scatter**2 + (gradient * own) ** 2, xt + gradient * own**2, tt + own**2
    (sxx, sxt), (_, stt) = 19 * np.cov(seen.T)
    det = xx * tt - xt**2
    logs = -0.5 * (19 * np.log(det) + (sxx * tt - 2 * sxt * xt + stt * xx) / det)
    exact = summary(gradients, np.exp(logs - logs.max()).sum(axis=(1, 2)))
    assert_same(found["parameters"]["galaxy.slope"]["gradient"], exact, 0.2)
    assert np.polyfit(seen[:, 1], seen[:, 0], 1)[0] < exact["median"] - exact["error"]


def test_a_lens_far_from_the_others_has_few_effective_samples(tmp_path):
    for k in range(40):
        measured(tmp_path / f"{k}.h5", 2.0 + 0.0005 * k, 0.01)
    measured(tmp_path / "far.h5", 2.5, 0.15)
    found = population(tmp_path, "--parameter", "galaxy.slope")
    (message,) = (d["message"] for d in found["diagnostics"] if d["code"].startswith("few_eff"))
    assert "effective in far (" in message and message.count("(") == 1
