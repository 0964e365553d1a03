"""A finished fit, its scan and its report stay until their replacements are whole."""

import errno
import hashlib
import json
import os
import random
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from unittest import mock

import psutil
import pytest
from astropy.table import Table

from tests.batch.helpers import has_ended, wait_for
from tests.helpers import COMMAND, flags, verykool
from verykool import InputError, Result, RunError
from verykool.batch import steps
from verykool.batch.lens import Lens, Outcome, Start
from verykool.batch.record import Record, earlier, finished
from verykool.batch.replacement import swap_in
from verykool.batch.roster import Roster
from verykool.report.page import Report

TINY = ("free=XX", "source.grid={n: 4, thin: 1}", "data.subpixels=1")
KILLS = int(os.environ.get("VERYKOOL_TEST_KILLS", 2))


def model(lens):
    lens.result.parent.mkdir(exist_ok=True)
    return steps.model_lens(lens, lambda size: None)


def with_q(lens, q):
    return replace(lens, settings=(*TINY, f"lens.galaxy.q={q}"))


def q_of(path):
    return Result.load(path).parameters["galaxy.q"]


def contents(folder):
    """A checksum for each file of a lens's fit."""
    files = [*folder.glob("run*.h5"), *folder.glob("run_*.png"), *folder.glob("run_report/*")]
    return {
        str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in files
    }


@pytest.fixture
def quick_report(monkeypatch):
    """Two files that name their fit, in place of the figures, which are slow."""

    def write(report, folder):
        folder.mkdir(exist_ok=True)
        for name in ("fit.png", "report.html"):
            (folder / name).write_text(json.dumps(report.as_json()["parameters"]))

    monkeypatch.setattr(Report, "write", write)


@pytest.fixture
def lens(own, quick_report):
    plain = Lens("a", own / "run.yaml", own / "a" / "run.h5", thumbnails=True, report=True)
    return with_q(plain, 0.8)


