"""`verykool init`."""

from pathlib import Path
from typing import Any

import click

from verykool.cli.options import output_option, overwrite_option, user_path, warn
from verykool.core.allocator import importing
from verykool.core.diagnostics import Diagnostic, message_of
from verykool.starter.profiles import DEFAULT_PROFILE, PROFILES, QUASAR_PROFILE


class _KeepsNoiseOrder(click.Command):
    """click gathers each option's values apart, but bands may differ in their kind of noise."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        flags = (word.partition("=")[0] for word in args)
        order = [flag[2:] for flag in flags if flag in ("--sigma", "--weight", "--variance")]
        left = super().parse_args(ctx, args)
        ctx.params["noise_order"] = order
        return left


@click.command(cls=_KeepsNoiseOrder)
@click.option(
    "--image",
    type=user_path,
    multiple=True,
    metavar="FILE",
    help="A cut-out or a mosaic. Choose an extension or band as in f.fits[SCI] or cube.fits[r].",
)
@click.option(
    "--sigma", multiple=True, metavar="FILE", help="The noise as a map of σ, or one number."
)
@click.option("--weight", multiple=True, metavar="FILE", help="The noise as 1/σ².")
@click.option("--variance", multiple=True, metavar="FILE", help="The noise as σ².")
@click.option(
    "--psf",
    type=user_path,
    multiple=True,
    metavar="FILE",
    help="The PSF, or gaussian:FWHM or moffat:FWHM[:BETA], in arcsec.",
)
@click.option(
    "--pixel-scale", multiple=True, type=float, help="Arcsec per pixel, if the header has none."
)
@click.option(
    "--zero-point",
    multiple=True,
    type=float,
    metavar="MAG",
    help="The AB magnitude of a pixel value of 1, if the header has none.",
)
@click.option(
    "--centre",
    metavar='"X Y"',
    help='Where the lens is: arcsec from the middle of the image, or "10h00m00.1s +02d00m01.9s".',
)
@click.option("--size", type=float, metavar="ARCSEC", help="Cut out a square of this side.")
@click.option("--radius", type=float, metavar="ARCSEC", help="The Einstein radius, to about 15%.")
@click.option(
    "--images",
    metavar='"X Y X Y"',
    help="Two or more images of one point of the source, in arcsec from the middle of the image.",
)
@click.option(
    "--second-radius",
    type=float,
    metavar="ARCSEC",
    help="The Einstein radius of a second source, to about 15%. It is fitted as source2.",
)
@click.option(
    "--second-images",
    metavar='"X Y X Y"',
    help="Or images of one point of a farther source, if it is faint. Needs --images.",
)
@click.option(
    "--redshifts",
    type=float,
    nargs=2,
    metavar="ZL ZS",
    help="The lens's and the source's redshifts, for masses in M☉.",
)
@click.option(
    "--exclude",
    multiple=True,
    type=user_path,
    metavar="FILE",
    help="Where not to fit: DS9 regions, or a map that is non-zero there.",
)
@click.option(
    "--flags",
    multiple=True,
    type=user_path,
    metavar="FILE",
    help="Quality flags, in a separate file, or `none` to ignore those in the image's file.",
)
@click.option(
    "--noise-scale", multiple=True, type=float, help="A factor on σ. By default it is measured."
)
@click.option(
    "--psf-oversampling", multiple=True, type=int, help="PSF pixels across one image pixel."
)
@click.option(
    "--psf-kind",
    multiple=True,
    type=click.Choice(["effective", "optical"], case_sensitive=False),
    help="Whether an oversampled PSF holds the pixel's width already, as one built from stars "
    "does, or is that of the optics alone. By default its header says.",
)
@click.option(
    "--visibilities",
    type=user_path,
    metavar="FILE",
    help="In place of an image: UVFITS, a measurement set, or a table of u, v, re, im and weight.",
)
@click.option("--field", type=int, help="Which field of the visibilities, counted from 0.")
@click.option(
    "--primary-beam", type=float, metavar="ARCSEC", help="The primary beam's FWHM, or 0 for none."
)
@click.option(
    "--profile",
    type=click.Choice(list(PROFILES), case_sensitive=False),
    help="The galaxy's mass model. Each comes with an external shear. By default "
    f"{DEFAULT_PROFILE}, or {QUASAR_PROFILE} for a quasar.",
)
@click.option(
    "--quasar", is_flag=True, help="The source is a quasar, with two or four point images."
)
@click.option(
    "--delays",
    type=user_path,
    metavar="FILE",
    help="A table of a quasar's time delays, to measure H0: x and y in arcsec, and delay and error "
    "in days after the first row's image. Needs --redshifts.",
)
@click.option(
    "--velocity-dispersion",
    type=float,
    nargs=2,
    metavar="KM_S ERROR",
    help="The stellar velocity dispersion, with no aperture correction. Needs --redshifts.",
)
@click.option(
    "--aperture",
    type=float,
    metavar="ARCSEC",
    help="The diameter of the spectrum's fibre. By default 3.",
)
@click.option(
    "--seeing",
    type=float,
    metavar="ARCSEC",
    help="The FWHM of the spectrum's seeing. By default 1.4.",
)
@click.option("--dpsi", is_flag=True, help="Fit perturbations of the potential too.")
@output_option("SPEC.yaml", "The spec to write. By default run.yaml.")
@overwrite_option
def init(output: Path | None, **options: Any) -> list[Diagnostic]:
    """Find the lens in the data, and write a spec (a YAML file) for `verykool run`.

    For several bands, repeat --image, the noise and --psf, in order, or give a cube.
    """
    with importing():
        from verykool.starter.write import write_spec

    output, chosen = output or Path("run.yaml"), list[str]()
    findings = list[Diagnostic]()
    options |= {"warn": lambda message: None, "remark": chosen.append, "diagnostics": findings}
    found = write_spec(output=output, **options)
    click.echo("\n  ".join([f"{found} Chosen for you:", *chosen]), err=True)
    for finding in findings:  # last, where they are seen
        warn(message_of(finding))
    click.echo(f"See the mask with: verykool check {output}", err=True)
    click.echo(output)
    return findings  # for commands that invoke this one
