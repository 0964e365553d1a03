"""Dust, unlensed galaxies and multipoles that a fit is not told of, and bands' wavelengths."""

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import flags, verykool
from verykool.config.filters import filter_wavelength
from verykool.config.load import load_spec
from verykool.data.fits import list_planes
from verykool.data.wavelength import header_wavelength
from verykool.errors import InputError
from verykool.mock.dust import DUST, extinction
from verykool.mock.simulate import simulate
from verykool.mock.spec import load_mock

TINY = "{shape: [30, 30], pixel_scale: 0.1, oversampling: 3, psf: {type: gaussian, fwhm: 0.2}}"
SCREEN = "dust.screen={type: patch, tau: 0.5, radius: 1e5}"


@pytest.mark.parametrize(
    ("name", "microns"),
    [
        *[("F814W", 0.814), ("acs_f435w", 0.435), ("F160W", 1.6), ("F444W", 4.44), ("F090W", 0.9)],
        *[("F275W", 0.275), ("F277W", 2.77), ("F350LP", 0.59), ("F1000W", 10), ("HSC-G", 0.48)],
        *[("i", 0.77), ("r DECam", 0.63), ("Ks", 2.15), ("F410M", None), ("a", None), ("", None)],
    ],
)
def test_a_filters_name_gives_its_wavelength(name, microns):
    assert filter_wavelength(name) == microns


def test_the_law_is_cardellis():
    """Their table 3, for U, V, I, J and K."""
    law = [extinction(1 / x) for x in (2.78, 1.82, 1.11, 0.80, 0.46)]
    assert law == pytest.approx([1.569, 1.0, 0.479, 0.282, 0.114], abs=0.003)


def test_a_lane_is_half_as_deep_at_its_edges_and_ends():
    p = {"tau": 2, "width": 0.2, "length": 1, "theta": 0, "x0": 0, "y0": 0}
    depth = DUST["lane"].depth(np.array([0, 0.1, 0]), np.array([0, 0, 0.5]), p)
    assert depth == pytest.approx([2, 1, 1], rel=0.04)


def test_dust_reddens_the_arcs_and_leaves_the_magnification():
    bands = f"data={TINY}", "bands={V: {}, K: {}}"
    clear, dusty = load_mock(None, bands), load_mock(None, [*bands, SCREEN])
    for band, depth in (("v", 0.5), ("k", 0.5 * 0.114)):
        before, after = simulate(clear, [], band), simulate(dusty, [], band)
        assert after.lensed.sum() / before.lensed.sum() == pytest.approx(np.exp(-depth), rel=2e-3)
        assert after.properties == pytest.approx(before.properties, rel=5e-3)


def test_run_yaml_has_the_wavelength_and_not_what_is_unmodelled(tmp_path):
    settings = (
        f"data={TINY}",
        "data.wavelength=0.8",
        "lens.boxy={type: multipole, m: 4, a: 0.01, phi: 10}",
        "light.other={type: gaussian, sigma: 0.1, q: 1, theta: 0, x0: 1, y0: 0}",
        "unmodelled=[boxy, other]",
    )
    verykool("mock", "-o", tmp_path, *flags(*settings))
    spec = load_spec(tmp_path / "run.yaml")
    assert list(spec.lens) == ["galaxy", "shear"] and not spec.light
    assert fits.getdata(tmp_path / "light.fits").max() > 0.1
    assert spec.each_band[0].wavelength == 0.8
    assert header_wavelength(list_planes(tmp_path / "image.fits", "")[0]) == (0.8, "PHOTPLAM")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["unmodelled=[shaer]"], "shear"),
        (["unmodelled=[galaxy, shear]"], "no lens"),
        ([SCREEN, "bands={blue: {}, red: {}}"], "bands.blue.data.wavelength"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        load_mock(None, settings)
