"""A point source: its light, its term, its doubts, and whole fits."""

import json
from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import ROOT, flags, verykool
from verykool import Model, Result, fit
from verykool.config.load import load_spec
from verykool.config.reader import read_file
from verykool.data.points import offsets_from
from verykool.errors import InputError
from verykool.inversion.dpsi import FieldProblem
from verykool.inversion.fields import Field, basis_for
from verykool.lens.tracing import Tracer
from verykool.model.target import Target
from verykool.report import maps

SMALL = ["data.shape=[40,40]", "data.pixel_scale=0.09", "data.psf={fwhm: 0.2, size: 13}"]
SMALL += ["data.oversampling=3", "light=null"]
QUICK = ["data.subpixels=1", "sampler.starts=1"]
HELD = "lens.galaxy={x0: 0, y0: 0, slope: 2.1}"  # four points alone cannot fix these


def mocked(folder, *settings):
    verykool("mock", ROOT / "mocks" / "quasar.yaml", "-o", folder, *flags(*SMALL, *settings))
    return folder


@pytest.fixture(scope="module")
def hosted(tmp_path_factory):
    return mocked(tmp_path_factory.mktemp("hosted"))


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    return mocked(tmp_path_factory.mktemp("bare"), "source=null", "data.psf.error=null")


def model_of(folder, *settings):
    return Model(load_spec(folder / "run.yaml", [*QUICK, *settings]))


def holds_the_truth(result, folder, *names):
    truth = read_file(folder / "truth.yaml")["properties"]
    for name in names:
        if name in result.properties:
            value, error = result.properties[name][:2]
        else:
            column = result.posterior.samples[:, result.posterior.names.index(name)]
            value = result.posterior.weights @ column
            error = (result.posterior.weights @ (column - value) ** 2) ** 0.5
        assert abs(value - truth[name.lower()]) < 3.5 * error < abs(value), name


def test_points_are_drawn_as_the_mock_draws_them(bare):
    observation, truth = model_of(bare).observation, read_file(bare / "truth.yaml")["properties"]
    from astropy.io import fits

    every, drawn = np.ones(observation.mask.shape, bool), 0
    for name in "abcd":
        x, y, flux = (truth[f"point_source.{name}.{key}"] for key in ("x", "y", "flux"))
        drawn += flux * observation.psf.of_point(offsets_from(observation, (x, y), every))
    expected = fits.getdata(bare / "noiseless.fits").ravel()
    assert np.abs(drawn - expected).max() < 0.01 * expected.max()


def test_the_term_vanishes_at_the_truth_and_follows_h0_and_the_sheets(tmp_path):
    folder = mocked(tmp_path, "data.noise.add=false", "point_source.kappa_ext=0.1")
    model = model_of(folder)
    assert np.abs(model.point().residuals).max() < 0.2  # the places are rounded to 1 mas
    assert np.abs(model.point({"cosmology.H0": 80}).residuals).max() > 3
    traded = model.point({"cosmology.H0": 80, "point_source.kappa_ext": 0.0})
    np.testing.assert_allclose(traded.residuals, model.point().residuals, atol=1e-9)


def test_dpsi_moves_the_images_and_the_delays_as_its_linear_problem_says(hosted):
    spectrum = "regularization: {type: power_law, log_power: -7, slope: -5.5}"
    model = model_of(hosted, f"dpsi={{{spectrum}}}", "source.grid.vertices=100")
    basis, target = basis_for(model.perturbation, model.datasets), Target.of(model)
    noise = np.random.default_rng(0).standard_normal((basis.size, 3))
    fields = 0.01 * basis.root(model.point().dpsi).times(noise)
    target = replace(target, field=Field(basis, 0 * fields[:, 0]))
    linear = target.linearized(target.located({}), 0)
    problem = FieldProblem(linear, basis, 0 * fields[:, 0], fields)
    change = linear.point.with_field(Field(basis, fields[:, 0])).residuals - linear.point.residuals
    assert len(change) == 11 and np.abs(change[8:]).max() > 1e-4
    predicted = fields[:, 0] @ problem.response[:, -11:]
    np.testing.assert_allclose(predicted, change, atol=1e-3 * np.abs(change).max())


def test_a_quasar_with_its_host_and_a_wrong_psf(hosted, tmp_path):
    result = fit(model_of(hosted, "source.grid.vertices=250", "data.subpixels=2"))
    assert result.reliable and result.held_psf.gain > 10
    of_images = [f"point_source.{name}" for name in ("B.flux", "D.delay", "C.magnification")]
    holds_the_truth(result, hosted, "cosmology.H0", "lens.slope", *of_images)
    ring = (result.model - result.points)[result.data.mask].max()
    for figure in (maps.fit, maps.lens):  # the points must not leave the host's ring black
        top = figure(maps.Planes(result), None).axes[0].images[0].norm.vmax
        assert ring < top < 2 * ring < result.points.max()
    result.save(tmp_path / "run.h5")
    np.testing.assert_array_equal(Result.load(tmp_path / "run.h5").points, result.points)
    summary = json.loads(verykool("report", tmp_path / "run.h5", "--json").out)
    assert [each["kind"] for each in summary["point_source"]["images"].values()] == [
        *["minimum"] * 2,
        *["saddle"] * 2,
    ]
    assert any(
        "assumes" in line and "no external convergence" in line for line in summary["answer"]
    )


