import json
import re
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.cosmology import Planck18
from lenstronomy.Cosmo.lens_cosmo import LensCosmo

from tests.helpers import flags, make_mock, verykool
from verykool import Result
from verykool.analysis import perturbations, spectra
from verykool.analysis.compare import compare
from verykool.analysis.fields import aperture_operator
from verykool.config.spec import Redshifts
from verykool.grids.regular import RegularGrid
from verykool.mock.truth import read_truth
from verykool.report.answer import on_ranking

NASTY = r"<b>$x_1 & \y%"


def held(folder, output, *settings):
    verykool(
        "run",
        folder / "run.yaml",
        "-o",
        output,
        "--free",
        "XXX",
        *flags("source.grid={n: 3, thin: 1}", *settings),
    )
    return output


def test_a_joint_report_with_the_truth(joint, tmp_path):
    summary = json.loads(
        verykool("report", joint / "run.h5", "--truth", joint, "-o", tmp_path, "--json").out
    )
    figures = ["fit", "source", "dpsi", "constraints", "lens", "correlations", "spectra", "corner"]
    assert all(
        (tmp_path / f"{name}.{kind}").stat().st_size > 5000
        for name in figures
        for kind in ("png", "pdf")
    )
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == len(figures) == page.count("src=")
    assert not re.search("https?:|href=", page)
    assert r"galaxy.theta\_E" in (tmp_path / "parameters.tex").read_text()
    dpsi, truth = summary["dpsi"], summary["truth"]
    assert truth["parameters"]["galaxy.b"] == 0.9 and truth["dpsi_correlation"] > 0.5
    assert dpsi["peaks"][0]["mass_solar"] > 1e6


def test_another_prior_gets_the_masked_estimator_and_its_label(one_step, joint, tmp_path):
    arguments = "report", one_step, "--truth", joint, "-o", tmp_path
    dpsi = json.loads(verykool(*arguments, "--json").out)["dpsi"]
    amplitude = dpsi["power_spectrum"]["log10_A"]
    assert amplitude["map"] < amplitude["median"] < amplitude["interval_68"][1]
    assert dpsi["error_inflation"]["median"] > 1 and len(dpsi["hyper_correlations"]) == 4
    assert dpsi["spectrum"] is dpsi["gain"] is dpsi["detected"] is None
    page = (tmp_path / "report.html").read_text()
    assert "log10 A" in page and "leakage" in page and "leakage" in dpsi["power_spectrum_note"]
    assert "error inflation" in page and "detected" not in page


def test_rivals_are_ranked_with_a_warning_unless_they_share_weights(small, tmp_path):
    rival = "lens.galaxy.b=0.91"
    first, apart = held(small, tmp_path / "a.h5"), held(small, tmp_path / "b.h5", rival)
    arguments = "-o", tmp_path / "c.h5", "--free", "XX", "--weights", first
    verykool("run", small / "run.yaml", *arguments, *flags("source.grid={n: 3, thin: 1}", rival))
    a, b, c = (Result.load(path) for path in (first, apart, tmp_path / "c.h5"))
    np.testing.assert_array_equal(c.weights.value, a.weights.value)
    assert a.checksums["weights"] == c.checksums["weights"] != b.checksums["weights"]
    assert c.evidence["log_z"] != b.evidence["log_z"]
    flat = Result.load(held(small, tmp_path / "d.h5", "source.regularization.adapt=false"))
    for other, shared in ((b, False), (flat, False), (c, True)):
        comparison = compare({"a": a, "other": other})
        said = " ".join(on_ranking(comparison))
        assert comparison["comparable"] == comparison["groups"][0]["same_weights"] == shared
        assert ("DO NOT TRUST" in said and "--weights" in said) != shared


def test_weights_come_only_from_an_adapted_fit_to_the_same_image(small, joint, tmp_path):
    flat = held(small, tmp_path / "flat.h5", "source.regularization.adapt=false")
    refusals = {
        flat: "has no weights",
        joint / "run.h5": "another image",
        small / "image.fits": "not a result",
        tmp_path / "absent.h5": "absent.h5",
    }
    for path, words in refusals.items():
        arguments = "-o", tmp_path / "x.h5", "--free", "XX", "--weights", path
        assert words in verykool("run", small / "run.yaml", *arguments, status=2).err
    assert not (tmp_path / "x.h5").exists()


def test_names_stay_text_in_a_report_with_nothing_free(small, tmp_path):
    extra = f"lens={{'{NASTY}': {{type: convergence_sheet, kappa: 0}}}}"
    grid = "source.grid={type: regular, shape: [12, 15]}"
    prior = "source.regularization={type: curvature, lambda: 0.01}"
    printed = verykool(
        "report", held(small, tmp_path / "<i>.h5", extra, grid, prior), "-o", tmp_path
    ).out
    page = (tmp_path / "report.html").read_text()
    assert NASTY in printed and "<b>" not in page and "<i>" not in page and "&lt;b&gt;" in page
    expected = r"\textless{}b\textgreater{}\$x\_1 \& \textbackslash{}y\%"
    assert expected in (tmp_path / "parameters.tex").read_text()


