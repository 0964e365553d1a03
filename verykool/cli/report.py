"""`verykool report`."""

import json
from pathlib import Path

import click

from verykool.cli.options import output_option, user_path, warn


@click.command()
@click.argument("results", type=user_path, nargs=-1, required=True)
@output_option("DIR", "The folder for report.html and the figures. By default NAME_report.")
@click.option(
    "--truth", type=user_path, metavar="DIR", help="A mock's folder, to show the truth too."
)
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def report(
    results: tuple[Path, ...], output: Path | None, truth: Path | None, as_json: bool
) -> None:
    """Summarize RESULTS, rank them if there are several, and write an HTML page with figures."""
    from verykool.report.page import Report
    from verykool.report.population import PopulationReport
    from verykool.results.population import Population, is_population

    whole = len(results) == 1 and not truth and is_population(results[0])
    made = PopulationReport(Population.load(results[0])) if whole else Report(results, truth)
    name = f"{results[0].stem[:200]}_{'report' if len(results) == 1 else 'comparison'}"
    page = made.write(output or results[0].with_name(name))
    if as_json:
        click.echo(json.dumps(made.as_json(), indent=2, allow_nan=False))
    else:
        made.print(warn)
    click.echo(f"Wrote {page}", err=True)
