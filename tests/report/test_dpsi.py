"""What a report and a catalogue say of δψ, with a detection and without."""

import re
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from scipy import stats

from tests.helpers import ROOT, verykool
from verykool import Model, Result
from verykool.analysis import compare, perturbations, power_law
from verykool.analysis.summary import summarize
from verykool.batch.lens import Lens
from verykool.batch.page import write_page
from verykool.batch.progress import Meter
from verykool.batch.roster import Roster
from verykool.batch.row import outcome_of
from verykool.core import verdicts
from verykool.mock.potential import random_field
from verykool.mock.truth import read_truth
from verykool.report import curves, maps, tables
from verykool.report.answer import sentences
from verykool.results.parts import Posterior

LOG_POWER, SLOPE = (-6.5, 0.2), (-5.0, 0.4)  # mean and σ


@pytest.fixture(scope="module")
def fitted(joint):
    return Result.load(joint / "run.h5")


def known(fitted, excess):
    """With a Gaussian posterior, held in weights, and a gain this far above the threshold."""
    z = np.random.default_rng(0).uniform(-4.5, 4.5, (100_000, 2))
    weights, (means, sigmas) = stats.norm.pdf(z).prod(axis=1), np.transpose([LOG_POWER, SLOPE])
    names, samples = ["dpsi.log_power", "dpsi.slope"], means + sigmas * z
    posterior = Posterior(names, samples, weights / weights.sum(), z[:, 0], np.zeros(2), [True] * 2)
    smooth = fitted.evidence["log_z"] - verdicts.DETECTION - excess
    return replace(
        fitted,
        posterior=posterior,
        evidence=fitted.evidence | {"smooth_log_z": smooth, "dpsi_log_z": fitted.evidence["log_z"]},
        explanations=None,
        dpsi=replace(fitted.dpsi, wavenumbers=np.array([0.7, 6.0])),
    )


def log_power_at(k, level):
    mean, sigma = LOG_POWER[0] + SLOPE[0] * np.log10(k), np.hypot(0.2, 0.4 * np.log10(k))
    return stats.norm.ppf(level, mean, sigma)


def text_of(summary):
    return "\n".join(
        " | ".join(row)
        for table in tables.all_tables(summary)
        for row in [table.header, *table.rows]
    )


def lines_of(axes):
    return {line.get_label(): line.get_data() for line in axes.lines}


def test_the_variance_of_kappa_is_that_of_simulated_fields():
    size, pixel, rng = 128, 0.05, np.random.default_rng(0)
    k = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(size, pixel)]))
    octave, variances = (k >= 1) & (k < 2), []
    for _ in range(20):
        field = random_field((size, size), pixel, -7 - 2 * np.log10(size * pixel), -5, rng)
        field = np.fft.ifft2(np.fft.fft2(field) * octave).real
        neighbours = sum(np.roll(field, step, axis) for step in (-1, 1) for axis in (0, 1))
        variances.append(np.var((neighbours - 4 * field) / pixel**2 / 2))
    k = np.geomspace(1, 2, 50)
    power = power_law.spectrum(k, {"dpsi.log_power": -7, "dpsi.slope": -5})
    expected = np.trapezoid(power_law.kappa_variance(k, power), np.log(k))
    assert np.mean(variances) == pytest.approx(expected, rel=0.07)


