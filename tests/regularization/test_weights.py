"""A source prior that follows the light: C = W K W."""

import numpy as np
import pytest

from tests import dense
from tests.helpers import QUICK, flags, verykool, write_spec
from tests.inversion.cases import add_light, agree, problem
from verykool import Model, Result
from verykool.grids.regular import RegularGrid
from verykool.regularization import REGULARIZATIONS
from verykool.regularization.weights import FLOOR, POWER, SMOOTHING, Weights

STEP = 0.1
ANGLES = np.linspace(0, 5, 12)
MARKERS = np.column_stack([np.cos(ANGLES), 0.8 * np.sin(ANGLES)])


def bowl(points):
    return 0.05 + (points[..., 0] - 0.2) ** 2 + 0.5 * points[..., 1] ** 2


def bowl_map(landed):
    x, y = STEP * np.arange(-50, 51), STEP * np.arange(-40, 46)
    # A cubic B-spline adds STEP² / 3 to a square.
    value = bowl(np.stack(np.meshgrid(x, y), axis=-1)) - 1.5 * STEP**2 / 3
    return Weights(value, x, y, MARKERS, landed)


@pytest.mark.parametrize("kind", REGULARIZATIONS)
@pytest.mark.parametrize("mesh", ["natural", "barycentric", "regular"])
def test_the_evidence_under_weights_is_the_dense_one(tmp_path, kind, mesh):
    spec, (data, lens, grid, *priors) = problem(31, tmp_path, kind, "matern", mesh == "regular")
    if mesh != "regular":
        grid |= {"n": 2, "interpolation": mesh}
    spec["data"]["subpixels"], light = 2, add_light(spec, data)
    expected = dense.evidence(data, lens, grid, *priors, light=light, subpixels=2, local_rms=bowl)
    agree(spec, tmp_path, expected, bowl_map(dense.rays(*MARKERS.T, lens)))


def test_the_map_moves_and_stretches_with_the_source():
    def through_another_lens(points):
        return points @ [[1.3, 0.2], [-0.1, 0.7]] + [0.4, -0.3]

    landed, points = 0.3 * MARKERS, np.random.default_rng(0).uniform(-1, 1, (30, 2))
    found = bowl_map(landed).at(through_another_lens(points), through_another_lens(landed))
    np.testing.assert_allclose(found, bowl(points), rtol=1e-4)


def test_markers_that_land_on_one_point_only_shift_the_map():
    landed, points = np.zeros(MARKERS.shape), np.random.default_rng(0).uniform(-1, 1, (30, 2))
    np.testing.assert_allclose(bowl_map(landed).at(points + 0.5, landed + 0.5), bowl(points))


def test_the_weights_of_a_gaussian_source():
    def blob(x, y, width):
        return np.exp(-((x - 0.1) ** 2 + (y + 0.05) ** 2) / (2 * width**2))

    grid = RegularGrid((241, 241), (-1.2, 1.2, -1.2, 1.2))
    seen = np.random.default_rng(0).uniform([-0.6, -0.5], [0.7, 0.4], (20_000, 2))
    source = 7 * blob(*grid.points.T, 0.06)
    weights = Weights.following(grid, source, seen, MARKERS, MARKERS)
    width = np.hypot(0.06, SMOOTHING * np.sqrt(MARKERS.var(axis=0).sum()))
    expected = FLOOR + blob(*np.meshgrid(weights.x, weights.y), width) ** POWER
    np.testing.assert_allclose(weights.value, expected, atol=0.015)
    assert (Weights.following(grid, -source - 1, seen, MARKERS, MARKERS).value == 1).all()


def test_the_weights_made_for_a_mock_follow_its_two_true_sources(small):
    weights = Model.from_yaml(small / "run.yaml").inversions.weights[0]
    places = np.array([(-0.05, 0.05), (-0.4, 0.25), (0.3, 0.3), (-0.3, -0.25)])
    first, second, *blank = weights.at(places, weights.landed)
    assert first == pytest.approx(1, abs=0.15) and second == pytest.approx(0.7**POWER, abs=0.15)
    assert min(blank) + 1e-12 >= FLOOR and max(blank) < 0.15


def test_a_spec_takes_the_weights_of_a_result_and_a_report_says_when_they_differ(own):
    def run(spec, name, *settings, status=0):
        arguments = "-o", own / name, "--free", "XX", "--overwrite", *flags(*QUICK, *settings)
        return verykool("run", own / spec, *arguments, status=status)

    run("run.yaml", "first.h5", "lens.galaxy.b=0.92")
    run("run.yaml", "apart.h5")
    rival = {"extends": "run.yaml", "source": {"regularization": {"adapt": "first.h5"}}}
    model = Model.from_yaml(write_spec(own / "rival.yaml", rival), QUICK)
    first = Result.load(own / "first.h5").evidence["log_z"]
    assert model.log_evidence({"galaxy.b": 0.92}) == pytest.approx(first, abs=1e-6)
    assert "takes its weights from" in run("rival.yaml", "first.h5", status=2).err

    printed = verykool("report", own / "first.h5", own / "apart.h5", "-o", own).out
    assert "DO NOT TRUST" in printed and "DO NOT TRUST" in (own / "report.html").read_text()
