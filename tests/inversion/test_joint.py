"""The compressed problem of a joint fit, against one Gaussian over all the pixels."""

import pickle

import numpy as np
import pytest
from scipy import stats

from tests import dense
from tests.inversion.cases import add_light, model_of, problem
from verykool.inversion.dpsi import FieldProblem, SourceEvidence
from verykool.inversion.fields import Field, basis_for
from verykool.inversion.linearization import Linearization
from verykool.regularization import REGULARIZATIONS

ORDER = 2


def log_normal(x, covariance):
    return stats.multivariate_normal.logpdf(x, cov=covariance)


class Twins:
    """One problem, about a δψ that is not zero: the package's objects, and dense matrices."""

    def __init__(self, folder, kind="matern", seed=21):
        spec, (self.data, self.lens, self.grid, self.source, dpsi) = problem(
            seed, folder, dpsi=kind
        )
        spec["data"]["noise"]["scale"] = 0.5
        self.data["sigma"] *= 0.5
        self.light, self.dpsi = add_light(spec, self.data), dpsi
        self.prior = np.linalg.inv(dpsi["regularization"]["lambda"] * dense.dpsi_precision(dpsi))
        self.now = np.random.default_rng(0).normal(0, 0.005, len(self.prior))

        self.model = model = model_of(spec, folder)
        self.basis = basis_for(model.perturbation, model.datasets)
        self.point = model.point().with_field(Field(self.basis, self.now))
        self.inversions = model.inverting(model.weights)
        steps = {"b": self.lens["b"] + 0.01, "x0": self.lens["x0"] + 0.01}
        others = [model.point({f"galaxy.{name}": value}) for name, value in steps.items()]
        self.linear = linear = Linearization(self.inversions, self.point, ORDER, others)
        self.root = self.basis.root(self.point.dpsi)

        self.system = system = self.dense()
        x, y = system.x, system.y
        bends = dense.deflections(dpsi, x, y)

        def image(shift):
            growth = linear.growth(shift[system.seen].T[..., None])
            return system.moved(shift - growth * (bends @ self.now))

        moves = [dense.rays(x, y, self.lens | {name: value}, 0.2) for name, value in steps.items()]
        self.k = np.transpose([image(moved - dense.rays(x, y, self.lens, 0.2)) for moved in moves])
        self.j = np.transpose([image(-bends[..., n]) for n in range(len(self.now))])
        self.scatter = system.scatter + system.warps(ORDER) @ system.warps(ORDER).T
        self.whole = system.d + self.j @ self.now  # what all of δψ has to explain

    def dense(self, scale=1, **changes):
        def bend(x, y):
            return dense.deflections(self.dpsi, x, y) @ self.now

        data, source = self.data | {"sigma": scale * self.data["sigma"]}, self.source | changes
        return dense.System(data, self.lens, self.grid, source, self.light, bend=bend)

    def compressed(self, probes=None, **options):
        probes = np.eye(len(self.now)) if probes is None else probes
        return FieldProblem(self.linear, self.basis, self.now, probes, **options)


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    return Twins(tmp_path_factory.mktemp("twins"))


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(REGULARIZATIONS, 21)))
def test_the_marginal_likelihood_of_the_lens_is_the_dense_one(tmp_path, kind, seed):
    twins = Twins(tmp_path, kind, seed)
    compressed = pickle.loads(pickle.dumps(twins.compressed()))  # as a worker gets it
    for factor in (1, 0.03):
        given = compressed.given(twins.point.dpsi | {"lambda": factor * twins.point.dpsi["lambda"]})
        covariance = twins.scatter + twins.j @ twins.prior @ twins.j.T / factor
        gain = log_normal(twins.whole, covariance) - log_normal(twins.system.d, twins.scatter)
        weighted = np.linalg.solve(covariance, twins.k)
        assert given.height == pytest.approx(gain, abs=1e-6)
        np.testing.assert_allclose(given.lens.matrix, twins.k.T @ weighted, atol=1e-7)
        np.testing.assert_allclose(given.lens.slope, twins.whole @ weighted, atol=1e-6)


