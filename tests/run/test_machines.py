"""Network file systems, and the settings that other machines need."""

import errno
import fcntl
import os
import shutil
import tomllib

import pytest

from tests.helpers import ROOT, verykool
from verykool import InputError, Result
from verykool.run.workspace import Workspace


def test_a_result_is_read_where_hdf5_cannot_lock_it(tmp_path):
    path = shutil.copy(ROOT / "tests" / "results" / "format_1.h5", tmp_path)
    with open(path, "rb") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)  # so that HDF5's own flock would fail
        assert Result.load(path).evidence["n_calls"] == 669


@pytest.mark.parametrize("name", ["ENOSYS", "ENOLCK", "EOPNOTSUPP", "EACCES", "EAGAIN"])
def test_without_locks_a_run_starts_and_so_does_the_next_after_a_kill(tmp_path, monkeypatch, name):
    def refuse(*arguments):
        raise OSError(getattr(errno, name), name)

    monkeypatch.setattr(fcntl, "flock", refuse)
    said, left = [], tmp_path / "left"
    with Workspace(tmp_path / "first" / "a.h5", False).claimed(said.append):
        shutil.copytree(tmp_path / "first", left)  # what a kill would leave
    with Workspace(left / "a.h5", False).claimed(said.append):
        pass
    assert len(said) == 2 and all("no locks" in remark for remark in said)
    assert not list(left.iterdir())


def test_a_refused_run_leaves_the_lock_with_its_holder(tmp_path):
    with Workspace(tmp_path / "a.h5", False).claimed(pytest.fail):
        for _ in range(2):
            with (
                pytest.raises(InputError, match="Another run is writing"),
                Workspace(tmp_path / "a.h5", False).claimed(pytest.fail),
            ):
                pass


@pytest.mark.parametrize("content", [b"", b"state"])
def test_any_file_with_content_makes_a_checkpoint(tmp_path, content):
    workspace = Workspace(tmp_path / "a.h5", False)
    with workspace.claimed(pytest.fail):
        stage = workspace.checkpoint("abc", pytest.fail) / "stage.npz"
        stage.write_bytes(content)
    assert stage.exists() == bool(content)


def test_apples_blas_is_held_to_one_thread(monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "8")
    verykool("--version")
    assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"


@pytest.mark.parametrize(("package", "floor"), [("h5py", "3.11"), ("threadpoolctl", "3.5")])
def test_the_floors_exclude_releases_that_fail_with_numpy_2(package, floor):
    from packaging.requirements import Requirement

    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = [each.specifier for each in map(Requirement, listed) if each.name == package]
    major, minor = map(int, floor.split("."))
    assert f"{major}.{minor - 1}.9" not in allowed
