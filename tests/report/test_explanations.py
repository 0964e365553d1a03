"""What a report, a batch's row and a ranking say of mass and its alternatives."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import verykool
from tests.results.explained import DUSTY, explained, scanned
from tests.results.test_format_2 import stored
from verykool import Result
from verykool.analysis.clusters import strongest_cluster
from verykool.analysis.compare import compare
from verykool.analysis.diagnose import judge_fit
from verykool.analysis.subhalos import describe
from verykool.analysis.summary import summarize
from verykool.batch.row import outcome_of
from verykool.core import verdicts
from verykool.report import explanation_maps, explanations, scan, tables
from verykool.report.answer import sentences
from verykool.report.maps import Planes

TIED = DUSTY | {"mass": 69.0, "all": 74.0}
BOXY = {"dust": 3.0, "multipoles": 70.0}


@pytest.mark.parametrize(
    ("given", "verdict", "words"),
    [
        ({}, "not_mass", "These residuals are better explained by dust than by mass."),
        (
            {"gains": DUSTY | {"others": 90.0}, "kinds": ["light", "dust"]},
            "not_mass",
            "by dust and unlensed light than",
        ),
        ({"gains": DUSTY | {"all": 81.5}, "beside": ["dust"]}, "mass", "1 patch of dust beside"),
        ({"gains": TIED}, "undecided", "One band cannot tell mass from dust here. A second band"),
        ({"gains": TIED | BOXY}, "undecided", "another band would not"),
        ({"gains": dict.fromkeys(DUSTY, 2.0), "gain": 2}, "smooth", "The smooth lens is enough"),
        ({"gains": DUSTY | {"all": np.nan}}, "not_measured", "could not be measured"),
    ],
)
def test_the_plain_sentence(given, verdict, words):
    summary = summarize(explained(**given))
    dpsi = summary["dpsi"]
    assert dpsi["explanations"]["verdict"] == verdict and words in " ".join(sentences(summary))
    assert dpsi["detected"] is (verdict == "mass")
    assert (dpsi["spectrum"]["log_power_upper_95"] is None) == (verdict == "mass")


def test_bands_without_wavelengths_are_asked_for_them():
    result = explained("bands", gains=TIED)
    free = replace(result, explanations=replace(result.explanations, extinction_law=False))
    said = [" ".join(sentences(summarize(each))) for each in (result, free)]
    assert all("These bands cannot tell" in each for each in said)
    assert ["data.wavelength" in each for each in said] == [False, True]


def test_the_gain_is_of_dpsi_alone_and_reaches_json_and_a_batch(tmp_path):
    result = explained(gain=80)
    result = replace(
        result, evidence=result.evidence | {"dpsi_log_z": result.evidence["log_z"] - 30}
    )
    result.save(tmp_path / "r.h5")
    dpsi = json.loads(verykool("report", tmp_path / "r.h5", "--json").out)["dpsi"]
    assert (dpsi["gain"], dpsi["mass_gain"], dpsi["detected"]) == (pytest.approx(50), -7, False)
    assert dpsi["explanations"]["gains"] == DUSTY
    row = outcome_of(result, []).values
    assert [row[f"dpsi.{key}"] for key in ("mass_gain", "dust_gain", "detected")] == [-7, 70, 0]
    gains, patches = explanations.all_tables(dpsi["explanations"], {"": 4.0})
    shown = dict(gains.rows)
    assert (shown["dust"], shown["errors of the PSF"]) == ("+70.0", "+4.0")
    assert patches.rows[0][:3] == ["dust", "without mass", "(-0.70, +0.00)"]


def test_mass_gain_stands_where_dpsi_alone_has_no_log_z():
    result = explained(gain=80)
    summary = summarize(replace(result, evidence=result.evidence | {"dpsi_log_z": np.nan}))
    said = " ".join(sentences(summary))
    assert "is -7.0" in said and "δψ alone has no valid log Z" in said and "nan" not in said


def test_a_fit_that_did_not_try_the_others_says_so():
    summary = summarize(replace(explained(), explanations=None))
    assert summary["dpsi"]["detected"] and summary["dpsi"]["mass_gain"] is None
    assert "dust and unlensed light were not tried" in " ".join(sentences(summary))
    assert ["Δlog Z given the other explanations", "not run"] in tables.fit(summary).rows


@pytest.mark.parametrize("key", ["log_z_valid", "smooth_log_z_valid"])
def test_an_invalid_log_z_has_no_gain_and_no_rank(key):
    good = explained(gains=DUSTY | {"all": 99.0})
    bad = replace(good, evidence=good.evidence | {key: False})
    summary = summarize(bad)
    assert {summary["dpsi"][k] for k in ("gain", "mass_gain", "detected", "explanations")} == {None}
    said = " ".join(sentences(summary))
    assert "is not valid" in said and "linear step" not in said
    assert not [name for name in outcome_of(bad, []).values if name.endswith("gain")]
    (group,) = compare({"a": good, "b": good, "c": bad})["groups"]
    assert ("c" in [each["name"] for each in group["ranking"]]) == (key != "log_z_valid")


@pytest.mark.parametrize(
    ("compact", "words"),
    [(5, "A halo is detected"), (-5, "is spread out"), (1, "cannot tell"), (np.nan, "not tested")],
)
def test_only_a_compact_mass_is_called_a_halo(compact, words):
    result = scanned(objections=[], mass_gain=20.0, compact_gain=compact)
    said = " ".join(scan.sentences(describe(result.scan)))
    assert words in said and ("A halo is detected" in said) == (compact == 5)
    row = outcome_of(result, []).values
    assert (row["scan.detected"], row["scan.halos"], row["scan.mass_gain"]) == (1, compact == 5, 20)


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [({"dpsi": 70.0}, "not_mass"), ({"dpsi": 99.0}, "random_dpsi"), ({"all": 99.0}, "unconfirmed")],
)
def test_a_scan_blames_dust_only_if_no_mass_is_wanted_beside_it(gains, verdict):
    found = scanned(objections=["finer_grid"]).scan
    found = describe(replace(found, explanations=replace(found.explanations, gains=DUSTY | gains)))
    assert found["explanations"]["verdict"] == verdict
    assert ("better explained" in " ".join(scan.sentences(found))) == (verdict == "not_mass")


@pytest.mark.parametrize("rivals", [{}, {"finer_grid": np.nan}])
def test_a_check_that_was_not_made_is_not_passed(rivals):
    found = describe(replace(scanned(objections=[], rivals=rivals).scan, explanations=None))
    said = " ".join(scan.sentences(found))
    assert "finer source grid was not run" in said and "light were not tried" in said
    table = scan.candidates(found)
    assert table.rows[0][table.header.index("finer grid")] == "not run"


def test_each_band_has_its_maps():
    result = scanned("bands", objections=[])
    fitted = explanation_maps.with_halos(result, result.scan)
    for name, view in result.views.items():
        planes, found = Planes(view), result.scan.explanations
        dust, *others = explanation_maps.where(planes, found, name).axes
        assert "dust" in dust.get_title() and len(others) == 2  # light adds nothing
        assert dust.images[0].get_array().min() == pytest.approx(-5, rel=0.1)
        centre = np.ravel(view.registration(*dust.lines[0].get_xydata()[1:].mean(axis=0)))
        assert centre == pytest.approx([-0.7, 0], abs=1e-6)
        assert len(explanation_maps.halos(planes, fitted[name], result.scan).axes) == 3


def test_a_negative_peak_is_reported():
    result = explained()
    dip = replace(result.dpsi, negative_peaks=np.array([[0.4, -0.9, -0.051, 0.01]]))
    summary = summarize(replace(result, dpsi=dip))
    assert "negative peak of -5.1σ at (+0.40, -0.90)" in " ".join(sentences(summary))
    assert tables.peaks(summary).rows[-1][2:] == ["-5.1σ", "yes"]
    assert "not looked for" in tables.peaks(summarize(result)).note


@pytest.mark.parametrize("width", [0, 0.5])
def test_noise_has_no_cluster(width):
    """Drizzled noise is about as correlated as the second."""
    rng, radius = np.random.default_rng(0), np.hypot(*np.mgrid[-35:35, -35:35])
    draws = ndimage.gaussian_filter(rng.standard_normal((100, 70, 70)), (0, width, width))
    found = [strongest_cluster(each / draws.std(), abs(radius - 22) < 11)[0] for each in draws]
    assert 3 < np.median(found) < max(found) < verdicts.CLUSTER


@pytest.mark.parametrize("odd", [False, True])
def test_a_cluster_that_chi2_hides_is_reported(odd):
    result = Result.load(stored("joint"))
    assert "residual_cluster" not in [each.code for each in judge_fit(result)]
    at = np.where(result.data.mask, result.model, 0).argmax()
    x, y = ((axis - axis.flat[at]) / result.data.pixel_scale for axis in result.places)
    bump = 4.5 * result.noise * np.exp(-(x**2 + y**2) / 4) * (x * 1.2 if odd else 1)
    spoilt = replace(result, residuals=result.residuals + bump)
    (found,) = [each for each in judge_fit(spoilt) if each.code == "residual_cluster"]
    place = json.loads("[" + found.message.split("(")[1].split(")")[0] + "]")
    reach = (2.5 if odd else 1.5) * result.data.pixel_scale  # a dipole is found by one lobe
    assert place == pytest.approx([axis.flat[at] for axis in result.places], abs=reach)


@pytest.mark.parametrize(("height", "warned"), [(3.2, False), (8, True)])
def test_a_faint_cluster_is_a_remark_and_a_strong_one_a_warning(tmp_path, height, warned):
    result = Result.load(stored("joint"))
    at = np.where(result.data.mask, result.model, 0).argmax()
    x, y = ((axis - axis.flat[at]) / result.data.pixel_scale for axis in result.places)
    bump = height * result.noise * np.exp(-(x**2 + y**2) / 4)
    spoilt = replace(result, residuals=result.residuals + bump)
    replace(spoilt, diagnostics=judge_fit(spoilt)).save(tmp_path / "run.h5")
    loaded = Result.load(tmp_path / "run.h5")
    found = [[each.code for each in kind] for kind in (loaded.remarks, loaded.diagnostics)]
    assert found[warned] == ["residual_cluster"] and not found[not warned]
    said = verykool("report", tmp_path / "run.h5", "--json").out
    assert len(json.loads(said)["warnings"]) == warned and "compact cluster" in said
