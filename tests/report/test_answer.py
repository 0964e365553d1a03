import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.interpolate import LinearNDInterpolator

from tests import dense
from tests.helpers import ROOT, flags, make_mock, verykool
from verykool import Diagnostic, Model, Result, fit
from verykool.analysis.summary import summarize
from verykool.report import corner
from verykool.report.answer import sentences
from verykool.report.maps import Planes


@pytest.fixture(scope="module")
def stored():
    return Result.load(ROOT / "tests" / "results" / "format_1.h5")


@pytest.mark.parametrize(
    ("numbers", "approximate"),
    [
        ({"check_scatter": 0.3}, True),
        ({"check_scatter": 3, "pareto_index": 0.2}, False),
        ({"check_scatter": 0.3, "autocorrelation_time": 20}, False),
        ({}, False),
    ],
)
def test_only_an_expansions_errors_are_called_approximate(stored, numbers, approximate):
    summary = {name: value for name, value in summarize(stored).items() if name != "pareto_index"}
    summary |= {"reliable": True, "poor_fit": False} | numbers
    assert ("They are approximate" in " ".join(sentences(summary))) == approximate


def test_a_poor_fit_is_judged_against_the_scatter_of_the_sky(tmp_path):
    """As in drizzled data, the noise map is larger than the pixels' scatter."""
    folder = make_mock(tmp_path, "data.shape=[60,60]")
    sigma = float(fits.getdata(folder / "sigma.fits").mean()) / 0.6
    settings = ["free=XX", f"data.noise={{sigma: {sigma}}}", "source.grid={n: 2, thin: 1}"]
    good, poor = (
        fit(Model.from_yaml(folder / "run.yaml", [*settings, f"lens.galaxy.b={b}"]))
        for b in (0.9, 0.94)
    )
    assert good.data.sky_scatter == pytest.approx(0.6, abs=0.03)
    assert good.reduced_chi2 < poor.reduced_chi2 < 1.2  # judged by the map alone, both would pass
    assert "poor_fit" not in [d.code for d in good.diagnostics]
    assert "poor_fit" in [d.code for d in poor.diagnostics] and not poor.reliable
    assert sentences(summarize(good))[1].startswith("The fit is good")
    said = sentences(summarize(poor))
    assert said[1].startswith("The fit is poor") and said[2] == "Do not trust this result yet."
    assert any(sentence.endswith("[poor_fit]") for sentence in said)


@pytest.mark.parametrize(
    ("chi2", "scatter", "verdict", "trusted"),
    [
        (1.0, None, "The fit is good", True),
        (2.0, None, "The fit is poor", False),
        (0.45, None, "χ² cannot tell", True),
        (0.45, 0.67, "The fit is good", True),
        (2.0, 1.4, "The fit is poor", False),  # the errors rest on the map, so this is no excuse
    ],
)
def test_the_verdict_on_chi2(stored, chi2, scatter, verdict, trusted):
    result = replace(
        stored,
        terms=stored.terms | {"chi2": -chi2 * stored.data.mask.sum() / 2},
        data=replace(stored.data, sky_scatter=scatter),
        diagnostics=[],
    )
    _, goodness, trust = sentences(summarize(result))
    assert goodness.startswith(verdict) and f"{chi2:.2f}" in goodness
    assert trust.startswith("No check" if trusted else "Do not trust")


def test_the_answer_comes_first_and_stays_text(stored, tmp_path):
    found = [Diagnostic("mild", "No matter."), Diagnostic("grave", "<b>[red]Bad. Mend it.", True)]
    replace(stored, diagnostics=found).save(tmp_path / "r.h5")
    summary = json.loads(verykool("report", tmp_path / "r.h5", "--json").out)
    assert summary["diagnostics"] == [vars(diagnostic) for diagnostic in found]
    radius, _, *trust = summary["answer"]
    assert trust == ["Do not trust this result yet.", "<b>[red]Bad. [grave]"]
    posterior = stored.posterior
    values = posterior.samples[:, posterior.names.index("galaxy.b")] / np.sqrt(0.8)
    mean, sigma = (
        posterior.weights @ values,
        np.cov(values, aweights=posterior.weights, ddof=0) ** 0.5,
    )
    stated = [float(part.strip(" ″.")) for part in radius.split("=")[1].split("±")]
    assert stated == pytest.approx([mean, sigma], abs=0.05 * sigma)
    assert verykool("report", tmp_path / "r.h5").out.startswith("\n".join(summary["answer"]))
    page = (tmp_path / "r_report" / "report.html").read_text()
    assert page.index(radius) < page.index('alt="The fit"') < page.index("<table>")
    assert "<b>" not in page and "[mild]" in page


def test_run_opens_with_the_answer(small, tmp_path):
    arguments = "-o", tmp_path / "r.h5", "--free", "XX", *flags("source.grid.n=3")
    first = verykool("run", small / "run.yaml", *arguments).out.splitlines()[0]
    assert "not fitted" in first and f"θE = {0.9 / 0.8**0.5:.4g}″" in first


@pytest.mark.parametrize("kind", ["natural", "barycentric"])
def test_the_source_is_drawn_as_it_was_interpolated(stored, kind):
    planes = Planes(replace(stored, config=stored.config.replace("natural", kind)))
    x, y = (axis[10::30, 10::30].ravel() for axis in np.meshgrid(*planes.across))
    drawn, values = planes.brightness[10::30, 10::30].ravel(), stored.source.value
    if kind == "natural":
        expected = dense.Sibson(planes.points).weights(np.column_stack([x, y])) @ values
    else:
        expected = LinearNDInterpolator(planes.points, values)(x, y)
    assert drawn.count() > 30
    np.testing.assert_allclose(drawn.compressed(), expected[~drawn.mask], atol=1e-9)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_contours_hold_what_they_say(correlation):
    rng, shape = np.random.default_rng(0), 0.01 * np.array([[1, correlation], [correlation, 1]])
    points = rng.multivariate_normal([0.5, 0.5], shape, 40000)
    heights = corner.density(points, np.full(len(points), 1 / len(points)))
    at_points = heights[*(np.clip(points, 0, 0.999) * len(heights)).astype(int).T]
    for share, most in ((0.68, 0.74), (0.95, 0.975)):  # smoothing widens them a little
        assert share < np.mean(at_points >= corner.height_enclosing(heights, share)) < most
