"""The whole scan on mocks, and all that shows it."""

import importlib
import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from tests.helpers import ROOT, verykool
from tests.scan.conftest import HALO, SETTINGS, fitted
from verykool import Diagnostic, InputError, Result, RunError
from verykool.analysis.subhalos import describe
from verykool.analysis.summary import finite
from verykool.batch import steps
from verykool.batch.lens import Lens
from verykool.batch.record import finished
from verykool.batch.row import outcome_of
from verykool.data import frame
from verykool.model import fitting
from verykool.model.fitting import Fitter
from verykool.report.scan import sentences
from verykool.scan import judge, scan
from verykool.scan.exact import HaloFits
from verykool.scan.families import FAMILIES


def test_a_halo_is_found_and_weighed(clumpy):
    best, *others = clumpy[1]["candidates"]
    assert best["detected"] and best["exact"] and not any(each["detected"] for each in others)
    for ours, true in (("x", "x0"), ("y", "y0"), ("mass", "mass")):
        assert best[ours] == pytest.approx(HALO[true], abs=3 * best[f"{ours}_error"])
    assert best["mass_error"] < 0.3 * best["mass"] and best["false_alarm"] < 0.001
    assert set(best["rivals"]) == {"multipoles", "random_dpsi", "light", "dust", "finer_grid"}
    assert not best["has_light"] and "A halo is detected" in clumpy[1]["answer"][0]
    found = Result.load(clumpy[0] / "run_scan.h5").scan
    assert np.nanmax(found.remaining_evidence) < 10 < np.nanmax(found.evidence)
    halo = found.candidates[0]
    assert found.threshold < halo.mass_gain < halo.gain + 1 and halo.shape == "compact"


def test_the_gain_is_that_of_a_run_with_the_halo_in_its_spec(clumpy, tmp_path):
    folder, summary = shutil.copytree(clumpy[0], tmp_path / "mock"), clumpy[1]
    for data in folder.glob("*.away"):
        data.rename(data.with_suffix(".fits"))
    best = summary["candidates"][0]
    halo = {"type": "tidal_halo", "host_radius": summary["host_radius"]}
    halo["mass"] = {"value": best["mass"], "log_uniform": summary["prior_range"]}
    halo |= {f"{k}0": {"uniform": [best[k] - 0.25, best[k] + 0.25]} for k in "xy"}
    settings = [f"--set={each}" for each in (*SETTINGS, f"lens.halo={json.dumps(halo)}")]
    files = "-o", folder / "halo.h5", "--weights", folder / "run.h5"
    verykool("run", folder / "run.yaml", *files, "--jobs", 1, *settings)
    with_halo, smooth = (Result.load(folder / f"{n}.h5").evidence["log_z"] for n in ("halo", "run"))
    share = 0.5**2 / summary["sensitivity"]["searched_area"]
    assert best["gain"] == pytest.approx(with_halo - smooth + np.log(share), abs=1.5)


def test_a_rough_smooth_log_z_stays_out_of_mass_gain_and_compact_gain(clumpy):
    result, precise = Result.load(clumpy[0] / "run.h5"), clumpy[1]["candidates"][0]
    rough = {"log_z": result.evidence["log_z"] + 8, "log_z_sampling_error": 8.0}
    found = scan(replace(result, evidence=result.evidence | rough)).scan.candidates[0]
    assert found.gain == pytest.approx(precise["gain"] - 8, abs=1) and found.gain_error >= 8
    assert found.mass_gain == pytest.approx(precise["mass_gain"], abs=1.5)
    assert found.compact_gain == pytest.approx(precise["compact_gain"], abs=1.5)


def test_the_file_holds_the_fit_and_the_scan(clumpy):
    folder, printed = clumpy
    before, after = (Result.load(folder / name) for name in ("run.h5", "run_scan.h5"))
    assert before.scan is None and replace(after, scan=None).to_bytes() == before.to_bytes()
    assert finite(describe(after.scan)) == {k: v for k, v in printed.items() if k != "answer"}
    with h5py.File(folder / "run_scan.h5") as file:
        best = file["scan/candidates/0"]
        assert (
            best.attrs["detected"] and best["estimates"].attrs["x"][0] == after.scan.candidates[0].x
        )


