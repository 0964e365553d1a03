"""`scan --free-redshift`: a halo's redshift, and the limits in front of the lens and behind it."""

import importlib
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from scipy import integrate

from tests.helpers import ROOT, flags, verykool
from tests.scan.conftest import SETTINGS, fitted
from verykool import Result
from verykool.analysis.subhalos import describe
from verykool.analysis.summary import finite
from verykool.batch import steps
from verykool.batch.lens import Lens
from verykool.batch.record import finished
from verykool.config.spec import Redshifts
from verykool.model.fitting import Fitter
from verykool.report import scan_maps
from verykool.report.scan import all_tables, sentences
from verykool.scan import planes, redshift
from verykool.scan.exact import HaloFits, with_component
from verykool.scan.families import Cusps, Tidal
from verykool.scan.stage import Base
from verykool.scan.survey import signals

REDSHIFTS = Redshifts(lens=0.5, source=2.0)
HALO = {"mass": 4e9, "host_radius": 1.0, "x0": -0.75, "y0": 0.8, "redshift": 0.22}


@pytest.fixture(scope="module")
def in_front(made_once):
    """The folder of a mock with HALO, its smooth fit and its scan; and what was printed."""
    halo = f"lens.halo={json.dumps({'type': 'tidal_halo', **HALO})}"
    settings = halo, "unmodelled=[halo]", "redshifts={lens: 0.5, source: 2}"

    def make(folder):
        result = fitted(folder, *settings, "data.noise.peak_snr=80") / "run.h5"
        (folder / "printed").write_text(verykool("scan", result, "--free-redshift", "--json").out)

    folder = made_once("in_front", make)
    return folder, json.loads((folder / "printed").read_text())


def test_a_halo_in_front_is_placed_and_weighed(in_front):
    best = in_front[1]["candidates"][0]
    line = best["line_of_sight"]
    for ours, true in (("redshift", "redshift"), ("mass", "mass"), ("x", "x0"), ("y", "y0")):
        assert line[ours] == pytest.approx(HALO[true], abs=3 * line[f"{ours}_error"])
    assert line["redshift_error"] < 0.05 and line["in_front"] > 0.99 and line["gain"] > 5
    assert line["gains"][line["redshifts"].index(0.5)] == 0
    assert "prefer a halo in front of the lens" in " ".join(in_front[1]["answer"])
    assert not any(other["detected"] for other in in_front[1]["candidates"][1:])


def test_a_candidate_that_failed_as_a_subhalo_is_not_called_detected(in_front):
    summary = describe(Result.load(in_front[0] / "run_scan.h5").scan)
    best = summary["candidates"][0]
    best |= {"detected": False, "objections": ["other_explanation"], "mass_gain": 2.0}
    said = " ".join(sentences(summary))
    assert said.startswith("No pseudo-Jaffe halo is detected") and "Quote" not in said
    assert f"is then {2 + best['line_of_sight']['gain']:.1f}" in said


def test_the_posterior_is_that_of_a_run_with_the_halo_in_its_spec(in_front):
    folder, summary = in_front
    line = summary["candidates"][0]["line_of_sight"]
    halo = {"type": "tidal_halo", "host_radius": summary["host_radius"]}
    halo["mass"] = {"value": line["mass"], "log_uniform": summary["prior_range"]}
    halo |= {f"{k}0": {"uniform": [line[k] - 0.25, line[k] + 0.25]} for k in "xy"}
    halo["redshift"] = {"value": line["redshift"], "uniform": [0.02, 0.48]}
    files = "-o", folder / "halo.h5"  # it makes its own weights, as the scan does
    settings = flags(*SETTINGS, "lens.boxy=null", f"lens.halo={json.dumps(halo)}")
    verykool("run", folder / "run.yaml", *files, "--jobs", 1, *settings)
    posterior = Result.load(folder / "halo.h5").posterior
    for name in ("redshift", "mass"):
        values = posterior.samples[:, posterior.names.index(f"halo.{name}")]
        sigma = np.sqrt(np.cov(values, aweights=posterior.weights))
        assert line[name] == pytest.approx(posterior.weights @ values, abs=0.7 * sigma)
        assert line[f"{name}_error"] == pytest.approx(sigma, rel=0.3)


@pytest.mark.parametrize(
    "log_z",
    [
        lambda z: -0.5 * ((z - 0.33) / 0.015) ** 2,  # hidden between two of the first redshifts
        lambda z: np.where(z < 0.5, 60 * (z - 0.5), 15 * (0.5 - z)),  # a kink at the lens
        lambda z: -0.5 * np.where(z < 0.5, (z - 0.4) / 0.04, (z - 0.75) / 0.1) ** 2,  # two peaks
        lambda z: 0 * z,
    ],
)
def test_a_few_redshifts_give_the_integral(log_z):
    z = np.array(redshift.first_redshifts(0.5, 2.0))
    for _ in range(8):
        if (k := redshift.roughest(z, log_z(z), 0.5)) is not None:
            z = np.insert(z, k + 1, z[k : k + 2].mean())
    grid, density, gain = redshift.posterior(z, log_z(z), 0.5, 2.0)
    fine = np.linspace(0, 2, 20001)
    below = integrate.cumulative_trapezoid(np.exp(log_z(fine)), fine, initial=0)
    assert gain == pytest.approx(np.log(below[-1] / 2), abs=0.1)
    ours = integrate.cumulative_trapezoid(density, grid, initial=0)
    np.testing.assert_allclose(ours, np.interp(grid, fine, below / below[-1]), atol=0.03)


