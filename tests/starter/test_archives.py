"""`init` on mosaics, weights and images with no lens."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage

from tests.data.archive import (
    IMAGE,
    NOISE,
    PIXEL,
    SIGMA,
    gaussian,
    noisy,
    plane,
    save,
    scene,
    tangent,
)
from tests.helpers import verykool, write_fits
from verykool import Model


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*more, image="f.fits", noise=("--sigma", SIGMA), psf="gaussian:0.15", status=0):
    return verykool("init", "--image", image, *noise, "--psf", psf, *more, status=status).err


def test_a_drizzled_file_gives_a_spec_that_draws_no_warning():
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(64, 64)), 0.5)
    psf = gaussian(31) / gaussian(31).sum() + 0.04 / 31**2
    planes = ("SCI", scene() + 1.3 * SIGMA * noise), ("WHT", NOISE**-2), ("PSF", psf)
    save("f.fits", *planes, ("CTX", np.ones((64, 64), "i4")))
    said = init("--redshifts", 0.3, 2, noise=("--sigma", "f.fits"), psf="f.fits")
    assert "Warning" not in said
    assert all(words in said for words in ("f.fits[WHT], read as weight", "31 pixels", "0.08″"))
    model = Model.from_yaml("run.yaml")
    assert not model.diagnostics and model.spec.redshifts.source == 2
    assert model.spec.data.noise.scale.value == pytest.approx(1.3, rel=0.15)
    assert model.derived()["galaxy.theta_E"] == pytest.approx(0.9, rel=0.05)


def test_a_lens_is_cut_from_a_mosaic_that_is_never_read_whole():
    side, row, column = 20_000, 15_000, 3_000
    header = fits.PrimaryHDU(np.zeros((1, 1), "f4"), fits.Header(tangent(side))).header
    header["NAXIS1"] = header["NAXIS2"] = side
    with open("f.fits", "wb") as stream:
        start = stream.write(header.tostring().encode())
        for k, line in enumerate(IMAGE.astype(">f4")):
            stream.seek(start + 4 * ((row + k) * side + column))
            stream.write(line.tobytes())
        stream.truncate(start + 4 * side**2 + 2880)  # sparse, so it fills no disk
    place = WCS(header).pixel_to_world(column + 31.5, row + 31.5).to_string("hmsdms")
    init("--centre", place, "--size", 64 * PIXEL, noise=("--variance", SIGMA**2))
    tracemalloc.start()
    model = Model.from_yaml("run.yaml")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    np.testing.assert_array_equal(model.observation.image, IMAGE.astype("f4"))
    assert model.derived()["galaxy.theta_E"] == pytest.approx(0.9, rel=0.05)


@pytest.mark.parametrize(("galaxy", "told"), [(4, False), (0, False), (4, True)])
def test_a_lens_away_from_the_middle(galaxy, told):
    write_fits("f.fits", noisy(scene(110, (-2.4, 1.9), galaxy)), PIXSCALE=PIXEL)
    said = init(*["--centre", "-2.2 2"] * told)
    values = Model.from_yaml("run.yaml").values()
    found = [
        values["galaxy.x0"],
        values["galaxy.y0"],
        values["galaxy.b"] / values["galaxy.q"] ** 0.5,
    ]
    np.testing.assert_allclose(found, [-2.4, 1.9, 0.9], atol=0.1)
    assert ("away from" in said) != told


@pytest.mark.parametrize("disc", [0, 3])
def test_a_galaxy_with_no_arcs_has_no_ring(disc):
    z = plane(64)
    light = scene(galaxy=8, arcs=0) + disc * np.exp(-np.hypot(z.real, 4 * z.imag) / 0.7)
    write_fits("f.fits", noisy(light), PIXSCALE=PIXEL)
    said = init()
    assert "Found no lens" in said and "No clear multiple images" in said


@pytest.mark.parametrize(
    ("noise", "more", "words"),
    [
        (("--sigma", SIGMA**-2), (), "--weight"),
        (("--sigma", 4 * SIGMA), (), "--noise-scale"),
        (("--sigma", 1, "--weight", 1), (), "exactly one"),
        ((), (), "exactly one"),
        (("--sigma", SIGMA), ("--centre", "here"), "--centre: cannot read"),
        (("--sigma", SIGMA), ("--centre", "210 -35"), "need units"),
        (("--sigma", SIGMA), ("--size", -1), "size"),
        (("--sigma", SIGMA), ("--redshifts", 2, 1), "swapped"),
    ],
)
def test_refusals(noise, more, words):
    write_fits("f.fits", IMAGE, **tangent())
    assert words in init(*more, noise=noise, status=2)


def test_a_map_with_a_floor_is_not_lowered_to_the_sky():
    write_fits("f.fits", IMAGE, **tangent())
    write_fits("n.fits", SIGMA * np.maximum(2, 2 * scene()))
    said = init(noise=("--sigma", "n.fits"))
    assert "Warning: Blank sky scatters" in said and "not lowered" in said
    assert Model.from_yaml("run.yaml").spec.data.noise.scale is None


def test_a_cut_under_distortion_is_the_same_in_the_spec():
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    cards = tangent(600, **cards, A_2_0=-1e-4, B_0_2=-1e-4, PIXSCALE=0.05)
    write_fits("f.fits", noisy(scene(600, (18, 18), galaxy=4)), **cards)
    assert "PIXSCALE 0.05″" in init("--centre", "18 18", "--size", 6)
    model = Model.from_yaml("run.yaml")
    at, (x, y) = model.observation.image.argmax(), model.observation.coordinates
    np.testing.assert_allclose([x.flat[at], y.flat[at]], model.spec.data.mask.centre, atol=PIXEL)


def test_a_cube_gives_a_band_for_each_layer_that_has_data():
    rng, bands = np.random.default_rng(8), {"BANDS": "gri"}
    images = [scene() + SIGMA * rng.normal(size=IMAGE.shape), 2 * IMAGE, 0 * IMAGE]
    weights = [NOISE**-2, (2 * NOISE) ** -2, 0 * NOISE]
    save("f.fits", ("SCI", np.array(images), bands), ("IVAR", np.array(weights), bands))
    zeros = [word for zero in (22.5, 0, 23) for word in ("--zero-point", zero)]
    said = init(*zeros, noise=("--weight", "f.fits"))
    assert "f.fits[SCI,band=i] is empty" in said and "Warning" not in said
    model = Model.from_yaml("run.yaml")
    assert list(model.spec.bands) == ["g", "r"]
    for observation, image, weight in zip(model.observations, images, weights, strict=False):
        np.testing.assert_array_equal(observation.image, image)
        np.testing.assert_allclose(observation.sigma, weight**-0.5)
    assert [observation.zero_point for observation in model.observations] == [22.5, 0]
    two = ("--sigma", SIGMA) * 2
    assert "each of their 3 bands" in init("--overwrite", noise=two, status=2)


def test_planes_chosen_by_number_stay_so_in_the_spec():
    save("f.fits", ("MASK", IMAGE, {"FLUXMAG0": 1e10}), ("WHT", NOISE))
    assert "zero point: 25.000" in init(image="f.fits[1]", noise=("--sigma", "f.fits[2]"))
    np.testing.assert_array_equal(Model.from_yaml("run.yaml").observation.sigma, NOISE)


def test_a_cube_of_spectra_is_not_taken_for_bands():
    write_fits("f.fits", np.ones((40, 16, 16)), **tangent())
    assert "f.fits[band=0]" in init(status=2)
