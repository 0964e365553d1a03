"""Each tutorial's commands run as they are printed, and give the answer that its text describes."""

import re
import shlex
from pathlib import Path

import pytest
import yaml
from astropy.table import Table

from tests.helpers import ROOT, flags, verykool
from verykool import Result

# A coarser source than a reader's, and one process, to keep the suite short.
QUICK = ["--jobs", "1", *flags("source.grid.vertices=300")]
INSTALL = "sh scripts/setup.sh", ". .venv/bin/activate"


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a page's commands, checks that the files which it names exist, and gives the output."""
    (tmp_path / "mocks").symlink_to(ROOT / "mocks")
    monkeypatch.chdir(tmp_path)

    def follow(name):
        page, printed = (ROOT / "docs" / "tutorials" / name).read_text(), ""
        script = "".join(re.findall(r"(?s)```sh\n(.*?)```", page)).replace("\\\n", " ")
        for line in script.splitlines():
            program, *words = shlex.split(line)
            if program == "cd":
                monkeypatch.chdir(*words)
            elif line not in INSTALL:
                assert program == "verykool"
                printed += verykool(*words, *QUICK * (words[0] in ("run", "batch"))).out
        named = re.findall(r"`([\w/]+(?:/|\.(?:html|png|h5|fits|yaml|csv|ecsv)))`", page)
        assert [path for path in named if not Path(path).exists()] == []
        for shown in re.findall(r"(?s)```text\n(.*?)```", page):
            for phrase in shown.split("…"):
                assert wording(phrase) in wording(printed)
        return printed

    return follow


def wording(text):
    return " ".join(re.sub(r"[-+]?\d[\d.e+]*", "#", text).split())


def holds_the_truth(result, *names):
    truth = yaml.safe_load(Path("truth.yaml").read_text())["properties"]
    for name in names:
        found = result.properties[name]
        assert found.median == pytest.approx(truth[name], abs=3 * found.error), name


def test_a_first_lens(follow):
    assert "DO NOT TRUST" not in follow("first-lens.md")
    sie, power_law = Result.load("lens.h5"), Result.load("slope.h5")
    assert sie.reliable and power_law.reliable
    holds_the_truth(sie, "lens.theta_E", "source.magnification", "source.half_light_radius")
    holds_the_truth(power_law, "lens.slope")
    assert power_law.evidence["log_z"] < sie.evidence["log_z"] + 3


def test_perturbations_and_subhalos(follow):
    follow("subhalos.md")
    halo, *others = Result.load("joint_scan.h5").scan.candidates
    assert halo.detected and halo.shape == "compact" and not any(c.detected for c in others)
    assert (halo.x, halo.y) == pytest.approx((-0.95, -0.6), abs=0.05)
    assert halo.estimates["mass"].median == pytest.approx(5e9, abs=3 * halo.estimates["mass"].error)


def test_a_sample_and_its_population(follow):
    follow("population.md")
    fitted, truth = Table.read("fits/catalogue.ecsv"), Table.read("truth.csv")
    assert list(fitted["status"]) == ["done"] * len(truth)
    assert all(
        abs(fitted["galaxy.slope"] - truth["galaxy.slope"]) < 3 * fitted["galaxy.slope_error"]
    )


def test_stars_and_dark_matter(follow):
    follow("dark-matter.md")
    measured = yaml.safe_load(Path("run.yaml").read_text())["kinematics"]["velocity_dispersion"]
    result = Result.load("composite.h5")
    assert result.reliable and result.spec.kinematics.velocity_dispersion == round(measured)
    holds_the_truth(result, "lens.dark_fraction", "lens.stellar_mass")


def test_a_lensed_quasar(follow):
    follow("quasar.md")
    result = Result.load("quasar.h5")
    assert result.reliable and result.held_psf.strength
    holds_the_truth(result, "lens.time_delay_distance", "lens.slope", "point_source.D.delay")
