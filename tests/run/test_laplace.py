"""`laplace` on small lenses, against quadratures of the exact evidence and against the truth."""

import itertools

import numpy as np
import pytest
from scipy import special

from tests.conftest import HELD
from tests.helpers import QUICK, codes, make_mock, mean_and_sigma
from verykool import Model, fit
from verykool.config.load import load_spec
from verykool.model.guard import Guard
from verykool.run import run, search
from verykool.sampling.objective import Spot

LIGHT = "light.stars={type: sersic, r_eff: 0.8, n: 2, q: 0.8, theta: 30, amplitude: 0.3}"
GRID = ["source.grid={n: 1, vertices: 160}", "data.subpixels=2", "sampler.starts=1"]


def only(folder, free, *settings):
    """The mock's model with these parameters free, and the others held at its values."""
    model = Model.from_yaml(folder / "run.yaml", [*GRID, *settings])
    held = [
        f"{'.'.join(model.entries[name].key)}={model.defaults[name]!r}"
        for name in model.priors
        if name not in free
    ]
    return Model.from_yaml(folder / "run.yaml", [*GRID, *settings, *held])


def agrees_with_a_quadrature(result, points=14):
    """By the midpoint rule in the priors' unit cube, out to 5σ or to its faces."""
    model, axes, log_cell = Model(result.spec), [], 0.0
    guard = Guard(model)
    for k, prior in enumerate(model.priors.values()):
        unit, weights = prior.to_unit(result.posterior.samples[:, k]), result.posterior.weights
        reach = 5 * np.sqrt(np.cov(unit, aweights=weights))
        edges = np.linspace(*np.clip(weights @ unit + [-reach, reach], 0, 1), points + 1)
        axes.append(prior.from_unit((edges[1:] + edges[:-1]) / 2))
        log_cell += np.log(edges[1] - edges[0])
    grid = np.array(list(itertools.product(*axes)))
    calls = [dict(zip(model.priors, row, strict=True)) for row in grid]
    heights = [model.log_evidence(call) + guard.penalty(model.point(call)) for call in calls]
    assert "laplace_fell_back" not in codes(result)
    assert result.evidence["log_z"] == pytest.approx(special.logsumexp(heights) + log_cell, abs=0.3)
    weights = special.softmax(heights)
    for column, samples in zip(grid.T, result.posterior.samples.T, strict=False):
        exact, ours = weights @ column, result.posterior.weights @ samples
        sigma = np.sqrt(weights @ (column - exact) ** 2)
        assert ours == pytest.approx(exact, abs=0.3 * sigma)
        width = np.sqrt(result.posterior.weights @ (samples - ours) ** 2)
        assert width == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize(
    ("mock", "free"),
    [
        (["lens.galaxy.q=1"], ["galaxy.q", "galaxy.theta"]),
        (["lens.shear.gamma=0"], ["shear.gamma", "shear.phi"]),
        (["lens.galaxy={type: power_law, slope: 2.15}"], ["galaxy.slope", "galaxy.b"]),
        ([LIGHT], ["stars.r_eff", "stars.q"]),
    ],
    ids=["round", "no shear", "power law", "lens light"],
)
def test_two_parameters_of_a_lens(tmp_path, mock, free):
    agrees_with_a_quadrature(fit(only(make_mock(tmp_path, *mock), free)))


def test_the_valley_between_the_sources_strength_and_length(small):
    result = fit(only(small, ["source.lambda", "source.length"]))
    agrees_with_a_quadrature(result, 24)


def test_the_noise_scale_with_the_sources_prior(small):
    scale = "data.noise.scale={log_uniform: [0.1, 10], value: 3}"
    result = fit(only(small, ["noise.scale", "source.lambda"], scale))
    agrees_with_a_quadrature(result)
    assert result.parameters["noise.scale"] == pytest.approx(1, abs=0.1)


def test_the_guard_cuts_the_posterior(small):
    # The tolerance is just met at the true b, so the wall runs through the peak.
    model = only(small, ["galaxy.b"], "positions={images: [[0.8, 0], [-0.8, 0]]}")
    gap = Guard(model).separation(model.point({"galaxy.b": 0.9}).tracer)
    walled = f"positions={{images: [[0.8, 0], [-0.8, 0]], tolerance: {gap}}}"
    result = fit(only(small, ["galaxy.b"], walled, "sampler.effective_samples=200"))
    agrees_with_a_quadrature(result, 100)
    assert "positions_unmet" in codes(result)


