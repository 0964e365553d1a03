"""The Dask workers of a batch: on this machine, someone else's, or from a queue.

A worker's threads only watch over the lenses' processes. So one worker serves a whole machine or
queue job, with a thread for each lens, and its lenses share its memory.
"""

import logging
import math
import os
import shlex
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import yaml
from distributed import Client, LocalCluster, Security
from distributed.utils import silence_logging_cmgr

from verykool.batch.jobs import Jobs
from verykool.batch.queues import QUEUES
from verykool.core.files import writable_folder
from verykool.core.limits import machine_memory
from verykool.errors import InputError, suggest

_LOOPBACK = "127.0.0.1"
_ANY_LOCAL_PORT = f"{_LOOPBACK}:0"
_CONNECT_SECONDS = 15
_SETTINGS = {
    # A lens is long, so none should queue at a busy worker while another falls idle.
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.worker.profile.enabled": False,
    # Dask's statistics of past tasks would otherwise grow with the sample.
    "distributed.scheduler.dashboard.tasks.task-stream-length": 100,
    # At their usual rates, Dask's timers take a tenth of a core from the fits.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.scheduler.work-stealing-interval": "2s",
    "distributed.worker.memory.monitor-interval": "2s",
}


@dataclass(frozen=True)
class Workers:
    """A connection to a scheduler.

    Attributes:
        client: The connection.
        replace_lost: To be called now and then.
        absent: What to tell a user who is waiting for a first worker.
    """

    client: Client
    replace_lost: Callable[[], None] = lambda: None
    absent: str = "Waiting for a worker."


def dask_setup(worker: object) -> None:
    """Dask calls this in a local worker. Ctrl-C reaches it too, but is the command's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_workers(jobs: int) -> Iterator[Workers]:
    """`jobs` lenses at once on this machine. Every port is on loopback, under TLS."""
    with (
        dask.config.set(_SETTINGS),
        LocalCluster(
            n_workers=1,
            threads_per_worker=jobs,
            memory_limit=int(machine_memory()),
            host=_LOOPBACK,
            protocol="tls://",
            security=True,
            dashboard_address=_ANY_LOCAL_PORT,
            worker_dashboard_address=_ANY_LOCAL_PORT,  # some versions default to every interface
            preload=[__name__],  # for `dask_setup`
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield Workers(client)


@contextmanager
def joined_workers(address: str) -> Iterator[Workers]:
    """Those of a scheduler that is running, and is left running."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). Give the address "
            "that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from None
    with silence_logging_cmgr(logging.CRITICAL), client:
        yield Workers(client, absent=f"Waiting for a worker. Start one: dask worker {address}")


@contextmanager
def queued_workers(file: Path, jobs: int | None, logs: Path) -> Iterator[Workers]:
    """Workers in the queue that `file` describes, for `jobs` lenses at once.

    dask-jobqueue starts the scheduler and writes the scripts. `Jobs` submits them, because
    dask-jobqueue never asks the queue what became of a job.
    """
    import dask_jobqueue

    kind, written = read_cluster(file)
    queue, shared = QUEUES[kind](), logs.parent
    asked: dict[str, Any] = {"job_name": "verykool", "log_directory": logs, **written}

    def given(key: str, default: Any) -> Any:
        """In the file, or else in the user's configuration of Dask."""
        return asked.get(key) or dask.config.get(f"jobqueue.{kind}.{key}", None) or default

    logs = writable_folder(_expanded(asked["log_directory"]))
    ours = "jobs", "log_directory", "parallel_environment"
    options = {key: value for key, value in asked.items() if key not in ours}
    options |= {"processes": 1, "silence_logs": logging.CRITICAL}
    options["python"] = given("python", shlex.quote(sys.executable))
    # Dask serves HTTP on every interface unless it is told otherwise, dashboard or no dashboard.
    scheduler = {"dashboard": False, "dashboard_address": _ANY_LOCAL_PORT}
    worker = ["--no-dashboard", "--dashboard-address", _ANY_LOCAL_PORT]

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS | {f"jobqueue.{kind}.log-directory": None}))
        try:
            options["scheduler_options"] = scheduler | given("scheduler_options", {})
            protocol = options["scheduler_options"].get("protocol") or given("protocol", "tls")
            if asked.get("security") is False or not protocol.startswith("tls"):
                options["security"] = None
                _warn("TLS is off: anyone who can reach this machine can run code as you.")
            else:
                keys = _expanded(given("shared_temp_directory", shared))
                security = stack.enter_context(_security(asked.get("security"), keys))
                options |= {"security": security, "protocol": "tls://"}
                files = security.get_tls_config_for_role("worker")
                worker += [
                    f"--tls-{key.replace('_', '-')}={shlex.quote(str(files[key]))}"
                    for key in ("ca_file", "cert", "key")
                    if files[key]
                ]
            options["worker_extra_args"] = worker + given("worker_extra_args", [])
            skipped = given("job_directives_skip", given("header_skip", []))
            options["job_extra_directives"] = [
                line
                for line in queue.directives(given, logs)
                if not any(s in line for s in skipped)
            ] + given("job_extra_directives", given("job_extra", []))
            cluster = stack.enter_context(getattr(dask_jobqueue, queue.cluster)(**options))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{file}: {error}") from None
        client = stack.enter_context(Client(cluster, set_as_default=False))

        def script(name: str) -> str:
            address = cluster.scheduler.contact_address or cluster.scheduler.address
            own = cluster.new_spec["options"] | {"security": None}  # its paths are quoted above
            return cluster.new_spec["cls"](address, name=name, **own).job_script()

        count = math.ceil(jobs / given("cores", 1)) if jobs else asked.get("jobs", 1)
        kept = stack.enter_context(closing(Jobs(queue, script, count, logs, _warn)))

        def tend() -> None:
            kept.tend({each.name for each in list(cluster.scheduler.workers.values())})

        tend()
        yield Workers(client, tend, f"Waiting for the queue. The jobs' logs go to {logs}.")


