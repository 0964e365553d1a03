from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from tests.population.simulated import assert_same, population, save, template
from verykool.core.diagnostics import Diagnostic
from verykool.lens.cosmology import scales_at
from verykool.results.parts import Estimate

DENSITY = scales_at(0.2, 0.6).critical_mass / 2


def number_above(mass, slope=1.9):
    """In the 4 arcsec² that are searched, if f_sub were 1."""
    count, total = (
        integrate.quad(lambda u, p=p: np.exp((p - slope) * u), np.log(low), np.log(1e10))[0]
        for p, low in ((1, mass), (2, 1e7))
    )
    return 4 * DENSITY * count / total


def halo(mass=3e9, objections=(), place=1.0):
    values = {"x": place, "y": place, "mass": mass}
    estimates = {name: Estimate(*[value] * 6) for name, value in values.items()}
    known = {"estimates": estimates, "gain": 60.0}
    return replace(template("scan").scan.candidates[0], **known, objections=list(objections))


def scan(*candidates):
    """It sees every halo above 10⁹ M☉ over 4 arcsec², and no other."""
    limit = np.full((20, 30), 1e9)
    limit[:, 20:] = [np.nan, np.inf] * 5
    return replace(
        template("scan").scan,
        step=0.1,
        limit=limit,
        measure="mass",
        redshifts=(0.2, 0.6),
        candidates=list(candidates),
        diagnostics=[],
    )


def gamma(found, expected):
    exact = stats.gamma(found + 1, scale=1 / expected)
    ends = dict(zip(("median", "low_95", "high_95"), exact.ppf([0.5, 0.025, 0.975]), strict=True))
    return ends | {"error": exact.std()}


@pytest.mark.parametrize("slope", [1.9, 2.0])
def test_the_counts_are_poisson(tmp_path, slope):
    for k in range(6):
        halos = [halo()] * (k // 3) + [halo(objections=["light"])] * (k == 0)
        save(tmp_path / f"{k}.h5", kind="scan", scan=scan(*halos))
    whole = population(tmp_path, "--subhalos", "--mass-slope", slope)
    found = whole["subhalos"]
    assert_same(found["f_sub"], gamma(3, 6 * number_above(1e9, slope)), 0.03)
    assert_same(found["predicted"], gamma(3, 1), 0.03)
    assert number_above(found["middle_mass"], slope) / number_above(1e9, slope) == pytest.approx(
        0.5, abs=0.01
    )
    assert found["found"] == found["found_heavier"] == 3 and "peaks_rejected" in str(
        whole["diagnostics"]
    )


def test_mass_that_is_spread_out_is_no_halo(tmp_path):
    for k, gain in enumerate((9.0, 0.0, -9.0)):
        save(tmp_path / f"{k}.h5", kind="scan", scan=scan(replace(halo(), compact_gain=gain)))
    found = population(tmp_path, "--subhalos")
    assert found["subhalos"]["found"] == 2 and "1 peaks pass" in str(found["diagnostics"])


def test_no_detection_gives_an_upper_limit(tmp_path):
    for k in range(4):
        save(tmp_path / f"{k}.h5", kind="scan", scan=scan())
    found = population(tmp_path, "--subhalos")
    exact = -np.log(0.05) / (4 * number_above(1e9))
    assert found["subhalos"]["f_sub_upper_95"] == pytest.approx(exact, rel=0.01)
    assert "less than" in found["answer"][1]


def test_a_halo_that_spoils_the_smooth_fit_still_counts(tmp_path):
    poor = [Diagnostic("poor_fit", "The fit is poor.", True)]
    save(tmp_path / "mended.h5", kind="scan", scan=scan(halo()), diagnostics=poor)
    save(tmp_path / "poor.h5", kind="scan", scan=scan(), diagnostics=poor)
    save(tmp_path / "heavy.h5", kind="scan", scan=scan(halo(3e10)))
    found = population(tmp_path, "--subhalos")
    assert found["left_out"] == {"poor": "doubtful: poor_fit"}
    assert found["subhalos"]["found"] == 1 and "halo_outside_range" in str(found["diagnostics"])
