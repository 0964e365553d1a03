"""Checkpoints on another processor, and on a file system that refuses locks."""

import fcntl
from contextlib import closing
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from tests.sampling.test_sampling import GAUSSIAN
from verykool.sampling import SAMPLERS, evaluator, journal, multinest
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.journal import Journal, key_of
from verykool.sampling.pool import Pool
from verykool.sampling.problem import Settings

SETTINGS = Settings(live_points=50, effective_samples=100, starts=1)


def attempt(name, folder, **changes):
    """log Z, the calls in the checkpoint at the end, and how many the sampler asked for."""
    with closing(Journal(folder / "calls", GAUSSIAN.size)) as kept:
        calls = Evaluator(Pool(GAUSSIAN), kept)
        samples = import_module(SAMPLERS[name]).sample(calls, replace(SETTINGS, **changes))
        return samples.log_z, len(kept.values), calls.asked


@pytest.mark.parametrize("name", ["importance", "multinest"])
def test_points_that_differ_by_rounding_are_not_computed_again(
    name, tmp_path, monkeypatch, request
):
    if name == "multinest":
        request.getfixturevalue("multinest")
    first = attempt(name, tmp_path)
    rng = np.random.default_rng(0)

    def rounded_otherwise(unit):
        """By as much as another BLAS kernel moves the points of a fit."""
        return journal.key_of(unit + rng.uniform(-1e-11, 1e-11, len(unit)))

    for module in (evaluator, multinest):
        monkeypatch.setattr(module, "key_of", rounded_otherwise)
    assert attempt(name, tmp_path) == first


def test_another_point_is_not_taken_for_a_stored_one(tmp_path):
    point = np.array([0.3, 0.6])
    stored = key_of(point)
    with closing(Journal(tmp_path / "calls", 2)) as kept:
        kept.add(stored, 1.0)
    with closing(Journal(tmp_path / "calls", 2)) as kept:
        near = key_of(point + 1e-11)
        assert near != stored == kept.recall(near)
        assert kept.recall(other := key_of(point + 1e-8)) == other
        kept.clear()
        assert kept.recall(near) == near


def test_nautilus_reads_its_snapshot_without_a_lock(tmp_path, monkeypatch):
    monkeypatch.setattr("verykool.sampling.nautilus._SNAPSHOT_SECONDS", 0.0)
    log_z, calls, _ = attempt("nautilus", tmp_path, max_calls=100)
    with (tmp_path / "nautilus.h5").open("rb") as snapshot:
        fcntl.flock(snapshot, fcntl.LOCK_EX)  # so that HDF5's own flock would fail
        assert attempt("nautilus", tmp_path, max_calls=100) == (log_z, calls, 0)
