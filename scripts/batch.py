"""Run every spec in a folder. Finished ones are skipped, and a failure does not stop the rest."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from verykool import InputError, Result
from verykool.config.load import load_spec
from verykool.report.tables import Table
from verykool.report.terminal import print_tables

jobs_option = click.option("--jobs", type=click.IntRange(1), help="By default, every core.")


def fit(spec: Path, output: Path, jobs: int | None, flags: Sequence[str] = ()) -> Result | str:
    """The result, from an earlier run if there is one, or else why there is none."""
    if not output.exists():
        click.echo(f"Running {spec}", err=True)
        command = [sys.executable, "-m", "verykool", "run", str(spec.absolute())]
        command += ["-o", str(output.absolute()), *flags, *(["--jobs", str(jobs)] if jobs else [])]
        log = output.with_suffix(".log")
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("w") as stream:
            status = subprocess.run(command, stdout=stream, stderr=stream).returncode
        if status:
            last = log.read_text(errors="replace").strip().rpartition("\n")[2]
            return f"exit {status}: {last[:100]} (see {log})"
    try:
        return Result.load(output)
    except InputError as error:
        return str(error)


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--output", type=Path, help="The results' folder. By default, as for `run`.")
@jobs_option
def main(folder: Path, output: Path | None, jobs: int | None) -> None:
    specs = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".yaml", ".yml"))
    if not specs:
        raise click.UsageError(f"{folder} holds no .yaml file.")
    rows, failures, taken = [], [], set()
    for spec in specs:
        outcome: Result | str
        try:
            named = load_spec(spec).output
            target = output / f"{spec.stem}.h5" if output else named or spec.with_suffix(".h5")
            if target.absolute() in taken:
                raise InputError(f"another spec writes {target} too. Give each its own output.")
            taken.add(target.absolute())
            status, outcome = "skipped" if target.exists() else "done", fit(spec, target, jobs)
        except (InputError, OSError) as error:
            outcome = str(error)
        if isinstance(outcome, str):
            failures.append(f"{spec.name}: {outcome}")
            rows.append([spec.name, "failed", "", "", "", ""])
            continue
        evidence = outcome.evidence
        log_z = f"{evidence['log_z']:.2f} ± {evidence['log_z_error']:.2f}"
        numbers = f"{outcome.reduced_chi2:.3f}", f"{evidence['seconds']:.0f}"
        rows.append([spec.name, status, log_z, *numbers, str(len(outcome.warnings))])
    header = ["spec", "status", "log Z", "χ²/N", "seconds", "warnings"]
    print_tables([Table("batch", str(folder), header, rows, "\n".join(failures))])
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
