"""`verykool scan`."""

import json
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from verykool.cli.options import output_option, overwrite_option, user_path
from verykool.core import files, interrupts
from verykool.core.diagnostics import message_of


@click.command()
@click.argument("result", type=user_path)
@output_option("SCAN.h5", "A copy of RESULT, with the scan added. By default NAME_scan.h5.")
@click.option(
    "--profile",
    type=click.Choice(["pseudo_jaffe", "nfw", "sis"], False),
    default="pseudo_jaffe",
    show_default=True,
    help="The halos' density profile.",
)
@click.option(
    "--redshifts",
    type=float,
    nargs=2,
    metavar="ZL ZS",
    help="The lens's and the source's redshifts, if the spec had none.",
)
@click.option(
    "--explain/--no-explain",
    default=True,
    help="Test each candidate against unlensed light, dust and multipoles (the default).",
)
@click.option(
    "--free-redshift",
    is_flag=True,
    help="Fit each candidate's redshift, and give limits in front of the lens and behind it.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the scan's summary as JSON.")
@overwrite_option
@click.option("--quiet", is_flag=True, help="Print no progress, but keep warnings.")
def scan(
    result: Path,
    output: Path | None,
    profile: str,
    redshifts: tuple[float, float] | None,
    explain: bool,
    free_redshift: bool,
    as_json: bool,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Search the fit in RESULT for subhalos, measure their masses, and map the sensitivity."""
    from verykool.results.result import Result

    loaded = Result.load(result)
    output = output or result.with_name(f"{result.stem[:200]}_scan.h5")
    files.refuse_inputs(output, {"the result that is to be scanned": result})
    files.refuse_to_replace([output], overwrite)
    files.writable_folder(output.parent)

    from verykool.analysis import subhalos, summary
    from verykool.report import explanations, terminal
    from verykool.report import scan as shown
    from verykool.scan import scan as search

    def watch(status: Any) -> None:
        interrupts.check()
        progress.watch(status)

    with closing(terminal.Progress(quiet)) as progress:
        scanned = search(loaded, profile, redshifts, progress.say, watch, explain, free_redshift)
    scanned.save(output, overwrite)
    assert scanned.scan is not None
    found = subhalos.describe(scanned.scan)
    if as_json:
        found["answer"] = shown.sentences(found)
        click.echo(json.dumps(summary.finite(found), indent=2, allow_nan=False))
    else:
        psf = explanations.psf_gains(summary.summarize(loaded))
        terminal.print_answer(shown.sentences(found))
        terminal.print_tables(shown.all_tables(found, psf))
    for diagnostic in scanned.scan.diagnostics:
        progress.warn(message_of(diagnostic))
    progress.say(f"Wrote {output}. See its maps with: verykool report {output}")
