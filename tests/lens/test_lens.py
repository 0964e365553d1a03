"""Profiles against lenstronomy's."""

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.Util import param_util
from scipy import stats

from verykool.analysis import critical
from verykool.lens.light import LIGHT_PROFILES, Mge
from verykool.lens.mass import MASS_PROFILES, Circular, Mass

X, Y = np.random.default_rng(0).uniform(-2, 2, (2, 300))
OURS, THEIRS = {"x0": 0.07, "y0": -0.04}, {"center_x": 0.07, "center_y": -0.04}


def ellipse(q, theta):
    return dict(
        zip(("e1", "e2"), param_util.phi_q2_ellipticity(np.radians(theta + 90), q), strict=True)
    )


def power_law(b, q, theta, slope):
    ours = {"b": b, "q": q, "theta": theta, "slope": slope, **OURS}
    return ours, "EPL", {"theta_E": b / q**0.5, "gamma": slope, **ellipse(q, theta), **THEIRS}


def multipole(m):
    theirs = {"m": m, "a_m": 0.02, "phi_m": np.radians(110), **THEIRS}
    return {"m": m, "a": 0.02, "phi": 20, **OURS}, "MULTIPOLE", theirs


CASES = [
    ("sie", *power_law(0.9, 0.8, -135, 2)),
    ("sie", *power_law(1.2, 0.3, 25, 2)),
    ("sie", *power_law(1.2, 1.0, 25, 2)),
    ("power_law", *power_law(1.1, 0.6, 70, 2.3)),
    ("power_law", *power_law(1.1, 0.3, -10, 1.6)),
    (
        "shear",
        {"gamma": 0.05, "phi": -40},
        "SHEAR_GAMMA_PSI",
        {"gamma_ext": 0.05, "psi_ext": np.radians(50)},
    ),
    ("convergence_sheet", {"kappa": 0.1}, "CONVERGENCE", {"kappa": 0.1}),
    ("multipole", *multipole(3)),
    ("multipole", *multipole(4)),
    ("sis", {"b": 0.1, **OURS}, "SIS", {"theta_E": 0.1, **THEIRS}),
    ("point_mass", {"b": 0.1, **OURS}, "POINT_MASS", {"theta_E": 0.1, **THEIRS}),
    (
        "nfw",
        {"kappa_s": 0.1, "r_s": 0.6, **OURS},
        "NFW",
        {"Rs": 0.6, "alpha_Rs": 0.24 * (1 + np.log(0.5)), **THEIRS},
    ),
]


@pytest.mark.parametrize(("kind", "ours", "name", "theirs"), CASES)
def test_deflections(kind, ours, name, theirs):
    expected = LensModel([name]).alpha(X, Y, [theirs])
    np.testing.assert_allclose(MASS_PROFILES[kind].deflection(X, Y, ours), expected, 0, 1e-8)


@pytest.mark.parametrize(("kind", "ours", "name", "theirs"), CASES)
def test_potentials_and_hessians(kind, ours, name, theirs):
    profile, model = MASS_PROFILES[kind], LensModel([name])
    assert np.ptp(profile.potential(X, Y, ours) - model.potential(X, Y, [theirs])) < 1e-7
    xx, xy, _, yy = model.hessian(X, Y, [theirs])
    np.testing.assert_allclose(profile.hessian(X, Y, ours), (xx, xy, yy), 1e-6, 1e-7)


@pytest.mark.parametrize(
    ("kind", "p"),
    [
        *(case[:2] for case in CASES),
        ("pseudo_jaffe", {"b": 0.1, "r_t": 0.4, **OURS}),
        ("power_law", power_law(1.1, 0.7, 70, 3)[0]),
    ],
)
def test_a_deflection_alone_gives_all_the_rest(kind, p):
    known = MASS_PROFILES[kind]
    twins = [type("Twin", (Mass,), {"deflection": known.deflection})()]
    if isinstance(known, Circular):
        twins.append(type("Twin", (Circular,), {"radial": known.radial})())
    for twin in twins:
        assert np.ptp(twin.potential(X, Y, p) - known.potential(X, Y, p)) < 1e-7
        np.testing.assert_allclose(twin.hessian(X, Y, p), known.hessian(X, Y, p), 1e-5, 1e-6)
        for circle in ((0.8, (0.07, -0.04)), (0.8, (0.2, 0.1))):
            expected = known.mean_convergence(*circle, p)
            assert twin.mean_convergence(*circle, p) == pytest.approx(expected, abs=1e-7)