def test_the_report_and_the_export(clumpy, tmp_path):
    path, printed = tmp_path / "scan.h5", clumpy[1]
    replace(Result.load(clumpy[0] / "run_scan.h5"), posterior=None).save(path)  # no corner plot
    summary = json.loads(verykool("report", path, "--json", "-o", tmp_path).out)
    assert summary["scan"]["candidates"] == printed["candidates"]
    page = (tmp_path / "report.html").read_text()
    assert "A halo is detected" in page and "scan.pdf" in page and "sensitivity.pdf" in page

    verykool("export", path, "--format", "fits", "-o", tmp_path)
    limit, header = fits.getdata(tmp_path / "scan_limit.fits", header=True)
    areas = Table.read(tmp_path / "scan_area.fits")
    assert header["BUNIT"] == areas["mass"].unit == "solMass"
    cell = WCS(header).proj_plane_pixel_area().to_value("arcsec2")
    np.testing.assert_allclose(areas["area"], [cell * (limit <= m).sum() for m in areas["mass"]])
    evidence, header = fits.getdata(tmp_path / "scan_evidence.fits", header=True)
    row, column = np.unravel_index(np.nanargmax(evidence), evidence.shape)
    image = fits.getheader(tmp_path / "data.fits")
    pixel = WCS(image).world_to_pixel(WCS(header).pixel_to_world(column, row))
    place = 0.09 * (np.array(pixel) - [37 / 2, 33 / 2])
    np.testing.assert_allclose(place, [HALO["x0"], HALO["y0"]], atol=0.2)


@pytest.mark.parametrize(
    ("profile", "redshifts", "measure"),
    [("nfw", None, "b"), ("sis", (0.2, 1), "mass_1kpc")],
)
def test_a_smooth_lens_gives_limits_and_no_detection(clean, profile, redshifts, measure):
    found = describe(scan(clean, profile, redshifts).scan)
    assert found["n_calls"] == 0 and not any(each["detected"] for each in found["candidates"])
    assert found["measure"] == measure and measure in found["candidates"][0]
    assert ("mass_1kpc" in found["candidates"][0]) == bool(redshifts)
    limits, (low, high) = found["sensitivity"], found["prior_range"]
    assert low < limits["least"] < limits["median"] < high
    assert (
        limits["areas"] == sorted(limits["areas"]) and limits["areas"][-1] < limits["searched_area"]
    )
    assert "would have been detected" in sentences(found)[-1]


def test_a_log_z_that_is_not_valid_gives_no_gain_and_detects_nothing(clumpy, monkeypatch):
    laplace = fitting.laplace

    def failing(*given, **options):
        return [replace(laplace(*given, **options)[0], valid=False)]

    monkeypatch.setattr(fitting, "laplace", failing)
    found = scan(Result.load(clumpy[0] / "run.h5")).scan
    best = found.candidates[0]
    assert best.objections == ["invalid_evidence"] and not best.exact
    assert best.gain == best.linear_gain
    assert "scan_errors_rough" in [each.code for each in found.diagnostics if each.doubt]


def test_a_poor_smooth_fit_is_forgiven_only_if_the_halo_leaves_nothing_wanting(clumpy):
    result = Result.load(clumpy[0] / "run.h5")
    fitter = HaloFits(result, Fitter())
    start = {"x0": HALO["x0"], "y0": HALO["y0"], "b": 0.03}
    with_halo = fitter.with_halo(fitter.smooth, FAMILIES["sis"](1.0, None), start, 10.0)
    poor = replace(result, terms=result.terms | {"chi2": 3 * result.terms["chi2"]})
    assert not judge.doubts(poor, with_halo, False, wanting=False)[0]
    assert judge.doubts(poor, with_halo, False, wanting=True)[0]


def test_a_multipole_is_no_halo(tmp_path):
    folder = fitted(tmp_path, "lens.boxy={type: multipole, m: 4, a: 0.06, phi: 20}")
    found = scan(Result.load(folder / "run.h5")).scan
    best = found.candidates[0]
    assert best.gain > found.threshold > best.mass_gain and "other_explanation" in best.objections
    assert found.explanations.gains["multipoles"] > best.gain
    assert not any(each.detected for each in found.candidates)


def test_a_star_on_the_arc_is_no_halo(clean):
    data = clean.data
    x, y = frame.coordinates(data.image.shape, data.pixel_scale)
    where = np.unravel_index(clean.model.argmax(), x.shape)
    star = np.exp(-((x - x[where] - 0.1) ** 2 + (y - y[where]) ** 2) / (2 * 0.09**2))
    spoilt = replace(data, image=data.image + 12 * data.sigma * star)
    found = scan(replace(clean, data=spoilt)).scan
    assert found.explanations.without_mass[0].kind == "light"
    assert not any(each.detected for each in found.candidates)


