"""Queues, through stand-ins for their commands, and Dask's ports. All traffic is on loopback."""

import os
import re
import signal
import stat
from contextlib import closing

import psutil
import pytest
import yaml
from distributed import Client, Security

from tests.batch import stand_in
from tests.batch.helpers import misbehave
from tests.helpers import verykool
from verykool import InputError, RunError
from verykool.batch.cluster import local_workers, queued_workers
from verykool.batch.engine import outcomes
from verykool.batch.jobs import Jobs
from verykool.batch.lens import Lens, Limits
from verykool.batch.queues import QUEUES

LOOPBACK = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": ["--host=127.0.0.1"]}


@pytest.fixture(params=list(QUEUES))
def kind(request):
    return request.param


@pytest.fixture
def queue(tmp_path, monkeypatch):
    return lambda kind, plan: stand_in.install(tmp_path / "queue", kind, plan, monkeypatch)


def cluster_file(folder, kind, **keys):
    content = {"type": kind, "cores": 1, "memory": "2 GB", **LOOPBACK, **keys}
    (path := folder / "cluster.yaml").write_text(yaml.safe_dump(content))
    return path


def listening(processes):
    found = [each for process in processes for each in process.net_connections("inet")]
    return {each.laddr for each in found if each.status == "LISTEN"}


def assert_strangers_are_refused(address):
    assert address.startswith("tls://127.0.0.1:")
    for where, security in [(address, Security.temporary()), (f"tcp{address[3:]}", None)]:
        with pytest.raises(OSError):
            Client(where, security=security, timeout=0.5, set_as_default=False)


def test_a_local_batch_listens_on_loopback_only():
    me = psutil.Process()
    others, before = set(me.children(recursive=True)), listening([me])
    with local_workers(1) as workers:
        ours = listening([me]) - before
        theirs = listening(set(me.children(recursive=True)) - others)
        print("The command listens on", sorted(ours), "and its worker on", sorted(theirs))
        assert {port.ip for port in ours} == {port.ip for port in theirs} == {"127.0.0.1"}
        assert_strangers_are_refused(workers.client.scheduler.address)


def test_a_rejected_job_stops_the_batch_with_the_queues_words(kind, queue, tmp_path):
    folder = queue(kind, "wait refuse")
    (tmp_path / "lenses.csv").write_text("name,image,sigma,psf\na,a.fits,1,psf.fits\n")
    options = "-o", tmp_path / "out", "--cluster", cluster_file(tmp_path, kind, jobs=5)
    said = verykool("batch", tmp_path / "lenses.csv", *options, status=1).err
    assert stand_in.REFUSALS[kind] in said and "Traceback" not in said
    assert len(list(folder.glob("*.sh"))) == 2 and not stand_in.jobs(folder)
    assert not list(tmp_path.glob("out/.tls*"))


def script_of(kind, queue, tmp_path, **keys):
    folder = queue(kind, "wait")
    keys = {"cores": 16, "memory": "32 GiB", "walltime": "04:00:00", "queue": "long"} | keys
    with queued_workers(cluster_file(tmp_path, kind, **keys), None, tmp_path / "a 5%" / "logs"):
        return (folder / "101.sh").read_text().replace(str(tmp_path), "")


HEADERS = {
    "slurm": "-J verykool; -p long; -n 1; --cpus-per-task=16; --mem=32G; -t 04:00:00; "
    '-e "/a 5%%/logs/verykool-%j.err"; -o "/a 5%%/logs/verykool-%j.out"',
    "pbs": "-N verykool; -q long; -l select=1:ncpus=16:mem=32GB; -l walltime=04:00:00; "
    '-e "/a 5%/logs/"; -o "/a 5%/logs/"',
    "sge": '-N verykool; -q long; -l h_rt=04:00:00; -cwd; -j y; -o "/a 5%/logs/"; -S /bin/bash; '
    "-pe smp 16; -l mem_free=2048M",
}


def test_a_script_asks_for_its_cores_memory_and_time(kind, queue, tmp_path):
    script = script_of(kind, queue, tmp_path)
    assert "; ".join(re.findall(r"(?m)^#[^!]\w* (.*)", script)) == HEADERS[kind]
    assert "--nthreads 16 " in script and " tls://127.0.0.1:" in script


@pytest.mark.parametrize(
    ("keys", "asked"),
    [
        ({"parallel_environment": "omp"}, ["-l mem_free=2048M", "-pe omp 16"]),
        ({"resource_spec": "h_vmem=40G"}, ["-l h_vmem=40G"]),
        ({"job_extra_directives": ["-pe mp 16", "-l h_vmem=3G"]}, ["-l h_vmem=3G", "-pe mp 16"]),
        ({"cores": 1}, ["-l mem_free=32768M"]),
    ],
)
def test_a_sites_own_sge_requests_stand(queue, tmp_path, keys, asked):
    script = script_of("sge", queue, tmp_path, **keys)
    assert sorted(re.findall(r"-pe .*|-l \w*mem.*", script)) == asked


