"""The PSF's wings and errors, against the dense evidence and against exact calls."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from scipy import special, stats

from tests import dense
from tests.helpers import make_mock, write_fits
from tests.inversion.cases import add_light, model_of, problem
from verykool import Model
from verykool.data import psf_modes
from verykool.data.psf_checks import centre_of
from verykool.inversion import psf_errors
from verykool.inversion.psf_wings import held_so_far
from verykool.regularization.weights import with_psf

HELD = "source.grid={n: 1, vertices: 250}", "source.regularization.adapt=false"
HELD += "source.regularization.lambda=20", "source.regularization.length=0.3"
MOFFAT = "data.psf={type: moffat, fwhm: 0.18, beta: 2, size: 21}", "data.noise.peak_snr=200"


@pytest.fixture(scope="module")
def wrong(tmp_path_factory):
    return make_mock(tmp_path_factory.mktemp("wrong"), *MOFFAT, "data.psf.error={q: 0.8}")


def test_the_block_is_the_dense_one(tmp_path):
    spec, (data, lens, grid, prior, _) = problem(4, tmp_path)
    spec["data"] |= {"psf": {"file": spec["data"]["psf"], "errors": True}, "subpixels": 2}
    light, rng = add_light(spec, data), np.random.default_rng(0)
    model = model_of(spec, tmp_path)
    count, psf = model.observation.count, model.observation.psf
    held = replace(
        model.inversions.weights[0].psf,
        wings=0.1 * rng.normal(size=count),
        correction=np.zeros(psf.values.shape),
        columns=rng.normal(size=(count, 3)),
        start=rng.normal(size=3),
        source_errors=np.zeros((0, 0)),
        log_prior=-2.5,
    )
    held.correction[psf.origin[0], psf.origin[1] + np.array([0, 1])] = 0.02, -0.02
    model = model_of(spec, tmp_path, with_psf(None, held))
    ours = model.solve()

    data["psf"] = np.pad(data["psf"] / data["psf"].sum(), [(1, 1), (0, 0)])
    data["psf"][2, 2:4] += 0.02, -0.02
    brightest = np.abs(data["image"][data["mask"]]).max()
    data["image"][data["mask"]] -= held.wings - held.columns @ held.start
    y, x = (np.indices(np.add(light[0].shape, (2, 0))).T - np.add(light[0].shape, (1, -1)) / 2).T
    scale = brightest / np.abs(data["image"][data["mask"]]).max()
    light = [scale * np.exp(-(y**2 + 4 * x**2) * 0.02 / width**2) for width in (0.4, 1, np.inf)]
    system = dense.System(data, lens, grid, prior, light, subpixels=2)
    system.add(held.columns, np.eye(3))
    expected = -0.5 * system.d @ np.linalg.solve(system.scatter, system.d)
    expected -= 0.5 * np.linalg.slogdet(2 * np.pi * system.scatter)[1] + 2.5
    assert model.log_evidence() == pytest.approx(expected, abs=1e-5)
    assert ours.terms["total"] == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(ours.source_sigma, system.errors[: len(ours.source)], rtol=1e-6)


def test_the_slope_along_each_mode_is_that_of_exact_solutions(wrong):
    model = Model.from_yaml(wrong / "run.yaml", [*HELD, "data.psf.errors=true"])
    inversion, point = model.inversions.each[0], model.point().bands[0]
    errors, held = psf_errors._Errors(inversion, point, 0.0, None), held_so_far(inversion)
    linear = errors.about(inversion, held, np.zeros(len(errors.modes)))
    rise = errors.about(inversion, held, step := linear.step).log_p - linear.log_p
    expected = linear.pull @ step - 0.5 * step @ linear.curvature @ step
    assert rise == pytest.approx(expected, rel=0.2) and rise > 30


def test_a_wrong_width_is_not_held_back_by_the_modes_that_are_right():
    rng, truth = np.random.default_rng(0), np.append(0.14, np.zeros(11))
    images = rng.normal(size=(60, 12)) * np.append(4, np.full(11, 40))
    data = images @ truth
    held = SimpleNamespace(coefficients=np.zeros(12))
    linear = psf_errors._Linear(None, held, None, None, images.T @ images, data @ images, 0, 0)

    def dense(stretches, others):
        variances = np.repeat([stretches, others], [3, 9]) ** 2
        covariance = np.eye(60) + (images * variances) @ images.T
        return stats.multivariate_normal(cov=covariance).logpdf(data)

    gains = [dense(a, b) - dense(0, 0) for a, b in product(psf_errors.STRENGTHS, repeat=2)]
    assert linear.gain == pytest.approx(special.logsumexp(gains) - np.log(len(gains)))
    assert linear.step[0] == pytest.approx(0.14, rel=0.15)
    assert linear.rms[0] > 5 * linear.rms[-1]


def test_the_source_prior_does_not_choose_the_psf(wrong):
    """A prior that is far too rough, or too smooth, would favour a wider or a narrower PSF."""
    true = f"data.psf={{file: {wrong / 'psf_true.fits'}, errors: true}}"
    for strength in (0.3, 1000):
        settings = *HELD, true, f"source.regularization.lambda={strength}"
        assert Model.from_yaml(wrong / "run.yaml", settings).inversions.weights[0].psf.gain < 3


def test_the_modes_keep_the_flux_and_the_centre(wrong):
    psf = Model.from_yaml(wrong / "run.yaml").observation.psf
    modes = psf_modes.psf_modes(psf)
    np.testing.assert_allclose(modes.sum(axis=(1, 2)), 0, atol=1e-12)
    for mode in modes:
        np.testing.assert_allclose(centre_of(psf.values + 0.05 * mode), psf.origin, atol=0.02)


def test_a_wrong_psf_is_corrected_and_a_true_one_is_left(wrong):
    def held(file):
        settings = *HELD, f"data.psf={{file: {wrong / file}, errors: true}}"
        return Model.from_yaml(wrong / "run.yaml", settings).inversions.weights[0].psf

    error = fits.getdata(wrong / "psf_true.fits") - fits.getdata(wrong / "psf.fits")
    found = held("psf.fits")
    assert found.gain > 30
    assert np.linalg.norm(found.correction - error) < 0.5 * np.linalg.norm(error)
    left = held("psf_true.fits")
    assert left.gain < 3 and left.moved < 0.01


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_held_wings_give_the_full_convolution(tmp_path, share):
    radius = np.hypot(*np.indices((31, 31)) - 15)
    core, halo = np.exp(-0.5 * radius**2), (1 + (radius / 5) ** 2) ** -2.5
    psf = (1 - share) * core / core.sum() + share * halo / halo.sum()
    given = f"data.psf={{file: {write_fits(tmp_path / 'halo.fits', psf)}, size: 31}}"
    stars = "light.stars={type: sersic, r_eff: 0.5, n: 3, q: 0.8, theta: 0, amplitude: 0.1}"
    make_mock(tmp_path, given, stars, "data.mask.margin=40")
    split, full = (
        Model.from_yaml(tmp_path / "run.yaml", [*HELD, *more])
        for more in ([], ["data.psf.core=31"])
    )
    assert split.observation.psf.core < 21 and not full.needs_weights
    ours, exact = split.solve(), full.solve()
    assert np.abs(ours.model - exact.model).max() < 0.3 * split.observation.sigma.max()
    assert (np.abs(ours.source - exact.source) / exact.source_sigma).mean() < 0.1


def test_what_is_held_serves_only_its_own_psf(wrong):
    first = Model.from_yaml(wrong / "run.yaml", [*HELD, "data.psf.core=7"])
    other = Model.from_yaml(wrong / "run.yaml", [*HELD, "data.psf.core=11"])
    weights = first.inversions.weights
    assert not Model(first.spec, weights=weights).needs_weights
    assert Model(other.spec, weights=weights).log_evidence() == other.log_evidence()