def test_pseudo_jaffe():
    ours = MASS_PROFILES["pseudo_jaffe"].deflection(X, Y, {"b": 0.1, "r_t": 0.4, **OURS})
    core = 1e-4  # the smallest that lenstronomy allows, which is an error of this order
    theirs = {"sigma0": 0.1 / (2 * core) * (0.4 - core) / 0.4, "Ra": core, "Rs": 0.4, **THEIRS}
    np.testing.assert_allclose(ours, LensModel(["PJAFFE"]).alpha(X, Y, [theirs]), 0, core)


def test_every_profile_is_checked():
    by_mass = {"pseudo_jaffe_halo", "tidal_halo", "nfw_halo"}  # in test_halos.py
    others = {"pseudo_jaffe", "stellar", "elliptical_nfw"}  # the last two in test_composite.py
    assert {case[0] for case in CASES} | others | by_mass == set(MASS_PROFILES)


@pytest.mark.parametrize(("kind", "ours"), [case[:2] for case in CASES])
def test_the_centre_is_finite(kind, ours):
    assert np.isfinite(
        MASS_PROFILES[kind].deflection(np.array([0.07]), np.array([-0.04]), ours)
    ).all()


def test_sersic():
    p = {"r_eff": 0.8, "n": 2.5, "q": 0.6, "theta": 30, **OURS}
    theirs = {"amp": 1, "R_sersic": 0.8 * 0.6**0.5, "n_sersic": 2.5, **ellipse(0.6, 30), **THEIRS}
    expected = LightModel(["SERSIC_ELLIPSE"]).surface_brightness(X, Y, [theirs])
    # lenstronomy approximates the constant in the exponent. The true one puts half of the light
    # within r_eff, so it is the median of a gamma distribution.
    expected **= stats.gamma(2 * 2.5).median() / (1.9992 * 2.5 - 0.3271)
    np.testing.assert_allclose(LIGHT_PROFILES["sersic"].shapes(X, Y, p)[0], expected, rtol=1e-9)


def test_harmonics_absorb_a_small_shift_and_twist():
    p = {"count": 1, "sigma_min": 1, "sigma_max": 1, "q": 0.7, "theta": 30, "harmonics": 0, **OURS}
    profile = LIGHT_PROFILES["multi_gaussian"]
    moved = profile.shapes(X, Y, p | {"x0": 0.09, "theta": 32})[0]
    stiff, free = (
        np.linalg.lstsq(profile.shapes(X, Y, p | {"harmonics": m}).T, moved)[1] for m in (0, 2)
    )
    assert free < 1e-3 * stiff


def test_the_critical_curve_caustic_and_potential_of_a_sphere():
    lens, axis = [(MASS_PROFILES["sis"], {"b": 0.9, "x0": 0, "y0": 0})], np.linspace(-2, 2, 301)
    (curve,) = critical.critical_curves(lens, axis, axis)
    np.testing.assert_allclose(np.hypot(*curve.T), 0.9, atol=2e-4)
    assert np.abs(critical.caustics(lens, [curve])).max() < 1e-3
    expected = 0.9 * np.hypot(axis, axis[:, None])
    np.testing.assert_allclose(critical.potential(lens, axis, axis), expected, atol=1e-9)


def test_an_mge_is_its_gaussians_and_departs_from_them_by_little():
    rows, place = ((3.0, 0.2, 0.9), (0.5, 1.0, 0.4)), {"theta": 30, "x0": 0.1, "y0": -0.2}
    shapes = Mge(rows).shapes(X, Y, place | {"inner": 0.1, "outer": 2, "freedom": 1})
    one = LIGHT_PROFILES["gaussian"].shapes
    whole = sum(peak * one(X, Y, place | {"sigma": s, "q": q})[0] for peak, s, q in rows)
    np.testing.assert_allclose(shapes[0], whole, rtol=1e-12, atol=1e-30)
    beyond_core = np.hypot(X - 0.1, Y + 0.2) > 0.5
    assert (np.linalg.norm(shapes[1:], axis=0) < 0.3 * shapes[0])[beyond_core].all()
