"""What a paper takes from a fit of several bands, several sources or a quasar."""

import json

import numpy as np
import pytest
import yaml
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from tests.export.test_export import exported, load_coolest
from tests.helpers import QUICK, ROOT, SMALL, flags, make_mock, verykool, write_fits
from verykool import Result
from verykool.data.zero_point import zero_point
from verykool.report import maps
from verykool.report.page import Report
from verykool.results.parts import Estimate

ZERO_POINTS = {"blue": 26.0, "red": 24.5}


@pytest.fixture(scope="module")
def bands(tmp_path_factory):
    """Two bands with other pixels and axes. Only b is free, and the source's size follows it."""
    folder, data = tmp_path_factory.mktemp("bands"), yaml.safe_load("psf: {fwhm: 0.2, size: 11}")
    data |= {"oversampling": 4, "noise": {"peak_snr": 60}}
    blob = {"type": "gaussian", "x0": 0.1, "y0": 0.05, "sigma": 0.1, "q": 0.7, "theta": 20}
    mock = {
        "lens": {"galaxy": {"type": "sie", "b": 0.9, "q": 0.8, "theta": 30}},
        "source": {"blob": blob},
        "bands": {
            "blue": {"data": data | {"shape": [40, 40], "pixel_scale": 0.09}},
            "red": {"data": data | {"shape": [34, 34], "pixel_scale": 0.11}, "rotation": 40},
        },
    }
    (folder / "given.yaml").write_text(yaml.safe_dump(mock))
    verykool("mock", folder / "given.yaml", "-o", folder)
    settings = [f"bands.{name}.data.zero_point={zero}" for name, zero in ZERO_POINTS.items()]
    settings += ["lens.galaxy={q: 0.8, x0: 0, y0: 0}", "sampler.starts=1", "free=FX"]
    verykool("run", folder / "run.yaml", "--jobs", 1, *flags(*settings))
    return folder


def test_a_colour_is_the_true_one_and_every_property_keeps_its_samples(bands, tmp_path):
    result, _ = exported(bands / "run.h5", "fits", tmp_path)
    found = result.properties["source.colour_blue_red"]
    true = 1.5 - 2.5 * np.log10(0.11**2 / 0.09**2)  # the same brightness in larger pixels
    assert abs(found.median - true) < 2.5 * found.error < 0.15
    said = Report([bands / "run.h5"], bands).as_json()
    assert said["truth"]["properties"]["source.colour_blue_red"] == pytest.approx(true, abs=0.003)
    assert "blue − red = " in " ".join(said["answer"])
    weights = result.posterior.weights
    for view in (result, result.views["red"]):
        samples = view.property_samples
        assert {name: Estimate.of(v, weights) for name, v in samples.items()} == view.properties
    table = Table.read(tmp_path / "properties.fits")
    assert Estimate.of(np.array(table["source_colour_blue_red"]), table["weight"]).median == (
        found.median
    )


def check_sum(path, flux):
    """It must hold before the small step from the MAP to the median, too."""
    image, header = fits.getdata(path, header=True)
    assert image.sum() == pytest.approx(flux.median, rel=1e-6)
    assert image.sum() / header["FLUXSCAL"] == pytest.approx(flux.median, rel=0.01)
    return image, header


def test_each_exported_source_sums_to_its_flux_on_one_grid(bands, tmp_path):
    result, _ = exported(bands / "run.h5", "fits", tmp_path)
    grids = []
    for name, view in result.views.items():
        image, header = check_sum(tmp_path / f"{name}_source.fits", view.properties["source.flux"])
        magnitude = pytest.approx(view.properties["source.magnitude"].median, abs=0.005)
        assert header["MAGZERO"] - 2.5 * np.log10(image.sum()) == magnitude
        flux = image.sum() * units.Unit(header["BUNIT"]) * units.pixel
        assert flux.to_value(units.ABmag) == magnitude
        assert zero_point(dict(header), 1.0) == pytest.approx(ZERO_POINTS[name])
        rows, columns = np.indices(image.shape)
        centre = WCS(header).pixel_to_world(
            *(np.average(a, weights=image) for a in (columns, rows))
        )
        place = WCS(fits.getheader(bands / "blue_image.fits")).world_to_pixel(centre)
        assert 0.09 * (np.array(place) - 19.5) == pytest.approx([0.1, 0.05], abs=0.01)
        grids.append((image.shape, WCS(header).to_header_string()))
    assert grids[0] == grids[1]
    exported(bands / "run.h5", "coolest", tmp_path / "coolest")
    loaded = load_coolest(tmp_path / "coolest")
    assert (loaded.observation.mag_zero_point, loaded.cosmology.H0) == (26, 67.66)


def test_a_faint_wide_source_is_framed_by_its_flux(tmp_path):
    knot = "source.first={x0: 0.1, y0: 0, sigma: 0.04, q: 1}"
    glow = "source.second={x0: -0.15, y0: 0.1, sigma: 0.25, amplitude: 0.05}"
    folder = make_mock(tmp_path, knot, glow, "data.noise.peak_snr=150")
    verykool("run", folder / "run.yaml", "--free", "XX")
    planes = maps.Planes(result := Result.load(folder / "run.h5"))
    cell = np.diff(planes.across[0])[0] / result.data.pixel_scale
    shown = cell**2 * planes.interpolated(result.source.measured).sum()
    assert shown > 0.97 * result.properties["source.flux"].median


