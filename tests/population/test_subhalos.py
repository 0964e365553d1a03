from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from tests.population.simulated import assert_same, population, save, template
from verykool.core.diagnostics import Diagnostic
from verykool.lens.cosmology import scales_at
from verykool.lens.mass_function import MassFunction
from verykool.population.subhalos import counts_of
from verykool.results.parts import Estimate

EDGES = np.geomspace(1e7, 1e10, 31)
MASSES, AXIS = np.sqrt(EDGES[1:] * EDGES[:-1]), np.arange(20) * 0.1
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
    known = {"estimates": estimates, "gain": 60.0, "linear_gain": 60.0}
    return replace(template("scan").scan.candidates[0], **known, objections=list(objections))


def scan(*candidates, maps=True):
    """It sees every halo above 10⁹ M☉, and no other."""
    by_mass = np.where(MASSES > 1e9, -50.0, 0.0)[:, None, None] + np.zeros((20, 20))
    return replace(
        template("scan").scan,
        **{"x": AXIS, "y": AXIS, "step": 0.1, "limit": np.full((20, 20), 1e9), "measure": "mass"},
        **({"masses": MASSES, "by_mass": by_mass} if maps else {}),
        prior_range=(1e7, 1e10),
        redshifts=(0.2, 0.6),
        candidates=list(candidates),
        diagnostics=[],
    )


def gamma(found, expected):
    exact = stats.gamma(found + 1, scale=1 / expected)
    ends = dict(zip(("median", "low_95", "high_95"), exact.ppf([0.5, 0.025, 0.975]), strict=True))
    return ends | {"error": exact.std()}


@pytest.mark.parametrize(("maps", "slope"), [(True, 1.9), (True, 2.0), (False, 1.9)])
def test_a_sharp_limit_gives_poisson_counts(tmp_path, maps, slope):
    for k in range(6):
        save(tmp_path / f"{k}.h5", kind="scan", scan=scan(*[halo()] * (k // 3), maps=maps))
    whole = population(tmp_path, "--subhalos", "--mass-slope", slope)
    found = whole["subhalos"]
    assert_same(found["f_sub"], gamma(3, 6 * number_above(1e9, slope)), 0.03)
    assert_same(found["predicted"], gamma(3, 1), 0.03)
    assert found["found"] == 3 and ("scan_by_threshold" in str(whole["diagnostics"])) != maps


def test_no_detection_gives_an_upper_limit(tmp_path):
    for k in range(4):
        save(tmp_path / f"{k}.h5", kind="scan", scan=scan())
    found = population(tmp_path, "--subhalos")
    exact = -np.log(0.05) / (4 * number_above(1e9))
    assert found["subhalos"]["f_sub_upper_95"] == pytest.approx(exact, rel=0.01)
    assert "less than" in found["answer"][1]


def test_a_peak_is_one_halo_at_most_and_none_if_the_scan_rejected_it():
    def gain(peaked):
        peaked.by_mass[20:25, 8:13, 8:13] = 25.0
        heights = [counts_of(each, MassFunction(), DENSITY) for each in (peaked, scan())]
        return np.diff(np.subtract(*(h.log_likelihood(np.array([0.01, 0.02])) for h in heights)))

    assert gain(scan()) == pytest.approx(np.log(2), abs=0.03)
    assert gain(scan(halo(objections=["light"]))) == pytest.approx(0, abs=0.03)


def test_a_halo_that_spoils_the_smooth_fit_still_counts(tmp_path):
    poor = [Diagnostic("poor_fit", "The fit is poor.", True)]
    save(tmp_path / "mended.h5", kind="scan", scan=scan(halo()), diagnostics=poor)
    save(tmp_path / "poor.h5", kind="scan", scan=scan(), diagnostics=poor)
    save(tmp_path / "heavy.h5", kind="scan", scan=scan(halo(3e10)))
    found = population(tmp_path, "--subhalos")
    assert found["left_out"] == {"poor": "doubtful: poor_fit"}
    assert found["subhalos"]["found"] == 1 and "halo_outside_range" in str(found["diagnostics"])