def test_a_detection_has_a_spectrum_with_its_band(fitted, joint):
    result = known(fitted, +0.5)
    summary = summarize(result)
    dpsi, said = summary["dpsi"], " ".join(sentences(summary))
    assert dpsi["detected"] is True and dpsi["gain"] == pytest.approx(verdicts.DETECTION + 0.5)
    scales = dpsi["spectrum"]["scales"]
    assert [scale["wavelength"] for scale in scales] == [0.2, 0.5, 1]
    for scale in scales:
        k, power = 1 / scale["wavelength"], scale["power"]
        found = np.log10([power["median"], *power["interval_68"], *power["interval_95"]])
        assert found == pytest.approx(log_power_at(k, [0.5, 0.16, 0.84, 0.025, 0.975]), abs=0.01)
        variance = scale["kappa_variance"]["median"]
        assert variance == pytest.approx(8 * np.pi**5 * k**6 * power["median"])
        megaparsec = LensCosmo(0.2, 1, Planck18).arcsec2phys_lens(1 / k)
        assert scale["wavelength_kpc"] == pytest.approx(1000 * megaparsec, rel=1e-3)
        assert f"{variance:.1e}" in text_of(summary)
    assert "δψ is detected" in said and "need not be mass" in said
    assert "log_power = -6.50 ± 0.20 and slope = -5.00 ± 0.40" in said
    assert "log10 A" not in text_of(summary) and "log10_A" in dpsi["power_spectrum"]

    truth = read_truth(joint, result)
    _, axes = curves.power({"a": result}, truth).axes
    k, median = lines_of(axes)["median, 68% and 95%"]
    assert [k[0], k[-1]] == pytest.approx([0.7, 6]) and len(axes.collections) == 2
    assert np.log10(median) == pytest.approx(log_power_at(k, 0.5), abs=0.01)
    true = 10**-7.8 * 34 * 38 * 0.09**2 * k**-5.5  # the mock's amplitude is for each mode
    assert lines_of(axes)["truth"][1] == pytest.approx(true)
    assert truth.at_scales(scales)[-1]["power"] == pytest.approx(true[0] * 0.7**5.5)


def test_without_a_detection_there_are_only_upper_limits(fitted):
    result = known(fitted, -0.5)
    summary = summarize(replace(result, properties={}))
    law, said = summary["dpsi"]["spectrum"], " ".join(sentences(summary))
    assert summary["dpsi"]["detected"] is False and "δψ is not detected" in said
    assert law["log_power_upper_95"] == pytest.approx(log_power_at(1, 0.95), abs=0.01)
    for scale in law["scales"]:
        assert list(scale["power"]) == list(scale["kappa_variance"]) == ["upper_95"]
        expected = log_power_at(1 / scale["wavelength"], 0.95)
        assert np.log10(scale["power"]["upper_95"]) == pytest.approx(expected, abs=0.01)
    beside = "\n".join(map(" | ".join, tables.side_by_side({"a": summary})[0].rows))
    for text in (said, text_of(summary), beside):
        assert "< -6.17" in text and not re.search(r"-6\.50|-5\.00|median", text)
    assert re.search(r"dpsi\.slope[ |]+not measured", text_of(summary))
    _, axes = curves.power({"a": result}, None).axes
    assert axes.get_legend_handles_labels()[1] == ["95% upper limit"]
    k, limit = lines_of(axes)["95% upper limit"]
    assert np.log10(limit) == pytest.approx(log_power_at(k, 0.95), abs=0.01)


def test_a_held_spectrum_is_not_reported_as_measured(fitted):
    result = replace(known(fitted, 5), posterior=None)
    summary = summarize(result)
    assert summary["dpsi"]["spectrum"] is None and "not measured" in " ".join(sentences(summary))
    assert "wavelength" not in text_of(summary) and len(curves.power({"a": result}, None).axes) == 1


def test_the_gain_takes_multinests_better_estimate(fitted):
    evidence = {"log_z": 50.0, "log_z_error": 1.0, "smooth_log_z": 8.0, "smooth_log_z_error": 0.3}
    evidence |= {"log_z_importance": 10.0, "log_z_importance_error": 0.4}
    gain = compare.own_gain(replace(fitted, evidence=evidence))
    assert (gain["gain"], gain["gain_error"]) == pytest.approx((2, 0.5))


