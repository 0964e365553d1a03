"""Joint fits and scans of mocks, judged by what made them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.conftest import HELD
from tests.helpers import QUICK, make_mock
from verykool import Model, Result, fit
from verykool.analysis.compare import own_gain
from verykool.sampling import laplace
from verykool.scan import scan

pytestmark = pytest.mark.usefixtures("rough_photometry")

LANE = "dust.lane={type: lane, tau: 0.9, width: 0.2, length: 0.8, theta: 55, x0: -0.75, y0: 0.6}"
SETTINGS = [
    *HELD,
    "source.grid={n: 1, vertices: 180}",
    "sampler={starts: 1, effective_samples: 60}",
]
JOINT = "dpsi={shape: [12, 14], iterate: true, regularization: {type: power_law, slope: -5.5, "
JOINT += "log_power: {uniform: [-11, -4]}}}"


@pytest.fixture(scope="module")
def dusty(tmp_path_factory):
    return make_mock(tmp_path_factory.mktemp("dusty"), "data.noise.peak_snr=50", LANE) / "run.yaml"


def upper_limit(result):
    posterior = result.posterior
    return posterior.quantiles(
        posterior.samples[:, posterior.names.index("dpsi.log_power")], [0.95]
    )


def test_dust_is_no_dpsi_and_does_not_raise_its_power(dusty):
    found, blind = (
        fit(Model.from_yaml(dusty, [*SETTINGS, JOINT, f"dpsi.explain={on}"]))
        for on in (True, False)
    )
    told = found.explanations
    assert blind.explanations is None and own_gain(blind)["gain"] > 10
    assert own_gain(found)["gain"] == pytest.approx(own_gain(blind)["gain"], abs=0.3)
    assert told.mass_gain < 3 and told.gains["dust"] > max(told.gains["mass"], told.gains["light"])
    lane = told.with_mass[0]
    assert lane.kind == "dust" and np.hypot(lane.x + 0.75, lane.y - 0.6) < 0.2
    assert upper_limit(found) < upper_limit(blind) - 0.5
    assert found.reduced_chi2 == pytest.approx(1, abs=0.25)
    assert told.maps[""]["dust"].min() < -3 * found.data.sigma.max()


@pytest.fixture(scope="module")
def smooth(dusty):
    return fit(Model.from_yaml(dusty, [*SETTINGS, "dpsi=null"]))


def test_dust_is_no_halo(smooth):
    found = scan(smooth).scan
    assert not any(each.detected for each in found.candidates)
    assert "other_explanation" in found.candidates[0].objections
    assert found.explanations.without_mass[0].kind == "dust"


def test_a_halo_that_dust_beats_by_far_is_not_sampled_if_laplace_fails(smooth, monkeypatch):
    checked, said = laplace._checked, []

    def failing(evaluator, *rest):
        has_halo = "halo1.b" in evaluator.problem.chart.priors
        return replace(checked(evaluator, *rest), valid=not has_halo)

    monkeypatch.setattr(laplace, "_checked", failing)
    found = scan(smooth, say=said.append).scan
    best = found.candidates[0]
    assert any("Fitting a halo" in line for line in said)
    assert not any("importance" in line for line in said)
    assert best.mass_gain < 0 and best.objections == ["other_explanation"] and not best.exact
    assert not any(each.doubt for each in found.diagnostics)


def test_a_random_dpsi_is_mass_and_no_clump(tmp_path):
    make_mock(tmp_path, "data.noise.peak_snr=50", "dpsi={log_power: -6, slope: -5.5}")
    fit(Model.from_yaml(tmp_path / "run.yaml", [*SETTINGS, JOINT])).save(tmp_path / "run.h5")
    result = Result.load(tmp_path / "run.h5")
    assert result.explanations.mass_gain > 10
    assert not any(c.detected and c.shape == "compact" for c in scan(result).scan.candidates)


def test_where_dust_and_dpsi_fit_alike_the_posterior_has_both(joint):
    settings = [*QUICK, *HELD, "dpsi.shape=[12,14]", "dpsi.explain=true"]
    found, blind = fit(Model.from_yaml(joint / "run.yaml", settings)), Result.load(joint / "run.h5")
    gains, posterior = found.explanations.gains, found.posterior
    assert abs(gains["mass"] - gains["dust"]) < 3 and not own_gain(found)["detected"]
    power = posterior.samples[:, posterior.names.index("dpsi.log_power")]
    assert posterior.weights @ (power < -8) > 0.1
    assert upper_limit(found) > blind.parameters["dpsi.log_power"]
    # The grid for a population is the same mixture.
    dpsi = found.dpsi
    flat = np.abs(dpsi.spectrum_flats - found.parameters["dpsi.flat_below"]).argmin()
    grid = np.exp(dpsi.spectrum_log_likelihood[flat]).sum(axis=0)
    low = grid[dpsi.spectrum_log_powers < -8].sum() / grid.sum()
    assert low == pytest.approx(posterior.weights @ (power < -8), abs=0.1)
