"""The Dask workers of a batch: on this machine, someone else's, or from a queue.

A worker's threads only watch over the lenses' processes. So one worker serves a whole machine or
queue job, with a thread for each lens, and its lenses share its memory.
"""

import logging
import math
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import yaml
from distributed import Client, LocalCluster
from distributed.utils import silence_logging_cmgr

from verykool.core.limits import machine_memory
from verykool.errors import InputError, RunError, suggest

_LOOPBACK = "127.0.0.1"
_ANY_LOCAL_PORT = f"{_LOOPBACK}:0"
_CONNECT_SECONDS = 15
_QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}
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
    """`jobs` lenses at once on this machine. Every port is on loopback."""
    with (
        dask.config.set(_SETTINGS),
        LocalCluster(
            n_workers=1,
            threads_per_worker=jobs,
            memory_limit=int(machine_memory()),
            host=_LOOPBACK,
            protocol="tcp://",
            dashboard_address=_ANY_LOCAL_PORT,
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
    """Workers that dask-jobqueue submits as `file` describes, for `jobs` lenses at once."""
    import dask_jobqueue

    kind, options = read_cluster(file)
    count = options.pop("jobs", 1)
    options = {"log_directory": str(logs), "job_name": "verykool"} | options | {"processes": 1}
    options["silence_logs"] = logging.CRITICAL
    # Dask serves HTTP on every interface unless it is told otherwise, dashboard or no dashboard.
    scheduler = {"dashboard": False, "dashboard_address": _ANY_LOCAL_PORT}
    worker = ["--no-dashboard", "--dashboard-address", _ANY_LOCAL_PORT]

    def given(key: str, default: Any) -> Any:
        """In the file, or else in the user's configuration of Dask."""
        return options.get(key) or dask.config.get(f"jobqueue.{kind}.{key}", None) or default

    with dask.config.set(_SETTINGS):
        try:
            options["scheduler_options"] = scheduler | given("scheduler_options", {})
            options["worker_extra_args"] = worker + given("worker_extra_args", [])
            cluster = getattr(dask_jobqueue, _QUEUES[kind])(**options)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{file}: {error}") from None

        async def submitted() -> None:
            await cluster

        def submit() -> None:
            """Bring the number of jobs up to that wanted, since each ends at its walltime."""
            cluster.scale(jobs=math.ceil(jobs / given("cores", 1)) if jobs else count)
            try:
                cluster.sync(submitted)
            except (OSError, RuntimeError) as error:
                raise RunError(f"Cannot submit the jobs of {file} to {kind}: {error}") from None

        with cluster, Client(cluster, set_as_default=False) as client:
            submit()
            absent = f"Waiting for the queue. The jobs' logs go to {options['log_directory']}."
            yield Workers(client, submit, absent)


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
    if kind not in _QUEUES:
        raise InputError(f"{file}: type: no queue is called '{kind}'. {suggest(kind, _QUEUES)}.")
    if "n_workers" in options:
        options["jobs"] = options.pop("n_workers")
    for key in ("jobs", "cores"):
        if type(options.get(key, 1)) is not int or options.get(key, 1) < 1:
            raise InputError(f"{file}: {key} must be a whole number, at least 1.")
    if not isinstance(options.get("walltime", ""), str):  # YAML reads 4:00:00 as 14400
        raise InputError(f'{file}: put walltime in quotes, as in "04:00:00".')
    if not isinstance(options.get("memory", ""), str):
        raise InputError(f"{file}: memory needs a unit, as in 16 GB.")
    return kind, options
