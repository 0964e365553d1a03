import getdist
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from coolest.api.composable_models import ComposableLensModel, ComposableMassModel
from coolest.template.json import JSONSerializer

from tests.helpers import flags, make_mock, verykool, write_fits
from verykool import Result
from verykool.analysis.summary import parameter_summary
from verykool.lens.tracing import trace

X, Y = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 200))


def exported(path, kind, folder):
    outcome = verykool("export", path, "--format", kind, "-o", folder)
    return Result.load(path), outcome.err


def load_coolest(folder):
    return JSONSerializer(str(folder / "coolest")).load(validate=True, verbose=False)


def test_coolest_loads_a_joint_fit(joint, tmp_path):
    result, said = exported(joint / "run.h5", "coolest", tmp_path)
    assert "loads δψ but cannot evaluate it" in said
    loaded = load_coolest(tmp_path)
    mass = ComposableMassModel(
        loaded, tmp_path, load_posterior_samples=True, entity_selection=[0, 1]
    )
    expected = np.subtract((X, Y), trace(result.lens, X, Y))
    np.testing.assert_allclose(mass.evaluate_deflection(X, Y), expected, atol=1e-8)
    radii = [sample[0]["theta_E"] for sample in mass.post_param_list]
    assert mass.post_weights @ radii == pytest.approx(
        parameter_summary(result)["galaxy.theta_E"]["mean"]
    )
    *_, dpsi, source = loaded.lensing_entities
    np.testing.assert_array_equal(
        source.light_model[0].parameters["pixels"].get_xyz()[2], result.source.value
    )
    pixels = dpsi.mass_model[0].parameters["pixels"]
    assert pixels.field_of_view_x[0] + pixels.pixel_size / 2 == pytest.approx(result.dpsi.x[0])
    assert pixels.get_pixels()[0, 0] == pytest.approx(result.dpsi.value[0, 0])


def coolest_residuals(folder, masses):
    """(data − model) / σ as the coolest package works it out, and the exported mask."""
    source = {"entity_selection": [masses]}
    mass = {"entity_selection": list(range(masses))}
    model = ComposableLensModel(load_coolest(folder), str(folder), source, mass)
    mask = fits.getdata(folder / "mask.fits")
    return model.model_residuals(mask, supersampling=2)[0], mask > 0


@pytest.mark.parametrize("shape", [(34, 42), (41, 34), (34, 39)])
def test_coolests_own_residuals_are_ours(tmp_path, shape):
    folder = make_mock(tmp_path / "mock", f"data.shape={list(shape)}")
    image = fits.getdata(folder / "image.fits")
    image[0, 0] = np.nan
    fits.update(folder / "image.fits", image, fits.getheader(folder / "image.fits"))
    verykool("run", folder / "run.yaml", "--free", "XX", "--set", "source.grid.n=1")
    result, said = exported(folder / "run.h5", "coolest", tmp_path)
    residuals, mask = coolest_residuals(tmp_path, 2)
    assert np.isfinite(residuals).all() and mask.sum() == result.data.mask.sum()
    # It interpolates the source by cubics, so the two differ, but by much less than the noise.
    ours = (result.residuals / result.noise)[result.data.mask]
    assert np.sqrt(np.mean((residuals[mask] - ours) ** 2)) < 0.3
    assert ("measured from there" in said) == (sum(shape) % 2 == 1)


def test_coolests_rays_meet_the_same_source_when_its_origin_moves(tmp_path):
    folder = make_mock(tmp_path / "mock", "data.shape=[34,39]")
    sheet = "lens.sheet={type: convergence_sheet, kappa: 0.1}"
    verykool("run", folder / "run.yaml", "--free", "XX", "--set", sheet)
    result, _ = exported(folder / "run.h5", "coolest", tmp_path)
    mass = ComposableMassModel(load_coolest(tmp_path), tmp_path, entity_selection=[0, 1, 2])
    vertex = fits.getdata(tmp_path / "source.fits")[0]
    theirs = np.transpose(mass.ray_shooting(X, Y - 0.09 / 2)) - [vertex["x"], vertex["y"]]
    ours = np.transpose(trace(result.lens, X, Y)) - [result.source.x[0], result.source.y[0]]
    np.testing.assert_allclose(theirs, ours, atol=1e-8)


