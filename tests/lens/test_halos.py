"""Halos that are given by mass, against lenstronomy's units."""

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.io import fits
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.LensModel.lens_model import LensModel

from tests.helpers import SMALL, flags, make_mock, verykool
from verykool import Model
from verykool.config.spec import MassSpec, Redshifts, mass_profile
from verykool.scan.families import FAMILIES

REDSHIFTS = Redshifts(lens=0.222, source=0.609)
COSMO = LensCosmo(0.222, 0.609, Planck18)
X, Y = np.random.default_rng(0).uniform(-2, 2, (2, 100))


def halo(kind, **p):
    p |= {"x0": 0.3, "y0": -0.2}
    return mass_profile(MassSpec(type=kind, **p), REDSHIFTS), p


@pytest.mark.parametrize("concentration", [8, 200])
def test_nfw(concentration):
    profile, p = halo("nfw_halo", m200=1e10, concentration=concentration)
    r_s, alpha = COSMO.nfw_physical2angle(1e10, concentration)
    theirs = {"Rs": r_s, "alpha_Rs": alpha, "center_x": 0.3, "center_y": -0.2}
    model = LensModel(["NFW"])
    np.testing.assert_allclose(profile.deflection(X, Y, p), model.alpha(X, Y, [theirs]), 1e-3)
    # The convergence, summed over rings.
    radii = np.geomspace(1e-5, COSMO.phys2arcsec_lens(1e-3), 4000)
    kappa = model.kappa(0.3 + radii, -0.2 + 0 * radii, [theirs])
    within = np.trapezoid(2 * np.pi * radii * kappa, radii) * COSMO.sigma_crit_angle
    assert profile.derived(p)["mass_1kpc"] == pytest.approx(within, 2e-3)


@pytest.mark.parametrize(
    ("kind", "size"), [("pseudo_jaffe_halo", {"r_t": 0.2}), ("tidal_halo", {"host_radius": 1.4})]
)
def test_from_afar_a_pseudo_jaffe_is_a_point_of_its_mass(kind, size):
    profile, p = halo(kind, mass=3.5e9, **size)
    squared = 3.5e9 / (np.pi * COSMO.sigma_crit_angle)
    assert 1e4 * profile.radial(np.array([1e4]), p)[0] == pytest.approx(squared, 1e-3)


def test_the_tidal_radius():
    profile, p = halo("tidal_halo", mass=3.5e9, host_radius=1.4)
    derived = profile.derived(p)
    assert derived["r_t"] == pytest.approx(np.sqrt(1.4 * derived["b"]))


def test_a_mock_and_a_spec_take_a_mass_for_its_angles(tmp_path):
    b = 1e10 / (np.pi * 0.3 * COSMO.sigma_crit_angle)
    redshifts, place = "redshifts={lens: 0.222, source: 0.609}", "r_t: 0.3, x0: -0.75, y0: 0.8"
    forms = [f"{{type: pseudo_jaffe_halo, mass: 1e10, {place}}}"]
    forms += [f"{{type: pseudo_jaffe, b: {b}, {place}}}"]
    images, evidences = [], []
    for k, form in enumerate(forms):
        folder = make_mock(tmp_path / str(k), redshifts, f"subhalos.clump={form}")
        images.append([fits.getdata(folder / f"{name}.fits") for name in ("noiseless", "dpsi")])
        settings = [f"lens.clump={form}", "dpsi=null", "source.grid.n=3"]
        evidences.append(Model.from_yaml(tmp_path / "0" / "run.yaml", settings).log_evidence())
    np.testing.assert_allclose(*images, atol=1e-3)
    assert evidences[0] == pytest.approx(evidences[1], abs=0.3)  # their constants are rounded


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["subhalos.a={type: nfw_halo, m200: 1e9, concentration: 15}"], "subhalos.a: a mass in"),
        (["lens.a={type: tidal_halo, mass: 9.5, host_radius: 1}"], "lens.a.mass: is 9.5"),
    ],
)
def test_a_mass_needs_redshifts_and_is_no_logarithm(tmp_path, settings, words):
    assert words in verykool("mock", "-o", tmp_path, *flags(*SMALL, *settings), status=2).err


def test_a_run_spec_needs_redshifts_too(small):
    halo = "lens.a={type: nfw_halo, m200: 1e9, concentration: 15}"
    assert "Add redshifts" in verykool("check", small / "run.yaml", *flags(halo), status=2).err


def test_a_scan_reports_an_nfw_in_both_units():
    found = FAMILIES["nfw"](1.4, REDSHIFTS).quantities({"m200": 1e10, "concentration": 60})
    r_s, alpha = COSMO.nfw_physical2angle(1e10, 60)
    assert (found["m200"], found["concentration"]) == (1e10, 60)
    assert found["r_s"] == pytest.approx(r_s, 1e-3)
    assert 4 * found["kappa_s"] * r_s * (1 + np.log(0.5)) == pytest.approx(alpha, 1e-3)
