"""`verykool export`."""

from pathlib import Path

import click

from verykool.cli.options import output_option, overwrite_option, user_path, warn


@click.command()
@click.argument("result", type=user_path)
@click.option(
    "--format",
    "kind",
    type=click.Choice(["fits", "coolest", "getdist"], False),
    required=True,
    help="What to write.",
)
@output_option("DIR", "The folder for the files. By default NAME_FORMAT.")
@overwrite_option
def export(result: Path, kind: str, output: Path | None, overwrite: bool) -> None:
    """Write RESULT as FITS maps, a COOLEST model or a GetDist chain."""
    from verykool.export import export as write
    from verykool.results.population import Population, is_population
    from verykool.results.result import Result

    loaded = Population.load(result) if is_population(result) else Result.load(result)
    folder = output or result.with_name(f"{result.stem[:200]}_{kind}")
    for path in write(loaded, kind, folder, overwrite, warn):
        click.echo(path)
