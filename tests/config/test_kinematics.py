"""What a spec must give for stars, a halo and a dispersion."""

import pytest

from tests.lens.test_cosmology import load
from verykool import InputError
from verykool.config.load import to_yaml
from verykool.config.stored import stored_spec

LIGHT = "light: {stars: {type: sersic, r_eff: 1, n: 4, q: 0.8, theta: 10, x0: 0.1}}\n"
MEASURED = "kinematics: {velocity_dispersion: 250, error: 12}\n"
STARS = "lens.stars={type: stellar, light: stars, mass_to_light: 0.2}"
HALO = "lens.halo={type: elliptical_nfw, r_s: 9, q: 0.8, theta: 0, kappa_s: 0.1}"


def test_stars_take_the_name_and_the_shape_of_their_light(tmp_path):
    slit = "kinematics={aperture: [1, 2], anisotropy_radius: {log_uniform: [0.5, 5]}}"
    prior = "constraints.lens.theta_E={normal: [1, 0.1]}"
    spec = load(tmp_path, LIGHT + MEASURED, STARS, HALO, slit, prior)
    assert list(spec.priors()) == ["kinematics.anisotropy_radius"]
    values = {name: entry.given.value for name, entry in spec.entries().items()}
    assert spec.deflectors.at(values)[1][1].items() >= {"x0": 0.1, "mass_to_light": 0.2}.items()
    again = stored_spec(to_yaml(spec))
    assert (again.kinematics, again.constraints) == (spec.kinematics, spec.constraints)
    assert spec.kinematics.aperture == (1, 2) and list(spec.constraints) == ["lens.theta_e"]


@pytest.mark.parametrize(
    ("more", "settings", "message"),
    [
        (LIGHT + MEASURED, ["redshifts=null"], "kinematics: .* Add redshifts"),
        (MEASURED, [], "kinematics: a dispersion needs the light .* Add an mge"),
        (LIGHT + MEASURED, ["kinematics.light=star"], "kinematics.light: there is no 'star'"),
        (LIGHT + MEASURED, ["kinematics.error=300"], "kinematics.error: .* swapped"),
        (LIGHT + MEASURED, ["kinematics.aperture=[1,2,3]"], "kinematics.aperture: .* slit"),
        (LIGHT + MEASURED, ["kinematics.anisotropy=1.5"], "kinematics.anisotropy: is 1.5"),
        (LIGHT + MEASURED, ["kinematics={anisotropy: 0, anisotropy_radius: 1}"], "or anisotropy_r"),
        (LIGHT + MEASURED, ["lens.lens={type: sis, b: 1}"], "needs the name 'lens'"),
        ("", [STARS], "lens.stars.light: there is no 'stars' in `light`"),
        ("light: {stars: {type: sky}}", [STARS], "a sky has no shape"),
        (LIGHT, [STARS, "lens.stars.light=null"], "type stellar needs light"),
        (LIGHT, ["lens.galaxy.light=stars"], "belongs to type stellar"),
        (LIGHT, ["lens.stars={type: sis, b: 1}"], "has this name too"),
        ("", [HALO, "lens.halo={mean_kappa: 0.3, radius: 1}"], "kappa_s: does not go with"),
        ("", [HALO, "lens.halo={kappa_s: null, mean_kappa: 0.3}"], "needs 'radius'"),
        ("constraints: {lens.slope: 2}", [], "takes a prior and no value"),
        ("constraints: {normal: [2, 1]}", [], "must map each derived quantity"),
    ],
)
def test_a_mistake_is_named(tmp_path, more, settings, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, more, *settings)
