"""Try `verykool batch --cluster` and scripts/slurm.sh on a real SLURM of one node.

Run it as root, with Debian's slurm-wlm, munge, openmpi-bin and iproute2, and with mpi4py. It starts
its own daemons in a network namespace that has only loopback, keeps their files in a temporary
folder, and stops them at the end. The machine's own SLURM, if it has one, is not touched.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import click
import numpy as np
import psutil
from astropy.table import Table

from verykool import Result

SLURM_SH = Path(__file__).resolve().with_name("slurm.sh")
PATIENCE_SECONDS = 400
LENSES = 6
MOCK = [
    "data={shape: [34, 38], pixel_scale: 0.09, oversampling: 4, psf: {fwhm: 0.15, size: 5}}",
    "data.noise.peak_snr=20",
]
QUICK = ["source.grid={n: 3, thin: 1}", "data.subpixels=1", "sampler.effective_samples=60"]

SLURM_CONF = """\
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/munge
# A job that is queued again waits until its credential has expired.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
PartitionName=brief Nodes=ALL MaxTime=1 State=UP
"""
CLUSTER_YAML = """\
type: slurm
jobs: 2
cores: 1
memory: 2 GB
walltime: "00:10:00"
scheduler_options: {host: 127.0.0.1}
worker_extra_args: [--host, 127.0.0.1]
"""


def call(*command: object) -> str:
    done = subprocess.run([*map(str, command)], capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


def flags(settings: list[str]) -> list[str]:
    return [f"--set={setting}" for setting in settings]


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise click.ClickException(f"Gave up waiting for {what}.")
        time.sleep(0.2)


def check(claim: str, holds: object) -> None:
    if not holds:
        raise click.ClickException(f"Not true: {claim}.")
    click.echo(f"ok: {claim}")


def queued() -> list[str]:
    return call("squeue", "--noheader", "--format=%i").split()


@contextmanager
def started(log: str, *command: object) -> Iterator[subprocess.Popen[bytes]]:
    with Path(log).open("w") as stream:
        process = subprocess.Popen([*map(str, command)], stdout=stream, stderr=stream)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    call("ip", "link", "set", "lo", "up")
    call("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # or glibc resolves no IPv4 name
    for name in ("state", "spool"):
        (folder / name).mkdir()
    conf = folder / "slurm.conf"
    conf.write_text(SLURM_CONF.format(host=socket.gethostname().split(".")[0], folder=folder))
    os.environ["SLURM_CONF"] = str(conf)
    call("mungekey", "--create", f"--keyfile={folder}/munge.key")
    munge = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munge += [f"--socket={folder}/munge.socket", "--origin=127.0.0.1"]
    with ExitStack() as daemons:
        daemons.enter_context(started("munged.log", "munged", "--foreground", *munge))
        wait_for("munged", (folder / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            daemons.enter_context(started(f"{daemon}.log", daemon, "-D"))
        wait_for("the node", lambda: call("sinfo", "--noheader", "--format=%t") == "idle")
        try:
            yield
        finally:
            call("scancel", "--user=root")
            wait_for("the jobs to end", lambda: not queued())


def try_cluster() -> None:
    """Lose every worker part of the way through, and compare with a batch on this machine."""
    rows = [f"{n},lens/image.fits,0.04{n},lens/psf.fits\n" for n in range(LENSES)]
    Path("lenses.csv").write_text("name,image,sigma,psf\n" + "".join(rows))
    Path("cluster.yaml").write_text(CLUSTER_YAML)
    batch = ["verykool", "batch", "lenses.csv", "--no-report", *flags([*QUICK, "free=XF"])]
    with started("batch.log", *batch, "-o", "queue", "--cluster", "cluster.yaml") as command:
        wait_for("a lens", lambda: command.poll() is not None or any(Path().glob("queue/*/*.h5")))
        ports = [c.laddr.ip for c in psutil.net_connections("tcp") if c.status == "LISTEN"]
        check(f"all {len(ports)} listening ports are on 127.0.0.1", set(ports) == {"127.0.0.1"})
        check("two jobs were submitted", len(first := queued()) == 2)
        call("scancel", *first)
        wait_for("the batch", lambda: command.poll() is not None)
    check("the batch ended well, though both were cancelled", command.returncode == 0)
    check("other jobs took their place", len(list(Path("queue/cluster-logs").glob("*.err"))) > 2)
    wait_for("the batch's jobs to leave the queue", lambda: not queued())
    call(*batch, "-o", "local", "--jobs", 1)
    queue, local = (Table.read(f"{name}/catalogue.ecsv") for name in ("queue", "local"))
    same = all(queue[c].tolist() == local[c].tolist() for c in local.colnames if c != "time")
    check("its catalogue is that of a local batch", same and len(queue) == LENSES)


def try_mistakes() -> None:
    """A job that the queue rejects, one that can never start, and one that dies at once."""
    batch = ["verykool", "batch", "lenses.csv", "-o", "5% wrong", "--cluster", "wrong.yaml"]
    for line, words in [
        ("queue: absent", "Invalid partition name"),
        ("queue: brief", "PartitionTimeLimit"),
        ("job_script_prologue: ['echo no such module', exit]", "no such module"),
    ]:
        Path("wrong.yaml").write_text(f"{CLUSTER_YAML}{line}\n")
        done = subprocess.run(batch, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
        check(f"with `{line}` the batch stops", done.returncode == 1 and words in done.stderr)
        click.echo(done.stderr)
        wait_for("its jobs to leave the queue", lambda: not queued())


def try_requeue() -> None:
    """Freeze the ranks in mid-fit, so that the job meets its time limit on any machine."""
    fit = ["lens/run.yaml", *flags([*QUICK, "sampler.type=importance"])]
    options = ["--parsable", "--ntasks=2", "--time=2", "--output=job.log"]
    job = call("sbatch", *options, SLURM_SH, *fit, "-o", "queued.h5")

    def checkpointed() -> bool:
        return any(p.stat().st_size for p in Path().glob("queued.h5.checkpoint/*/calls"))

    wait_for("a checkpoint", lambda: checkpointed() or not queued())
    check("the job began its fit", checkpointed())
    members = re.findall(r"(?m)^\d+", call("scontrol", "listpids", job))
    (mpirun,) = (p for p in map(psutil.Process, map(int, members)) if p.name() == "mpirun")
    check("it has two ranks", len(ranks := mpirun.children()) == 2)
    for rank in ranks:
        rank.suspend()
    try:
        wait_for("the job", lambda: not queued())
        check("no rank outlived it", not any(rank.is_running() for rank in ranks))
    finally:
        for process in (mpirun, *ranks):
            with suppress(psutil.NoSuchProcess):
                process.kill()
    state = call("scontrol", "show", "job", job)
    check("it was queued again once", "Restarts=1" in state)
    check("it then completed", "JobState=COMPLETED" in state)
    check("it resumed its checkpoint", "resuming" in Path("job.log").read_text().lower())
    call("verykool", "run", *fit, "-o", "direct.h5", "--jobs", 1)
    ours, direct = (Result.load(f"{name}.h5").posterior for name in ("queued", "direct"))
    same = ours and direct and np.array_equal(ours.samples, direct.samples)
    check("its samples are those of an undisturbed fit", same)


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["cluster", "requeue"]), help="Try just this part.")
def main(only: str | None) -> None:
    if os.geteuid():
        raise click.UsageError("SLURM's daemons need root.")
    if "SLURM_TRIAL_ISOLATED" not in os.environ:
        os.environ["SLURM_TRIAL_ISOLATED"] = "yes"
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv])
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    os.environ |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    os.environ |= {"OMPI_MCA_oob_tcp_if_include": "lo"}
    folder = Path(tempfile.mkdtemp(prefix="slurm-trial-"))
    folder.chmod(0o755)  # munged asks that of its socket's folder
    os.chdir(folder)
    click.echo(f"The logs are in {folder}.")
    call("verykool", "mock", "-o", "lens", *flags(MOCK))
    with slurm(folder):
        click.echo(call("sinfo", "--version"))
        if only != "requeue":
            try_cluster()
            try_mistakes()
        if only != "cluster":
            try_requeue()


if __name__ == "__main__":
    main()
