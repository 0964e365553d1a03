"""`verykool batch`."""

import re
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from verykool.cli.init import init
from verykool.cli.options import cores, user_path, warn
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import refuse_inputs
from verykool.errors import InputError
from verykool.starter.profiles import PROFILES

if TYPE_CHECKING:
    from verykool.batch.sample import Column

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_BYTES = {"": 1e9, "g": 1e9, "gb": 1e9, "gib": 2**30, "m": 1e6, "mb": 1e6, "mib": 2**20}
_SMALLEST_LENS = 500e6  # bytes: the libraries and a small fit


def _amount(units: dict[str, Any], example: str, text: str) -> float:
    found = re.fullmatch(r"(\d*\.?\d+) *([a-z]*)", text.strip().lower())
    if not found or found[2] not in units or not float(found[1]):
        raise click.BadParameter(f"'{text}' is not an amount such as {example}.")
    return float(found[1]) * units[found[2]]


def _duration(text: str) -> float:
    return _amount(_SECONDS, "90s, 20m or 6h", text)


def _size(text: str) -> float:
    return _amount(_BYTES, "800MB or 16GB", text)


@click.command()
@click.argument("lenses", type=user_path)
@click.option(
    "-o", "--output", type=user_path, required=True, metavar="DIR", help="The results' folder."
)
@click.option(
    "--jobs", type=click.IntRange(1, 100_000), help="Lenses at once. By default, one for each core."
)
@click.option("--scheduler", metavar="ADDRESS", help="Join a running Dask scheduler.")
@click.option(
    "--cluster", type=user_path, metavar="FILE.yaml", help="Start workers on SLURM, PBS or SGE."
)
@click.option(
    "--profile",
    type=click.Choice(list(PROFILES), case_sensitive=False),
    help="The mass model of each row that names none. By default sie.",
)
@click.option("--dpsi", is_flag=True, help="Fit perturbations of the potential too.")
@click.option("--scan", is_flag=True, help="Search each fit for subhalos.")
@click.option("--free-redshift", is_flag=True, help="With --scan, fit the candidates' redshifts.")
@click.option(
    "--set", "settings", multiple=True, metavar="KEY.PATH=VALUE", help="Change a key of every spec."
)
@click.option("--no-report", is_flag=True, help="Write thumbnails, but no report for each lens.")
@click.option(
    "--time-limit",
    type=_duration,
    default="6h",
    show_default=True,
    metavar="TIME",
    help="The time allowed for each lens, such as 90s, 20m or 6h.",
)
@click.option(
    "--memory",
    type=_size,
    metavar="SIZE",
    help="The memory for all the lenses on one machine or queue job, such as 16GB.",
)
@click.option("--quiet", is_flag=True, help="Print only failures, and no progress.")
def batch(
    lenses: Path,
    output: Path,
    jobs: int | None,
    scheduler: str | None,
    cluster: Path | None,
    profile: str | None,
    dpsi: bool,
    scan: bool,
    free_redshift: bool,
    settings: tuple[str, ...],
    no_report: bool,
    time_limit: float,
    memory: float | None,
    quiet: bool,
) -> None:
    """Model every lens in LENSES, a table or a folder of specs.

    The table is CSV, ECSV or FITS. Its columns are `name` and the options of `verykool init`.
    If interrupted, the same command resumes. The exit status is 1 if any lens failed.
    """
    if scheduler is not None and cluster:
        raise click.UsageError("Give --scheduler or --cluster, not both.")
    if free_redshift and not scan:
        raise click.UsageError("--free-redshift is an option of the scan. Add --scan.")
    if dpsi and lenses.is_dir():
        raise click.UsageError("--dpsi is for a table. Give these specs a `dpsi` section instead.")
    if profile and lenses.is_dir():
        raise click.UsageError("--profile is for a table. Change these specs' `lens` instead.")

    from verykool.batch import cluster as clusters
    from verykool.batch import sample
    from verykool.batch.folder import Batch
    from verykool.batch.lens import FAILED, Limits
    from verykool.core.limits import machine_memory

    for name in (sample.CATALOGUE, sample.PAGE):
        refuse_inputs(output / name, {"the table of lenses": lenses})
    if lenses.is_dir():
        entries = sample.from_folder(lenses)
    else:
        defaults = ({"dpsi": "yes"} if dpsi else {}) | ({"profile": profile} if profile else {})
        entries = sample.from_table(lenses, columns(), start, defaults, warn)
    prepared = Batch(entries, output, map(_checked, settings), not no_report, scan, free_redshift)

    if scheduler is not None:
        connect = partial(clusters.joined_workers, scheduler)
    elif cluster:
        clusters.read_cluster(cluster)  # so that a mistake is found before anything is written
        logs = prepared.folder / sample.CLUSTER_LOGS
        connect = partial(clusters.queued_workers, cluster, jobs, logs)
    else:
        room = max(int((memory or machine_memory()) / _SMALLEST_LENS), 1)
        connect = partial(clusters.local_workers, jobs or min(cores(), room))
    at_once = jobs if scheduler is not None or cluster else None
    counts = prepared.run(connect, Limits(time_limit, memory), at_once, quiet)
    click.echo(output / sample.CATALOGUE)
    click.echo(output / sample.PAGE)
    if counts[FAILED]:
        sys.exit(1)


def _checked(setting: str) -> str:
    if "=" not in setting:
        raise InputError(f"--set {setting}: write KEY.PATH=VALUE, as in source.grid.n=2.")
    return setting


def columns() -> dict[str, "Column"]:
    """Those that a table may have: whatever options `init` has, but for where it writes."""
    from verykool.batch.sample import Column

    found = {}
    for option in init.params:
        if isinstance(option, click.Option) and option.name not in ("output", "overwrite"):
            flag = max(option.opts, key=len)
            is_path = getattr(option.type, "func", None) is user_path
            found[flag.lstrip("-").replace("-", "_")] = Column(
                flag,
                words=0 if option.is_flag else option.nargs,
                is_file=is_path or "FILE" in (option.metavar or ""),
                repeats=option.multiple,
                required=option.name in ("image", "psf"),
                whole=isinstance(option.type, click.types.IntParamType),
            )
    return found


def start(arguments: Sequence[str], spec: Path) -> list[Diagnostic]:
    """Run `init` in this process, and return what it had to say."""
    try:
        with init.make_context("init", [*arguments, f"--output={spec}"]) as context:
            return init.invoke(context)
    except click.ClickException as error:
        raise InputError(f"Its row of the table: {error.format_message()}") from None