@pytest.mark.parametrize("mirror", [1, -1])
def test_position_angles_and_the_compass_agree_with_astropy(own, mirror):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 146.7, "CRVAL2": 50.1}
    cards |= {"CDELT1": -2.5e-5 * mirror, "CDELT2": 2.5e-5, "CROTA2": 25}
    write_fits(own / "image.fits", fits.getdata(own / "image.fits"), **cards)
    verykool("run", own / "run.yaml", "--free", "XX", *flags(*QUICK))
    result, wcs = Result.load(own / "run.h5"), WCS(fits.getheader(own / "image.fits"))

    def on_sky(x, y):
        return wcs.pixel_to_world(18, 16).position_angle(wcs.pixel_to_world(18 + x, 16 + y)).deg

    for name in ("galaxy.theta", "shear.phi"):
        turn = np.radians(result.parameters[name])
        found = result.properties[name.split(".")[0] + ".position_angle"].median
        assert found == pytest.approx(on_sky(-np.sin(turn), np.cos(turn)) % 180, abs=0.01)
    east, north, _ = maps.fit(maps.Planes(result), None).axes[0].lines
    angles = [on_sky(*np.diff(arm.get_xydata(), axis=0)[0]) for arm in (east, north)]
    assert (np.array(angles) + 1) % 360 == pytest.approx([91, 1], abs=0.01)


def test_two_sources_have_their_own_figures_files_and_planes(tmp_path):
    small = [*SMALL, "data.shape=[50,50]", "data.noise.peak_snr=60", "light=null"]
    small += ["redshifts={lens: 0.2, source: 0.6}", "sources.source2={beta: null, redshift: 2.0}"]
    verykool("mock", ROOT / "mocks" / "two_sources.yaml", "-o", tmp_path, *flags(*small))
    verykool("run", tmp_path / "run.yaml", "--free", "XX")
    result, _ = exported(tmp_path / "run.h5", "fits", tmp_path / "fits")
    for name in ("source", "source2"):
        check_sum(tmp_path / "fits" / f"{name}.fits", result.properties[f"{name}.flux"])

    from astropy.cosmology import Planck18

    near, far = (1 - Planck18.comoving_distance(0.2) / Planck18.comoving_distance([0.6, 2])).value
    report = Report([tmp_path / "run.h5"], tmp_path)
    said = " ".join(report.as_json()["answer"])
    assert f"β = {near / far:.4g}, or 1/β = {far / near:.4g}" in said
    assert said.count("is magnified") == 2
    assert {"source", "source_source2"} <= dict(report._figures()).keys()

    _, warned = exported(tmp_path / "run.h5", "coolest", folder := tmp_path / "coolest")
    entities = {each.name: each for each in load_coolest(folder).lensing_entities}
    redshifts = {"galaxy": 0.2, "shear": 0.2, "source_mass": 0.6, "source": 0.6, "source2": 2}
    assert {name: each.redshift for name, each in entities.items()} == redshifts
    centre = entities["source_mass"].mass_model[0].parameters["center_x"].point_estimate.value
    assert centre == pytest.approx(0.08, abs=0.03) and "several planes" in warned
    values = entities["source2"].light_model[0].parameters["pixels"].get_xyz()[2]
    np.testing.assert_array_equal(values, result.sources["source2"].value)
    meta = json.loads((folder / "coolest.json").read_text())["meta"]
    assert meta["deflection_stated_for"]["source_mass"] == "source2"


def test_a_quasar_with_no_host_is_reported_and_exported(tmp_path):
    small = ["data.shape=[44,44]", "data.pixel_scale=0.09", "data.psf.size=9", "source=null"]
    verykool("mock", ROOT / "mocks" / "quasar.yaml", "-o", tmp_path, *flags(*small))
    verykool("run", tmp_path / "run.yaml", "--free", "XX")
    figures = dict(Report([tmp_path / "run.h5"], tmp_path)._figures())
    assert "source" not in figures and {"fit", "lens"} <= figures.keys()
    assert "models" in dict(Report([tmp_path / "run.h5"] * 2)._figures())
    result, _ = exported(tmp_path / "run.h5", "fits", tmp_path / "fits")
    assert not result.spec.source_names and not [*(tmp_path / "fits").glob("source*")]
    exported(tmp_path / "run.h5", "coolest", tmp_path / "coolest")
    (images,) = load_coolest(tmp_path / "coolest").lensing_entities[-1].light_model
    x, y, fluxes = (p.point_estimate.value for p in images.parameters.values())
    np.testing.assert_allclose(np.transpose([x, y]), [*result.spec.point_source.places.values()])
    drawn = np.nansum(fits.getdata(tmp_path / "fits" / "points.fits"))
    assert images.type == "LensedPS" and sum(fluxes) == pytest.approx(drawn, rel=0.03)
