"""`verykool mock`."""

from pathlib import Path

import click

from verykool.cli.options import output_option, overwrite_option, settings_option, user_path, warn


@click.command()
@click.argument("spec", type=user_path, required=False)
@output_option("DIR", "The folder for the files. By default the spec's name, or `mock`.")
@settings_option
@overwrite_option
def mock(
    spec: Path | None, output: Path | None, settings: tuple[str, ...], overwrite: bool
) -> None:
    """Simulate the observation in SPEC, and write a run.yaml that fits it.

    With no SPEC, simulate the first lens of Vernardos & Koopmans (2022).

    A SPEC with a `count` makes a sample, and the table that `verykool batch` reads.
    """
    from verykool.mock.sample import is_sample, write_sample
    from verykool.mock.spec import load_mock, mock_tree
    from verykool.mock.write import write_mock

    folder = output or Path(spec.stem if spec else "mock")
    if is_sample(tree := mock_tree(spec, settings)):
        click.echo(write_sample(tree, str(spec or "the mock"), folder, overwrite, warn))
        return
    write_mock(load_mock(spec, settings), folder, overwrite, warn)
    click.echo(folder / "run.yaml")
