"""F and g, against the dense covariance N of the data: F = Aᵀ N⁻¹ A and g = Aᵀ N⁻¹ d."""

import numpy as np
import pytest

from tests import dense
from tests.inversion.cases import add_light, model_of, problem
from verykool import Model
from verykool.inversion.linearization import Linearization

STEPS = {"galaxy.b": 0.01, "galaxy.q": -0.02, "galaxy.theta": 2, "galaxy.x0": 0.01, "shear.phi": 5}


def expected(system, columns, order=0):
    warps = system.warps(order)
    weighted = np.linalg.solve(system.scatter + warps @ warps.T, columns)
    return columns.T @ weighted, system.d @ weighted


def found(model, linear, changes):
    others = [model.point(change) for change in changes]
    quadratic = linear.curvature(linear.changes(others, linear.shifts(others)))
    return quadratic.matrix, quadratic.slope


def close(first, second):
    for ours, theirs in zip(first, second, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("source", "grid", "subpixels", "order"),
    [
        ("exponential", {}, 1, 0),
        ("curvature", {}, 2, 3),
        ("gaussian", {"n": 2, "region": "mask", "interpolation": "natural"}, 2, 5),
        ("identity", None, 1, 0),
    ],
)
def test_the_curvature_and_slope_are_the_dense_ones(tmp_path, source, grid, subpixels, order):
    spec, (data, lens, own, prior, _) = problem(11, tmp_path, source, regular=grid is None)
    own |= grid or {}
    spec["data"]["subpixels"], spec["data"]["noise"]["scale"] = subpixels, 0.6
    data["sigma"] *= 0.6
    system = dense.System(data, lens, own, prior, add_light(spec, data), subpixels=subpixels)
    model, columns, changes = model_of(spec, tmp_path), [], []
    for name, step in STEPS.items():
        short = name.split(".")[1]
        other = lens | {short: lens[short] + step}
        before, after = (dense.rays(system.x, system.y, p, core=0.2) for p in (lens, other))
        columns.append(system.moved(after - before))
        changes.append({name: other[short]})
    linear = Linearization(model.inversions, model.point(), order)
    close(found(model, linear, changes), expected(system, np.transpose(columns), order))


def test_a_change_of_the_lens_light_is_a_column_too(tmp_path):
    spec, (data, *rest, _) = problem(12, tmp_path)
    spec["data"]["noise"]["scale"] = 1.5
    data["sigma"] *= 1.5
    light = add_light(spec, data)
    shape = np.shape(light[0])
    y, x = (np.indices(shape) - (np.reshape(shape, (2, 1, 1)) - 1) / 2) * 0.2
    rounder = [np.exp(-(y**2 + (x / 0.6) ** 2) / (2 * width**2)) for width in (0.4, 1, np.inf)]
    system, other = (dense.System(data, *rest, shapes) for shapes in (light, rounder))
    column = (other.operator - system.operator) @ system.r
    model = model_of(spec, tmp_path)
    linear = Linearization(model.inversions, model.point())
    close(found(model, linear, [{"stars.q": 0.6}]), expected(system, column[:, None]))


def test_the_papers_linear_dpsi_is_marginalized_too(tmp_path):
    spec, (data, lens, own, prior, dpsi) = problem(14, tmp_path, dpsi="matern")
    system = dense.System(data, lens, own, prior, add_light(spec, data))
    bends = dense.deflections(dpsi, system.x, system.y)
    images = np.transpose([system.moved(-bends[..., n]) for n in range(bends.shape[-1])])
    precision = dpsi["regularization"]["lambda"] * dense.dpsi_precision(dpsi)
    covariance = system.scatter + images @ np.linalg.solve(precision, images.T)
    rays = [dense.rays(system.x, system.y, lens | {"b": b}, 0.2) for b in (lens["b"], 0.7)]
    column, warps = system.moved(rays[1] - rays[0])[:, None], system.warps(0)
    weighted = np.linalg.solve(covariance + warps @ warps.T, column)
    model = model_of(spec, tmp_path)
    linear = Linearization(model.inversions, model.point())
    close(found(model, linear, [{"galaxy.b": 0.7}]), (column.T @ weighted, system.d @ weighted))


def test_dpsi_grows_with_the_source(tmp_path):
    def bend(x, y):
        return 0.05 * np.sin(2 * y), 0.04 * np.cos(3 * x)

    spec, (data, lens, *rest, _) = problem(13, tmp_path)
    system = dense.System(
        data, lens, *rest, bend=lambda x, y: np.transpose(bend(x.ravel(), y.ravel()))
    )
    model = model_of(spec, tmp_path)
    linear = Linearization(model.inversions, model.point().with_field(bend))
    # The source grows by a tenth and moves. δψ then grows too, so it is one more column.
    shift = 0.1 * system.rays[0] + [0.3, -0.2]
    shifts = shift[system.seen].T[..., None]
    assert linear.growth(shifts) == pytest.approx([0.1])
    column = system.moved(shift + 0.1 * (system.rays[0] - dense.rays(system.x, system.y, lens)))
    images = linear.images(shifts)
    np.testing.assert_allclose(images[:, 0], column / data["sigma"][data["mask"]], atol=1e-8)

    rng = np.random.default_rng(0)
    shifts, columns = (
        rng.normal(size=(*linear.gradient.shape, 2)),
        rng.normal(size=(len(images), 3)),
    )
    np.testing.assert_allclose(
        columns.T @ linear.images(shifts),
        np.einsum("arj,ark->jk", linear.transposed(columns), shifts),
    )


def test_one_newton_step_finds_the_peak_and_width_of_the_exact_evidence(small):
    model = Model.from_yaml(small / "run.yaml", ["source.grid.vertices=300", "data.subpixels=2"])
    b = np.linspace(0.894, 0.906, 13)
    bend, slope, _ = np.polyfit(b, [model.log_evidence({"galaxy.b": value}) for value in b], 2)
    peak, width = -slope / (2 * bend), (-2 * bend) ** -0.5
    start = peak + 4 * width
    linear = Linearization(model.inversions, model.point({"galaxy.b": start}))
    ((f,),), (g,) = found(model, linear, [{"galaxy.b": start + 1e-6}])
    assert start + 1e-6 * g / f == pytest.approx(peak, abs=width)
    assert 1e-6 / np.sqrt(f) == pytest.approx(width, rel=0.2)
