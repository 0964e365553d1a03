"""`verykool check`."""

from pathlib import Path

import click

from verykool.cli.options import cores, output_option, settings_option, user_path, warn


@click.command()
@click.argument("spec", type=user_path)
@output_option("FIGURE.png", "The picture of the mask and grids. By default NAME_check.png.")
@settings_option
@click.option("--jobs", type=click.IntRange(1, 4096), help="Estimate for this many processes.")
def check(spec: Path, output: Path | None, settings: tuple[str, ...], jobs: int | None) -> None:
    """Validate SPEC, draw its mask and grids over the data, and estimate time and memory."""
    from verykool.config.load import load_spec

    loaded = load_spec(spec, settings)

    from verykool.report.check import check_spec
    from verykool.report.terminal import print_tables

    output = output or spec.with_name(f"{spec.stem[:200]}_check.png")
    print_tables([check_spec(loaded, jobs or cores(), output, warn)])
    click.echo(f"Wrote {output}", err=True)