@contextmanager
def _security(given: object, shared: Path) -> Iterator[Security]:
    """The user's certificates, or else new ones, which the jobs read from the folder `shared`."""
    own = Security(**given) if isinstance(given, dict) else Security()
    if own.get_tls_config_for_role("worker")["ca_file"]:
        yield own
        return
    made = Security.temporary()
    # Only its owner can open a temporary folder.
    with tempfile.TemporaryDirectory(prefix=".tls-", dir=writable_folder(shared)) as folder:
        (certificate := Path(folder, "certificate.pem")).write_text(made.tls_worker_cert)
        (key := Path(folder, "key.pem")).touch(mode=0o600)
        key.write_text(made.tls_worker_key)
        files = {
            f"tls_{role}_{part}": str(path)
            for role in ("client", "scheduler", "worker")
            for part, path in (("cert", certificate), ("key", key))
        }
        yield Security(require_encryption=True, tls_ca_file=str(certificate), **files)


def _expanded(path: object) -> Path:
    return Path(os.path.expandvars(os.path.expanduser(str(path)))).absolute()


def _warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def read_cluster(file: Path) -> tuple[str, dict[str, Any]]:
    """The kind of queue and its options: under `type`, or nested as in Dask's own jobqueue.yaml."""
    try:
        content = yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"--cluster: cannot read {file}: {error}") from None
    if isinstance(content, dict):
        content = content.get("jobqueue", content)
    if isinstance(content, dict) and len(content) == 1:
        ((kind, nested),) = content.items()
        content = {"type": kind, **nested} if isinstance(nested, dict) else content
    if not isinstance(content, dict) or "type" not in content:
        raise InputError(f"{file} must name the queue: `type: slurm`, `type: pbs` or `type: sge`.")
    options = {str(k).replace("-", "_"): v for k, v in content.items() if v is not None}
    kind = str(options.pop("type", "")).lower()
    if kind not in QUEUES:
        raise InputError(f"{file}: type: no queue is called '{kind}'. {suggest(kind, QUEUES)}.")
    if "n_workers" in options:
        options["jobs"] = options.pop("n_workers")
    for key in ("jobs", "cores"):
        if type(options.get(key, 1)) is not int or options.get(key, 1) < 1:
            raise InputError(f"{file}: {key} must be a whole number, at least 1.")
    if not isinstance(options.get("walltime", ""), str):  # YAML reads 4:00:00 as 14400
        raise InputError(f'{file}: put walltime in quotes, as in "04:00:00".')
    for key in ("job_extra_directives", "job_script_prologue", "worker_extra_args"):
        if not isinstance(options.get(key, []), list):  # Dask would take text a letter at a time
            raise InputError(f"{file}: {key} must be a list. Put its lines in [brackets].")
    if not isinstance(options.get("security", True), bool | dict):
        raise InputError(f"{file}: security must be true, false, or the paths of certificates.")
    if not isinstance(options.get("memory", ""), str):
        raise InputError(f"{file}: memory needs a unit, as in 16 GB.")
    return kind, options
