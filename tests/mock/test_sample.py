import json

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats

from tests.helpers import ROOT, SMALL, flags, verykool
from verykool.config.values import numbers_of
from verykool.mock.sample import draw_lenses
from verykool.mock.spec import mock_tree


def lenses(name, *settings):
    return list(draw_lenses(mock_tree(ROOT / "mocks" / name, settings), name))


def test_values_follow_their_distributions_within_what_they_can_be():
    light = "light.stars={type: gaussian, sigma: 1, q: galaxy.q, theta: 0}"
    settings = "lens.galaxy.q={normal: [0.9, 0.2]}", light
    drawn = lenses("sample.yaml", "count=150", *settings)
    values = [numbers_of(each.lens["galaxy"]) for each in drawn]
    assert stats.kstest([v["slope"] for v in values], stats.norm(2.05, 0.15).cdf).pvalue > 0.01
    assert (
        stats.kstest([v["q"] for v in values], stats.truncnorm(-4.5, 0.5, 0.9, 0.2).cdf)[1] > 0.01
    )
    assert numbers_of(drawn[0].light["stars"])["q"] == values[0]["q"]
    assert len({each.seed for each in drawn}) == 150
    assert {each.source["disc"].type for each in drawn} == {"spiral", "merger"}
    assert lenses("sample.yaml", "count=2", *settings) == drawn[:2]


def test_halos_hold_their_share_of_the_mass():
    drawn = lenses("sample_subhalos.yaml", "count=12", "halos.mass_range=[1e8, 1e9]")
    masses = [[numbers_of(halo)["mass"] for halo in each.subhalos.values()] for each in drawn]
    whole = sum(0.5 * each.redshifts.scales.critical_mass * 4.4**2 for each in drawn)
    masses = np.concatenate(masses)
    assert abs(masses.sum() - 0.02 * whole) < 3 * np.linalg.norm(masses)
    assert stats.kstest(masses, stats.truncpareto(0.9, 10, scale=1e8).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("count=0", "count: must be greater"),
        ("lens.galaxy.q={uniform: [2, 3]}", "lens.galaxy.q: is"),
        ("lens.galaxy.b={normal: [1, -1]}", "lens.galaxy.b"),
        ("halos={f_sub: 0.01, mass_range: [1e3, 1e9]}", "Raise the lower end"),
    ],
)
def test_refusals(tmp_path, setting, message):
    spec, folder = ROOT / "mocks" / "sample.yaml", tmp_path / "sample"
    assert message in verykool("mock", spec, "-o", folder, "--set", setting, status=2).err
    assert not folder.exists()


def test_a_sample_goes_through_batch_to_a_trend_with_a_column_of_the_users(tmp_path):
    radius = "lens.galaxy.b={uniform: [0.8, 1.0]}"
    table = verykool("mock", "-o", tmp_path, *flags(*SMALL, "count=2", radius)).out.strip()
    truth, rows = Table.read(tmp_path / "truth.csv")["galaxy.theta_E"], Table.read(table)
    rows["Stellar mass"] = [11.0, 11.5]
    rows.add_row(["lost", "absent.fits", "0.1", "gaussian:0.1", 12.0])
    rows.write(table, overwrite=True)
    quick = flags("source.grid.vertices=100", "data.subpixels=1")
    fits = tmp_path / "fits"
    said = verykool("batch", table, "-o", fits, "--jobs", 1, "--no-report", *quick, status=1)
    assert "`init` has no option stellar_mass" in said.err
    asked = "--parameter", "galaxy.theta_E", "--trend", "stellar_mass", "--doubtful"
    found = json.loads(verykool("population", fits, *asked, "--json", "--no-report").out)
    assert found["left_out"]["lost"].startswith("failed: ")
    own = found["parameters"]["galaxy.theta_E"]["lenses"].values()
    assert [lens["trend"]["median"] for lens in own] == [11.0, 11.5]
    assert np.allclose([lens["alone"]["median"] for lens in own], truth, atol=0.03)
    assert (fits / "population_report" / "population.h5").exists()
