"""Bands and visibilities through every command, against the truth of their mocks."""

import json

import h5py
import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from tests.helpers import codes, flags, mean_and_sigma, verykool, write_spec
from verykool import Model, Result, fit

OFFSET = [0.03, -0.02]
LENS = {
    "galaxy": {"type": "sie", "b": 0.9, "q": 0.8, "theta": 40, "x0": 0.3, "y0": -0.2},
    "shear": {"type": "shear", "gamma": 0.03, "phi": -40},
}
SOURCE = {
    "first": {"type": "gaussian", "sigma": 0.1, "q": 0.6, "theta": -70, "x0": 0.25, "y0": -0.15},
    "second": {"type": "gaussian", "sigma": 0.08, "q": 1, "theta": 0, "x0": 0.1, "y0": 0.0},
}


def camera(side, pixel, snr):
    data = {"shape": [side, side], "pixel_scale": pixel, "oversampling": 4, "mask": {"margin": 1}}
    return data | {"psf": {"fwhm": 0.15, "size": 5}, "noise": {"peak_snr": snr}}


ARRAY = camera(44, 0.1, 60) | {"visibilities": {"primary_beam": 8, "integrations": 6}}


def mock(folder, **spec):
    path = write_spec(folder / "mock.yaml", {"lens": LENS, "source": SOURCE, **spec})
    verykool("mock", path, "-o", folder)
    return folder


def coarse(*names):
    return [f"bands.{name}.source.grid.vertices=200" for name in names]


def holds_the_truth(result, folder, *names):
    truth = yaml.safe_load((folder / "truth.yaml").read_text())
    truth = truth["parameters"] | truth["properties"]
    for name in names:
        mean, sigma = mean_and_sigma(result, name)
        assert mean == pytest.approx(truth[name], abs=4 * sigma), name


@pytest.fixture(scope="module")
def banded(tmp_path_factory):
    red = {"data": camera(40, 0.11, 25), "rotation": 30, "offset": OFFSET}
    bands = {"blue": {"data": camera(48, 0.09, 25)}, "red": red}
    folder = mock(tmp_path_factory.mktemp("bands"), bands=bands)
    verykool("run", folder / "run.yaml", "--jobs", 1, *flags(*coarse(*bands), "sampler.starts=1"))
    return folder


def test_bands_give_the_offset_and_a_better_lens_than_one(banded):
    result = Result.load(banded / "run.h5")
    assert result.reliable and list(result.bands) == ["blue", "red"]
    names = "galaxy.theta_E", "galaxy.x0", "red.offset.x", "red.offset.y"
    holds_the_truth(result, banded, *names, "red.source.magnification")
    assert mean_and_sigma(result, "red.offset.x")[1] < OFFSET[0] / 3
    assert result.terms["total"] == pytest.approx(
        sum(b.terms["total"] for b in result.bands.values())
    )
    blue = result.views["blue"]
    alone = fit(Model(blue.spec, blue.observation))
    assert mean_and_sigma(result, names[0])[1] < 0.95 * mean_and_sigma(alone, names[0])[1]
    best = {name: result.parameters[name] for name in result.spec.priors()}
    again = Model(result.spec, result.observations).log_evidence(best)
    assert again == pytest.approx(result.terms["total"], abs=1e-6)


def test_bands_are_checked_reported_and_exported(banded, tmp_path):
    verykool("check", banded / "run.yaml", "-o", tmp_path / "check.png")
    said = verykool("report", banded / "run.h5", "--truth", banded, "-o", tmp_path).out
    assert "that in red is magnified" in said
    page = (tmp_path / "report.html").read_text()
    assert page.index("The bands together") < page.index("The fit: red") < page.index("<table>")
    verykool("export", banded / "run.h5", "--format", "fits", "-o", tmp_path)
    ours, theirs = (
        WCS(fits.getheader(f)) for f in (tmp_path / "red_model.fits", banded / "red_image.fits")
    )
    assert ours.pixel_to_world(3, 30).separation(theirs.pixel_to_world(3, 30)).arcsec < 1e-6
    assert (
        "blue alone"
        in verykool("export", banded / "run.h5", "--format", "coolest", "-o", tmp_path).err
    )