def test_coolests_image_is_without_the_lens_light(own, tmp_path):
    rows, columns = np.indices((34, 38))
    image = fits.getdata(own / "image.fits")
    glow = 3 * image.max() * np.exp(-np.hypot(rows - 16.5, columns - 18.5) / 8)
    fits.update(own / "image.fits", image + glow, fits.getheader(own / "image.fits"))
    light = "light.stars={type: sersic, r_eff: 1.2, n: 1, q: 1, theta: 0, x0: 0, y0: 0}"
    verykool("run", own / "run.yaml", "--free", "XX", *flags(light, "source.grid.n=1"))
    result, said = exported(own / "run.h5", "coolest", tmp_path)
    residuals, mask = coolest_residuals(tmp_path, 2)
    assert np.mean(residuals[mask] ** 2) == pytest.approx(result.reduced_chi2, abs=0.15)
    assert "subtracted" in said


@pytest.mark.parametrize("angle", [-135, -90, 200])
def test_coolest_deflections_for_every_profile_that_it_has(small, tmp_path, angle):
    lens = [
        f"lens.galaxy={{type: power_law, slope: 2.2, theta: {angle}, x0: 0.03}}",
        f"lens.shear.phi={angle + 30}",
    ]
    lens += [
        "lens.sheet={type: convergence_sheet, kappa: 0.05}",
        "lens.sub={type: sis, b: 0.02, x0: 1}",
    ]
    lens += ["lens.four={type: multipole, m: 4, a: 0.01, phi: 5}"]
    verykool("run", small / "run.yaml", "-o", tmp_path / "a.h5", "--free", "XX", *flags(*lens))
    result, said = exported(tmp_path / "a.h5", "coolest", tmp_path)
    mass = ComposableMassModel(load_coolest(tmp_path), tmp_path, entity_selection=[0, 1, 2, 3])
    expected = np.subtract((X, Y), trace(result.lens[:4], X, Y))
    np.testing.assert_allclose(mass.evaluate_deflection(X, Y), expected, atol=1e-8)
    assert -90 < mass.param_list[0]["phi"] <= 90 and "four is a map of its potential" in said
    assert "no chain" in verykool("export", tmp_path / "a.h5", "--format", "getdist", status=2).err


def test_getdist_reads_the_chain(joint, tmp_path):
    result, _ = exported(joint / "run.h5", "getdist", tmp_path)
    chain = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    for name, p in parameter_summary(result).items():
        assert "mean" not in p or chain.mean(name.replace(".", "_")) == pytest.approx(p["mean"])


def test_fits_maps_keep_the_images_place_on_the_sky(own, tmp_path):
    cards = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 146.7,
        "CRVAL2": 10.1,
        "CRPIX1": -40,
        "CRPIX2": 7,
    }
    write_fits(
        own / "image.fits",
        fits.getdata(own / "image.fits"),
        CDELT1=-2.5e-5,
        CDELT2=2.5e-5,
        CROTA2=20,
        **cards,
    )
    dpsi = "dpsi={shape: [8, 9], regularization: {type: identity, lambda: 1e6}}"
    verykool("run", own / "run.yaml", "--free", "XXX", "--set", dpsi)
    result, _ = exported(own / "run.h5", "fits", tmp_path)
    original = WCS(fits.getheader(own / "image.fits"))
    node = result.dpsi.x[5] / 0.09 + 18.5, result.dpsi.y[2] / 0.09 + 16.5
    for name, ours, theirs in (("model", (3, 30), (3, 30)), ("dkappa", (5, 2), node)):
        place = WCS(fits.getheader(tmp_path / f"{name}.fits")).pixel_to_world_values(*ours)
        np.testing.assert_allclose(place, original.pixel_to_world_values(*theirs), 0, 1e-9)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "dpsi.fits"), result.dpsi.value)
