"""What is redone, and what is kept. The steps run in this process."""

import os
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import write_fits
from verykool import Diagnostic, Result
from verykool.batch import steps
from verykool.batch.lens import Lens, Start
from verykool.batch.record import finished
from verykool.batch.row import outcome_of
from verykool.batch.sample import from_folder
from verykool.cli.batch import start
from verykool.core import limits
from verykool.model import cost

pytestmark = pytest.mark.usefixtures("rough_photometry")

HELD = ("free=XX", "source.grid={n: 3, thin: 1}", "data.subpixels=1")


def model(lens):
    lens.result.parent.mkdir(exist_ok=True)
    return steps.model_lens(lens, lambda size: None)


def write(arguments, spec):
    """In place of `init`, which is slow."""
    spec.write_text(f"extends: ../run.yaml\nlens: {{galaxy: {{q: {arguments[0]}}}}}\n")
    return [Diagnostic("guess", "The ring is a guess.", doubt=True)] * (len(arguments) - 1)


@pytest.fixture
def lens(own):
    begin = Start(write, ("0.8",), (own / "image.fits",))
    return Lens("a", own / "a" / "run.yaml", own / "a" / "run.h5", begin, HELD, thumbnails=True)


def asking(lens, *arguments):
    return replace(lens, start=replace(lens.start, arguments=arguments))


def test_a_lens_is_redone_only_when_something_changed(lens, own):
    first = model(lens)
    assert not first.reused and finished(lens) == replace(first, reused=True)

    os.utime(own / "image.fits", (0, 0))
    lens.thumbnail("source").unlink()
    assert not finished(lens) and model(lens).reused and lens.thumbnail("source").exists()

    def change_the_noise():
        with fits.open(own / "sigma.fits", mode="update") as file:
            file[0].data *= 2

    def change_the_parent():
        with (own / "run.yaml").open("a") as stream:
            stream.write("guard: false\n")

    for change in (change_the_noise, change_the_parent, lens.result.unlink):
        change()
        assert not finished(lens) and not model(lens).reused and finished(lens)
    for other in (asking(lens, "0.7"), replace(lens, settings=(*HELD, "lens.galaxy.q=0.7"))):
        assert not finished(other) and model(other).values["galaxy.q"] == 0.7
        assert model(lens).values["galaxy.q"] == 0.8
    assert not list(lens.result.parent.glob("*.old*"))


def test_an_edited_spec_is_kept_and_used(lens):
    model(lens)
    lens.spec.write_text(edited := lens.spec.read_text().replace("0.8", "0.79"))
    assert not finished(lens)
    outcome = model(lens)
    assert outcome.values["galaxy.q"] == 0.79 and "spec_kept" not in outcome.doubts

    other = asking(lens, "0.6")
    assert "spec_kept" in model(other).doubts and "spec_kept" in model(other).doubts
    assert lens.spec.read_text() == edited
    lens.spec.write_text(edited.replace("0.79", "0.6"))
    assert "spec_kept" not in model(other).doubts


def test_a_doubt_of_init_outlives_the_command(lens):
    doubted = asking(lens, "0.8", "doubt it")
    assert "guess" in model(doubted).doubts
    os.utime(lens.spec)
    outcome = model(doubted)
    assert outcome.reused and outcome.status == "doubtful" and "guess" in outcome.doubts


def test_the_real_init_gives_up_its_diagnostics(own):
    noise = np.random.default_rng(1).normal(size=(40, 40))
    galaxy = 100 * np.exp(-np.hypot(*(np.indices((40, 40)) - 19.5)) / 3)
    image = write_fits(own / "no_lens.fits", galaxy + noise)
    flags = [f"--image={image}", "--sigma=1", f"--psf={own}/psf.fits", "--pixel-scale=0.09"]
    assert "no_ring" in [found.code for found in start(flags, own / "new.yaml") if found.doubt]


def test_a_stray_file_is_neither_trusted_nor_lost(lens):
    model(asking(lens, "0.7"))
    another_fit = lens.result.read_bytes()
    model(lens)
    for number, stray in enumerate((b"not a result", another_fit), 1):
        lens.result.write_bytes(stray)
        assert not finished(lens) and model(lens).values["galaxy.q"] == 0.8
        assert lens.result.with_suffix(f".old{number}.h5").read_bytes() == stray
    lens.record.unlink()  # as for a result of `verykool run`
    assert model(lens).reused


def test_a_folders_spec_gets_a_report(own):
    entry = next(entry for entry in from_folder(own) if entry.name == "run")
    files = own / "out" / "run.yaml", own / "out" / "run.h5"
    lens = Lens(entry.name, *files, entry.start, HELD, report=True)
    assert model(lens).has_report and "log Z" in lens.report_page.read_text()


def test_a_lens_too_large_for_now_asks_to_run_alone(lens, monkeypatch):
    asked = []
    lens.result.parent.mkdir()
    steps.model_lens(lens, asked.append)
    lens.result.unlink()
    monkeypatch.setattr(limits, "available_memory", lambda: 2e5 if len(asked) == 1 else 1e12)
    steps.model_lens(lens, asked.append)
    assert cost._LIBRARIES < asked[0] < 1e9 and asked[1] == np.inf


def test_the_row_holds_the_posterior(joint):
    result = Result.load(joint / "run.h5")
    posterior, outcome = result.posterior, outcome_of(result, [])
    radius = posterior.samples[:, posterior.names.index("galaxy.b")] / np.sqrt(0.8)
    spread = np.sqrt(np.cov(radius, aweights=posterior.weights, ddof=0))
    assert np.isclose(outcome.values["theta_E"], np.average(radius, weights=posterior.weights))
    assert np.isclose(outcome.values["theta_E_error"], spread)
    assert outcome.values["galaxy.q"] == 0.8 and "galaxy.q_error" not in outcome.values
    assert (outcome.units["theta_E_error"], outcome.units["shear.phi"]) == ("arcsec", "deg")