def test_a_walk_from_a_sharp_peak_in_front_still_passes_the_lens():
    def node(z, fitter=None):
        family = Tidal(1.0, REDSHIFTS, z)
        return SimpleNamespace(family=family, log_z=-1e3 * abs(z - 0.15), moved_to=node)

    track = redshift._Track(node(0.15), None)
    track.walk(redshift.first_redshifts(0.5, 2.0))
    z, log_z = redshift.curve(redshift._best_of([track]))
    grid, density, _ = redshift.posterior(z, log_z, 0.5, 2.0)
    assert grid[density.argmax()] == pytest.approx(0.15, abs=0.02)


@pytest.mark.parametrize("family, z", [(Tidal, 0.25), (Tidal, 1.25), (Cusps, 0.8)])
def test_a_template_is_the_signal_of_a_halo_that_is_traced(clean, family, z):
    smooth, family = HaloFits(clean, Fitter()).smooth, family(1.0, REDSHIFTS, z)
    survey = Base.of(smooth, family).survey
    linear, p = survey.linear, family.with_b(0.005, family.typical)
    expected = signals(family.halos([p]), survey.lengths)[0]
    ratios = []
    for place in np.argsort(-expected)[: len(expected) // 2 : 15]:
        seen = {"x0": float(survey.lattice.x[place]), "y0": float(survey.lattice.y[place])}
        target = with_component(smooth.target, "halo", family, p | seen)
        other = [target.point(target.chart.inside(target.located(smooth.best)))]
        image = linear.changes(other, linear.shifts(other))
        ratios.append(expected[place] / np.sqrt((image * linear.marginal(image)[0]).sum()))
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_the_file_the_report_and_the_exports_have_it(in_front, tmp_path):
    folder, printed = in_front
    result = Result.load(folder / "run_scan.h5")
    found, summary = result.scan, describe(result.scan)
    assert finite(summary | {"answer": sentences(summary)}) == printed
    tables = {table.name: table for table in all_tables(summary)}
    assert tables["redshifts"].rows[0][0] == "redshift" and len(tables["sensitivity"].header) == 4
    assert list(dict(scan_maps.along_the_line(result, found))) == ["redshifts", "sightline"]
    verykool("export", folder / "run_scan.h5", "--format", "fits", "-o", tmp_path)
    for name, z in (("front", 0.25), ("behind", 1.25)):
        (path,) = tmp_path.rglob(f"scan_limit_{name}.fits")
        np.testing.assert_allclose(fits.getdata(path), found.planes[name].limit, rtol=1e-6)
        assert fits.getheader(path)["REDSHIFT"] == z
    least = {name: plane["sensitivity"]["least"] for name, plane in printed["planes"].items()}
    assert least["front"] < least["behind"]


def test_a_peak_on_another_plane_is_named_unless_it_was_followed(in_front):
    found = Result.load(in_front[0] / "run_scan.h5").scan
    best = found.candidates[0]
    for peak, count in (((best.x, best.y, 30), 0), ((1, -1, 30), 1), ((1, -1, 9), 0)):
        front = {"front": replace(found.planes["front"], peak=peak)}
        assert len(planes.unfitted_peaks(front, found.candidates, 10, 1.0)) == count


def test_it_needs_the_redshifts(clean, tmp_path):
    clean.save(tmp_path / "run.h5")
    said = verykool("scan", tmp_path / "run.h5", "--free-redshift", status=None)
    assert said.status and "--redshifts ZL ZS" in said.err
    assert "Add --scan" in verykool("batch", tmp_path, "-o", "o", "--free-redshift", status=2).err


def test_a_batch_scans_again_when_the_option_is_added(own):
    settings = "free=XX", "source.grid={n: 3, thin: 1}", "redshifts={lens: 0.2, source: 1}"
    plain = Lens("a", own / "run.yaml", own / "run.h5", settings=settings, scan=True)
    assert "scan.least_mass_front" not in steps.model_lens(plain, lambda size: None).values
    lens = replace(plain, free_redshift=True)
    assert not finished(lens)
    outcome = steps.model_lens(lens, lambda size: None)
    limit = Result.load(lens.scanned).scan.planes["front"].limit
    assert outcome.reused and outcome.values["scan.least_mass_front"] == np.nanmin(limit)
    assert finished(lens) and not list(own.glob("*.old*"))


def test_the_calibration_counts_only_the_true_halo(in_front, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script, line = importlib.import_module("calibrate_redshift"), in_front[1]["candidates"][0]
    true = HALO | {key: line["line_of_sight"][key] for key in ("redshift", "mass")}
    cases = ({}, [True, True]), ({"redshift": 0.49}, [False, True]), ({"x0": 1}, [False, False])
    for other, held in cases:
        (tmp_path / "mock.yaml").write_text(json.dumps({"lens": {"halo": true | other}}))
        assert script.row(0, tmp_path, in_front[0] / "run_scan.h5")[1] == held