def test_every_step_of_a_replacement_leaves_one_whole_fit(lens, tmp_path, monkeypatch):
    """A copy of the folder before each change to it is what a kill at that moment leaves."""
    lens, folder, moments = replace(lens, scan=True), lens.result.parent, []
    model(lens)
    old = contents(folder)

    def copying_first(change):
        def changed(path, *more, **options):
            if str(path).startswith(str(folder)) and os.path.exists(path):
                moments.append(shutil.copytree(folder, tmp_path / str(len(moments))))
            return change(path, *more, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        model(lens := with_q(lens, 0.79))
    new = contents(folder)
    assert (
        old.keys() == new.keys() and len(new) == 8 and not lens.replacement.result.parent.exists()
    )
    assert q_of(lens.result) == q_of(lens.scanned) == 0.79

    monkeypatch.setattr(steps, "run", None)  # nothing whole may be made again
    monkeypatch.setattr(steps, "scan", None)
    seen = set()
    for moment in moments:
        found, there = contents(moment), replace(lens, result=moment / "run.h5")
        q = q_of(there.result)
        assert found.items() <= (old if q == 0.8 else new).items()  # never a mixture
        assert not earlier(there) or earlier(there).values["galaxy.q"] == q
        seen.add((q, len(found) == 8))
        if found != old:
            assert model(there).values["galaxy.q"] == 0.79 and contents(moment) == new
            assert finished(there) and not there.replacement.result.parent.exists()
    assert seen == {(0.8, True), (0.8, False), (0.79, False), (0.79, True)}


@pytest.mark.parametrize(
    ("fault", "said"),
    [(OSError(errno.ENOSPC, "No space left"), "No space left"), (KeyError(), "--no-report")],
)
def test_a_report_that_fails_keeps_the_old_fit(lens, monkeypatch, fault, said):
    model(lens)
    old = contents(lens.result.parent)
    with (
        mock.patch.object(Report, "write", side_effect=fault),
        pytest.raises((OSError, RunError), match=said),
    ):
        model(with_q(lens, 0.79))
    assert contents(lens.result.parent) == old and finished(lens)
    monkeypatch.setattr(steps, "run", None)
    assert model(with_q(lens, 0.79)).has_report and q_of(lens.result) == 0.79


def test_a_row_that_init_refuses_keeps_the_spec(lens, own):
    def write(arguments, spec):
        if arguments == ["slip"]:
            raise InputError("A slip.")
        spec.write_text("extends: ../run.yaml\n")
        return []

    lens = replace(lens, spec=own / "a" / "run.yaml", start=Start(write, ("good",)))
    model(lens)
    with pytest.raises(InputError):
        model(replace(lens, start=Start(write, ("slip",))))
    assert lens.spec.exists() and finished(lens)


def test_a_fit_outlives_a_change_in_how_specs_are_hashed(lens, own, monkeypatch):
    """As when a newer verykool gives specs another key. Mosaics have no checksum in a result."""
    from verykool.core import limits

    monkeypatch.setattr(limits, "HASHED_BYTES", 0)
    lens = replace(lens, settings=(*lens.settings, "data.cutout={size: 3}"))
    model(lens)
    record = Record.read(lens)
    record.fitted = "0" * 64
    del record.outcome["spec"], record.outcome["settings"]
    record.write(lens)
    assert "--set lens.galaxy.q=0.8" in finished(lens).settings
    assert model(lens).reused
    record.write(lens)
    shutil.copy(own / "sigma.fits", own / "image.fits")
    monkeypatch.setattr(steps, "run", None)
    with pytest.raises(TypeError, match="not callable"):
        model(lens)


def test_an_earlier_fits_columns_go_with_it(tmp_path):
    roster, lenses = Roster(), [Lens(name, tmp_path, tmp_path / name / "run.h5") for name in "abc"]
    for lens in lenses:
        roster.add(lens, "")
    roster.keep(lenses[0], Outcome("outdated", values={"old": 1}))
    roster.settle(lenses[2], Outcome("done", values={"new": 1}))
    assert [outcome.status for _, outcome in roster.settled()] == ["outdated", "done"]
    assert roster.columns == ["new", "old"] and list(roster.waiting()) == lenses[:2]
    roster.settle(lenses[0], Outcome("done", values={"new": 2}))
    assert roster.columns == ["new"] and roster.kept == 0
    assert [outcome.values for _, outcome in roster.settled()] == [{"new": 2}, {"new": 1}]


@pytest.fixture
def specs(own):
    (folder := own / "specs").mkdir()
    (folder / "a.yaml").write_text("extends: ../run.yaml\n")
    return folder


def test_a_mistyped_set_costs_nothing(specs, tmp_path):
    command = "batch", specs, "-o", tmp_path, "--no-report", *flags(*TINY)
    verykool(*command)
    (good,), old = Table.read(tmp_path / "catalogue.ecsv"), contents(tmp_path / "a")
    said = verykool(*command, "--set=source.grid.n=4000", status=1).err
    (row,) = Table.read(tmp_path / "catalogue.ecsv")
    assert contents(tmp_path / "a") == old and "earlier fit is kept" in said
    assert row["status"] == "failed" and row["settings"].startswith("--set free=XX")
    assert all(row[name] == good[name] for name in ("theta_E", "log_z", "spec", "settings"))
    assert "a/run_model.png" in (tmp_path / "index.html").read_text()
    assert "1 of 1 lenses are up to date" in verykool(*command).err


def test_kills_at_random_moments(specs, tmp_path):
    """SIGKILL to all of a batch's processes, while it replaces a fit, a scan and a report."""
    output, folder, chance = tmp_path / "out", tmp_path / "out" / "a", random.Random(23)
    lens = Lens("a", folder / "run.yaml", folder / "run.h5")

    def replacing(q, seconds):
        """Returns how long it worked on the lens."""
        log = folder / "run.log"
        log.unlink(missing_ok=True)
        words = "batch", specs, "-o", output, "--scan", *flags(*TINY, f"lens.galaxy.q={q}")
        with psutil.Popen([*COMMAND, *words]) as command:
            wait_for(lambda: log.exists() or command.poll() is not None)
            began, family = time.monotonic(), [command, *command.children(recursive=True)]
            with suppress(psutil.TimeoutExpired):
                assert command.wait(seconds) == 0
            for process in reversed(family):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        wait_for(lambda: all(map(has_ended, family)))
        return time.monotonic() - began

    whole, q = replacing(0.8, 300), 0.8
    for kill in range(KILLS):
        old, wanted = contents(folder), round(0.799 - 0.001 * kill, 3)
        replacing(wanted, seconds := chance.uniform(0, whole))
        before, q, found = q, q_of(lens.result), contents(folder)
        print(f"After {seconds:.1f} of {whole:.1f} s the fit is {'old' if q == before else 'new'}.")
        if Record.read(lens.replacement).outcome:  # in mid-swap, whose every step is tested above
            swap_in(lens)
            q, found = q_of(lens.result), contents(folder)
        if q == before:
            assert found == old
        else:
            assert q == wanted == q_of(lens.scanned) and found.keys() == old.keys()
            assert found["run_report/report.html"] != old["run_report/report.html"]
        (row,) = Table.read(output / "catalogue.ecsv")
        assert row["settings"].endswith(f"q={row['galaxy.q']}")
        assert (row["status"] == "outdated") == (row["galaxy.q"] != wanted)