def test_results_are_ranked_only_with_those_of_the_same_data(small, tmp_path):
    other = make_mock(tmp_path / "other", "seed=2")
    paths = [
        held(small, tmp_path / "$a_.h5", "lens.galaxy.b=0.95"),
        held(small, tmp_path / "b.h5"),
        held(other, tmp_path / "c.h5"),
    ]
    summary = json.loads(verykool("report", *paths, "-o", tmp_path, "--json").out)
    (group,), results = summary["groups"], summary["results"]
    assert [entry["name"] for entry in group["ranking"]] == ["b", "$a_"]
    assert summary["answer"][0].startswith("The evidence favours ‘b’ over the next best, ‘$a_’")
    assert (
        group["ranking"][1]["log_bayes_factor"] == results["$a_"]["log_z"] - results["b"]["log_z"]
    )
    assert (
        not summary["comparable"] and "cannot be compared" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ("data.noise.scale=2", "noise"),
        ("data.noise.sigma=0.1", "noise"),
        ("data.mask={annulus: [0.4, 1.4]}", "mask"),
    ],
)
def test_another_mask_or_noise_is_not_ranked(small, tmp_path, change, word):
    results = {
        n: Result.load(held(small, tmp_path / n, *s)) for n, s in (("a", []), ("b", [change]))
    }
    comparison = compare(results)
    assert not comparison["groups"] and f"differ in their {word}," in comparison["refusal"]


def test_a_small_gain_is_no_detection(small, tmp_path):
    dpsi = "dpsi={shape: [8, 8], regularization: {type: gaussian, lambda: 1e7, length: 0.4}}"
    results = {n: Result.load(held(small, tmp_path / n, *s)) for n, s in (("a", []), ("b", [dpsi]))}
    assert "no detection" in compare(results)["groups"][0]["verdict"]
    twins = compare({"a": results["a"], "b": results["a"]})
    assert on_ranking(twins)[0].startswith("The evidence cannot choose between ‘a’ and ‘b’")


def test_what_is_not_a_result_or_not_its_truth_is_refused(small, joint, tmp_path):
    h5py.File(tmp_path / "empty.h5", "w").close()
    (tmp_path / "cut.h5").write_bytes((joint / "run.h5").read_bytes()[:9000])
    for path in (small / "image.fits", tmp_path / "empty.h5", tmp_path / "cut.h5"):
        assert "not a verykool result" in verykool("report", path, status=2).err
    with h5py.File(shutil.copy(joint / "run.h5", tmp_path / "new.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade" in verykool("report", tmp_path / "new.h5", status=2).err
    assert "not a fit to" in verykool("report", joint / "run.h5", "--truth", small, status=2).err


def test_the_expected_noise_spectrum_is_that_of_simulated_noise():
    rng, mask = np.random.default_rng(0), np.tri(24, 30, 8) > 0
    white = rng.normal(size=(3000, 24, 31))
    noise = (white[..., 1:] + white[..., :-1]) / 2**0.5 * mask
    expected = spectra.noise_spectrum(mask, np.array([[0.5, 1, 0.5]]), 0.1).power
    np.testing.assert_allclose(
        spectra.power_spectrum(noise, 0.1, 0.1).power.mean(axis=0), expected, rtol=0.05
    )


def test_aperture_mass_and_its_unit():
    grid = RegularGrid((20, 25), (-1, 1, -1, 1))
    sheet = 0.1 * (grid.points**2).sum(axis=1) / 2
    assert aperture_operator(grid, np.array([[0.2, -0.3]]), 0.3) @ sheet == pytest.approx(
        0.1 * np.pi * 0.09
    )
    expected = LensCosmo(0.222, 0.609, Planck18).sigma_crit_angle
    assert perturbations.solar_masses(Redshifts(lens=0.222, source=0.609)) == pytest.approx(
        expected, rel=1e-3
    )


def test_what_the_lens_can_mimic_does_not_spoil_the_correlation_past_it(joint):
    result = Result.load(joint / "run.h5")
    truth, dpsi = read_truth(joint, result), result.dpsi
    x, y = np.meshgrid(dpsi.x, dpsi.y)
    true = replace(dpsi, value=truth.at_nodes(result, dpsi))
    sheared = replace(dpsi, value=true.value - 0.05 * x * y)
    assert truth.correlation(result, sheared) < 0.5 < truth.correlation(result, true)
    past = [truth.correlation(result, field, past_lens=True) for field in (true, sheared)]
    assert past[1] == pytest.approx(past[0]) and past[0] > 0.8
