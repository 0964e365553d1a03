"""The whole command, on real Dask clusters."""

import os
import subprocess
import sys
from contextlib import ExitStack, closing
from functools import partial

import psutil
from astropy.table import Table
from distributed import LocalCluster

from tests.batch.helpers import NAMES, catalogue, has_ended, misbehave, wait_for
from tests.helpers import COMMAND, ROOT, verykool
from verykool import Result
from verykool.batch.cluster import joined_workers
from verykool.batch.engine import outcomes
from verykool.batch.lens import Lens, Limits
from verykool.batch.sample import folder_name
from verykool.core.locks import locked

FLAGS = ["--jobs", "1", "--no-report", "--set=free=XX"]


def test_the_catalogue(undisturbed):
    table, output = undisturbed
    rows = Table.read(output / "catalogue.ecsv")
    assert list(rows["name"]) == NAMES
    assert list(rows["status"][3:]) == ["doubtful", "failed"]
    for name, status, doubts in rows["name", "status", "doubts"][:3].filled(""):
        result = Result.load(output / folder_name(name) / "run.h5")
        assert (status == "done") == (not doubts) == result.reliable
    assert "poor_fit" in rows["doubts"][3] and "absent.fits" in rows["reason"][4]
    result = Result.load(output / "007" / "run.h5")
    assert rows["theta_E"][0] == result.parameters["galaxy.theta_E"] and rows["theta_E"].mask[4]
    assert rows["log_z"][0] == result.evidence["log_z"]
    assert (rows["theta_E"].unit, rows["galaxy.theta"].unit) == ("arcsec", "deg")
    assert (
        len(list(output.glob("*/run.h5"))) == len(list(table.parent.rglob("undis*/**/*.h5"))) == 4
    )
    assert not list(table.parent.glob("<*"))


def test_a_second_batch_in_one_folder_is_refused(undisturbed):
    table, output = undisturbed
    with locked(output / ".lock"):
        assert "Another batch" in verykool("batch", table, "-o", output, status=2).err


def test_killing_a_worker_and_then_the_command_changes_nothing(undisturbed):
    table, expected = undisturbed
    output = table.with_name("disturbed")
    with psutil.Popen([*COMMAND, "batch", table, "-o", output, *FLAGS]) as command:

        def runner_of_lens(count):
            """That at work when so many lenses have begun."""
            logs = partial(output.glob, "*/run.log")
            wait_for(lambda: len(list(logs())) >= count or command.poll() is not None)
            family = command.children(recursive=True)
            return next(each for each in family if "verykool.batch.runner" in each.cmdline())

        try:
            first = runner_of_lens(1)
            ports = [c for p in (command, first.parent()) for c in p.net_connections("inet")]
            assert {c.laddr.ip for c in ports if c.status == "LISTEN"} == {"127.0.0.1"}
            first.parent().kill()
            wait_for(lambda: has_ended(first))
            assert runner_of_lens(4) != first
            family = command.children(recursive=True)
        finally:
            command.kill()
    wait_for(lambda: all(map(has_ended, family)))
    assert len(Table.read(output / "catalogue.ecsv")) < len(NAMES)
    made = {path: path.stat().st_mtime_ns for path in output.glob("*/run.h5")}

    verykool("batch", table, "-o", output, *FLAGS, status=1)
    assert catalogue(output) == catalogue(expected)
    assert made and all(path.stat().st_mtime_ns == when for path, when in made.items())


def test_a_lost_workers_lens_goes_to_another(tmp_path):
    """Through two `dask worker` processes of a scheduler that is already running."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    lenses = [Lens(name, tmp_path, tmp_path / f"{name}.h5") for name in ("stall once", "a", "b")]
    with ExitStack() as stack:
        address = stack.enter_context(LocalCluster(n_workers=0, **loopback)).scheduler_address
        command = [sys.executable, "-m", "dask", "worker", address, "--nthreads=1", "--no-nanny"]
        command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        processes = {}
        for _ in range(2):
            process = stack.enter_context(subprocess.Popen(command, env=os.environ, cwd=ROOT))
            stack.callback(process.kill)
            processes[process.pid] = process
        workers = stack.enter_context(joined_workers(address))

        def kill_the_stalled(threads):
            if len(processes) == 2 and (marker := tmp_path / "stall once.marker").exists():
                processes.pop(psutil.Process(int(marker.read_text())).ppid()).kill()

        with closing(outcomes(lenses, workers, Limits(), misbehave, tick=kill_the_stalled)) as all_:
            ended = {lens.name: outcome for lens, outcome in all_}
    assert [outcome.status for outcome in ended.values()] == ["done"] * 3
    assert [ended["stall once"].values["worker"]] == list(processes)
