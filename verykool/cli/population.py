"""`verykool population`."""

import json
import math
from pathlib import Path
from typing import Any

import click

from verykool.cli.options import output_option, overwrite_option, user_path, warn
from verykool.core import files
from verykool.core.diagnostics import message_of

_REPORT = "population_report"
_NEEDS = {  # each option, and the question that it is for
    "trend": "parameters",
    "table": "trend",
    "angular": "spectrum",
    "mass_slope": "subhalos",
    "mass_range": "subhalos",
}


@click.command()
@click.argument("results", type=user_path, nargs=-1, required=True)
@click.option(
    "--parameter",
    "parameters",
    multiple=True,
    metavar="NAME",
    help="Infer a quantity's mean and scatter, such as galaxy.slope or 'log10(source.flux)'.",
)
@click.option(
    "--trend",
    metavar="NAME",
    help="Let each mean be linear in a quantity, `redshift`, or a column of the batch's table.",
)
@click.option("--table", type=user_path, metavar="FILE", help="More columns for --trend, by name.")
@click.option("--spectrum", is_flag=True, help="Infer the lenses' shared δψ power spectrum.")
@click.option("--angular", is_flag=True, help="Combine spectra in arcsec, even with redshifts.")
@click.option("--subhalos", is_flag=True, help="Infer the mass fraction in subhalos, from scans.")
@click.option(
    "--mass-slope", type=float, metavar="ALPHA", help="dN/dm goes as m^-ALPHA. By default 1.9."
)
@click.option(
    "--mass-range",
    type=float,
    nargs=2,
    metavar="LOW HIGH",
    help="The halos' masses in solar masses. By default 1e7 1e10.",
)
@click.option("--doubtful", is_flag=True, help="Include fits that are not reliable.")
@click.option("--unlike", is_flag=True, help="Combine fits of different models.")
@output_option("OUT.h5", f"The samples. By default {_REPORT}/population.h5.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@click.option("--no-report", is_flag=True, help="Write no page or figures.")
@overwrite_option
def population(
    results: tuple[Path, ...],
    output: Path | None,
    as_json: bool,
    no_report: bool,
    overwrite: bool,
    **asked: Any,
) -> None:
    """Infer the population of a sample of lenses. RESULTS are .h5 files, or a batch's folder."""
    _check(asked)
    if output is None:  # it is then part of the report, which a later one replaces
        folder = (results[0] if len(results) == 1 and results[0].is_dir() else Path()) / _REPORT
        output, overwrite = folder / "population.h5", True
    else:
        folder = output.parent / f"{output.stem[:200]}_report"

    from verykool.population.combine import combine
    from verykool.population.roll import list_lenses
    from verykool.report.population import PopulationReport

    lenses = list_lenses(results, asked["subhalos"], asked["table"])
    for lens in lenses:
        files.refuse_inputs(output, {"one of the results": lens.path})
    files.refuse_inputs(output, {"the table": asked["table"]} if asked["table"] else {})
    files.refuse_to_replace([output], overwrite)
    found = combine(lenses, _questions(asked), asked["doubtful"], asked["unlike"])
    files.writable_folder(output.parent)
    files.write_atomically(output, found.to_bytes())
    report = PopulationReport(found)
    if as_json:
        click.echo(json.dumps(report.as_json(), indent=2, allow_nan=False))
        for diagnostic in found.diagnostics:
            warn(message_of(diagnostic))
    else:
        report.print(warn)
    click.echo(f"Wrote {output}" + ("" if no_report else f" and {report.write(folder)}"), err=True)


def _check(asked: dict[str, Any]) -> None:
    if not (asked["parameters"] or asked["spectrum"] or asked["subhalos"]):
        raise click.UsageError("Ask for --parameter NAME, --spectrum or --subhalos.")
    for option, needed in _NEEDS.items():
        if asked[option] is not None and asked[option] is not False and not asked[needed]:
            flag = "--parameter" if needed == "parameters" else f"--{needed}"
            raise click.UsageError(f"--{option.replace('_', '-')} is for {flag}. Add that.")
    if asked["trend"] in asked["parameters"]:
        raise click.UsageError(f"{asked['trend']} cannot have a trend with itself.")
    low, high = asked["mass_range"] or (1e3, 1e4)
    if not 100 <= low < high < math.inf:
        raise click.UsageError("--mass-range takes two rising masses in M☉, such as 1e7 1e10.")
    if not 0 <= (asked["mass_slope"] or 0) <= 4:
        raise click.UsageError("--mass-slope is from 0 to 4: 1.9 means dN/dm ∝ m^-1.9.")


def _questions(asked: dict[str, Any]) -> list[Any]:
    from verykool.lens.mass_function import MassFunction
    from verykool.population.parameter import Parameter
    from verykool.population.spectrum import Spectrum
    from verykool.population.subhalos import Subhalos

    given = dict(zip(("low", "high"), asked["mass_range"] or (), strict=False))
    given |= {} if asked["mass_slope"] is None else {"slope": asked["mass_slope"]}
    return [
        *(Parameter(name, asked["trend"] or "") for name in dict.fromkeys(asked["parameters"])),
        *[Spectrum(asked["angular"])] * asked["spectrum"],
        *[Subhalos(MassFunction(**given))] * asked["subhalos"],
    ]
