"""The spec's cosmology reaches every mass and length."""

import pytest
from astropy.cosmology import FlatLambdaCDM, Planck18
from lenstronomy.Cosmo.lens_cosmo import LensCosmo

from verykool import InputError
from verykool.config.load import load_spec, to_yaml
from verykool.config.stored import stored_spec
from verykool.mock.spec import load_mock

SPEC = """
data: {image: image.fits, psf: psf.fits, noise: {sigma: 1}}
lens: {galaxy: {type: sis, b: 1}}
source: {regularization: {type: identity, lambda: 1}}
redshifts: {lens: 0.3, source: 2}
"""


def load(folder, more="", *settings):
    (folder / "spec.yaml").write_text(SPEC + more)
    return load_spec(folder / "spec.yaml", settings)


@pytest.mark.parametrize(
    ("given", "model"),
    [
        ("", Planck18),
        ("cosmology: {H0: 73}", Planck18.clone(H0=73)),
        ("cosmology: {H0: 70, omega_m: 0.25}", FlatLambdaCDM(70, 0.25)),
    ],
)
def test_scales_follow_the_cosmology(tmp_path, given, model):
    spec, theirs = load(tmp_path, given), LensCosmo(0.3, 2, model)
    (tmp_path / "mock.yaml").write_text("redshifts: {lens: 0.3, source: 2}\n" + given)
    refused_today = to_yaml(spec).replace("b: 1.0", "b: -1.0")
    stored = stored_spec(to_yaml(spec)), stored_spec(refused_today)
    for each in (spec, *stored, load_mock(tmp_path / "mock.yaml")):
        redshifts = each.redshifts
        assert redshifts.scales.critical_mass == pytest.approx(theirs.sigma_crit_angle, rel=3e-4)
        assert redshifts.scales.kpc == pytest.approx(1e3 * theirs.arcsec2phys_lens(1))
        assert redshifts.source_kpc == pytest.approx(1e3 * theirs.ds * 4.8481368e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("{H0: {uniform: [20, 150]}}", r"line 6: cosmology.H0: cannot have a prior"),
        ("{H0: 0.7}", "cosmology.H0: is 0.7 but must be a number at least 10"),
        ("{omega_l: 0.7}", "cosmology.omega_l: unknown key"),
    ],
)
def test_a_bad_cosmology_is_refused_by_name(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, f"cosmology: {given}")


def test_h0_can_be_set_by_a_flag(tmp_path):
    assert load(tmp_path, "cosmology: {H0: 70}", "cosmology.H0=60").cosmology.H0.value == 60
