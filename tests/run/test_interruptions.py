"""Real processes, really killed."""

import errno
import importlib.util
import os
import random
import re
import shutil
import signal
import subprocess
import time

import psutil
import pytest
from astropy.io import fits

from tests.conftest import require
from tests.helpers import COMMAND, QUICK, flags, verykool
from verykool import Result
from verykool.run import workspace

pytestmark = pytest.mark.usefixtures("rough_photometry")

THREE = [*QUICK, "lens.galaxy={theta: -135, x0: 0, y0: 0}", "lens.shear.phi=-40", "free=FX"]
THREE += ["sampler={live_points: 40, effective_samples: 200}"]
# A nested sampler's cost grows with the priors' volume.
THREE += ["lens.galaxy={b: {uniform: [0.87, 0.93]}, q: {uniform: [0.76, 0.84]}}"]
THREE += ["lens.shear.gamma={uniform: [0.015, 0.045]}"]
FLAT = "source.regularization.adapt=false"  # so that an exact sampler makes every call
ENDLESS = FLAT, "sampler={type: importance, effective_samples: 50000}"


def arguments(folder, output, *settings, jobs=1):
    return [
        str(word)
        for word in (
            "run",
            folder / "run.yaml",
            "-o",
            output,
            "--jobs",
            jobs,
            *flags(*THREE, *settings),
        )
    ]


def saved(output):
    return sum(
        path.stat().st_size for path in output.parent.glob(f"{output.name}.checkpoint/*/calls")
    )


def started(command, output, calls):
    """A process, once it has added this many calls to its checkpoint."""
    wanted, deadline = saved(output) + 45 * calls, time.monotonic() + 120
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    while saved(output) < wanted:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(
            timeout=1
        )
        time.sleep(0.005)
    return process


def gone(processes):
    return all(
        p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(processes, timeout=5)[1]
    )


@pytest.mark.parametrize("sampler", ["importance", "nautilus", "multinest"], indirect=True)
def test_a_run_killed_at_random_resumes_to_the_same_evidence(small, tmp_path, sampler):
    kind, output = (f"sampler.type={sampler}", FLAT), tmp_path / "killed.h5"
    rng = random.Random(sampler)
    verykool(*arguments(small, tmp_path / "whole.h5", *kind))
    whole = Result.load(tmp_path / "whole.h5").evidence
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        calls = rng.uniform(0.05, 0.25) * whole["n_calls"]
        process = started(COMMAND + arguments(small, output, *kind), output, calls)
        os.killpg(process.pid, number)
        errors = process.communicate(timeout=30)[1]
        assert process.returncode == (-9 if number == signal.SIGKILL else 128 + number)
        assert "Traceback" not in errors and not output.exists()
    assert "Resuming from a checkpoint" in verykool(*arguments(small, output, *kind)).err
    resumed = Result.load(output).evidence
    assert resumed["log_z"] == pytest.approx(whole["log_z"], abs=whole["log_z_error"])
    assert resumed["n_calls"] <= 1.1 * whole["n_calls"]
    assert not list(tmp_path.glob("*.checkpoint"))


def test_laplace_resumes_after_a_kill_with_its_peak_its_weights_and_its_calls(small, tmp_path):
    many, output = "sampler.effective_samples=5000", tmp_path / "killed.h5"
    verykool(*arguments(small, tmp_path / "whole.h5", many))
    process = started(COMMAND + arguments(small, output, many), output, 3)
    process.kill()
    process.communicate(timeout=30)
    said = verykool(*arguments(small, output, many)).err
    assert "Resuming from the peak" in said and "Resuming from a checkpoint" in said
    whole, resumed = (Result.load(path) for path in (tmp_path / "whole.h5", output))
    assert resumed.checksums["weights"] == whole.checksums["weights"]
    for name in ("log_z", "n_calls"):
        assert resumed.evidence[name] == pytest.approx(whole.evidence[name], abs=1e-6)


