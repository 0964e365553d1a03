from dataclasses import replace

import numpy as np
import pytest
from astropy import constants, units
from astropy.cosmology import Planck18
from scipy import special, stats
from scipy.interpolate import CubicSpline

from tests.population.simulated import assert_same, population, save, summary, template
from verykool import Diagnostic, Result
from verykool.model.spectrum import FLATS
from verykool.results.explanations import Explanations

POWERS, SLOPES = np.linspace(-11, -4, 71), np.linspace(-8, -3, 41)
COVARIANCE = np.array([[0.2**2, -0.04], [-0.04, 0.4**2]])
NODES = np.stack(np.meshgrid(POWERS, SLOPES), axis=-1)


def lens(path, heights, gain=50.0, redshifts=None, grid=True):
    """With samples from this log-likelihood on `NODES`, and the grid itself unless it is older."""
    rng = np.random.default_rng(list(path.name.encode()))
    points = rng.choice(
        NODES.reshape(-1, 2), 1500, p=special.softmax(heights.ravel()[: NODES.size // 2])
    )
    points += rng.uniform(-0.5, 0.5, points.shape) * [0.1, 0.125]
    points = points[((points > [-11, -8]) & (points < [-4, -3])).all(axis=1)]
    base, columns = template("joint"), {"dpsi.log_power": points[:, 0], "dpsi.slope": points[:, 1]}
    axes = {"spectrum_log_powers": POWERS, "spectrum_slopes": SLOPES, "spectrum_flats": FLATS}
    heights = heights + np.zeros((len(FLATS), 1, 1))
    dpsi = replace(base.dpsi, **axes, spectrum_log_likelihood=heights) if grid else base.dpsi
    evidence = {"smooth_log_z": base.evidence["log_z"] - gain}
    spec = {"redshifts": redshifts and dict(zip(("lens", "source"), redshifts, strict=True))}
    save(path, columns, dpsi=dpsi, evidence=evidence, spec=spec)


def peak(log_power, slope):
    return stats.multivariate_normal.logpdf(NODES, [log_power, slope], COVARIANCE)


def unseen(limit):
    return -(10 ** (NODES[..., 0] - limit + 0.3 * (NODES[..., 1] + 5.5)).clip(max=3))


@pytest.mark.parametrize("grid", [True, False])
def test_gaussian_likelihoods_have_the_analytic_answer(tmp_path, grid):
    rng = np.random.default_rng(1)
    seen = rng.multivariate_normal([-6.7, -5.5], COVARIANCE + np.diag([0.3**2, 0]), 10)
    for k, row in enumerate(seen):
        lens(tmp_path / f"{k}.h5", peak(*row), grid=grid)
    found = population(tmp_path, "--spectrum")
    powers, slopes = np.linspace(-7.7, -5.7, 121), np.linspace(-6.3, -4.7, 101)
    offsets = np.stack(np.meshgrid(powers, slopes, indexing="ij"), axis=-1)[:, :, None] - seen
    scatters = np.arange(0.01, 1, 0.02)
    logs = [
        stats.multivariate_normal.logpdf(offsets, [0, 0], COVARIANCE + np.diag([s**2, 0])).sum(-1)
        for s in scatters
    ]
    joint, spectrum = special.softmax(np.array(logs)), found["spectrum"]
    within = 0.1 if grid else 0.25
    assert_same(spectrum["log_power"], summary(powers, joint.sum(axis=(0, 2))), within)
    assert_same(spectrum["slope"], summary(slopes, joint.sum(axis=(0, 1))), within)
    assert_same(spectrum["scatter"], summary(scatters, joint.sum(axis=(1, 2))), within)
    assert (spectrum["units"], spectrum["upper_limit"]) == ("angular", False)
    assert ("spectrum_from_samples" in str(found["diagnostics"])) != grid
    assert "spectrum_not_mass" in str(found["diagnostics"])  # these fits did not try dust


def test_where_the_spectrum_turns_flat_is_marginalized(tmp_path):
    """The lenses prefer 0.2, and their slopes move with it."""
    logs = np.log(FLATS / 0.2)
    heights = np.array([peak(-6.7, -6.5 - 0.5 * u) - 0.5 * (u / 0.4) ** 2 for u in logs])
    for k in range(9):
        lens(tmp_path / f"{k}.h5", heights)
    found = population(tmp_path, "--spectrum")["spectrum"]
    assert found["flat_below"]["median"] == pytest.approx(0.2, abs=0.005)
    assert_same(found["slope"], {"median": -6.5, "error": np.hypot(0.4, 0.5 * 0.4) / 3})


def test_a_strong_field_is_detected_though_the_smooth_model_has_no_log_z(tmp_path):
    lens(path := tmp_path / "strong.h5", peak(-6.7, -5.5) + 500)
    result, doubt = Result.load(path), Diagnostic("smooth_log_z_invalid", "Unmeasured.", True)
    evidence = result.evidence | {"smooth_log_z_valid": False}
    replace(result, evidence=evidence, diagnostics=[doubt]).save(path, overwrite=True)
    assert not population(tmp_path, "--spectrum")["spectrum"]["upper_limit"]


def test_what_dust_explains_as_well_is_only_an_upper_limit(tmp_path):
    lens(path := tmp_path / "dusty.h5", peak(-6.7, -5.5))
    explained = Explanations({"others": 60.0, "all": 61.0})
    replace(Result.load(path), explanations=explained).save(path, overwrite=True)
    found = population(tmp_path, "--spectrum")
    assert found["spectrum"]["upper_limit"] and found["reliable"]


def test_lenses_without_a_detection_count(tmp_path):
    for k in range(4):
        lens(tmp_path / f"{k}.h5", peak(-6.7, -5.5))
    before = population(tmp_path, "--spectrum")["spectrum"]
    for k in range(4):
        lens(tmp_path / f"none{k}.h5", unseen(-7.8), gain=-1)
    after = population(tmp_path, "--spectrum")["spectrum"]
    assert after["log_power"]["median"] < before["log_power"]["median"] - 0.5
    assert after["scatter"]["low_95"] > 0.3 and after["detections"] == 4


@pytest.mark.parametrize("grid", [True, False])
def test_no_detection_gives_an_upper_limit(tmp_path, grid):
    for k in range(8):
        lens(tmp_path / f"{k}.h5", unseen(-8.0), gain=-1, grid=grid)
    found = population(tmp_path, "--spectrum")
    means, offsets = np.linspace(-11, -4, 141), stats.norm.ppf((np.arange(300) + 0.5) / 300)
    own = means[:, None, None] + np.arange(0.05, 1, 0.1)[:, None] * offsets
    density = sum(
        (np.exp(-(10 ** (own + 8 + 0.3 * (slope + 5.5)))).mean(axis=2) ** 8).sum(axis=1)
        for slope in np.arange(-7.75, -3, 0.5)
    )
    exact = np.interp(0.95, (density.cumsum() - density / 2) / density.sum(), means)
    assert abs(found["spectrum"]["log_power_upper_95"] - exact) < (0.06 if grid else 0.15)
    assert "do not measure the slope" in found["answer"][1]


def test_one_spectrum_of_mass_at_many_redshifts_has_no_scatter(tmp_path):
    """P_Σ(q) = 10^13 q^(slope + 4), where q is in cycles per kpc."""
    slope = -5.5
    for k, pair in enumerate([(0.05, 0.3), (0.1, 0.2), (0.2, 1.0), (0.3, 2.0), (0.6, 1.0)] * 2):
        near, far = Planck18.angular_diameter_distance(pair)
        between = far - near * (1 + pair[0]) / (1 + pair[1])
        critical = constants.c**2 / (4 * np.pi * constants.G) * far / (near * between)
        kpc = near.to_value(units.kpc) * units.arcsec.to(units.rad)
        kappa = 1e13 * (1 / kpc) ** (slope + 4) / critical.to_value("Msun/kpc2") ** 2 / kpc**2
        lens(tmp_path / f"{k}.h5", peak(np.log10(kappa / (4 * np.pi**4)), slope), redshifts=pair)
    found = population(tmp_path, "--spectrum")
    spectrum = found["spectrum"]
    assert abs(spectrum["log_mass_power"]["median"] - 13) < 0.02
    assert spectrum["scatter"]["high_68"] < 0.15 and "physical units" in found["answer"][1]
    assert population(tmp_path, "--spectrum", "--angular")["spectrum"]["scatter"]["low_68"] > 0.2


def test_a_fit_stores_the_likelihood_that_its_samples_are_from(joint):
    result = Result.load(joint / "run.h5")
    dpsi, posterior = result.dpsi, result.posterior
    own = np.log(result.parameters["dpsi.flat_below"])
    density = special.softmax(CubicSpline(np.log(FLATS), dpsi.spectrum_log_likelihood)(own))
    axes = {"log_power": (dpsi.spectrum_log_powers, 0), "slope": (dpsi.spectrum_slopes, 1)}
    for name, (nodes, other) in axes.items():
        values = posterior.samples[:, posterior.names.index(f"dpsi.{name}")]
        mean, exact = posterior.weights @ values, summary(nodes, density.sum(axis=other))
        error = np.sqrt(posterior.weights @ (values - mean) ** 2)
        assert abs(mean - nodes @ density.sum(axis=other)) < 0.25 * error
        assert abs(exact["error"] / error - 1) < 0.2
