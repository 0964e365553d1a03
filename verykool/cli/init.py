"""`verykool init`."""

from pathlib import Path

import click

from verykool.cli.options import output_option, overwrite_option, user_path, warn


@click.command()
@click.option("--image", type=user_path, required=True, metavar="FILE", help="The cut-out.")
@click.option("--sigma", required=True, metavar="FILE", help="The noise map, or one σ.")
@click.option("--psf", type=user_path, required=True, metavar="FILE", help="The PSF.")
@click.option("--pixel-scale", type=float, help="Arcsec per pixel, if the header has none.")
@click.option("--exclude", type=user_path, metavar="FILE", help="A map, non-zero where not to fit.")
@output_option("SPEC.yaml", "The spec to write. By default run.yaml.")
@overwrite_option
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
    found = write_spec(image, sigma, psf, pixel_scale, exclude, output, overwrite, warn)
    click.echo(f"{found}\nSee the mask with: verykool check {output}", err=True)
    click.echo(output)