def test_a_second_run_is_refused_and_a_killed_one_leaves_no_orphan(small, tmp_path):
    output = tmp_path / "a.h5"
    command = arguments(small, output, *ENDLESS, jobs=2)
    process = started(COMMAND + command, output, 20)
    workers = psutil.Process(process.pid).children(recursive=True)
    try:
        assert "Another run is writing" in verykool(*command, status=2).err
    finally:
        process.kill()
    process.communicate(timeout=30)
    assert len(workers) >= 2 and gone(workers)


def full_disk(monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(workspace, "write_atomically", fail)


def test_after_a_full_disk_the_samples_are_still_there(small, tmp_path, monkeypatch):
    output = tmp_path / "a.h5"
    command = arguments(small, output, FLAT, "sampler={type: importance, effective_samples: 60}")
    full_disk(monkeypatch)
    assert "No space left" in verykool(*command, status=1).err
    monkeypatch.undo()
    assert not output.exists()
    said = verykool(*command).err
    kept = int(re.search(r"checkpoint of ([\d,]+) calls", said)[1].replace(",", ""))
    assert 0 < Result.load(output).evidence["n_calls"] - kept < kept / 2  # the search's are extra


@pytest.mark.parametrize("change", ["data", "model", "place"])
def test_a_checkpoint_is_recognized_by_content(own, small, tmp_path, monkeypatch, change):
    output = tmp_path / "a.h5"
    full_disk(monkeypatch)
    verykool(*arguments(own, output), status=1)
    monkeypatch.undo()
    if change == "data":
        with fits.open(own / "image.fits", mode="update") as file:
            file[0].data *= 1.01
    settings = ["source.regularization.nugget=0.2"] if change == "model" else []
    said = verykool(*arguments(small if change == "place" else own, output, *settings)).err
    assert ("Resuming" in said, "not resumed" in said) == (change == "place", change != "place")


def test_an_output_that_cannot_be_written_is_found_before_sampling(small, tmp_path):
    (tmp_path / "file").touch()
    assert (
        "Cannot write in" in verykool(*arguments(small, tmp_path / "file" / "a.h5"), status=2).err
    )


@pytest.fixture
def mpirun(monkeypatch):
    require(shutil.which("mpirun") and importlib.util.find_spec("mpi4py"), "no mpirun and mpi4py")
    for name in (
        "ALLOW_RUN_AS_ROOT",
        "ALLOW_RUN_AS_ROOT_CONFIRM",
        "MCA_rmaps_base_oversubscribe",
        "MCA_mpi_yield_when_idle",
    ):
        monkeypatch.setenv(f"OMPI_{name}", "1")
    monkeypatch.setenv("OMPI_MCA_hwloc_base_binding_policy", "none")
    return ["mpirun", "-n", "2", *COMMAND]


@pytest.fixture(scope="module")
def one(small, tmp_path_factory):
    """The evidence from one process."""
    output = tmp_path_factory.mktemp("one") / "one.h5"
    verykool(*arguments(small, output))
    return Result.load(output).evidence


def test_two_ranks_get_the_evidence_of_one_process(small, one, tmp_path, mpirun, sampler):
    command = mpirun + arguments(small, tmp_path / "two.h5", f"sampler.type={sampler}")
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and done.stdout.count("Evidence terms") == 1, done.stderr
    two = Result.load(tmp_path / "two.h5").evidence
    assert two["jobs"] == 2
    assert two["log_z"] == pytest.approx(
        one["log_z"], abs=3 * (one["log_z_error"] ** 2 + two["log_z_error"] ** 2) ** 0.5
    )


def test_a_dead_rank_ends_the_run(small, tmp_path, mpirun):
    output = tmp_path / "a.h5"
    process = started(mpirun + arguments(small, output, *ENDLESS), output, 20)
    ranks = psutil.Process(process.pid).children()
    ranks[-1].kill()
    assert process.communicate(timeout=60)[1] and process.returncode and gone(ranks)


def test_bad_input_under_mpi_is_said_once(small, tmp_path, mpirun):
    command = mpirun + arguments(small, tmp_path / "a.h5", "source.grid.m=3")
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and done.stderr.count("unknown key") == 1
