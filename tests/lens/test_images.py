"""The solver of the lens equation, against lenstronomy's analytic one."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

from verykool.lens.cosmology import Cosmology, days_per_arcsec2
from verykool.lens.images import images_of, kinds_of
from verykool.lens.mass import PowerLaw, Shear, Sie
from verykool.lens.tracing import Tracer

DAYS = days_per_arcsec2(Cosmology(70, 0.3).delay_distance(0.5, 2))


def caustic(tracer, start):
    """The tangential one, as complex numbers. Its nodes crowd about the first."""
    half = np.sort(np.append(np.linspace(0, np.pi, 150), np.geomspace(1e-4, 0.3, 80)))
    turns = np.exp(1j * (start + np.append(half, -half[::-1])))
    low, high = np.full(len(turns), 0.3), np.full(len(turns), 3.0)
    for _ in range(32):
        z = (middle := (low + high) / 2) * turns
        inside = tracer.determinant(z.real, z.imag) < 0
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    x, y = tracer.rays(z.real, z.imag)
    return x + 1j * y


def random_lens(rng):
    radius, slope, q = rng.uniform(0.7, 1.6), rng.uniform(1.7, 2.3), rng.uniform(0.55, 0.95)
    theta, gamma, phi = rng.uniform(-90, 90), rng.uniform(0, 0.1), rng.uniform(-90, 90)
    mass = {"b": radius * q**0.5, "slope": slope, "q": q, "theta": theta, "x0": 0.0, "y0": 0.0}
    e = (1 - q) / (1 + q) * np.exp(2j * np.radians(theta + 90))
    g = gamma * np.exp(2j * np.radians(phi + 90))
    epl = {"theta_E": radius, "gamma": slope, "e1": e.real, "e2": e.imag}
    theirs = [epl | {"center_x": 0, "center_y": 0}, {"gamma1": g.real, "gamma2": g.imag}]
    return Tracer([(PowerLaw(), mass), (Shear(), {"gamma": gamma, "phi": phi})]), theirs


def test_200_random_lenses_agree_with_lenstronomy():
    """Half of the sources lie very near a caustic, where two or three images nearly merge."""
    rng, counts, closest = np.random.default_rng(5), [], np.inf
    model = LensModel(["EPL", "SHEAR"], z_lens=0.5, z_source=2, cosmo=FlatLambdaCDM(70, 0.3))
    for k in range(200):
        tracer, theirs = random_lens(rng)
        source = rng.normal(0, 0.2, 2)
        if k % 2:
            curve = caustic(tracer, rng.uniform(0, 7))
            near = curve[0] * (1 - 10 ** rng.uniform(-4, -1))
            source, turns = np.array([near.real, near.imag]), np.unwrap(np.angle(curve - near))
        x, y = images_of(tracer, tuple(source)).T
        kinds = kinds_of(tracer, x, y)
        x, y = (axis[np.array(kinds) != "maximum"] for axis in (x, y))
        # Every image is a root of their equation, to 10⁻⁶ of an arcsec in the image.
        off = np.subtract(model.ray_shooting(x, y, theirs), source[:, None])
        steps = np.linalg.solve(tracer.jacobian(x, y).transpose(2, 0, 1), off.T[..., None])
        assert np.abs(steps).max() < 1e-6
        magnifications = model.magnification(x, y, theirs)
        np.testing.assert_allclose(1 / tracer.determinant(x, y), magnifications, 1e-6)
        ours, times = DAYS * tracer.arrival_time(x, y, source), model.arrival_time(x, y, theirs)
        np.testing.assert_allclose(ours - ours[0], times - times[0], 1e-6, 1e-6)
        # None is missed: the parities add up, and their solver finds no other.
        assert kinds.count("minimum") == kinds.count("saddle") or len(x) == 1
        if k % 2:  # each turn of the caustic about the source adds a minimum and a saddle
            assert kinds.count("minimum") == 1 + abs(round((turns[-1] - turns[0]) / (2 * np.pi)))
        found = LensEquationSolver(model).image_position_analytical(*source, theirs)
        for a, b in zip(*found, strict=True):
            assert np.hypot(x - a, y - b).min() < 1e-4 or model.kappa(a, b, theirs) > 1
        apart = np.hypot(x - x[:, None], y - y[:, None])
        closest, counts = min(closest, apart[apart > 0].min(initial=9)), [*counts, len(x)]
    assert closest < 0.02 and counts.count(2) > 30


def test_a_shallow_lens_has_a_central_image_and_an_isothermal_one_has_none():
    shape = {"b": 1.0, "q": 1.0, "theta": 0.0, "x0": 0.2, "y0": -0.1}
    tracer = Tracer([(PowerLaw(), shape | {"slope": 1.8})])
    x, y = images_of(tracer, (0.3, -0.1)).T
    assert kinds_of(tracer, x, y) == ["minimum", "saddle", "maximum"]
    assert (0.2 - x[2]) ** 0.2 - (0.2 - x[2]) == pytest.approx(0.1, 1e-6)
    expected = [[1.3, -0.1], [-0.7, -0.1]]
    np.testing.assert_allclose(images_of(Tracer([(Sie(), shape)]), (0.3, -0.1)), expected, 0, 1e-9)
