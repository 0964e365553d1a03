"""`init` on the kinds of lens that mislead, and the verdict on what it finds."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io.fits import getdata
from scipy import ndimage

from tests.data.archive import PIXEL, SIGMA, noisy, plane
from tests.helpers import ROOT, flags, verykool, write_fits
from verykool import Model, fit
from verykool.analysis.counter_images import counter_images
from verykool.analysis.diagnose import judge_fit
from verykool.lens.mass import Sie

Z = plane(72)
BULGE = 10 * np.exp(-abs(Z) / 0.15) + 1.5 * np.exp(-abs(Z) / 0.5)
DISC = 2 * np.exp(-np.hypot(Z.real, 4 * Z.imag) / 0.8)
FWHM = 0.15


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arcs(source, size=0.12, peak=2.0, radius=1.0, centre=0):
    z = Z - centre
    return peak * np.exp(-(abs(z - radius * z / abs(z) - source) ** 2) / 2 / size**2)


def blurred(sky):
    return ndimage.gaussian_filter(sky, FWHM / 2.355 / PIXEL)


def started(sky, *more, status=0):
    write_fits("f.fits", noisy(blurred(sky)), PIXSCALE=PIXEL)
    options = "--image", "f.fits", "--sigma", SIGMA, "--psf", f"gaussian:{FWHM}", "--overwrite"
    said = verykool("init", *options, *more, status=status).err
    return said if status else Model.from_yaml("run.yaml")


def fits(model, place):
    return model.observation.mask.flat[abs(Z - place).argmin()]


def radius(model):
    return model.derived()["galaxy.theta_E"]


def doubts(diagnostics):
    return {each.code for each in diagnostics if each.doubt}


def test_a_ring_that_runs_off_the_frame_is_doubted():
    cut = (BULGE + arcs(0.1, radius=1.2))[22:-22, 22:-22]
    assert len(cut) / 2 * PIXEL < 1.2
    write_fits("f.fits", noisy(blurred(cut)), PIXSCALE=PIXEL)
    said = verykool("init", "--image", "f.fits", "--sigma", SIGMA, "--psf", f"gaussian:{FWHM}").err
    assert "or --images. [frame_too_small]" in said
    assert "frame_too_small" in doubts(Model.from_yaml("run.yaml").diagnostics)


def test_a_wide_cross_with_no_galaxy_is_not_taken_for_a_smaller_ring():
    """Its best match lies off the centre, and from there a ring of 0.9″ fits better."""
    spec = ROOT / "mocks" / "tutorials" / "sample.yaml"
    verykool("mock", spec, "-o", ".", *flags("count=1", "data.shape=[48,48]"))
    files = [f"--{name}=lens_001/{name}.fits" for name in ("image", "sigma", "psf")]
    verykool("init", *files)
    assert radius(Model.from_yaml("run.yaml")) == pytest.approx(1.40, rel=0.1)


def test_a_double_is_not_taken_for_a_ring_through_its_outer_image():
    model = started(BULGE + arcs(0.55j))
    assert radius(model) == pytest.approx(1, rel=0.05) and not doubts(model.diagnostics)
    assert fits(model, 1.55j) and fits(model, -0.45j)


def test_an_edge_on_disc_is_not_taken_for_arcs():
    model = started(BULGE + DISC + arcs(0.1 + 0.3j, peak=0.8))
    assert radius(model) == pytest.approx(1, rel=0.05) and not doubts(model.diagnostics)
    assert model.solve().terms["chi2"] > -0.5 * 1.1 * model.size.pixels


def test_a_neighbour_is_left_out_and_the_arcs_are_not():
    neighbour = 3 * np.exp(-(abs(Z + 1.5) ** 2) / 2 / 0.08**2)
    model = started(BULGE + arcs(0.1 + 0.4j) + neighbour)
    assert radius(model) == pytest.approx(1, rel=0.05)
    assert not fits(model, -1.5) and fits(model, 0.34 + 1.37j) and fits(model, -0.14 - 0.57j)


FULL_RING = """
data:
  shape: [88, 88]
  pixel_scale: 0.05
  oversampling: 5
  psf: {type: hst, fwhm: 0.09, size: 15}
  noise: {peak_snr: 55.9517}
