"""verykool as a guest in someone else's program."""

import subprocess
import sys
import tempfile
from contextlib import closing

import numpy as np
import pytest

import verykool
from tests.helpers import QUICK
from verykool.analysis.diagnose import prior_edges
from verykool.config.load import load_spec
from verykool.run import run
from verykool.sampling.journal import Journal

ONLY_B = [
    *QUICK,
    "free=FX",
    "sampler.type=importance",
    "source.regularization.adapt=false",
    "lens.galaxy={q: 0.8, theta: -135, x0: 0, y0: 0}",
    "lens.shear={gamma: 0.03, phi: -40}",
]


@pytest.mark.parametrize(("gamma", "doubted"), [(0.24, True), (0.15, False)])
def test_a_broad_posterior_far_out_in_a_normal_prior_is_doubted(own, gamma, doubted):
    spec = load_spec(own / "run.yaml", ["lens.shear.gamma={value: 0.03, normal: [0, 0.07]}"])
    prior, rng = spec.priors()["shear.gamma"], np.random.default_rng(0)
    unit = prior.to_unit(rng.normal(gamma, 0.045, (2000, 1)).clip(0))
    found = prior_edges(spec.entries(), {"shear.gamma": prior}, unit, np.full(2000, 1 / 2000))
    assert any(each.doubt for each in found) == doubted


def test_fit_writes_no_file_and_its_result_can_be_saved(own, tmp_path, monkeypatch):
    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}

    monkeypatch.chdir(own)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before, seen, warned = files(), [], []
    narrow = "lens.galaxy.b={uniform: [0.91, 0.95], value: 0.92}"  # the truth is 0.9
    model = verykool.Model.from_yaml("run.yaml", [*ONLY_B, narrow])
    result = verykool.fit(model, warn=warned.append, watch=lambda status: seen.append(files()))
    assert seen and all(now == before for now in [*seen, files()])

    result.save("run.h5")
    loaded = verykool.Result.load("run.h5")
    assert loaded.diagnostics == result.diagnostics and loaded.warnings == warned
    assert "prior_edge" in [d.code for d in loaded.diagnostics if d.doubt] and not loaded.reliable
    for name in ("evidence", "parameters", "terms", "config", "model", "residuals"):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    for name in ("data", "posterior", "source"):
        np.testing.assert_equal(vars(getattr(loaded, name)), vars(getattr(result, name)))


def test_a_checkpoint_is_resumed_only_if_its_likelihoods_still_hold(small, tmp_path):
    spec = load_spec(small / "run.yaml", ONLY_B)

    def stop(status):
        if status.stage == "importance sampling":
            raise KeyboardInterrupt

    def carried_on(name, change):
        with pytest.raises(KeyboardInterrupt):
            run(spec, tmp_path / name, watch=stop)
        (path,) = tmp_path.glob(f"{name}.checkpoint/*/calls")
        with closing(Journal(path, 1)) as journal:  # as another version would have written it
            stored = dict(journal.values)
            journal.clear()
            for key, value in stored.items():
                journal.add(key, value + change)
        said = []
        return run(spec, tmp_path / name, say=said.append), " ".join(said)

    (sound, resumed), (stale, refused) = carried_on("a.h5", 0), carried_on("b.h5", 0.05)
    assert "Resuming" in resumed and "not resumed" in refused and "Resuming" not in refused
    np.testing.assert_array_equal(stale.posterior.log_likelihood, sound.posterior.log_likelihood)


ALLOCATOR = """
import sys
found = []
sys.addaudithook(lambda event, given: event == "ctypes.dlsym" and found.append(given[1]))
import verykool
verykool.fit(verykool.Model.from_yaml(sys.argv[1], ["free=XX", "source.grid.n=3"]))
print("mallopt" in found)
from verykool.core.allocator import keep_freed_memory
keep_freed_memory()
print("mallopt" in found)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc's allocator is ever changed")
def test_a_model_leaves_the_allocator_alone(small):
    printed = subprocess.check_output([sys.executable, "-c", ALLOCATOR, small / "run.yaml"])
    assert printed.split() == [b"False", b"True"]  # the second shows that a call would be seen


@pytest.mark.parametrize(
    ("low", "high", "warned"),
    [(-11, -8, []), (-11, -10.5, ["log_power", "slope"]), (-11, -4, ["log_power"])],
    ids=["nothing seen", "a prior that is too high", "nothing known"],
)
def test_a_dpsi_that_is_not_seen_may_run_to_its_lower_edge(small, low, high, warned):
    prior = "{type: power_law, log_power: {uniform: [-11, -4]}, slope: {uniform: [-8, -3]}}"
    spec = load_spec(small / "run.yaml", [f"dpsi={{regularization: {prior}}}"])
    priors = {name: each for name, each in spec.priors().items() if name.startswith("dpsi.")}
    unit = np.random.default_rng(0).random((4000, 2)) * [(high - low) / 7, 1]
    found = prior_edges(spec.entries(), priors, unit, np.full(4000, 1 / 4000))
    assert [each.message.split()[3] for each in found] == [f"dpsi.{name}" for name in warned]
