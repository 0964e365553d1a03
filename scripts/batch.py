"""Run every spec in a folder. Those up to date are skipped, and a failure stops no other."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from verykool import InputError, Result
from verykool.batch.engine import fit_all
from verykool.batch.lens import FAILED, Lens, Limits, Outcome
from verykool.batch.record import finished
from verykool.batch.runner import model_lens
from verykool.batch.sample import spec_files
from verykool.batch.supervisor import supervise
from verykool.cli.options import cores
from verykool.cli.run import run
from verykool.config.load import load_spec
from verykool.report.tables import Table
from verykool.report.terminal import print_tables

jobs_option = click.option("--jobs", type=click.IntRange(1), help="By default, every core.")


def say(message: str) -> None:
    click.echo(message, err=True)


def lens_for(spec: Path, output: Path, settings: Sequence[str] = ()) -> Lens:
    return Lens(spec.name, spec.absolute(), output.absolute(), settings=tuple(settings))


def loaded(lens: Lens, outcome: Outcome) -> Result | str:
    """The result, or else why there is none."""
    if outcome.status == FAILED:
        return f"{outcome.reason} (see {lens.log})"
    return Result.load(lens.result)


def fit(spec: Path, output: Path, jobs: int | None, flags: Sequence[str] = ()) -> Result | str:
    """One fit on `jobs` cores, unless it is up to date. `flags` are `run`'s --set and --free."""
    given = run.make_context("run", [str(spec), *flags]).params
    settings = [*given["settings"], *([f"free={given['free']}"] if given["free"] else [])]
    lens = replace(lens_for(spec, output, settings), jobs=jobs or cores())
    return loaded(lens, finished(lens) or supervise(model_lens, lens, Limits(seconds=math.inf)))


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--output", type=Path, help="The results' folder. By default, as for `run`.")
@jobs_option
def main(folder: Path, output: Path | None, jobs: int | None) -> None:
    if not (specs := spec_files(folder)):
        raise click.UsageError(f"{folder} holds no .yaml file.")
    lenses: dict[Path, Lens] = {}
    ended: dict[str, Outcome] = {}
    for spec in specs:
        try:
            named = load_spec(spec).output
            target = output / f"{spec.stem}.h5" if output else named or spec.with_suffix(".h5")
            if target.absolute() in lenses:
                raise InputError(f"another spec writes {target} too. Give each its own output.")
            lenses[target.absolute()] = lens_for(spec, target)
        except (InputError, OSError) as error:
            ended[spec.name] = Outcome(FAILED, str(error))
    ended |= fit_all(lenses.values(), jobs or cores(), say)
    rows, failures = [], []
    for name, outcome in sorted(ended.items()):
        if outcome.status == FAILED:
            failures.append(f"{name}: {outcome.reason}")
            rows.append([name, "failed", "", "", "", ""])
            continue
        values, status = outcome.values, "skipped" if outcome.reused else "done"
        log_z = f"{values['log_z']:.2f} ± {values['log_z_error']:.2f}"
        numbers = f"{values['reduced_chi2']:.3f}", f"{values['time']:.0f}"
        rows.append([name, status, log_z, *numbers, str(outcome.warnings)])
    header = ["spec", "status", "log Z", "χ²/N", "seconds", "warnings"]
    print_tables([Table("batch", str(folder), header, rows, "\n".join(failures))])
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
