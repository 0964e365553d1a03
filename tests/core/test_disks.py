"""Full disks, and installations that cannot be written to."""

import errno
import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, verykool
from verykool.core import caches


def fill_the_disk(monkeypatch, after):
    """So many more files fit."""
    room, fsync = iter(range(after)), os.fsync

    def full(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full)


@pytest.fixture(scope="module")
def result(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("held") / "run.h5"
    verykool("run", small / "run.yaml", "-o", path, "--free=XX", "--set=source.grid.n=4")
    return path


@pytest.mark.parametrize(
    ("command", "name"),
    [(["report"], "fit.png"), (["export", "--format=fits", "--overwrite"], "model.fits")],
)
def test_a_full_disk_is_named_and_leaves_the_old_files(
    result, tmp_path, monkeypatch, command, name
):
    (tmp_path / name).write_text("old")
    fill_the_disk(monkeypatch, after=2)
    said = verykool(*command, result, "-o", tmp_path, status=1).err
    assert f"Cannot write {tmp_path}/" in said and "Free some space" in said
    assert "Errno" not in said and ".partial" not in said
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "old"}


@pytest.mark.parametrize("first", ["verykool", "numba"])
def test_a_read_only_installation_with_no_home(tmp_path, first):
    """Files stand where the folders would go, since permissions do not stop root."""
    package = tmp_path / "verykool"
    shutil.copytree(ROOT / "verykool", package, ignore=shutil.ignore_patterns("__pycache__"))
    for init in package.rglob("__init__.py"):
        init.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    environment = {name.upper(): str(tmp_path / name) for name in ("home", "tmp")}
    program = f"import {first}, verykool.core.linalg as m; print(m.__file__)"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.stderr == b"" and done.stdout.startswith(bytes(package))
    assert list((tmp_path / "tmp").glob("verykool-*/numba/core_*"))


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(caches.tempfile, "tempdir", str(tmp_path))
    usual = caches._private_folder()
    assert caches._private_folder() == usual
    usual.chmod(0o777)
    assert caches._private_folder() != usual