def test_the_largest_einstein_radius_cuts_the_posterior(small):
    radius = only(small, ["galaxy.b"]).point().tracer.einstein_radius
    limit = f"max_einstein_radius={0.99 * radius}"
    result = fit(only(small, ["galaxy.b"], limit, "sampler.effective_samples=200"))
    agrees_with_a_quadrature(result, 60)
    assert result.properties["lens.theta_E"].median < radius
    assert "max_einstein_radius" in " ".join(result.warnings) and not result.reliable


def test_a_lens_at_the_largest_radius_does_not_oust_the_true_one(small, monkeypatch):
    def coarsely(target, pool, fitter):
        return [Spot(target.located({"galaxy.b": b}), h) for b, h in ((1.6, 500.0), (0.9, 0.0))]

    def refine(self, target, starts):  # each start is a maximum, at its exact height
        return [search.Peak(target, u, target(target.chart.inside(u))) for u in starts]

    monkeypatch.setattr(search, "_coarsely", coarsely)
    monkeypatch.setattr(search.Fitter, "refine", refine)
    wide = "lens.galaxy.b={value: 0.9, uniform: [0.5, 2]}", "max_einstein_radius=1.8"
    target = search.Target.of(only(small, ["galaxy.b"], *wide))
    (peak,) = search._peaks(target, None, search.Fitter())
    assert peak.best["galaxy.b"] == pytest.approx(0.9)


def test_a_round_lens_without_shear_is_found_with_everything_free(tmp_path):
    make_mock(tmp_path, "lens.galaxy.q=1", "lens.shear.gamma=0")
    wrong = "lens.galaxy={b: {value: 0.82}, q: {value: 0.88}, x0: {value: 0.06}}"
    result = fit(Model.from_yaml(tmp_path / "run.yaml", [*GRID, wrong]))
    assert result.reliable and result.evidence["n_calls"] < 800
    assert "laplace_fell_back" not in codes(result)
    truth = {"galaxy.theta_E": 0.9, "galaxy.q": 1, "galaxy.x0": 0, "galaxy.y0": 0, "shear.gamma": 0}
    for name, true in truth.items():
        mean, sigma = mean_and_sigma(result, name)
        assert abs(mean - true) < 3 * sigma < 0.06, name


@pytest.fixture(scope="module")
def spec(small):
    return load_spec(small / "run.yaml", [*QUICK, *HELD])


@pytest.fixture(scope="module")
def whole(spec):
    return fit(Model(spec))


def same(first, second):
    assert first.evidence["log_z"] == pytest.approx(second.evidence["log_z"], abs=1e-6)
    assert first.evidence["n_calls"] == second.evidence["n_calls"]
    np.testing.assert_allclose(first.posterior.samples, second.posterior.samples, rtol=1e-6)


def test_two_processes_give_what_one_gives(spec, whole):
    stages = []
    result = fit(Model(spec), jobs=2, watch=lambda status: stages.append(status.stage))
    same(result, whole)
    assert result.evidence["jobs"] == 2
    assert (stages[0], stages[-1]) == ("searching on a coarse grid", "checking against exact calls")


@pytest.mark.parametrize("state", ["sound", "stale", "torn"])
def test_the_search_is_resumed_only_from_a_checkpoint_that_still_holds(
    spec, whole, tmp_path, state
):
    def stop(status):
        if status.stage == "checking against exact calls":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(spec, tmp_path / "a.h5", watch=stop)
    (path,) = tmp_path.glob("a.h5.checkpoint/*/climb.npz")
    if state == "stale":  # as another version would have written it
        with np.load(path) as file:
            stored = dict(file)
        np.savez(path, **stored | {"heights": stored["heights"] + 0.05})
    elif state == "torn":
        path.write_bytes(path.read_bytes()[:-100])
    said, stages = [], set()
    same(run(spec, tmp_path / "a.h5", say=said.append, watch=lambda s: stages.add(s.stage)), whole)
    assert ("searching on a coarse grid" not in stages) == (state == "sound")
    assert any("Resuming from the peak" in remark for remark in said) == (state == "sound")
    assert "maximizing with exact gradients" not in stages  # those calls are in the journal