def test_init_places_the_lens_in_the_first_band_whatever_the_noise_kinds(banded, tmp_path):
    fits.writeto(tmp_path / "weight.fits", fits.getdata(banded / "red_sigma.fits") ** -2.0)
    red = ["--image", banded / "red_image.fits", "--weight", tmp_path / "weight.fits"]
    blue = ["--image", banded / "blue_image.fits", "--sigma", banded / "blue_sigma.fits"]
    psfs = ["--psf", banded / "red_psf.fits", "--psf", banded / "blue_psf.fits"]
    verykool("init", *red, *blue, *psfs, "--profile=power_law", "-o", tmp_path / "run.yaml")
    model = Model.from_yaml(tmp_path / "run.yaml")
    assert [band.spec.data.noise.kind for band in model.bands] == ["weight", "sigma"]
    assert "galaxy.slope" in model.priors
    values, back = model.values(), np.exp(-1j * np.radians(30))
    centre = (complex(0.3, -0.2) - complex(*OFFSET)) * back
    assert complex(values["galaxy.x0"], values["galaxy.y0"]) == pytest.approx(centre, abs=0.04)
    offset = complex(values["blue_image.offset.x"], values["blue_image.offset.y"])
    assert offset == pytest.approx(-complex(*OFFSET) * back, abs=0.02)
    assert (
        "1 of --psf" in verykool("init", *red, *blue, *psfs[:2], "-o", tmp_path / "s", status=2).err
    )


def test_init_refuses_bands_of_other_skies(banded, tmp_path):
    with fits.open(banded / "red_image.fits") as units:
        units[0].header["CRVAL2"] += 0.01
        units.writeto(tmp_path / "far.fits")
    words = [w for f in (banded / "blue_image.fits", tmp_path / "far.fits") for w in ("--image", f)]
    words += [
        "--sigma",
        banded / "blue_sigma.fits",
        "--sigma",
        0.03,
        *["--psf", "gaussian:0.15"] * 2,
    ]
    assert "does not overlap" in verykool("init", *words, "-o", tmp_path / "s.yaml", status=2).err


@pytest.fixture(scope="module")
def radio(tmp_path_factory):
    folder = mock(
        tmp_path_factory.mktemp("radio"), data=ARRAY, redshifts={"lens": 0.5, "source": 3}
    )
    (folder / "lenses.csv").write_text("name,visibilities,primary_beam\nring,uv.txt,8\n")
    settings = flags("source.grid.vertices=250")
    verykool(
        "batch", folder / "lenses.csv", "-o", folder / "out", "--jobs", 1, "--no-report", *settings
    )
    return folder


def test_visibilities_go_from_a_table_to_a_lens_on_the_right_side(radio):
    result = Result.load(radio / "out" / "ring" / "run.h5")
    assert result.reliable and result.reduced_chi2 == pytest.approx(1, abs=0.06)
    holds_the_truth(
        result, radio, "galaxy.theta_E", "galaxy.x0", "galaxy.y0", "source.magnification"
    )
    truth = yaml.safe_load((radio / "truth.yaml").read_text())["properties"]
    (row,) = Table.read(radio / "out" / "catalogue.ecsv")
    assert row["source.flux"] == pytest.approx(
        truth["source.flux"], abs=4 * row["source.flux_error"]
    )
    assert row["source.magnitude"] == pytest.approx(
        8.9 - 2.5 * np.log10(row["source.flux"]), abs=0.002
    )


