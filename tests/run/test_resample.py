"""The second sampling, about the iterated δψ."""

import numpy as np
import pytest

from tests.helpers import QUICK, flags, make_mock, verykool
from verykool import Model, Result
from verykool.analysis.summary import summarize
from verykool.core import linalg
from verykool.lens.tracing import trace
from verykool.run.reconstruct import iterate_dpsi
from verykool.run.resample import Resampling
from verykool.sampling.problem import Samples

FIELD = ["dpsi.shape=[14,14]", "dpsi.regularization.lambda={value: 3000}"]


@pytest.fixture(scope="module")
def lumpy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lumpy")
    return make_mock(folder, "dpsi={log_amplitude: -7.2}", "data.noise.peak_snr=60")


def iterated(model, values):
    return iterate_dpsi(model, values, []).dpsi


def test_the_anchored_evidence_is_the_dense_one(lumpy):
    more = ["light.sky={type: sky}", "data.noise.scale=1.3"]
    model = Model.from_yaml(lumpy / "run.yaml", [*QUICK, *FIELD, *more])
    dpsi, anchor, imaging = iterated(model, {}), model.point(), model.imaging
    anchored, plain = model.anchored({}, dpsi), model.complete_inversion(dpsi)
    slope, rays = plain.coupling(anchor).gradient, plain.trace(anchor, imaging.x, imaging.y)

    def image(shift):
        return imaging.image((slope * shift).sum(axis=0))

    def spread(columns, prior, p):
        return columns @ np.linalg.solve(p["lambda"] * linalg.filled(prior.matrix), columns.T)

    source = np.transpose([imaging.image(w) for w in plain.geometry(anchor).weights.toarray().T])
    alphas = [model.perturbation.deflection(unit, imaging.x, imaging.y) for unit in np.eye(14**2)]
    response = -np.transpose([image(alpha) for alpha in alphas])
    idle = np.transpose([image(shift) for shift in ([[1], [0]], [[0], [1]], rays)])
    rest = np.diag((1.3 * model.observation.sigma[model.observation.mask]) ** 2)
    rest += spread(source, plain.source_prior(anchor), anchor.source) + imaging.light_width**2

    def dense(point):
        covariance = rest + spread(response, plain.dpsi_prior(point), point.dpsi)
        moved, held = (np.array(trace(p.lens, imaging.x, imaging.y)) for p in (point, anchor))
        left = imaging.fitted - image(moved - held) + response @ dpsi
        inverse = np.linalg.inv(covariance)
        overlap, gram = idle.T @ inverse @ left, idle.T @ inverse @ idle
        chi2 = left @ inverse @ left - overlap @ np.linalg.solve(gram, overlap)
        return -(chi2 + np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]) / 2

    other = model.point({"galaxy.b": 0.93, "galaxy.x0": 0.02, "dpsi.lambda": 9000})
    change = anchored.log_evidence(other) - anchored.log_evidence(anchor)
    assert abs(change) > 1 and change == pytest.approx(dense(other) - dense(anchor), abs=1e-3)


def test_it_follows_exact_iteration_where_the_linear_step_does_not(lumpy):
    model = Model.from_yaml(lumpy / "run.yaml", [*FIELD, "source.grid={n: 2, thin: 1}"])
    ends = {}, {"galaxy.x0": 0.04, "shear.gamma": 0.05}
    anchored = model.anchored({}, iterated(model, {}))

    def change(evidence):
        return evidence(ends[1]) - evidence(ends[0])

    exact = change(
        lambda v: model.complete_inversion(iterated(model, v)).log_evidence(model.point(v))
    )
    ours, linear = (
        change(lambda v: anchored.log_evidence(model.point(v))),
        change(model.log_evidence),
    )
    assert abs(ours - exact) < abs(linear - exact) / 3


def test_it_widens_the_errors_and_keeps_the_evidence(lumpy, tmp_path):
    held = "lens.galaxy={b: 0.9, q: 0.8, theta: -135, y0: 0}", "lens.shear={gamma: 0.03, phi: -40}"
    found = {}
    for resample in ("false", "true"):
        settings = flags(*QUICK, *FIELD, *held, f"dpsi.iterate.resample={resample}")
        verykool("run", lumpy / "run.yaml", "-o", tmp_path / resample, "--jobs", 1, *settings)
        found[resample] = summarize(Result.load(tmp_path / resample))
        assert ("before you quote" in str(found[resample]["warnings"])) == (resample == "false")
    assert found["true"]["log_z"] == found["false"]["log_z"]
    once, twice = (summary["parameters"] for summary in found.values())
    assert twice["galaxy.x0"]["sigma"] > once["galaxy.x0"]["sigma"]
    assert abs(twice["galaxy.x0"]["mean"]) < 3 * twice["galaxy.x0"]["sigma"]
    kept, source = twice["source.length"], once["source.length"]
    assert kept["mean"] == pytest.approx(source["mean"], abs=0.5 * source["sigma"])


def test_merging_keeps_the_correlation_of_the_two_priors(lumpy):
    model = Model.from_yaml(lumpy / "run.yaml", [*QUICK, *FIELD, "free=XFF"])
    assert list(model.priors) == ["source.lambda", "source.length", "dpsi.lambda"]
    covariance = np.array([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
    rng, weights = np.random.default_rng(0), np.full(2000, 1 / 2000)
    first = 0.5 + 0.01 * rng.multivariate_normal(np.zeros(3), covariance, 2000)
    second = rng.normal(0.7, 0.03, (2000, 1))
    resampling = Resampling(model, model.values(), np.zeros(14**2))
    unit = resampling.merged(*(Samples(u, weights, weights, 0, 0) for u in (first, second))).unit
    np.testing.assert_array_equal(unit[:, 2:], second)
    np.testing.assert_allclose(np.corrcoef(unit.T), covariance, atol=0.1)
    np.testing.assert_allclose(unit[:, :2].std(axis=0), 0.01, rtol=0.1)


def test_it_needs_the_iteration(lumpy):
    outcome = verykool("check", lumpy / "run.yaml", "--set", "dpsi.iterate.steps=0", status=2)
    assert "dpsi.iterate.resample" in outcome.err
