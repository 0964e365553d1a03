"""Stars and an elliptical halo, against lenstronomy's profiles and plain quadrature."""

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from scipy import integrate, special

from tests.lens.test_lens import OURS, THEIRS, X, Y, ellipse
from verykool.lens.composite import Stellar
from verykool.lens.geometry import principal_axes, rotate
from verykool.lens.light import LIGHT_PROFILES, Mge
from verykool.lens.mass import MASS_PROFILES, Mass

HALO = MASS_PROFILES["elliptical_nfw"]
ROWS = ((30.0, 0.03, 1.0), (8.0, 0.15, 0.8), (2.0, 0.5, 0.6), (1.5, 0.9, 0.12), (0.1, 4.0, 0.7))
STARS = Stellar(Mge(ROWS)), {"mass_to_light": 0.3, "theta": 25, **OURS}


def worst(ours, theirs):
    return (np.hypot(*np.subtract(ours, theirs)) / np.hypot(*theirs)).max()


def test_stars_deflect_as_their_gaussians_do():
    profile, p = STARS
    # lenstronomy's σ lies along the intermediate axis, and its amplitude is the total.
    theirs = [
        {"amp": 0.3 * a * 2 * np.pi * s**2 * q, "sigma": s * q**0.5, **ellipse(q, 25), **THEIRS}
        for a, s, q in ROWS
    ]
    model = LensModel(["GAUSSIAN_ELLIPSE_KAPPA"] * len(ROWS))
    for zoom in (0.1, 1, 30):  # the last reaches beyond the table
        x, y = zoom * X, zoom * Y
        assert worst(profile.deflection(x, y, p), model.alpha(x, y, theirs)) < 1e-4
    xx, _, yy = profile.hessian(X, Y, p)
    light = Mge(ROWS).shapes(X, Y, p | {"inner": 1, "outer": 1, "freedom": 0})[0]
    np.testing.assert_allclose((xx + yy) / 2, 0.3 * light, rtol=3e-3)


@pytest.mark.parametrize("n", [0.5, 1, 2.5, 4, 8])
def test_stars_that_follow_a_sersic(n):
    profile, k = Stellar(LIGHT_PROFILES["sersic"]), special.gammaincinv(2 * n, 0.5)
    p = {"mass_to_light": 0.2, "r_eff": 1.3, "n": n, "q": 0.55, "theta": 70, **OURS}
    u, v = principal_axes(X, Y, p)

    def integrand(t):  # the deflection of any elliptical κ, with t⁴ for the usual variable
        squash = 1 - (1 - 0.55**2) * t**4
        r = t**2 * np.sqrt(u**2 + v**2 / squash) / 1.3
        kappa = 0.2 * np.exp(-k * (r ** (1 / n) - 1))
        return 4 * t**3 * 0.55 * kappa / squash**0.5 * np.array([u, v / squash])

    expected = rotate(*integrate.quad_vec(integrand, 0, 1)[0], 160)
    assert worst(profile.deflection(X, Y, p), expected) < 1e-3
    total = 0.2 * 0.55 * 1.3**2 * 2 * np.pi * n * np.exp(k) * special.gamma(2 * n) / k ** (2 * n)
    assert profile.total(p) == pytest.approx(total, rel=1e-3)
    assert profile.stars(p | {"q": 1.0}).half_light_radius == pytest.approx(1.3, rel=3e-3)


@pytest.mark.parametrize(("q", "r_s"), [(0.6, 12.0), (0.3, 0.5), (0.9, 60.0)])
def test_the_elliptical_halo(q, r_s):
    p = {"kappa_s": 0.1, "r_s": r_s, "q": q, "theta": 40, **OURS}
    theirs = [{"Rs": r_s, "alpha_Rs": 0.4 * r_s * (1 + np.log(0.5)), **ellipse(q, 40), **THEIRS}]
    model = LensModel(["NFW_ELLIPSE_CSE"])
    assert worst(HALO.deflection(X, Y, p), model.alpha(X, Y, theirs)) < 3e-4
    xx, xy, _, yy = model.hessian(X, Y, theirs)
    np.testing.assert_allclose(HALO.hessian(X, Y, p), (xx, xy, yy), 1e-3, 2e-4)
    assert np.ptp(HALO.potential(X, Y, p) - model.potential(X, Y, theirs)) < 3e-4
    round_one = MASS_PROFILES["nfw"].deflection(X, Y, p)
    assert worst(HALO.deflection(X, Y, p | {"q": 1.0}), round_one) < 1e-4


def test_a_halo_given_by_its_mean_convergence():
    p = {"mean_kappa": 0.4, "radius": 1.2, "r_s": 9.0, "q": 1.0, "theta": 0, "x0": 0, "y0": 0}
    assert HALO.deflection(np.array(1.2), np.array(0.0), p)[0] == pytest.approx(0.48, rel=1e-4)
    plain = {"r_s": 9.0, "x0": 0, "y0": 0} | HALO.derived(p)
    assert MASS_PROFILES["nfw"].centred_mean(1.2, plain) == pytest.approx(0.4)
    assert Mass.centred_mean(HALO, 1.2, p | {"q": 0.5}) == pytest.approx(0.4, rel=2e-4)


@pytest.mark.parametrize(
    ("profile", "p"), [STARS, (HALO, {"kappa_s": 0.1, "r_s": 5, "q": 0.5, "theta": 9, **OURS})]
)
def test_the_mass_within_a_circle_is_that_which_deflects(profile, p):
    radii = np.array([0.1, 1.0, 5.0])
    expected = Mass.centred_mean(profile, radii, p)
    np.testing.assert_allclose(profile.centred_mean(radii, p), expected, rtol=5e-4)
