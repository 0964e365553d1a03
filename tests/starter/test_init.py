"""`init` and `check`."""

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import flags, verykool, write_fits
from verykool import Model
from verykool.model.guard import Guard


def started(image, sigma, psf, output, *more):
    verykool("init", "--image", image, "--sigma", sigma, "--psf", psf, "-o", output, *more)
    model = Model.from_yaml(output)
    assert model.spec.sampler.type == "laplace" and Guard(model).penalty(model.point()) == 0
    return model


@pytest.mark.parametrize(("b", "light", "unit"), [(0.7, True, 1e-18), (1.4, False, 1e4)])
def test_init_finds_the_ring_the_light_and_a_neighbour(tmp_path, b, light, unit):
    settings = [
        f"data={{shape: [84, 90], pixel_scale: {b / 16}, oversampling: 3}}",
        f"lens.galaxy={{b: {b}, x0: 0.1}}",
    ]
    settings += ["source.second=null", f"data.psf.fwhm={b / 9}"]
    settings += [
        "light.stars={type: sersic, r_eff: 0.8, n: 4, q: 0.7, theta: 30, x0: 0.1, amplitude: 0.3}"
    ] * light
    verykool("mock", "-o", tmp_path, *flags(*settings))
    rows, columns = np.indices((84, 90))
    image = fits.getdata(tmp_path / "image.fits") + np.exp(
        -((rows - 66) ** 2 + (columns - 56) ** 2) / 6
    )
    files = [write_fits(tmp_path / "my #1: 'é'.fits", unit * image, PIXSCALE=b / 16)]
    files += [
        write_fits(tmp_path / "s.fits", unit * fits.getdata(tmp_path / "sigma.fits")),
        tmp_path / "psf.fits",
    ]
    model = started(*files, tmp_path / "found.yaml")
    assert model.derived()["galaxy.theta_E"] == pytest.approx(b / 0.8**0.5, rel=0.05)
    centre = model.priors["galaxy.x0"]
    assert abs(centre.mean - 0.1) < centre.sigma < 0.2 * b
    assert ("stars" in model.spec.light) == light and not model.observation.mask[66, 56]
    true = {"galaxy.b": b, "galaxy.q": 0.8, "galaxy.theta": -135, "galaxy.x0": 0.1, "galaxy.y0": 0}
    assert (
        -2 * model.solve(true | {"shear.gamma": 0.03, "shear.phi": -40}).terms["chi2"]
        < 1.3 * model.size.pixels
    )


@pytest.mark.parametrize(
    ("name", "files", "radius"),
    [
        ("j0728", ("F814W_image_bsplines", "F814W_noise_map"), 1.25),
        ("j1430", ("image", "noise"), 1.52),
        ("j0946", ("data", "noise_map"), 1.38),
    ],
)
def test_init_starts_near_the_published_radius(shared, tmp_path, name, files, radius):
    paths = [shared / "real" / name / f"{file}.fits" for file in (*files, "psf")]
    model = started(*paths, tmp_path / "run.yaml", "--pixel-scale", 0.05)
    assert model.derived()["galaxy.theta_E"] == pytest.approx(radius, rel=0.1)
    assert ("stars" in model.spec.light) == (name != "j0728")
    if name == "j0728":  # a star lies beside its arc, and outshines it tenfold
        assert not model.datasets[0].covers(np.array([-0.1]), np.array([2.35])).any()


def test_init_refuses_blank_sky_and_keeps_an_existing_spec(own):
    write_fits(own / "image.fits", np.random.default_rng(0).normal(size=(50, 50)), PIXSCALE=0.09)
    arguments = (
        "init",
        "--image",
        own / "image.fits",
        "--sigma",
        1,
        "--psf",
        own / "psf.fits",
        "-o",
        own / "run.yaml",
    )
    assert "--overwrite" in verykool(*arguments, status=2).err
    assert "No clear multiple images" in verykool(*arguments, "--overwrite", status=2).err


def test_check_draws_and_estimates(joint, tmp_path):
    arguments = "-o", tmp_path / "a.png", "--set", "dpsi.shape=[30,30]"
    printed = verykool("check", joint / "run.yaml", *arguments).out
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert all(word in printed for word in ("time for one call", "memory", "900"))
    verykool("check", joint / "run.yaml", "--set", "dpsi.shap=[3,3]", status=2)
