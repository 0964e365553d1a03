"""Two sources that are solved for together, against the dense calculation."""

import numpy as np
import pytest
from scipy import linalg

from tests import dense
from tests.inversion.cases import model_of, problem, regularization
from verykool.inversion.linearization import Linearization

BETA, OWN, MARKS = 0.72, 0.15, np.array([[0.9, 0.1], [-0.7, -0.3]])
REGION = {"annulus": [0.9, 3], "circles": [[0.1, 0.2, 0.45]]}


def two_sources(seed, folder, interpolation="barycentric"):
    spec, (data, lens, grid, first, _) = problem(seed, folder, "exponential")
    second = regularization("matern", np.random.default_rng(seed), 5)
    grid |= {"n": 2, "interpolation": interpolation}
    far = {"beta": BETA, "region": REGION, "grid": grid | {"n": 1}, "regularization": second}
    spec["sources"] = {"source": spec.pop("source"), "source2": far}
    spec["lens"]["own"] = {"type": "sis", "b": OWN, "source": "source", "seen_at": MARKS.tolist()}
    return spec, data, lens, grid, (first, second)


def far_rays(x, y, lens):
    near = dense.rays(x, y, lens)
    image, offsets = (
        np.column_stack([x.ravel(), y.ravel()]),
        near - dense.rays(*MARKS.T, lens).mean(0),
    )
    return image - (image - near) / BETA - OWN * offsets / np.hypot(*offsets.T)[:, None]


@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_of_two_sources(tmp_path, seed):
    spec, data, lens, grid, (first, second) = two_sources(seed, tmp_path)
    system = dense.System(data, lens, grid, first)
    x, y = system.x, system.y
    inside = (np.hypot(x, y) >= 0.9) | (np.hypot(x - 0.1, y - 0.2) <= 0.45)
    mesh = dense.Mesh(far_rays(x[inside], y[inside], lens))
    far = system.blur @ (inside.reshape(-1, 1) * mesh.weights(far_rays(x, y, lens)))
    operator = np.hstack([system.operator, far])
    prior = linalg.block_diag(system.prior, second["lambda"] * dense.precision(mesh, second))
    covariance = system.covariance + operator @ np.linalg.solve(prior, operator.T)
    misfit = system.d @ np.linalg.solve(covariance, system.d)
    expected = -0.5 * (misfit + np.linalg.slogdet(2 * np.pi * covariance)[1])

    model = model_of(spec, tmp_path)
    solution = model.solve()
    assert model.log_evidence() == pytest.approx(expected, abs=1e-6)
    assert solution.terms["total"] == pytest.approx(expected, abs=1e-6)
    posterior = np.linalg.inv(operator.T @ system.noise @ operator + prior)
    mean, count = posterior @ operator.T @ system.noise @ system.d, len(mesh.points)
    ours, order = solution.sources[1], np.argsort(mesh.points[:, 0])
    own = np.argsort(ours.vertices[:, 0])
    np.testing.assert_allclose(ours.value[own], mean[-count:][order], atol=1e-7)
    np.testing.assert_allclose(ours.sigma[own], posterior.diagonal()[-count:][order] ** 0.5, 1e-6)
    np.testing.assert_allclose(ours.image, far @ mean[-count:], atol=1e-7)


def test_a_deflection_in_the_lens_plane_moves_both_sources(tmp_path):
    """δψ and the scan take that route. A change of the lens takes one for each source."""
    spec = two_sources(1, tmp_path, "natural")[0]
    spec["lens"]["own"] |= {"source": None, "seen_at": None, "redshift": 1.0, "x0": 1.2, "y0": 1.2}
    spec["redshifts"] = {"lens": 0.3, "source": 1.0}
    model = model_of(spec, tmp_path)
    point, other = (
        model.point(),
        model.point({"shear.gamma": spec["lens"]["shear"]["gamma"] + 1e-6}),
    )
    linear = Linearization(model.inversions, point, 0, [other], 1e-6)
    profile, p = point.tracer.masses[1]
    alpha = np.array(profile.deflection(linear.x, linear.y, p | {"gamma": 1.0}))
    # They differ only within a cell of a cusp, which a change of the lens smooths over.
    np.testing.assert_allclose(linear.images(-alpha[..., None]), linear.lens, atol=1e-3)
    assert np.abs(linear.lens).max() > 0.3
