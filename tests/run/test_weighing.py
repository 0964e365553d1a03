"""A composite with a dispersion, from a mock to its report."""

import json
import math

import numpy as np
import pytest
import yaml
from scipy import stats

from tests.helpers import QUICK, codes, flags, make_mock, mean_and_sigma, verykool
from verykool import InputError, Model, Result, fit
from verykool.analysis.compare import compare
from verykool.batch.row import outcome_of

pytestmark = pytest.mark.usefixtures("rough_photometry")

COMPOSITE = [
    "lens.galaxy=null",
    "lens.stars={type: stellar, light: stars, mass_to_light: 0.6}",
    "lens.halo={type: elliptical_nfw, mean_kappa: 0.45, radius: 1, r_s: 9, q: 0.8, theta: 40}",
    "light.stars={type: sersic, r_eff: 0.9, n: 3, q: 0.75, theta: 30, amplitude: 0.35}",
    "redshifts={lens: 0.2, source: 0.8}",
    "kinematics={error: 6, anisotropy: 0.1}",
]
SHAPES = [
    "light.stars={r_eff: 0.9, n: 3, q: 0.75, theta: 30, x0: 0, y0: 0}",
    "lens.halo={r_s: 9, q: 0.8, theta: 40, x0: 0, y0: 0}",
    "lens.shear={gamma: 0.03, phi: -40}",
]
ONE_RADIUS = [
    *QUICK,
    "sampler.effective_samples=500",
    "lens.galaxy={q: 0.8, theta: -135, x0: 0, y0: 0}",
    SHAPES[2],
]


@pytest.fixture(scope="module")
def composite(tmp_path_factory):
    folder = make_mock(tmp_path_factory.mktemp("composite"), *COMPOSITE)
    free = "kinematics.anisotropy={normal: [0.1, 0.1]}"
    verykool("run", folder / "run.yaml", "--jobs", 1, *flags(*QUICK, *SHAPES, free))
    return folder


def test_the_fit_holds_the_truth(composite):
    result = Result.load(composite / "run.h5")
    truth = yaml.safe_load((composite / "truth.yaml").read_text())["properties"]
    names = "theta_E slope dark_fraction dark_mass stellar_mass velocity_dispersion flux"
    for name in (f"lens.{short}" for short in names.split()):
        found = result.properties[name]
        assert abs(found.median - truth[name]) < 3.5 * found.error < 0.5 * truth[name], name
        assert mean_and_sigma(result, name)[1] == pytest.approx(found.error)
    assert result.properties["lens.dynamical_slope"].error > 0
    assert "dispersion_unreached" not in codes(result)
    row = outcome_of(result, []).values
    assert row["theta_E"] == pytest.approx(truth["lens.theta_E"], rel=0.02)


def test_the_report_leads_with_the_whole_lens(composite, tmp_path):
    result = composite / "run.h5"
    arguments = result, "--json", "-o", tmp_path, "--truth", composite
    summary = json.loads(verykool("report", *arguments).out)
    assert summary["answer"][0].startswith("The Einstein radius of the whole lens is θE = ")
    assert "dark fraction" in " ".join(summary["answer"])
    true = summary["truth"]["parameters"]["stars.mass_to_light"]
    assert true == pytest.approx(0.6 * 0.35) and "lens.theta_E" in summary["truth"]["properties"]
    assert (tmp_path / "mass.png").exists()
    assert (tmp_path / "parameters.tex").read_text().splitlines()[4].startswith(r"lens.theta\_E")


def test_the_dispersion_is_a_gaussian_in_the_likelihood(composite):
    settings = [*QUICK, "free=XX"]
    both = [
        fit(Model.from_yaml(composite / "run.yaml", [*settings, *more]))
        for more in ([], ["kinematics=null"])
    ]
    given, model = both[0].spec.kinematics, both[0].parameters["lens.velocity_dispersion"]
    gain = both[0].evidence["log_z"] - both[1].evidence["log_z"]
    assert gain == pytest.approx(stats.norm(model, 6).logpdf(given.velocity_dispersion), abs=1e-6)
    assert "kinematics" in compare(dict(zip("ab", both, strict=True)))["refusal"]


