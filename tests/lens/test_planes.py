"""Several planes, against lenstronomy's `MultiPlane`."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from lenstronomy.LensModel.lens_model import LensModel

from tests.lens.test_lens import X, Y
from verykool.config.load import load_spec
from verykool.errors import InputError
from verykool.lens.cosmology import days_per_arcsec2
from verykool.lens.tracing import Tracer, seen_by, trace
from verykool.parameters import owned_by

COSMOLOGY = FlatLambdaCDM(70, 0.3)
SPEC = """
data: {image: image.fits, noise: {sigma: 1}, psf: {fwhm: 0.1}}
redshifts: {lens: 0.4}
cosmology: {H0: 70, omega_m: 0.3}
lens:
  galaxy: {type: sis, b: 1.1, x0: 0.03, y0: -0.02}
  shear: {type: shear, gamma: 0.05, phi: -90}
  front: {type: sis, b: 0.2, x0: 0.9, y0: 0.7, redshift: 0.15}
  behind: {type: point_mass, b: 0.15, x0: -0.3, y0: 0.2, redshift: 0.8}
sources:
  near: {redshift: 1.2, regularization: &prior {type: identity, lambda: 1}}
  far: {redshift: 3.0, regularization: *prior}
"""
KINDS, REDSHIFTS = ["SIS", "SHEAR", "SIS", "POINT_MASS"], [0.4, 0.4, 0.15, 0.8]
THEIRS = [
    {"theta_E": 1.1, "center_x": 0.03, "center_y": -0.02},
    {"gamma1": 0.05, "gamma2": 0.0},
    {"theta_E": 0.2, "center_x": 0.9, "center_y": 0.7},
    {"theta_E": 0.15, "center_x": -0.3, "center_y": 0.2},
]


def loaded(folder, *settings):
    (folder / "spec.yaml").write_text(SPEC)
    spec = load_spec(folder / "spec.yaml", settings)
    values = {name: entry.given.typical for name, entry in spec.entries().items()}
    return spec, spec.deflectors.at(values), spec.deflectors.distances.depths(values)


def theirs(redshift, **options):
    options |= {"z_source_convention": 1.2, "cosmo": COSMOLOGY, "multi_plane": True}
    return LensModel(KINDS, z_source=redshift, lens_redshift_list=REDSHIFTS, **options)


@pytest.mark.parametrize(("name", "redshift"), [("near", 1.2), ("far", 3.0)])
def test_rays_the_jacobian_and_delays_through_three_planes(tmp_path, name, redshift):
    spec, lens, depths = loaded(tmp_path)
    model = theirs(redshift)
    for tracer in (Tracer(lens).to(depths[name]), Tracer(seen_by(lens, depths[name]))):
        rays = tracer.rays(X, Y)
        np.testing.assert_allclose(rays, model.ray_shooting(X, Y, THEIRS), 0, 1e-8)
        along = [np.subtract(*(model.ray_shooting(X + s * a, Y + s * b, THEIRS) for s in (1, -1)))
                 for a, b in 1e-6 * np.eye(2)]  # fmt: skip
        np.testing.assert_allclose(tracer.jacobian(X, Y), np.stack(along, 1) / 2e-6, 1e-5, 1e-6)
        days = days_per_arcsec2(spec.redshifts.cosmology.delay_distance(0.4, redshift))
        assert (
            np.ptp(days * tracer.arrival_time(X, Y, rays) - model.arrival_time(X, Y, THEIRS)) < 1e-5
        )


def test_a_mass_placed_where_it_is_seen(tmp_path):
    lens = loaded(tmp_path, "lens.behind.apparent=true")[1]
    expected = theirs(1.2, observed_convention_index=[3]).ray_shooting(X, Y, THEIRS)
    np.testing.assert_allclose(trace(lens, X, Y), expected, 0, 1e-8)


def test_a_halo_in_solar_masses_on_its_own_plane(tmp_path):
    from lenstronomy.Cosmo.lens_cosmo import LensCosmo

    halo = "lens.halo={type: nfw_halo, m200: 1e11, concentration: 10, redshift: 1.8}"
    profile, p = loaded(tmp_path, halo)[1][-1]
    scale, bend = LensCosmo(1.8, 3.0, COSMOLOGY).nfw_physical2angle(1e11, 10)
    expected = LensModel(["NFW"]).alpha(X, Y, [{"Rs": scale, "alpha_Rs": bend}])
    np.testing.assert_allclose(profile.deflection(X, Y, p), expected, 1e-3)


@pytest.mark.parametrize("plane", [-0.7, 0.0, 0.4])
def test_a_small_deflection_is_carried_to_the_source(tmp_path, plane):
    _, lens, depths = loaded(tmp_path)
    profile, p = lens[0]
    small = profile, p | {"b": 1e-7, "x0": 0.4, "@depth": plane, "@reference": 1.0}
    tracer, gradient = Tracer(lens).to(depths["far"]), np.array([np.cos(X), Y])
    moved = np.subtract(Tracer([*lens, small]).to(depths["far"]).rays(X, Y), tracer.rays(X, Y))
    alpha = profile.deflection(*trace(lens, X, Y, depth=plane), small[1])
    found = -(tracer.pulled_back(gradient, X, Y, plane) * alpha).sum(axis=0)
    np.testing.assert_allclose(found, (gradient * moved).sum(axis=0), 1e-3, 1e-11)


def test_a_source_has_mass_about_its_light(tmp_path):
    own = "lens.own={type: sis, b: 0.2, x0: 0.01, source: near, seen_at: [[1, 0.5], [-1, 0]]}"
    _, lens, depths = loaded(tmp_path, own)
    x, y = np.mean(trace(lens[:-1], np.array([1.0, -1]), np.array([0.5, 0])), axis=1)
    np.testing.assert_array_equal(trace(lens, X, Y), trace(lens[:-1], X, Y))
    u, v = trace(lens, X, Y)
    u, v = u - x - 0.01, v - y
    moved = np.subtract(*(trace(each, X, Y, depth=depths["far"]) for each in (lens[:-1], lens)))
    np.testing.assert_allclose(moved, 0.2 * np.array([u, v]) / np.hypot(u, v), 1e-9)


def test_beta_follows_a_sampled_cosmology(tmp_path):
    spec = loaded(tmp_path, "cosmology.omega_m={uniform: [0.1, 0.9]}", "cosmology.w=-0.8")[0]
    from astropy.cosmology import FlatwCDM

    model = FlatwCDM(H0=70, Om0=0.6, w0=-0.8)
    near, far = (1 - model.comoving_distance(0.4) / model.comoving_distance(z) for z in (1.2, 3))
    depths = spec.deflectors.distances.depths({"cosmology.omega_m": 0.6, "far.redshift": 3.0})
    assert 1 / depths["far"] == pytest.approx(float(near / far), 1e-9)
    assert list(owned_by("cosmology", spec.priors())) == ["omega_m"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["lens.behind.redshift=3.5"], "lens.behind.redshift: lies behind every source"),
        (["lens.own={type: sis, b: 0.1, source: far}"], "lens.own.source: lies behind every"),
        (["lens.own={type: sis, b: 0.1, source: nera}"], "lens.own.source: is not among.*near"),
        (["sources.far.redshift=0.3"], "sources.far.redshift: must lie behind the lens"),
        (["sources.far.beta=0.7"], "sources.far.beta: the redshifts give beta"),
        (["sources.far.redshift=null"], "sources.far: needs a redshift, or a beta"),
        (["source={regularization: {type: identity, lambda: 1}}"], "source: does not go with"),
        (["redshifts.source=1.3"], "sources.near.redshift: must be the number in redshifts.source"),
        (["redshifts=null"], "sources.near.redshift: needs the others"),
        (["cosmology.H0={uniform: [20, 150]}"], "cosmology.H0: cannot have a prior without time"),
        (["sources.galaxy={beta: 0.8}"], "sources.galaxy: another part has this name"),
    ],
)
def test_impossible_planes_are_refused_by_key(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, *settings)
