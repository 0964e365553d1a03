"""What a fit says of the source and the lens, against analytic values."""

import numpy as np
import pytest
import yaml
from astropy.io import fits
from lenstronomy.Cosmo.lens_cosmo import LensCosmo

from tests.helpers import codes, make_mock, write_fits
from verykool import Model, Result, fit
from verykool.analysis.photometry import shape_of
from verykool.data.zero_point import zero_point
from verykool.lens.cosmology import kpc_per_arcsec

SIGMA, PLACE = 0.08, (0.3, 0.1)
QUICK = ["source.grid.vertices=250", "sampler.starts=1", "free=XF"]


@pytest.fixture(scope="module")
def double(tmp_path_factory):
    """An isothermal sphere of θE = 1″ and a round Gaussian, whose magnification is near 2θE/β."""
    source = f"source.first={{x0: {PLACE[0]}, y0: {PLACE[1]}, sigma: {SIGMA}, q: 1}}"
    settings = ["lens.galaxy={b: 1, q: 1}", "lens.shear=null", "source.second=null", source]
    settings += ["data.shape=[40,40]", "data.noise.peak_snr=60", "redshifts={lens: 0.3, source: 2}"]
    return make_mock(tmp_path_factory.mktemp("double"), *settings)


def expected():
    from scipy import special

    squared = (PLACE[0] ** 2 + PLACE[1] ** 2) / (4 * SIGMA**2)
    return {
        "source.magnification": 2 * np.sqrt(np.pi / 2) / SIGMA * special.i0e(squared),
        "source.flux": 2 * np.pi * SIGMA**2 / 0.09**2,
        "source.half_light_radius": SIGMA * np.sqrt(2 * np.log(2)),
        "source.x": PLACE[0],
        "source.y": PLACE[1],
    }


def test_a_mocks_truth_is_the_analytic_one(double):
    truth = yaml.safe_load((double / "truth.yaml").read_text())["properties"]
    assert (truth["lens.theta_E"], truth["lens.slope"]) == pytest.approx((1, 2))
    truth = {name: value for name, value in truth.items() if name.startswith("source.")}
    assert truth == pytest.approx(expected() | {"source.axis_ratio": 1}, rel=0.004)


def test_the_source_and_lens_are_measured_in_any_unit(double, tmp_path):
    result = fit(Model.from_yaml(double / "run.yaml", QUICK))
    found = result.properties
    for name, value in expected().items():
        assert found[name].median == pytest.approx(value, rel=0.03), name
    assert result.parameters["source.magnification"] == pytest.approx(
        found["source.magnification"].median, rel=0.02
    )
    assert "source.magnitude" not in found

    from astropy.cosmology import Planck18

    cosmos = LensCosmo(0.3, 2, Planck18)
    assert found["galaxy.einstein_mass"].median == pytest.approx(
        cosmos.mass_in_theta_E(1), rel=1e-3
    )
    speed = cosmos.sis_theta_E2sigma_v(1)
    assert found["galaxy.velocity_dispersion"].median == pytest.approx(speed, rel=1e-3)
    kpc = found["source.half_light_kpc"].median / found["source.half_light_radius"].median
    assert (
        kpc
        == pytest.approx(kpc_per_arcsec(2))
        == pytest.approx(1e3 * cosmos.ds * np.pi / 648_000, rel=1e-3)
    )
    result.save(tmp_path / "run.h5")
    assert Result.load(tmp_path / "run.h5").properties == found

    for name in ("image", "sigma"):
        write_fits(
            tmp_path / f"{name}.fits", 1e4 * fits.getdata(double / f"{name}.fits"), BUNIT="nJy"
        )
    prior = result.spec.source.regularization.parameters["lambda"]
    strength = (
        f"{{value: {prior.value / 1e8}, log_uniform: {[end / 1e8 for end in prior.log_uniform]}}}"
    )
    files = [f"data.image={tmp_path}/image.fits", f"data.noise.sigma={tmp_path}/sigma.fits"]
    settings = [*QUICK, *files, "data.pixel_scale=0.09", f"source.regularization.lambda={strength}"]
    other = fit(Model.from_yaml(double / "run.yaml", settings)).properties
    for name in expected():
        scale = 1e4 if name == "source.flux" else 1
        assert other[name].median / scale == pytest.approx(
            found[name].median, abs=0.2 * found[name].error
        )
    assert other["source.magnitude"].median == pytest.approx(
        31.4 - 2.5 * np.log10(other["source.flux"].median), abs=0.002
    )


def test_a_faint_smooth_source_keeps_its_flux_under_a_long_kernel(tmp_path):
    source = f"source.first={{x0: {PLACE[0]}, y0: {PLACE[1]}, sigma: 0.2, q: 1}}"
    settings = ["lens.galaxy={b: 1, q: 1}", "lens.shear=null", "source.second=null", source]
    make_mock(tmp_path, *settings, "data.shape=[40,40]", "data.noise.peak_snr=4")
    prior = "{type: exponential, adapt: true, length: 20, lambda: {log_uniform: [0.0001, 10000]}}"
    result = fit(Model.from_yaml(tmp_path / "run.yaml", [*QUICK, f"source.regularization={prior}"]))
    found = result.properties["source.flux"]
    assert found.median == pytest.approx(2 * np.pi * 0.2**2 / 0.09**2, rel=0.15)


def test_a_blank_image_has_no_magnification(double, tmp_path):
    sigma = fits.getdata(double / "sigma.fits")
    path = write_fits(tmp_path / "blank.fits", np.random.default_rng(0).normal(0, sigma))
    settings = [*QUICK, "free=XX", f"data.image={path}", "data.pixel_scale=0.09"]
    result = fit(Model.from_yaml(double / "run.yaml", settings))
    assert "source_unmeasured" in codes(result) and "source.magnification" not in result.properties


def test_a_mask_that_cuts_the_brightest_image_is_doubted(double):
    def found(outer):
        settings = [*QUICK, "free=FX", f"data.mask={{file: null, annulus: [0.3, {outer}]}}"]
        return codes(fit(Model.from_yaml(double / "run.yaml", settings)))

    assert "arcs_cut" in found(1.3) and "arcs_cut" not in found(1.7)


def test_the_axis_ratio_of_an_exponential_disc():
    points = np.reshape(np.meshgrid(*2 * [np.linspace(-3, 3, 301)]), (2, -1)).T
    along, across = ((points - [0.2, -0.1]) @ [[0.8, -0.6], [0.6, 0.8]]).T
    _, *found = shape_of(points, np.exp(-np.hypot(along, across / 0.4) / 0.25))
    assert found == pytest.approx([0.2, -0.1, 0.4], abs=0.003)


@pytest.mark.parametrize(
    ("header", "pixel", "zero"),
    [
        ({"BUNIT": "MJy/sr"}, 0.03, 28.087),  # as COSMOS-Web's mosaics are published
        ({"BUNIT": "ELECTRONS/S", "PHOTFLAM": 7.0332e-20, "PHOTPLAM": 8045.0}, 0.05, 25.947),
        ({"BUNIT": "ELECTRONS", "PHOTFLAM": 7.0332e-20, "PHOTPLAM": 8045.0}, 0.05, None),
        ({"BUNIT": "nanomaggy"}, 0.26, 22.5),
        ({"BUNIT": "ADU/s", "MAGZERO": 24.6}, 0.1, 24.6),
        ({"BUNIT": "Jy/beam"}, 0.1, None),
        ({"BUNIT": "MJy"}, 0.1, None),
    ],
)
def test_zero_points(header, pixel, zero):
    assert zero_point(header, pixel) == pytest.approx(zero, abs=0.002)
