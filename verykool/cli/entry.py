"""The entry point: the list of commands, the process's settings, and exit codes."""

import os
import sys

import click

from verykool.cli.batch import batch
from verykool.cli.check import check
from verykool.cli.export import export
from verykool.cli.init import init
from verykool.cli.mock import mock
from verykool.cli.population import population
from verykool.cli.report import report
from verykool.cli.run import run
from verykool.cli.scan import scan
from verykool.core import caches, interrupts
from verykool.core.allocator import keep_freed_memory
from verykool.core.files import explained
from verykool.errors import InputError, NumericalError, RunError
from verykool.version import __version__


@click.group(
    commands=[run, mock, report, init, check, export, batch, scan, population],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="verykool")
def commands() -> None:
    """Model a strong lens: its source and the perturbations of its potential together."""


def main() -> None:
    for library in ("OMP", "OPENBLAS", "MKL"):  # --jobs decides how many cores are used
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"  # Apple's Accelerate, which threadpoolctl cannot see
    for stream in (sys.stdout, sys.stderr):  # Greek letters must not end a run in an ASCII locale
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    keep_freed_memory()
    caches.place_matplotlib()
    interrupts.catch()
    try:
        try:
            commands()
        except Exception:
            interrupts.check()  # an interrupt can surface as another error
            raise
    except interrupts.Interrupted as stop:
        resume = " The same command resumes." if sys.argv[1:2] in (["run"], ["batch"]) else ""
        _end(f"Stopped by {stop}.{resume}", stop.status)
    except InputError as error:
        _end(f"Error: {error}", 2)
    except (RunError, NumericalError) as error:
        _end(f"Error: {error}", 1)
    except OSError as error:
        _end(f"Error: {explained(error)}", 1)
    except RuntimeError as error:
        if "cannot cache function" not in str(error):  # numba's words
            raise
        _end("Error: there is no folder for compiled code. Set TMPDIR to a writable one.", 1)
    except MemoryError:
        _end("Error: out of memory. Raise source.grid.n, tighten the mask, or lower --jobs.", 1)


def _end(message: str, status: int) -> None:
    click.echo(message, err=True)
    if "mpi4py.MPI" in sys.modules:
        from verykool.sampling import mpi

        mpi.end_if_stranded(status)
    sys.exit(status)