lens:
  galaxy: {type: sie, b: 1.0189, q: 0.854, theta: 10.8822, x0: -0.0114, y0: -0.0488}
  shear: {type: shear, gamma: 0.069, phi: 23.3649}
source:
  galaxy: {type: spiral, size: 1.0642, seed: 30010, x0: -0.015, y0: 0.104}
light:
  stars: {type: sersic, r_eff: 1.3064, n: 4.9311, q: 0.9646, theta: 10.5762,
    x0: -0.0114, y0: -0.0488, amplitude: 0.1816}
"""


def test_a_bright_full_ring_leaves_the_galaxys_light_and_the_noise_as_they_are(tmp_path):
    (tmp_path / "mock.yaml").write_text(FULL_RING)
    verykool("mock", "mock.yaml", "-o", ".")
    files = "--image", "image.fits", "--sigma", "sigma.fits", "--psf", "psf.fits"
    verykool("init", *files, "--overwrite")
    model = Model.from_yaml("run.yaml")
    (stars, p), _ = model.point().bands[0].light
    x, y = model.observation.coordinates
    error = (stars.shapes(x, y, p)[0] - getdata("light.fits")) / model.observation.sigma
    # The ring reaches 56σ. A constant belongs to the sky.
    assert error[np.hypot(x, y) > 0.8].std() < 1 and model.spec.data.noise.scale is None


def test_a_bright_companion_on_the_ring_does_not_hide_the_lens():
    companion = 12 * np.exp(-abs(Z + 1.1) / 0.1)
    model = started(BULGE + arcs(0.25j, peak=0.5) + companion)
    assert radius(model) == pytest.approx(1, rel=0.05) and not fits(model, -1.1)


def test_the_galaxy_does_not_swallow_a_complete_ring():
    galaxy = 6 * np.exp(-abs(Z) / 0.25)
    model = started(galaxy + arcs(0.01, 0.15, 1.0))
    mask = model.observation.mask
    ring, true = abs(abs(Z[mask]) - 1) < 0.1, blurred(galaxy)[mask]
    for light in (model.solve().light, model.datasets[0].fitted - model.lensed):
        assert light[ring].mean() == pytest.approx(true[ring].mean(), abs=0.08)  # the ring has 0.9


def test_with_no_galaxy_the_centres_prior_holds_the_truth():
    model = started(arcs(0.35 + 0.1j, centre=0.4 - 0.25j))
    for name, true in (("galaxy.x0", 0.4), ("galaxy.y0", -0.25)):
        assert abs(model.priors[name].mean - true) < model.priors[name].sigma


DARK_DOUBLE = """
seed: 48028
data:
  shape: [64, 64]
  pixel_scale: 0.065
  oversampling: 5
  psf: {type: hst, fwhm: 0.11, size: 11}
  noise: {peak_snr: 51.5523}
lens:
  galaxy: {type: sie, b: 0.9048, q: 0.6431, theta: 48.3719, x0: 0.0385, y0: 0.0237}
  boxy: {type: multipole, m: 4, a: 0.0113, phi: 20.09, x0: 0.0385, y0: 0.0237}
  shear: {type: shear, gamma: 0.0014, phi: 70.8423}
source:
  first: {type: gaussian, sigma: 0.0817, q: 0.7114, theta: -82.9908, x0: -0.1361, y0: -0.1752}
  second: {type: gaussian, sigma: 0.0848, q: 0.6474, theta: -52.1752, x0: -0.1169, y0: -0.0623}