def test_a_fit_in_doubt_detects_nothing_and_states_no_limit(clumpy):
    result = Result.load(clumpy[0] / "run.h5")
    doubted = replace(result, diagnostics=[Diagnostic("second_mode", "Two fit.", doubt=True)])
    scanned = scan(doubted, "nfw")
    best, found = scanned.scan.candidates[0], describe(scanned.scan)
    # Another profile, so it agrees on the mass near the centre and not on the total.
    within = clumpy[1]["candidates"][0]["mass_1kpc"]
    assert best.exact and best.estimates["mass_1kpc"].median == pytest.approx(within, 0.3)
    assert best.objections == ["doubtful_fit"] and "Do not trust" in sentences(found)[-1]
    assert "second_mode" in found["diagnostics"][0]["message"]
    assert "scan.area" not in outcome_of(scanned, []).values


def test_a_result_of_format_1_with_dpsi_is_scanned_as_a_smooth_fit(tmp_path):
    old = ROOT / "tests" / "results" / "format_1.h5"
    printed = verykool("scan", old, "-o", tmp_path / "scan.h5", "--profile", "sis").out
    result = Result.load(tmp_path / "scan.h5")
    assert "Subhalo candidates" in printed and result.scan.n_calls > 0
    np.testing.assert_array_equal(result.dpsi.value, Result.load(old).dpsi.value)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run.h5"], "run_scan.h5 exists. Pass --overwrite"),
        (["run.h5", "-o", "run.h5", "--overwrite"], "is the result that is to be scanned"),
        (["run.yaml"], "run.yaml is not a verykool result"),
        (["run.h5", "-o", "new.h5", "--redshifts", 0.6, 0.2], "Are they swapped?"),
        (["run.h5", "-o", "new.h5", "--redshifts", 0.3, 0.6], "spec has 0.2 and 0.6"),
    ],
)
def test_bad_input_loses_nothing(clumpy, monkeypatch, arguments, words):
    monkeypatch.chdir(clumpy[0])
    before = {path: path.read_bytes() for path in clumpy[0].glob("*.h5")}
    assert words in verykool("scan", *arguments, status=2).err
    assert before == {path: path.read_bytes() for path in clumpy[0].glob("*.h5")}


def test_an_unknown_profile(clean):
    with pytest.raises(InputError, match="Did you mean 'nfw'"):
        scan(clean, "nwf")


def test_a_batch_scans_once_and_keeps_what_is_not_its_own(own, monkeypatch):
    settings = "free=XX", "source.grid={n: 3, thin: 1}", "redshifts={lens: 0.2, source: 1}"
    plain = Lens("a", own / "run.yaml", own / "run.h5", settings=settings)
    lens = replace(plain, scan=True)
    assert "scan.gain" not in steps.model_lens(plain, lambda size: None).values
    lens.scanned.write_text("precious")
    assert not finished(lens)
    outcome = steps.model_lens(lens, lambda size: None)
    found = Result.load(lens.scanned).scan
    assert (
        outcome.reused and finished(lens) and (own / "run_scan.old1.h5").read_text() == "precious"
    )
    assert outcome.values["scan.gain"] == found.candidates[0].gain
    assert outcome.values["scan.least_mass"] == np.nanmin(found.limit)
    assert outcome.values["scan.area_1e10"] == pytest.approx((found.limit <= 1e10).sum() * 0.09**2)

    def fail(*arguments, **options):
        raise RunError("The scan fails.")

    monkeypatch.setattr(steps, "scan", fail)
    assert steps.model_lens(lens, lambda size: None).values == outcome.values
    other = replace(lens, settings=(*settings, "lens.galaxy.q=0.79"))
    with pytest.raises(RunError, match="leave out --scan"):
        steps.model_lens(other, lambda size: None)
    assert finished(lens)  # the old fit and its scan stand
    lens.scanned.unlink()
    outcome = steps.model_lens(other, lambda size: None)
    assert "scan_failed" in outcome.doubts and outcome.values["galaxy.q"] == 0.79
    assert not lens.scanned.exists() and not finished(other)


def test_the_calibration_counts_only_the_true_halo(clumpy, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script, found = (
        importlib.import_module("calibrate_scan"),
        Result.load(clumpy[0] / "run_scan.h5").scan,
    )
    mass = found.candidates[0].estimates["mass"]
    halos = [{"mass": mass.median}, {"mass": 1.01 * mass.high_95}, {"x0": 1.0}, {}]
    truth = {seed: HALO | halo for seed, halo in enumerate(halos)}
    table = script.halo_tables(
        {0: found, 1: found, 2: found, 3: None}, truth, dict.fromkeys(truth, 2)
    )
    assert "| 2 × the limit | 4 | 2 | 1 | 1 | 1 |" in table and table.count("Missed") == 2