def test_the_mean_and_draws_of_dpsi_are_the_dense_posteriors(twins):
    compressed, step, count = twins.compressed(), np.array([3.0, -2.0]), 40_000
    given, weighted = compressed.given(twins.point.dpsi), np.linalg.solve(twins.scatter, twins.j)
    covariance = np.linalg.inv(twins.j.T @ weighted + np.linalg.inv(twins.prior))
    mean = covariance @ ((twins.whole - twins.k @ step) @ weighted)
    found = compressed.mean(given, twins.root, compressed.lens @ step[:, None])
    np.testing.assert_allclose(found[:, 0], mean, atol=1e-8)
    assert np.linalg.eigvals(covariance @ np.linalg.inv(twins.prior)).real.min() < 0.5
    rng = np.random.default_rng(0)
    posterior, prior = compressed.draws(given, twins.root, np.tile(step, (count, 1)), rng)
    for draws, matrix in ((posterior - mean[:, None], covariance), (prior, twins.prior)):
        white = np.linalg.solve(np.linalg.cholesky(matrix), draws)
        np.testing.assert_allclose(white @ white.T / count, np.eye(len(mean)), atol=6 / count**0.5)


def test_a_known_source_leaves_only_the_noise(twins):
    response = twins.compressed(known=True).response
    expected = twins.j.T @ twins.system.noise @ twins.j
    np.testing.assert_allclose(response @ response.T, expected, atol=1e-7 * expected.max())


def test_few_probes_lose_precision_but_add_no_bias(twins):
    few = twins.compressed(np.random.default_rng(0).normal(size=(len(twins.now), 4)))
    filters = few.filters / twins.data["sigma"][twins.data["mask"]][:, None]
    np.testing.assert_allclose(filters.T @ twins.scatter @ filters, np.eye(6), atol=1e-7)
    np.testing.assert_allclose(few.response, twins.j.T @ filters, atol=1e-6)
    np.testing.assert_allclose(few.lens, filters.T @ twins.k, atol=1e-7)
    np.testing.assert_allclose(few.data, twins.whole @ filters, atol=1e-7)


def test_the_evidence_of_the_sources_prior_and_its_errors_are_the_dense_ones(twins):
    system, root = twins.system, np.linalg.cholesky(twins.prior)
    images = twins.j @ root
    power, axes = np.linalg.eigh(images.T @ np.linalg.solve(twins.scatter, images))
    images = images @ (axes := axes[:, power > 0.03])
    assert 0 < images.shape[1] < len(power)
    centre, warps = -np.linalg.solve(root, twins.now) @ axes, system.warps(ORDER)

    def expected(other):
        """The exact evidence, and what a step in δψ adds beyond the warps."""
        warped = other.scatter + warps @ warps.T
        stepped = log_normal(system.d - images @ centre, warped + images @ images.T)
        return log_normal(system.d, other.scatter) + stepped - log_normal(system.d, warped)

    evidence = SourceEvidence(twins.inversions, twins.linear, twins.compressed(), twins.root)
    level = evidence(twins.point) - expected(system)
    for scale, changes in ((1, {"lambda": 40}), (1, {"length": 1.5}), (1.3, {})):
        other = twins.point.changed(
            sources=[[twins.point.bands[0].sources[0] | changes]], noise_scale=[0.5 * scale]
        )
        assert evidence(other) - level == pytest.approx(
            expected(twins.dense(scale, **changes)), abs=1e-6
        )

    joint, solved = twins.dense(), twins.inversions.each[0].geometry(twins.point.bands[0]).solved
    joint.add(images, np.eye(images.shape[1]))
    further = (joint.errors[: len(system.r)] ** 2 - system.errors**2)[: len(system.source)]
    np.testing.assert_allclose(evidence.source_errors(0)[solved] ** 2, further[solved], atol=1e-10)