def test_a_quasar_with_no_host_and_a_prior_on_the_external_convergence(bare, tmp_path):
    plain = fit(model_of(bare, HELD))
    wide = fit(model_of(bare, HELD, "point_source.kappa_ext={value: 0.1, normal: [0.1, 0.05]}"))
    assert plain.reliable and not plain.source_views
    holds_the_truth(plain, bare, "cosmology.H0", "point_source.A.flux")
    ours, theirs = (each.properties["lens.time_delay_distance"] for each in (plain, wide))
    assert theirs.median == pytest.approx(ours.median / 0.9, rel=0.015)
    shares = [each.error / each.median for each in (ours, theirs)]
    assert shares[1] == pytest.approx(np.hypot(shares[0], 0.05 / 0.9), rel=0.15)
    wide.save(tmp_path / "run.h5")
    verykool("report", tmp_path / "run.h5", "-o", tmp_path / "report")
    assert (tmp_path / "report" / "arrival.png").exists()
    assert "no `source`" in verykool("scan", tmp_path / "run.h5", status=2).err


def doubts(folder, *settings):
    result = fit(model_of(folder, "free=XX", *settings))
    return {each.code: each.message for each in result.diagnostics if each.doubt}


def test_doubts_on_the_images(bare):
    assert not doubts(bare)
    three = ["point_source.images.C=null", "point_source.delays=null", "cosmology.H0=72"]
    found = doubts(bare, *three)
    assert "a saddle at (-0.61, 0.92)" in found["image_missing"].replace("0.93", "0.92")
    assert "image_astray" in doubts(bare, "lens.galaxy.b=1.03")
    rows = "[{image: D}, {image: C, delay: -2.1, error: 0.4}, {image: A, delay: 20, error: 1}]"
    message = doubts(bare, f"point_source.delays={rows}")["delay_unmet"]
    assert "row 3: image A" in message and "No H0 can reverse" in message
    sharp = ["data.psf={fwhm: 0.26, errors: false, point_error: 0}", "data.psf.size=null"]
    assert "point_residuals" in doubts(bare, *sharp)


def test_masked_cores_leave_the_fit_and_the_points_add_noise(bare):
    plain = model_of(bare, "data.psf.point_error=0").observation
    masked = model_of(bare, "point_source.masked_radius=0.1").observation
    assert 12 <= plain.mask.sum() - masked.mask.sum() <= 20
    assert not masked.mask.flat[plain.image.argmax()]
    added = np.sqrt(masked.sigma**2 - plain.sigma**2)
    assert 0.015 < added.max() / plain.image.max() < 0.03
    assert Tracer(model_of(bare).point().tracer.masses).einstein_radius == pytest.approx(1.15, 0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["delays=[{image: A}, {x: 0, y: 0, delay: 3, error: 1}]"], r"row 2: \(0, 0\) matches no"),
        (["delays=[{image: A}, {image: A, delay: 3, error: 1}]"], "row 2: means A, as row 1"),
        (["delays=[{image: A, delay: 2}, {image: B, error: 1}]"], "row 1: the others count from"),
        (["delays=[{image: A}, {image: B, delay: 3}]"], "row 2: needs an error"),
        (["images.E=[1.3, 0.4]", "delays=[{x: 1.27, y: 0.35}, {image: B}]"], "matches both"),
        (["delay_covariance=[[1, 0], [0, 1]]"], "delay_covariance: must be 3 by 3"),
        (["images.E=[0, 9]"], "point_source.images.E: no fitted pixels"),
    ],
)
def test_a_bad_point_source_is_refused_by_key(bare, settings, message):
    with pytest.raises(InputError, match=message):
        model_of(bare, *(f"point_source.{each}" for each in settings))


def test_delays_need_redshifts_and_take_a_covariance(bare):
    with pytest.raises(
        InputError, match=r"point_source.delays: row 2: a delay needs the distances"
    ):
        model_of(bare, "redshifts=null")
    same = "point_source.delay_covariance=[[0.16, 0, 0], [0, 0.16, 0], [0, 0, 0.16]]"
    tied = "point_source.delay_covariance=[[9.16, 9, 9], [9, 9.16, 9], [9, 9, 9.16]]"
    plain, *others = (
        model_of(bare, *each).point({"cosmology.H0": 80}) for each in ([], [same], [tied])
    )
    assert others[0].log_terms == pytest.approx(plain.log_terms)
    assert (others[1].residuals ** 2).sum() < 0.3 * (plain.residuals**2).sum()