def test_the_catalogue_and_its_page_say_the_same(fitted, one_step, tmp_path):
    results = {"yes": known(fitted, 1), "no": known(fitted, -1), "paper": Result.load(one_step)}
    outcomes, roster = {name: outcome_of(r, []) for name, r in results.items()}, Roster()
    yes, no, paper = (outcome.values for outcome in outcomes.values())
    assert (yes["dpsi.detected"], no["dpsi.detected"]) == (1, 0)
    assert yes["dpsi.gain"] == pytest.approx(verdicts.DETECTION + 1)
    assert (yes["dpsi.slope"], yes["dpsi.slope_error"]) == pytest.approx(SLOPE, abs=0.01)
    assert no["dpsi.log_power_upper_95"] == pytest.approx(log_power_at(1, 0.95), abs=0.01)
    assert not {"dpsi.log_power", "dpsi.slope", "dpsi.masked_beta"} & set(no)
    assert not {"dpsi.log_power_upper_95", "dpsi.masked_beta"} & set(yes)
    assert "dpsi.masked_beta_error" in paper and "dpsi.gain" not in paper
    for name, outcome in outcomes.items():
        roster.add(lens := Lens(name, tmp_path, tmp_path / name / "run.h5"), "")
        roster.settle(lens, outcome)
    with closing(Meter(roster, quiet=True)) as meter:
        write_page(tmp_path / "index.html", "sample", roster, meter, running=False)
    page = (tmp_path / "index.html").read_text()
    assert all(text in page for text in ('"1.0">yes<', '"0.0">no<', ">-6.17<", "leakage"))


def test_the_maps_leave_out_what_a_lens_can_mimic_and_smooth_the_truth_as_the_fit(fitted):
    dpsi, x, y = fitted.dpsi, *np.meshgrid(fitted.dpsi.x, fitted.dpsi.y)
    mimic = 0.3 + 0.1 * x + 0.05 * x * y + 0.02 * (x**2 + y**2) + 0.04 * np.hypot(x, y)
    shown = perturbations.knowable(fitted, dpsi, np.array([dpsi.value, dpsi.value + mimic]))
    np.testing.assert_allclose(*shown, atol=1e-10)
    ripple = np.sin(7 * x) * np.sin(6 * y)
    assert (perturbations.knowable(fitted, dpsi, ripple) - ripple)[dpsi.inside].std() < 0.2
    smoothed = perturbations.smoothed_kappa(fitted, dpsi, dpsi.value)
    np.testing.assert_allclose(smoothed, dpsi.mass, atol=1e-6 * np.abs(dpsi.mass).max())
    drawn = [axes.images[0].get_array() for axes in maps.perturbation(fitted, dpsi, None).axes]
    np.testing.assert_allclose(drawn, [shown[0], dpsi.mass, dpsi.mass / dpsi.mass_sigma])


def test_the_constrained_share_is_that_of_the_smoothed_kappa(fitted):
    left = np.broadcast_to(fitted.dpsi.x < 0, fitted.dpsi.value.shape)
    dpsi = replace(fitted.dpsi, mass_sigma=np.where(left, 0.7, 0.72) * fitted.dpsi.mass_prior_sigma)
    share = perturbations.describe(fitted, dpsi)["constrained_fraction"]
    assert 0 < share < 1 and share == pytest.approx(left[dpsi.inside].mean())


def test_a_result_of_format_1_reports_without_the_new_maps(tmp_path):
    path = ROOT / "tests" / "results" / "format_1.h5"
    assert Result.load(path).dpsi.mass is None
    printed = verykool("report", path, "-o", tmp_path).out
    assert "leakage" in printed and "detected" not in printed
    assert all((tmp_path / f"{name}.png").stat().st_size > 5000 for name in ("dpsi", "constraints"))


def test_the_sources_prior_is_drawn_with_its_weights(joint, fitted):
    best = {name: value for name, value in fitted.parameters.items() if "theta_E" not in name}
    model = Model(fitted.spec)
    geometry = model.complete_inversions().each[0].geometry(model.point(best).bands[0])
    x, y = geometry.planes[0].grid.points.T
    smooth = replace(fitted, dpsi=None, source=replace(fitted.source, x=x, y=y))
    np.testing.assert_allclose(curves.source_weights(smooth), geometry.planes[0].scale)
    weighted, flat = (
        lines_of(curves.correlations(replace(smooth, weights=w), None).axes[0])["prior at the MAP"]
        for w in (fitted.weights, None)
    )
    assert np.nanmax(np.abs(weighted[1] - flat[1])) > 0.05


def test_the_noise_band_lies_at_the_scatter_of_the_sky(fitted):
    def band(scatter):
        result = replace(fitted, data=replace(fitted.data, sky_scatter=scatter))
        return (
            curves.power({"a": result}, None).axes[0].collections[0].get_paths()[0].vertices[:, 1]
        )

    assert band(0.6) == pytest.approx(0.36 * band(None))
