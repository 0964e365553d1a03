"""The whole lens: its Jacobian, arrival times, centre, Einstein radius and slope."""

import math

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel

from tests.lens.test_lens import CASES, X, Y
from verykool.lens.mass import MASS_PROFILES
from verykool.lens.tracing import Tracer


def part(kind, x0=0.0, y0=0.0, **p):
    profile = MASS_PROFILES[kind]
    return profile, p | ({"x0": x0, "y0": y0} if "x0" in profile.parameters else {})


SHEAR = part("shear", gamma=0.05, phi=10)


@pytest.mark.parametrize("as_field", [False, True])
def test_the_jacobian_and_arrival_time(as_field):
    cases = [CASES[3], CASES[5], CASES[11]]
    model, theirs = LensModel([c[2] for c in cases]), [c[3] for c in cases]
    *masses, (last, p) = every = [(MASS_PROFILES[c[0]], c[1]) for c in cases]
    tracer = Tracer(masses, lambda x, y: last.deflection(x, y, p)) if as_field else Tracer(every)
    xx, xy, yx, yy = model.hessian(X, Y, theirs)
    np.testing.assert_allclose(tracer.jacobian(X, Y), [[1 - xx, -xy], [-yx, 1 - yy]], 1e-6, 1e-7)
    np.testing.assert_allclose(tracer.convergence(X, Y), model.kappa(X, Y, theirs), 1e-6)
    np.testing.assert_allclose(
        1 / tracer.determinant(X, Y), model.magnification(X, Y, theirs), 1e-4
    )
    fermat = model.fermat_potential(X, Y, theirs, 0.1, -0.2)
    assert np.ptp(tracer.arrival_time(X, Y, (0.1, -0.2)) - fermat) < 1e-7
    assert tracer.einstein_radius == pytest.approx(Tracer(every).einstein_radius)


def test_the_einstein_radius_and_slope_of_simple_lenses():
    steep = Tracer([SHEAR, part("power_law", 0.3, -0.2, b=1.4, slope=2.3, q=1, theta=0)])
    assert (steep.einstein_radius, steep.slope) == pytest.approx((1.4, 2.3))
    sheet = Tracer([part("sis", b=0.8), part("convergence_sheet", kappa=0.2)])
    assert (sheet.einstein_radius, sheet.slope) == pytest.approx((1.0, 1.8))
    for none in ([SHEAR], [part("sis", b=1), part("convergence_sheet", kappa=1.1)]):
        assert math.isnan(Tracer(none).einstein_radius) and math.isnan(Tracer(none).slope)


def test_the_mean_convergence_within_the_einstein_radius_is_one():
    main = part("sie", 0.1, 0.0, b=0.5, q=0.5, theta=20)
    tracer = Tracer([part("nfw", kappa_s=0.1, r_s=8), main, part("sis", 3, 1, b=0.9), SHEAR])
    angle, r = np.meshgrid(np.arange(90) * np.pi / 45, (np.arange(1000) + 0.5) / 1000)
    ring = tracer.einstein_radius * r * np.exp(1j * angle) + complex(*tracer.centre)
    kappa = tracer.convergence(ring.real, ring.imag)
    assert np.average(kappa, weights=r) == pytest.approx(1, abs=1e-3)
    assert tracer.slope == pytest.approx(3 - 2 * kappa[-1].mean(), abs=2e-3)


@pytest.mark.parametrize(
    ("main", "others"),
    [
        (part("nfw", 0.2, 0.1, kappa_s=0.3, r_s=9), [part("sis", 1, 0, b=0.02)]),
        (part("nfw", 0.2, 0.1, kappa_s=0.3, r_s=9), []),
        (part("sis", 0.2, 0.1, b=1), [part("sis", 4, 0, b=2)]),
        (part("sis", 0.2, 0.1, b=1), [part("sis", 30, 0, b=12)]),
        (part("sis", 2.0, 0.1, b=1), [part("sis", 0, 0, b=0.02)]),
        (part("sis", 0.2, 0.1, b=1), [part("sis", b=0.2), part("multipole", m=4, a=0.01, phi=0)]),
        (
            part("power_law", 0.2, 0.1, b=0.6, slope=2.2, q=0.3, theta=0),
            [part("pseudo_jaffe", 0.9, 0, b=0.8, r_t=0.05)],
        ),
    ],
)
def test_the_centre_is_that_of_the_main_lens(main, others):
    assert Tracer([SHEAR, *others, main]).centre == (main[1]["x0"], main[1]["y0"])


def test_tracers_are_equal_by_value():
    one, other, third = (Tracer([part("sis", b=b), part("sis", 2, 0, b=0.1)]) for b in (1, 1, 2))
    assert one.centre == (0, 0) and one == other != third
