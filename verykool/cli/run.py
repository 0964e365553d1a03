"""`verykool run`."""

import json
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from verykool.cli.options import cores, output_option, overwrite_option, settings_option, user_path
from verykool.core import interrupts
from verykool.core.allocator import importing
from verykool.core.files import refuse_inputs


@click.command()
@click.argument("spec", type=user_path)
@output_option("OUT.h5", "The result. By default the spec's `output`, or else the spec's name.")
@click.option(
    "--free", metavar="XFX", help="F samples and X fixes, in order: lens, source prior, δψ prior."
)
@click.option(
    "--weights",
    type=user_path,
    metavar="RESULT.h5",
    help="Take the source weights of this fit, to compare the two evidences.",
)
@settings_option
@click.option("--jobs", type=click.IntRange(1, 4096), help="Processes. By default, every core.")
@overwrite_option
@click.option("--quiet", is_flag=True, help="Print no progress, but keep warnings.")
def run(
    spec: Path,
    output: Path | None,
    free: str | None,
    weights: Path | None,
    settings: tuple[str, ...],
    jobs: int | None,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Fit the model in SPEC. If interrupted, the same command resumes."""
    with importing():
        from verykool.sampling import mpi

    with mpi.on_rank_zero() as leading:
        if not leading:
            return
        with importing():
            from verykool.config.load import load_spec

        changes = [*settings, f"free={free}"] if free is not None else [*settings]
        loaded = load_spec(spec, changes)
        if weights is not None:
            value = json.dumps(str(weights), ensure_ascii=False)
            changes += [f"{key}.regularization.adapt={value}" for key in loaded.source_keys]
            loaded = load_spec(spec, changes)
        output = output or loaded.output or spec.with_suffix(".h5")
        refuse_inputs(output, {"the spec itself": spec})

        with importing():
            from verykool import run as fitting
            from verykool.analysis.summary import summarize
            from verykool.report import answer, explanations, points, tables, terminal

        def watch(status: Any) -> None:
            interrupts.check()
            progress.watch(status)

        with closing(terminal.Progress(quiet)) as progress:
            say, warn = progress.say, progress.warn
            result = fitting.run(loaded, output, jobs or cores(), overwrite, say, warn, watch)
        summary = summarize(result)
        terminal.print_answer(answer.sentences(summary))
        terminal.print_tables(
            explanations.of_fit(summary) + points.all_tables(summary) + tables.all_tables(summary)
        )
        progress.say(f"Wrote {output}")
