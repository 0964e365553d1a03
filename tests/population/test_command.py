import json
import shutil

import numpy as np
import pytest
from astropy.table import Table
from getdist import loadMCSamples

from tests.helpers import ROOT, verykool
from tests.population.simulated import measured, normal, population, save
from tests.population.test_spectrum import lens, peak
from tests.population.test_subhalos import halo, scan
from verykool import Result
from verykool.core.diagnostics import Diagnostic
from verykool.data.wcs import Sky

SLOPE = "--parameter", "galaxy.slope"


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    for k, name in enumerate(("a", "b", "<c> $é")):
        measured(folder / f"{name}.h5", 1.9 + 0.1 * k, 0.05)
    return folder


@pytest.fixture
def sample(three, tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(three, tmp_path / "sample"))
    return folder


def refusal(folder, *arguments):
    return verykool("population", *sorted(folder.glob("*.h5")), *arguments, status=2).err


def test_the_report_and_the_exports_give_the_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k, name in enumerate(("a", "b", "<c> $é")):
        lens(path := tmp_path / f"{name}.h5", peak(-6.7, -5.5), redshifts=(0.1 + 0.1 * k, 1))
        result = Result.load(path)
        posterior = result.posterior.with_derived(
            {"lens.slope": normal(2 + 0.05 * k**2, 0.1, len(result.posterior.weights))}
        )
        vars(result).update(posterior=posterior, scan=scan(halo()))
        result.save(path, overwrite=True)
    asked = "--parameter", "lens.slope", "--trend", "redshift", "--spectrum", "--subhalos"
    said = verykool("population", *tmp_path.glob("*.h5"), *asked)
    assert "lens.slope has a mean of" in said.out and "is not modelled" in said.err
    page = (tmp_path / "population_report" / "report.html").read_text()
    assert page.count("<img") == 7 and "&lt;c&gt; $é" in page and "<c>" not in page

    file = "population_report/population.h5"
    found = json.loads(verykool("report", file, "--json").out)
    assert found["answer"][1] in said.out
    for kind in ("fits", "getdist"):
        verykool("export", file, "--format", kind, "-o", kind)
    chain = loadMCSamples("getdist/chain", no_cache=True)
    slope = found["spectrum"]["slope"]
    assert chain.std("spectrum_slope") == pytest.approx(slope["error"])
    samples, lenses = Table.read("fits/samples.fits"), Table.read("fits/lenses.fits")
    assert np.median(samples["spectrum_slope"]) == pytest.approx(slope["median"], abs=1e-3)
    own = found["parameters"]["lens.slope"]["lenses"]["a"]["pooled"]["median"]
    assert lenses["lens_slope_pooled_median"][list(lenses["name"]).index("a")] == own
    assert "getdist or fits" in verykool("export", file, "--format", "coolest", status=2).err
    assert "holds a population" in verykool("scan", file, status=2).err


def test_unusable_results_are_named_and_left_out(sample):
    (sample / "cut.h5").write_bytes((sample / "a.h5").read_bytes()[:5000])
    save(sample / "sie.h5")
    measured(sample / "poor.h5", 2.0, 0.1, diagnostics=[Diagnostic("poor_fit", "Poor.", True)])
    found = population(sample, *SLOPE)
    assert sorted(found["used"]) == ["<c> $é", "a", "b"] and found["reliable"]
    assert "cut.h5 is not a verykool result" in found["left_out"]["cut"]
    assert "sie.h5 has no galaxy.slope" in found["left_out"]["sie"]
    assert found["left_out"]["poor"] == "doubtful: poor_fit"
    assert "cut.h5" in found["warnings"][0] and "sie.h5" in found["warnings"][1]
    found = population(sample, *SLOPE, "--doubtful")
    assert "poor" in found["used"] and not found["reliable"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Ask for --parameter"),
        (("--parameter", "galaxy.slop"), "has no galaxy.slop. Did you mean 'galaxy.slope'"),
        (("--parameter", "galaxy.x0"), "holds galaxy.x0 at"),
        ((*SLOPE, "--trend", "redshift"), "the same in every lens"),
        ((*SLOPE, "--trend", "mass"), ".h5 has no mass"),
        ((*SLOPE, "--angular"), "--angular is for --spectrum"),
        ((*SLOPE, "a.h5"), "a.h5 fit the same data"),
        ((*SLOPE, "absent.h5"), "absent.h5: no such file"),
        ((*SLOPE, "."), "has no catalogue.ecsv"),
        ((*SLOPE, "-o", "a.h5", "--overwrite"), "is one of the results"),
        (("--spectrum",), ".h5 holds dpsi.log_power"),
        (("--subhalos",), ".h5 has no scan"),
        (("--subhalos", "--mass-range", 7, 10), "two rising masses"),
    ],
)
def test_refusals(sample, arguments, message):
    assert message in refusal(sample, *arguments)
    assert not (sample / "population_report").exists()


def test_unlike_models_are_refused_by_name(sample):
    measured(sample / "smooth.h5", 2.0, 0.1, spec={"dpsi": None, "free": "FF"})
    assert "δψ's prior is power_law in" in (said := refusal(sample, *SLOPE)) and "smooth.h5" in said
    assert "unlike_models" in str(population(sample, *SLOPE, "--unlike")["diagnostics"])


def test_two_bands_of_one_lens_are_noticed(sample):
    for name, dec in (("blue", 2.0), ("red", 2.0001), ("other", 2.01)):
        measured(sample / f"{name}.h5", 2.0, 0.1, sky=Sky(150.0, dec))
    (said,) = (text for text in population(sample, *SLOPE)["warnings"] if "same place" in text)
    assert "blue.h5" in said and "red.h5" in said and "other.h5" not in said


@pytest.mark.parametrize(
    ("name", "question", "message"),
    [
        ("format_2_joint", "--spectrum", "Fit it again with this verykool"),
        ("format_2_smooth", "--spectrum", "Fit it again with --dpsi"),
        ("format_1", "--subhalos", "Run `verykool scan`"),
    ],
)
def test_a_release_that_holds_too_little_says_what_to_run(tmp_path, name, question, message):
    file = ROOT / "tests" / "results" / f"{name}.h5"
    said = verykool("population", file, question, "-o", tmp_path / "out.h5", status=2).err
    assert f"{name}.h5" in said and message in said
