"""Fits whose PSF is wrong or wide, and what their results keep."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from tests.helpers import codes, flags, make_mock, mean_and_sigma, verykool
from verykool import Model, Result, fit
from verykool.inversion.psf_errors import keep_errors
from verykool.run import checkpoints
from verykool.run.search import Found

pytestmark = pytest.mark.usefixtures("rough_photometry")

BRIGHT = "data.psf={type: moffat, fwhm: 0.18, beta: 2, size: 21}", "data.noise.peak_snr=200"
SHAPE = "lens.galaxy={x0: 0, y0: 0}", "lens.shear={gamma: 0.03, phi: -40}"
QUICK = *SHAPE, "source.grid={n: 1, vertices: 300}", "sampler.starts=1", "data.psf.core=9"


def best(result):
    return {name: result.parameters[name] for name in result.spec.priors()}


@pytest.fixture(scope="module")
def wrong(tmp_path_factory):
    folder = make_mock(tmp_path_factory.mktemp("wrong"), *BRIGHT, "data.psf.error={q: 0.7}")
    verykool("run", folder / "run.yaml", *flags(*QUICK, "data.psf.errors=true"), "--jobs", 1)
    return folder


def test_a_wrong_psf_is_corrected_and_the_lens_is_right(wrong):
    result = Result.load(wrong / "run.h5")
    for name, true in {"galaxy.b": 0.9, "galaxy.q": 0.8}.items():
        mean, sigma = mean_and_sigma(result, name)
        assert abs(mean - true) < 3 * sigma
    assert (
        "psf_corrected" in [remark.code for remark in result.remarks] and result.reduced_chi2 < 1.1
    )
    given = Model.from_yaml(wrong / "run.yaml", QUICK)
    assert given.log_evidence(best(result)) < result.terms["total"] - 30


def test_the_result_gives_back_its_model(wrong):
    result = Result.load(wrong / "run.h5")
    own = Model(result.spec, result.observation)
    read = Model(Model.from_yaml(wrong / "run.yaml", [*QUICK, "data.psf.errors=true"]).spec)
    for model in (own, Model(read.spec, weights=result.weights)):
        assert not model.needs_weights
        assert model.log_evidence(best(result)) == pytest.approx(result.terms["total"])


def test_the_rounds_of_a_joint_fit_keep_a_correction_or_drop_it(wrong):
    result = Result.load(wrong / "run.h5")
    model = Model(Model.from_yaml(wrong / "run.yaml", [*QUICK, "data.psf.errors=true"]).spec)
    inversions, held = model.inverting(result.spec.weights), result.spec.weights[0].psf
    point = model.point(best(result) | {"galaxy.q": 0.79})
    kept, fitted = (model.reweighted(inversions, point, keep_psf=k)[0].psf for k in (True, False))
    assert np.array_equal(kept.correction, held.correction) and kept.strength
    assert np.array_equal(kept.columns, held.columns)
    assert not np.allclose(fitted.correction, held.correction)
    assert not np.array_equal(kept.wings, held.wings)
    (here,) = inversions.at(point)
    dropped = keep_errors(*here, log_odds=-1e6).sources.weights.psf
    assert not (dropped.strength or dropped.correction.any() or dropped.columns.size)


def test_a_checkpoint_keeps_what_is_held(wrong, tmp_path):
    result = Result.load(wrong / "run.h5")
    found = Found(
        result.posterior.samples[:1], result.posterior.weights[:1], result.spec.weights, 1
    )
    checkpoints.save(tmp_path, "climb", checkpoints.flattened(found))
    weights = checkpoints.restored(Found, checkpoints.load(tmp_path, "climb")).weights
    model = Model(result.spec.with_weights(None), result.observation, weights)
    assert not model.needs_weights
    assert model.log_evidence(best(result)) == pytest.approx(result.terms["total"])


def test_the_report_draws_the_correction(wrong, tmp_path, monkeypatch):
    from verykool.report import page

    monkeypatch.setattr(page, "corner_plots", lambda *arguments: [])
    said = json.loads(verykool("report", wrong / "run.h5", "--json").out)["psf"]
    assert said["kind"] == "effective" and said["errors"]["moved"] > 0.05
    assert "psf" in dict(page.Report([wrong / "run.h5"])._figures())


def test_a_file_that_does_not_give_the_kind_was_fitted_as_optical(small, tmp_path):
    settings = "free=XX", "source.grid={n: 2}", "source.regularization.adapt=false"
    result = fit(Model.from_yaml(small / "run.yaml", [*settings, "data.psf.kind=optical"]))
    replace(result, config=result.config.replace("kind: optical", "")).save(tmp_path / "old.h5")
    with h5py.File(tmp_path / "old.h5", "r+") as file:
        del file["data"].attrs["psf_effective"], file["data"].attrs["psf_smooth"]
    old = Result.load(tmp_path / "old.h5")
    assert Model(old.spec, old.observation).log_evidence() == pytest.approx(old.terms["total"])
    today = Model.from_yaml(small / "run.yaml", settings).log_evidence()
    assert abs(today - old.terms["total"]) > 0.1


def test_a_lens_that_depends_on_the_grid_is_doubted(wrong):
    true = f"data.psf.file={wrong / 'psf_true.fits'}"
    coarse = "source.grid.vertices=60", "data.subpixels=1"
    assert "depends_on_settings" in codes(
        fit(Model.from_yaml(wrong / "run.yaml", [*QUICK, true, *coarse]))
    )
    assert "depends_on_settings" not in codes(Result.load(wrong / "run.h5"))