"""


def test_a_dark_lens_is_not_taken_for_a_flat_one_far_aside_in_a_strong_shear(tmp_path):
    (tmp_path / "mock.yaml").write_text(DARK_DOUBLE)
    verykool("mock", "mock.yaml", "-o", ".")
    files = "--image", "image.fits", "--sigma", "sigma.fits", "--psf", "psf.fits"
    verykool("init", *files, "--overwrite")
    found = Model.from_yaml("run.yaml").defaults
    assert abs(found["galaxy.x0"] - 0.0385) < 0.1 and found["shear.gamma"] < 0.1


def test_a_cross_is_not_taken_for_one_turned_by_a_right_angle():
    lens = {"b": 0.85, "q": 0.68, "theta": -17, "x0": 0, "y0": 0}
    alpha_x, alpha_y = Sie().deflection(Z.real, Z.imag, lens)
    model = started(4 * np.exp(-abs(Z - alpha_x - 1j * alpha_y - 0.03j) / 0.08))
    assert np.cos(2 * np.radians(model.values()["galaxy.theta"] + 17)) > 0.9


def test_a_hint_picks_a_lens_that_would_lose():
    sky = BULGE / 3 + arcs(0.4j, 0.08, radius=0.7) + arcs(0.1, radius=1.5)
    assert radius(started(sky)) == pytest.approx(0.7, rel=0.07)
    assert radius(started(sky, "--radius", 1.4)) == pytest.approx(1.5, rel=0.07)
    marked = started(sky, "--images", "1.6, 0; -1.4, 0")
    assert radius(marked) == pytest.approx(1.5, rel=0.07)
    assert marked.spec.positions.images == [(1.6, 0), (-1.4, 0)]


@pytest.mark.parametrize(
    ("hint", "words"),
    [
        (("--radius", 30), "--radius is 30"),
        (("--radius", "nan"), "--radius is nan"),
        (("--images", "1 2 3"), "two or more"),
        (("--images", "east west"), "cannot read"),
        (("--images", "36 50 36 20"), "outside the image"),
        (("--images", "1 1 1 1.01"), "too close"),
    ],
)
def test_bad_hints(hint, words):
    assert words in started(BULGE, *hint, status=2)


def test_inits_doubt_stays_with_the_spec_until_the_user_deletes_it():
    started(BULGE + DISC)
    held = fit(Model.from_yaml("run.yaml", ["free=XX"]))
    assert "no_ring" in doubts(held.diagnostics) and not held.reliable
    assert not doubts(Model.from_yaml("run.yaml", ["doubts=null"]).diagnostics)


def test_counter_images_need_both_images_and_the_right_lens():
    def significance(light, b=1.0):
        lens = [(Sie(), {"b": b, "q": 1, "theta": 0, "x0": 0, "y0": 0})]
        sigma = np.where(abs(Z) < 2.2, SIGMA, np.inf)
        return counter_images(lens, Z.real, Z.imag, noisy(light), sigma, PIXEL).significance

    double = arcs(0.5j, peak=0.5)
    # That of a matched filter on the fainter image is the most that any test could reach.
    ideal = np.linalg.norm(double[Z.imag < 0]) / SIGMA
    assert 0.6 * ideal < significance(double) < ideal + 3
    assert max(significance(double, 0.7), significance(double, 1.3)) < 5
    assert abs(significance(double * (Z.imag > 0))) < 3
    assert abs(significance(0.2 - 0.05 * abs(Z))) < 3  # a pedestal


def test_a_fit_is_doubted_if_it_has_one_image_or_leaves_one():
    started(BULGE + arcs(0.5j))
    result = fit(Model.from_yaml("run.yaml", ["source.grid.vertices=200"]))
    assert result.reliable

    def judged(change):
        data = replace(result.data, image=result.data.image + change)
        return doubts(judge_fit(replace(result, data=data, residuals=result.residuals + change)))

    inner = (result.model - result.light) * (abs(Z) < 1)
    assert judged(-inner) >= {"source_seen_once", "arcs_remain"}
    assert judged(0.4 * np.exp(-(abs(Z - 1.2) ** 2) / 2 / 0.1**2)) == {"arcs_remain"}


def test_a_sharp_inner_image_is_not_masked_as_a_nucleus():
    z = plane(4 * 72) / 4
    source = 60 * np.exp(-abs(z - 1.2 * z / abs(z) - 0.88) / 0.05)
    sky = BULGE + source.reshape(72, 4, 72, 4).mean(axis=(1, 3))
    model = started(sky)
    assert fits(model, 2.08) and fits(model, -0.32)
