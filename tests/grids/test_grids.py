import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, Voronoi

from verykool import Model
from verykool.core.products import sparse_product
from verykool.grids import delaunay
from verykool.grids.adaptive import BarycentricMesh, NaturalMesh, vertex_pixels
from verykool.grids.grading import brightest_first

POINTS = np.random.default_rng(0).uniform(-1, 1, (80, 2))


def weights(points, targets, mesh=NaturalMesh):
    return mesh(points).weights(*np.ascontiguousarray(np.transpose(targets))).toarray()


@given(st.integers(0, 10**6), st.integers(4, 200))
def test_the_triangulation_is_qhulls(seed, count):
    points = np.random.default_rng(seed).normal(size=(count, 2)) ** 3
    ours = {frozenset(corners) for corners in delaunay.triangulate(points)[0].tolist()}
    assert ours == {frozenset(corners) for corners in Delaunay(points).simplices.tolist()}


@pytest.mark.parametrize("peak", [30, 300, 3000])
def test_the_wings_of_bright_arcs_keep_their_vertices(peak):
    rows, columns = np.divmod(np.arange(64 * 64), 64)
    signal = peak * np.exp(-0.5 * ((rows - 32) ** 2 + (columns - 32) ** 2) / 8**2)
    chosen = signal[brightest_first(rows, columns, signal)[:800]]
    sky = (chosen < 1).sum() / (signal < 1).sum()
    core = (chosen > 0.5 * peak).sum() / (signal > 0.5 * peak).sum()
    assert 10 < core / sky < 60


def test_a_sparse_product_is_scipys():
    rng = np.random.default_rng(0)
    left, right = (
        sparse.random_array(s, density=0.08, rng=rng).tocsr() for s in [(30, 40), (40, 9)]
    )
    assert np.allclose(sparse_product(left, right).toarray(), (left @ right).toarray())


def test_sibson_weights_are_the_areas_taken_from_voronoi_cells():
    def areas(points):
        diagram = Voronoi(np.vstack([30 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), points]))
        regions = (diagram.regions[k] for k in diagram.point_region[4:])
        return np.array([ConvexHull(diagram.vertices[region]).volume for region in regions])

    for target in np.random.default_rng(1).uniform(-0.5, 0.5, (5, 2)):
        after = areas(np.vstack([POINTS, target]))
        expected = (areas(POINTS) - after[:-1]) / after[-1]
        np.testing.assert_allclose(weights(POINTS, [target])[0], expected, atol=1e-8)


@pytest.mark.parametrize("mesh", [NaturalMesh, BarycentricMesh])
def test_a_ray_on_a_vertex_takes_its_value(mesh):
    np.testing.assert_allclose(weights(POINTS, POINTS, mesh), np.eye(len(POINTS)), atol=1e-7)


def test_rays_on_edges_of_a_square_lattice_reproduce_a_plane():
    lattice = 1.0 * np.argwhere(np.ones((7, 7)))  # every four neighbours share a circle
    targets = [(3, 3.5), (2.5, 3), (2.5, 2.5), (3.25, 3.25), (3 + 1e-12, 3)]
    found = weights(lattice, targets)
    np.testing.assert_allclose(found @ lattice, targets, atol=1e-7)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-7)


def test_weights_fade_across_the_hull_without_a_jump():
    found = weights(POINTS, np.outer(np.linspace(0.5, 1.6, 2000), [1, 0.3]))
    assert np.abs(np.diff(found, axis=0)).max() < 0.02
    assert found.min() >= -1e-9 and found.sum(axis=1).max() <= 1 + 1e-9
    assert not weights(POINTS, [(1e3, 0)]).any()
    assert not weights(POINTS, [(1.2, 0)], BarycentricMesh).any()


@pytest.mark.parametrize(("mesh", "jumps"), [(NaturalMesh, False), (BarycentricMesh, True)])
def test_the_gradient_when_an_edge_flips(mesh, jumps):
    values, gradients = np.sin(3 * POINTS).sum(axis=1), []
    inner = np.abs(POINTS).max(axis=1) < 0.6
    for shift in np.linspace(0, 0.2, 200):
        moved = POINTS.copy()
        moved[inner.argmax(), 0] += shift
        gradients.append(np.array(mesh(moved).gradient(values))[:, inner])
    assert (np.abs(np.diff(gradients, 2, axis=0)).max() > 0.05) == jumps


def test_the_evidence_is_continuous_as_a_vertex_passes_the_lens_centre(small):
    model = Model.from_yaml(small / "run.yaml", ["source.grid.region=frame"])
    x, y = model.source.vertices
    k = np.hypot(x, y).argmin()
    values = [
        model.log_evidence({"galaxy.x0": x[k] + d, "galaxy.y0": y[k]}) for d in (-1e-7, 0, 1e-7)
    ]
    assert np.ptp(values) < 0.01


def test_vertices_are_counted_from_the_top_left():
    rows, columns = vertex_pixels((80, 80), 3)
    assert len(rows) == 729 and (rows[0], columns[0]) == (78, 1)


def test_thinning_keeps_every_vertex_on_the_arcs(small):
    full, thin = (
        Model.from_yaml(small / "run.yaml", [f"source.grid={{n: 1, thin: {k}, vertices: null}}"])
        for k in (1, 3)
    )
    x, y = (
        axis[full.observation.image > 5 * full.observation.sigma]
        for axis in full.observation.coordinates
    )
    assert set(zip(x, y, strict=True)) < set(zip(*thin.source.vertices, strict=True))
    assert thin.source.size < 0.7 * full.source.size