def test_tls_is_off_only_on_request(queue, tmp_path, capsys):
    script = script_of("slurm", queue, tmp_path, security=False)
    assert " tcp://127.0.0.1:" in script and "--tls" not in script
    assert "TLS is off" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"log_directory": "a:b"}, "log_directory"),
        ({"job_script_prologue": "module load python"}, "must be a list"),
        ({"security": "off"}, "true, false"),
        ({"memory": "lots"}, "lots"),
        ({"partition": "long"}, "partition"),
    ],
)
def test_a_bad_cluster_file(queue, tmp_path, monkeypatch, keys, said):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=said):
        script_of("sge", queue, tmp_path, **keys)


class Tended:
    """Jobs in a stand-in's queue, with a clock that is turned by hand."""

    def __init__(self, kind, folder, wanted):
        self.now, self.folder, self.warnings = 0.0, folder, []
        prefix = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$"}[kind]
        log = f"{folder}/" + "log-%j" * (kind == "slurm")
        script = f"#!/bin/sh\n{prefix} -o {log}\ntrue\n"
        arguments = lambda name: script, wanted, folder, self.warnings.append, lambda: self.now
        self.jobs = Jobs(QUEUES[kind](), *arguments)
        self.jobs.tend(())

    def after(self, seconds, *workers):
        """Returns the jobs that are then in the queue."""
        self.now += seconds
        self.jobs.tend([f"worker-{number}" for number in workers])
        return [int(number) for number in stand_in.jobs(self.folder)]


def test_jobs_that_die_hang_or_stick_are_replaced_but_not_one_that_waits(kind, queue):
    tended = Tended(kind, queue(kind, "wait die stuck hang wait"), wanted=4)
    assert tended.after(100) == [101, 104, 105, 106] == tended.after(500)
    assert tended.after(101) == [101, 105, 106, 107] == tended.after(1e6)
    assert len(tended.warnings) == 3


def test_a_queue_that_does_not_answer_has_lost_no_job(kind, queue):
    tended = Tended(kind, folder := queue(kind, "wait hang wait"), wanted=2)
    (folder / "down").touch()
    assert tended.after(1e4) == [101, 102] == tended.after(1, 2) == tended.after(1)
    assert tended.after(100) == [101, 103]  # but a worker that stays away is replaced


def test_jobs_that_never_start_stop_the_batch_with_their_log(kind, queue):
    tended = Tended(kind, queue(kind, "die"), wanted=1)
    assert [tended.after(100), tended.after(100)] == [[102], [103]]
    with pytest.raises(RunError, match=r"(?s)3 jobs in a row.*python: command not found"):
        tended.after(100)


def test_while_a_worker_works_the_batch_goes_on(queue):
    tended = Tended("slurm", queue("slurm", "hang die die die die refuse"), wanted=2)
    assert [tended.after(10, 1) for _ in range(5)][-1] == [101]
    assert tended.after(300, 1) == [101] == tended.after(1e4, 1)
    assert stand_in.REFUSALS["slurm"] in tended.warnings[-1]
    assert len(list(tended.folder.glob("*.sh"))) == 6


@pytest.mark.parametrize("kind", ["slurm", "sge"])
def test_a_killed_jobs_lens_goes_to_its_replacement_over_tls(kind, queue, tmp_path):
    folder, output = queue(kind, "run"), tmp_path / "my results"
    lens = Lens("stall once", tmp_path, tmp_path / "a.h5")
    with queued_workers(cluster_file(tmp_path, kind), None, output / "logs") as workers:
        (key,) = output.glob(".tls-*/key.pem")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
        killed = []

        def kill_the_first_job(threads):
            if not killed and lens.result.with_suffix(".marker").exists():
                job = psutil.Process(stand_in.jobs(folder)["101"]["pid"])
                ports = listening([job, *job.children(recursive=True)])
                assert {port.ip for port in ports} == {"127.0.0.1"}
                for address in (workers.client.scheduler.address, *workers.client.nthreads()):
                    assert_strangers_are_refused(address)
                os.killpg(job.pid, signal.SIGKILL)
                killed.append(job)

        with closing(outcomes([lens], workers, Limits(), misbehave, tick=kill_the_first_job)) as o:
            ((_, outcome),) = o
        assert killed and outcome.status == "done" and list(stand_in.jobs(folder)) == ["102"]
    assert not stand_in.jobs(folder) and not key.parent.exists()
