"""Fit real lensed quasars and the Time Delay Lens Modelling Challenge's mocks, as a user would.

DATA has the folders quasars/ and tdlmc/. Each lens has a FITS file for each band, with the planes
SCI, ERR and PSF, and known.json. Published lenses and the challenge's truths are read only for the
table. The challenge's delays are matched to the images by their order of arrival.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import click

from verykool import Result
from verykool.analysis.summary import parameter_summary
from verykool.config.load import load_spec

from batch import markdown


class Commands:
    """It runs verykool, and adds up the CPU seconds and the peak memory in GB."""

    def __init__(self, log: Path) -> None:
        self.log, self.seconds, self.memory = log, 0.0, 0.0
        log.write_text("")

    def __call__(self, *words: Any) -> None:
        with self.log.open("a") as log:
            command = [sys.executable, "-m", "verykool", *map(str, words)]
            _, status, used = os.wait4(subprocess.Popen(command, stdout=log, stderr=log).pid, 0)
        self.seconds += used.ru_utime + used.ru_stime
        self.memory = max(self.memory, used.ru_maxrss / 1e6)
        if status:
            raise click.ClickException(f"{words[0]} failed: see {self.log}")


def published_delays(known: dict[str, Any]) -> list[list[float]]:
    """A delay of a blended pair, such as A1+A2, is given to its first image."""
    later = [[*known["images"][n.split("+")[0]], *delay] for n, delay in known["delays"].items()]
    return [[*known["images"][known["delays_after"]], 0, 0], *later]


def challenge_delays(given: dict[str, Any], spec: Path) -> list[list[float]]:
    points, delays = load_spec(spec).point_source, {"A": 0.0, **given["delays"]}
    assert points is not None
    places = dict(zip(sorted(delays, key=delays.__getitem__), points.places.values(), strict=True))
    return [[*places[n], delay, given["delay_errors"].get(n, 0)] for n, delay in delays.items()]


def fit(folder: Path, output: Path, settings: tuple[str, ...]) -> list[Any]:
    """A row of the table."""
    known, name = json.loads((folder / "known.json").read_text()), folder.name
    spec, table, given = output / f"{name}.yaml", output / f"{name}.csv", known.get("given")
    bands = sorted(folder.glob("*.fits"), reverse=True)
    init = ["init", "-o", spec, "--overwrite"]
    init += [
        word for band in bands for key in ("image", "sigma", "psf") for word in (f"--{key}", band)
    ]
    if given:
        Commands(output / f"{name}.log")(*init, "--quasar")
        rows, side = challenge_delays(given, spec), given["square_aperture"]
        init += ["--velocity-dispersion", given["sigma"], given["sigma_error"]]
        init += ["--seeing", given["seeing_fwhm"]]
        settings += f"kinematics.aperture=[{side}, {side}]", f"cosmology.omega_m={given['omega_m']}"
        if error := given["kappa_ext_error"]:
            settings += (f"point_source.kappa_ext={{value: 0, normal: [0, {error}]}}",)
    else:
        rows = published_delays(known)
    table.write_text("x,y,delay,error\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    verykool = Commands(output / f"{name}.log")
    verykool(
        *init,
        "--delays",
        table,
        "--redshifts",
        *((given or known)[z] for z in ("z_lens", "z_source")),
    )
    verykool("run", spec, "--jobs", 1, "--overwrite", *(f"--set={each}" for each in settings))
    result, truth = Result.load(spec.with_suffix(".h5")), known.get("truth", known)
    columns = [name, len(bands)]
    for ours, theirs, digits in (
        ("galaxy.theta_E", "theta_E", 3),
        ("galaxy.slope", "slope", 2),
        ("cosmology.H0", "H0", 1),
    ):
        summary, value = parameter_summary(result)[ours], truth.get(ours, truth.get(theirs, ""))
        columns.append(f"{summary['mean']:.{digits}f} ± {summary['sigma']:.{digits}f}")
        columns.append(value[0] if isinstance(value, list) else value)
    doubts = ", ".join(sorted({f"`{each.code}`" for each in result.diagnostics if each.doubt}))
    return [*columns, doubts, f"{verykool.seconds:.0f}", f"{verykool.memory:.1f}"]


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.argument("names", nargs=-1)
@click.option("-o", "--output", type=Path, default="real_quasars", help="A folder for the fits.")
@click.option("--set", "settings", multiple=True, help="As for `verykool run`.")
def main(data: Path, names: tuple[str, ...], output: Path, settings: tuple[str, ...]) -> None:
    output.mkdir(parents=True, exist_ok=True)
    folders = [
        path.parent
        for kind in ("tdlmc", "quasars")
        for path in sorted(data.glob(f"{kind}/*/known.json"))
    ]
    rows = [fit(each, output, settings) for each in folders if not names or each.name in names]
    headings = ["lens", "bands", "θE (″)", "known", "slope", "known", "H0", "true"]
    click.echo(markdown([*headings, "doubts", "CPU s", "GB"], rows))


if __name__ == "__main__":
    main()