def test_visibilities_are_reported_and_exported(radio, tmp_path):
    path = radio / "out" / "ring" / "run.h5"
    said = verykool("report", path, "--truth", radio, "-o", tmp_path).out
    assert "dirty residuals stay under 5σ" in said and (tmp_path / "visibilities.png").exists()
    verykool("export", path, "--format", "fits", "-o", tmp_path)
    image, model, left = (
        fits.getdata(tmp_path / f"dirty_{n}.fits") for n in ("image", "model", "residuals")
    )
    np.testing.assert_allclose(image - model, left, atol=1e-6 * image.max())
    assert left.std() == pytest.approx(fits.getval(tmp_path / "dirty_image.fits", "RMS"), rel=0.25)


def test_light_outside_the_mask_is_doubted(radio):
    settings = [
        "free=XX",
        "data.mask.exclude_circles=[[1.3, -0.2, 0.8]]",
        "source.grid.vertices=150",
    ]
    assert "dirty_residuals" in codes(fit(Model.from_yaml(radio / "run.yaml", settings)))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """An image and visibilities of a lens with a subhalo on its ring."""
    halo = {"type": "pseudo_jaffe", "b": 0.06, "r_t": 0.3, "x0": 0.3, "y0": 0.82}
    bands = {
        "optical": {"data": camera(46, 0.09, 60)},
        "radio": {"data": ARRAY | {"noise": {"peak_snr": 150}}},
    }
    return mock(tmp_path_factory.mktemp("mixed"), bands=bands, subhalos={"halo": halo})


QUICK = [*coarse("optical", "radio"), "sampler.starts=1", "sampler.effective_samples=60"]


def test_a_scan_of_an_image_and_visibilities_gives_each_ones_share(mixed, tmp_path):
    output = tmp_path / "run.h5"
    verykool("run", mixed / "run.yaml", "-o", output, "--jobs", 1, *flags(*QUICK, "dpsi=null"))
    best = json.loads(verykool("scan", output, "--json").out)["candidates"][0]
    assert (best["x"], best["y"]) == pytest.approx((0.3, 0.82), abs=0.1)
    assert set(best["shares"]) == {"optical", "radio"} and min(best["shares"].values()) > 1
    with h5py.File(output) as file:
        assert file["bands/radio/data/visibilities/dirty_beam"].shape == (87, 87)


def test_an_image_and_visibilities_share_one_dpsi(mixed):
    result = fit(Model.from_yaml(mixed / "run.yaml", [*QUICK, "dpsi.shape=[16,16]"]))
    assert result.evidence["log_z"] - result.evidence["smooth_log_z"] > 30
    assert result.dpsi.peaks[0, :2] == pytest.approx((0.3, 0.82), abs=0.25)


def test_every_sampler_takes_an_image_and_visibilities(mixed, sampler):
    spec = yaml.safe_load((mixed / "run.yaml").read_text())
    spec |= {"lens": LENS, "dpsi": None, "free": "FX", "guard": False}
    spec["sampler"] = {"type": sampler, "live_points": 40, "effective_samples": 100, "starts": 1}
    for band in spec["bands"].values():
        band["source"]["grid"]["vertices"], band["data"]["subpixels"] = 60, 1
    spec["bands"]["radio"]["offset"] = {
        "x": {"uniform": [-0.05, 0.05]},
        "y": {"uniform": [-0.05, 0.05]},
    }
    model = Model.from_yaml(write_spec(mixed / f"{sampler}.yaml", spec))
    result = fit(model)
    (x, dx), (y, dy) = (mean_and_sigma(result, f"radio.offset.{axis}") for axis in "xy")
    steps, held = np.arange(-4, 5), Model(result.spec, result.observations)
    heights = [
        held.log_evidence({"radio.offset.x": x + i * dx, "radio.offset.y": y + j * dy})
        for i in steps
        for j in steps
    ]
    summed = np.logaddexp.reduce(heights) + np.log(dx * dy / 0.1**2)
    assert result.evidence["log_z"] == pytest.approx(
        summed, abs=0.2 + 3 * result.evidence["log_z_error"]
    )