def test_only_the_dispersion_feels_a_mass_sheet(composite):
    sheet = "lens.sheet={type: convergence_sheet, kappa: 0.2}"
    scaled = ["lens.stars.mass_to_light=0.168", "lens.halo.mean_kappa=0.36", sheet]
    one, other = (
        fit(Model.from_yaml(composite / "run.yaml", [*QUICK, "free=XX", *more])).parameters
        for more in ([], scaled)
    )
    for name in ("lens.theta_E", "lens.dark_fraction"):
        assert other[name] == pytest.approx(one[name])
    assert other["lens.slope"] - 1 == pytest.approx(0.8 * (one["lens.slope"] - 1))
    speed = "lens.velocity_dispersion"
    assert other[speed] == pytest.approx(math.sqrt(0.8) * one[speed])


def test_a_dispersion_out_of_reach_is_a_doubt(composite):
    settings = [*QUICK, *SHAPES, "lens.halo.mean_kappa=0.45", "kinematics.velocity_dispersion=400"]
    result = fit(Model.from_yaml(composite / "run.yaml", settings))
    assert "dispersion_unreached" in codes(result) and not result.reliable


def test_priors_on_derived_quantities(small):
    def radius(*more):
        result = fit(Model.from_yaml(small / "run.yaml", [*ONE_RADIUS, *more]))
        return result, *mean_and_sigma(result, "lens.theta_E")

    plain, mean, sigma = radius()
    assert plain.parameters["lens.slope"] == 2 and "lens.slope" not in plain.posterior.names
    # The product of two Gaussians of one width lies midway, and is narrower by √2.
    _, pulled, narrower = radius(
        f"constraints.lens.theta_E={{normal: [{mean + 2 * sigma}, {sigma}]}}"
    )
    assert (pulled - mean) / sigma == pytest.approx(1, abs=0.25)
    assert narrower / sigma == pytest.approx(0.5**0.5, rel=0.15)
    # Half of a Gaussian has its mean at 0.8σ.
    _, cut, _ = radius(f"constraints.lens.theta_E={{uniform: [{mean}, {mean + 6 * sigma}]}}")
    assert (cut - mean) / sigma == pytest.approx(np.sqrt(2 / np.pi), abs=0.25)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("galaxy.b", "is a parameter"),
        ("source.magnification", "needs pixels"),
        ("lens.slop", "slope"),
    ],
)
def test_a_prior_on_what_is_not_derived_is_refused(small, name, message):
    with pytest.raises(InputError, match=f"constraints: '{name}' .*{message}"):
        Model.from_yaml(small / "run.yaml", [f"constraints.{name}={{normal: [1, 1]}}"])


def test_stars_follow_the_first_band_in_a_joint_fit_and_an_export(tmp_path):
    blue = "{light: {stars: {type: sersic, r_eff: 1.3, n: 2, q: 0.9, theta: 0, amplitude: 0.1}}}"
    bands, cosmology = f"bands={{red: {{}}, blue: {blue}}}", "cosmology={H0: 73, omega_m: 0.3}"
    make_mock(tmp_path, *COMPOSITE, bands, cosmology, "dpsi={log_power: -9, slope: -5}")
    truth = yaml.safe_load((tmp_path / "truth.yaml").read_text())["properties"]
    held = "{r_eff: 1.3, n: 2, q: 0.9, theta: 0, x0: 0, y0: 0}"
    settings = [f"bands.{band}.{each}" for band in ("red", "blue") for each in QUICK[:2]]
    settings += [f"bands.red.{SHAPES[0]}", f"bands.blue.light.stars={held}", *SHAPES[1:]]
    settings += [*QUICK[2:], "dpsi.shape=[8,8]"]
    verykool("run", tmp_path / "run.yaml", "--jobs", 1, *flags(*settings))
    result = Result.load(tmp_path / "run.h5")
    assert result.views["blue"].lens == result.lens and result.lens[1][1]["r_eff"] == 0.9
    for name in ("lens.velocity_dispersion", "lens.stellar_mass", "blue.lens.flux"):
        found = result.properties[name]
        assert abs(found.median - truth[name]) < 3.5 * found.error < 0.5 * truth[name], name
    assert result.properties["lens.velocity_dispersion"].error < 6.5  # the measurement's is 6
    radii = [result.properties[f"{band}.lens.half_light_radius"].median for band in ("red", "blue")]
    assert radii == pytest.approx([0.9 * 0.75**0.5, 1.3 * 0.9**0.5], rel=0.02)
    verykool("export", tmp_path / "run.h5", "--format", "coolest", "-o", tmp_path / "out")
    exported = json.loads((tmp_path / "out" / "coolest.json").read_text())
    assert exported["cosmology"] == {"H0": 73, "Om0": 0.3}
