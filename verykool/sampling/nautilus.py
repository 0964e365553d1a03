"""Nested sampling with nautilus (Lange 2023), which every installation has."""

import os
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import nautilus
import numpy as np

from verykool.sampling.evaluator import Evaluator
from verykool.sampling.problem import Samples, Settings, effective_size

_SNAPSHOT_SECONDS = 5.0


def sample(evaluator: Evaluator, settings: Settings) -> Samples:
    size, limit = evaluator.problem.size, settings.max_calls or np.inf
    # The journal holds the calls, but replaying it would train every network again.
    snapshot = evaluator.folder / "nautilus.h5" if evaluator.folder else None
    try:
        with _without_locks():
            sampler = _sampler(evaluator, settings, snapshot)
    except Exception:  # a damaged snapshot fails in many ways, and the journal can rebuild it
        sampler = _sampler(evaluator, settings, None)
    sampler.filepath = None  # its own writes are not atomic
    wanted, saved, done = settings.effective_samples or 2000, time.monotonic(), False
    while not done and sampler.n_like < limit:
        evaluator.stage = "sampling" if sampler.explored else "exploring"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # scikit-learn's remarks on its training
            # The evidence is unbiased only without the points that shaped the bounds.
            done = sampler.run(
                n_eff=wanted, n_like_max=sampler.n_like + 1, discard_exploration=True
            )
        evaluator.log_z = sampler.log_z
        if snapshot and (done or time.monotonic() - saved > _SNAPSHOT_SECONDS):
            _save(sampler, snapshot)
            saved = time.monotonic()
    doubts = []
    if not done:
        doubts.append(f"nautilus stopped at sampler.max_calls ({limit}) before it had converged.")
        sampler.discard_exploration = False
    points, log_weights, log_likelihood = sampler.posterior()
    weights = np.exp(log_weights)
    error = effective_size(weights) ** -0.5
    found = points[:, :size], weights, log_likelihood, sampler.log_z, error
    return Samples(*found, tuple(doubts), valid=done)


def _sampler(evaluator: Evaluator, settings: Settings, snapshot: Path | None) -> Any:
    size, periodic = evaluator.problem.size, np.flatnonzero(evaluator.problem.periodic)
    return nautilus.Sampler(
        lambda unit: unit,
        lambda unit: evaluator(unit[:, :size]),
        n_dim=max(size, 2),  # it needs two, and an unused one changes nothing
        n_live=settings.live_points or max(200, 40 * size),
        periodic=periodic if len(periodic) else None,
        n_networks=2,
        n_batch=max(100, evaluator.pool.size),
        vectorized=True,
        seed=settings.seed,
        filepath=snapshot,
    )


def _without_locks() -> Any:
    """nautilus opens its snapshot by name, and a network file system may refuse HDF5's lock."""
    unlocked = mock.Mock(File=partial(h5py.File, locking=False))
    return mock.patch.object(nautilus.sampler, "h5py", unlocked)


def _save(sampler: Any, snapshot: Path) -> None:
    unfinished = snapshot.with_name("partial-" + snapshot.name)
    try:
        with _without_locks():
            sampler.write(unfinished, overwrite=True)
        os.replace(unfinished, snapshot)
    except (OSError, RuntimeError):  # a full disk; the previous snapshot and the journal suffice
        unfinished.unlink(missing_ok=True)
