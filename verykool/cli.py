"""Arguments, messages and exit codes. Commands import what they need, so that --help is quick."""

import json
import os
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from verykool import interrupts
from verykool.errors import InputError, NumericalError, RunError
from verykool.files import refuse_inputs
from verykool.version import __version__


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _output(metavar: str, text: str) -> Callable[..., Any]:
    return click.option("-o", "--output", type=_path, metavar=metavar, help=text)


_settings = click.option(
    "--set", "settings", multiple=True, metavar="KEY.PATH=VALUE", help="Change one key of the spec."
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace what is there already.")


def _warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="verykool")
def commands() -> None:
    """Model a strong lens: its source and the perturbations of its potential together."""


@commands.command()
@click.argument("spec", type=_path)
@_output("OUT.h5", "The result. By default the spec's `output`, or else the spec's name.")
@click.option("--free", metavar="XFX", help="F samples, X holds: lens, source prior, δψ prior.")
@_settings
@click.option("--jobs", type=click.IntRange(1, 4096), help="Processes. By default, every core.")
@_overwrite
@click.option("--quiet", is_flag=True, help="No progress or remarks. Warnings remain.")
def run(
    spec: Path,
    output: Path | None,
    free: str | None,
    settings: tuple[str, ...],
    jobs: int | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Fit the model in SPEC. If interrupted, the same command carries on."""
    from verykool.sampling import mpi

    with mpi.on_rank_zero() as leading:
        if not leading:
            return
        from verykool.config.load import load_spec

        loaded = load_spec(spec, [*settings, f"free={free}"] if free is not None else settings)
        output = output or loaded.output or spec.with_suffix(".h5")
        refuse_inputs(output, {"the spec itself": spec})

        from verykool import run as fitting
        from verykool.analysis.summary import summarize
        from verykool.report import tables, terminal

        def watch(status: Any) -> None:
            interrupts.check()
            progress.watch(status)

        with closing(terminal.Progress(quiet)) as progress:
            say, warn = progress.say, progress.warn
            result = fitting.run(loaded, output, jobs or _cores(), overwrite, say, warn, watch)
        terminal.print_tables(tables.all_tables(summarize(result)))
        progress.say(f"Wrote {output}")


@commands.command()
@click.argument("spec", type=_path, required=False)
@_output("DIR", "The folder for the files. By default the spec's name, or `mock`.")
@_settings
@_overwrite
def mock(
    spec: Path | None, output: Path | None, settings: tuple[str, ...], overwrite: bool
) -> None:
    """Simulate an observation, with a run.yaml that fits it. With no SPEC: the paper's first."""
    from verykool.mock.spec import load_mock
    from verykool.mock.write import write_mock

    folder = output or Path(spec.stem if spec else "mock")
    write_mock(load_mock(spec, settings), folder, overwrite, _warn)
    click.echo(folder / "run.yaml")


@commands.command()
@click.argument("results", type=_path, nargs=-1, required=True)
@_output("DIR", "The folder for report.html and the figures. By default NAME_report.")
@click.option("--truth", type=_path, metavar="DIR", help="A mock's folder, to show the truth too.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def report(
    results: tuple[Path, ...], output: Path | None, truth: Path | None, as_json: bool
) -> None:
    """Summarize RESULTS, rank them if there are several, and write an HTML page with figures."""
    from verykool.report.page import Report

    made = Report(results, truth)
    name = f"{results[0].stem[:200]}_{'report' if len(results) == 1 else 'comparison'}"
    page = made.write(output or results[0].with_name(name))
    if as_json:
        click.echo(json.dumps(made.as_json(), indent=2, allow_nan=False))
    else:
        made.print(_warn)
    click.echo(f"Wrote {page}", err=True)


@commands.command()
@click.option("--image", type=_path, required=True, metavar="FILE", help="The cut-out.")
@click.option("--sigma", required=True, metavar="FILE", help="The noise map, or one σ.")
@click.option("--psf", type=_path, required=True, metavar="FILE", help="The PSF.")
@click.option("--pixel-scale", type=float, help="Arcsec per pixel, if the header has none.")
@click.option("--exclude", type=_path, metavar="FILE", help="A map, non-zero where not to fit.")
@_output("SPEC.yaml", "The spec to write. By default run.yaml.")
@_overwrite
def init(
    image: Path,
    sigma: str,
    psf: Path,
    pixel_scale: float | None,
    exclude: Path | None,
    output: Path | None,
    overwrite: bool,
) -> None:
    """Look at the data, and write a commented spec that runs as it stands."""
    from verykool.starter.write import write_spec

    output = output or Path("run.yaml")
    found = write_spec(image, sigma, psf, pixel_scale, exclude, output, overwrite, _warn)
    click.echo(f"{found}\nSee the mask with: verykool check {output}", err=True)
    click.echo(output)


@commands.command()
@click.argument("spec", type=_path)
@_output("FIGURE.png", "The picture of the mask and grids. By default NAME_check.png.")
@_settings
@click.option("--jobs", type=click.IntRange(1, 4096), help="Processes that the run will have.")
def check(spec: Path, output: Path | None, settings: tuple[str, ...], jobs: int | None) -> None:
    """Validate SPEC, draw its mask and grids over the data, and estimate time and memory."""
    from verykool.config.load import load_spec

    loaded = load_spec(spec, settings)

    from verykool.report.check import check_spec
    from verykool.report.terminal import print_tables

    output = output or spec.with_name(f"{spec.stem[:200]}_check.png")
    print_tables([check_spec(loaded, jobs or _cores(), output, _warn)])
    click.echo(f"Wrote {output}", err=True)


@commands.command()
@click.argument("result", type=_path)
@click.option(
    "--format", "kind", type=click.Choice(["fits", "coolest", "getdist"], False), required=True
)
@_output("DIR", "The folder for the files. By default NAME_FORMAT.")
@_overwrite
def export(result: Path, kind: str, output: Path | None, overwrite: bool) -> None:
    """Write RESULT as FITS maps, a COOLEST model or a GetDist chain."""
    from verykool.export import export as write
    from verykool.results.result import Result

    loaded = Result.load(result)
    folder = output or result.with_name(f"{result.stem[:200]}_{kind}")
    for path in write(loaded, kind, folder, overwrite, _warn):
        click.echo(path)


def main() -> None:
    for library in ("OMP", "OPENBLAS", "MKL"):  # --jobs decides how many cores are used
        os.environ[f"{library}_NUM_THREADS"] = "1"
    for stream in (sys.stdout, sys.stderr):  # Greek letters must not end a run in an ASCII locale
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    interrupts.catch()
    try:
        try:
            commands()
        except Exception:
            interrupts.check()  # an interrupt can surface as another error
            raise
    except interrupts.Interrupted as stop:
        resume = " The same command carries on." if "run" in sys.argv[1:2] else ""
        _end(f"Stopped by {stop}.{resume}", stop.status)
    except InputError as error:
        _end(f"Error: {error}", 2)
    except (RunError, NumericalError, OSError) as error:
        _end(f"Error: {error}", 1)
    except MemoryError:
        _end("Error: out of memory. Raise source.grid.n, tighten the mask, or lower --jobs.", 1)


def _end(message: str, status: int) -> None:
    click.echo(message, err=True)
    if "mpi4py.MPI" in sys.modules:
        from verykool.sampling import mpi

        mpi.end_if_stranded(status)
    sys.exit(status)
