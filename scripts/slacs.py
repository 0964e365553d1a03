"""Fit a sample of SLACS lenses from one table, and set the results beside the published ones.

DATA has a folder for each lens, with image.fits, noise.fits and psf.fits at 0.05″. Its
published.csv is read only once the fits are done. Stop it at any time; it carries on.
kinematics.csv gives --perturbed the redshifts, and --composite those and the dispersions.
"""

import csv
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from verykool import Result

from batch import markdown

RIGHT, WRONG = 0.05, 0.10
SUFFIXES = {"sie": "", "power_law": "_pl"}  # of the name of a lens's row, for each profile
CELLS = {"redshifts": "{z_lens} {z_source}", "velocity_dispersion": "{sigma} {sigma_error}"}


def listed(path: Path) -> dict[str, dict[str, str]]:
    with path.open() as stream:
        return {row["name"]: row for row in csv.DictReader(stream)}


def from_kinematics(data: Path, names: list[str], *keys: str) -> dict[str, dict[str, str]]:
    """These cells of the batch's table, for each lens."""
    known = listed(data / "kinematics.csv")
    return {name: {key: CELLS[key].format(**known[name]) for key in keys} for name in names}


def fitted(
    data: Path, lenses: dict[str, dict[str, str]], output: Path, flags: list[str]
) -> dict[str, Any]:
    """The catalogue's rows, by name. `lenses` has further cells of the table for each row."""
    output.mkdir(parents=True, exist_ok=True)
    with (table := output / "lenses.csv").open("w", newline="") as stream:
        writer = csv.writer(stream)
        more = next(iter(lenses.values()))
        writer.writerow(["name", "image", "sigma", "psf", "pixel_scale", *more])
        for name, cells in lenses.items():
            folder = data.absolute() / name.removesuffix(SUFFIXES["power_law"])
            files = [folder / f"{file}.fits" for file in ("image", "noise", "psf")]
            writer.writerow([name, *files, 0.05, *cells.values()])
    command = [sys.executable, "-m", "verykool", "batch", str(table), "-o", str(output), *flags]
    subprocess.run(command, stdout=sys.stderr, check=False)
    return {row["name"]: row for row in Table.read(output / "catalogue.ecsv")}


def costs(rows: dict[str, dict[str, Any]], output: Path) -> str:
    lines = []
    for profile, own in rows.items():
        done = [row for row in own.values() if row["status"] in ("done", "doubtful")]
        results = (Result.load(output / row["name"] / "run.h5") for row in done)
        codes = [each.code for result in results for each in result.diagnostics]
        times = [row["time"] for row in done] or [np.nan]
        seconds = f"{np.median(times):.0f}", f"{max(times):.0f}"
        lines.append([f"`{profile}`", len(done), codes.count("laplace_fell_back"), *seconds])
    return markdown(["profile", "fits", "fell back", "median s", "longest s"], lines)


def nearest(row: Any, published: dict[str, str]) -> float:
    """Whichever of Bolton's and Tan's Einstein radii is nearer to ours."""
    radii = [float(published[key]) for key in ("bolton_theta_E", "tan_theta_E") if published[key]]
    return min(radii, key=lambda radius: abs(np.ma.filled(row["theta_E"], 0) / radius - 1))


def radii(rows: dict[str, Any], published: dict[str, Any], picture: Path) -> str:
    ours = np.array([float(np.ma.filled(row["theta_E"], 0)) for row in rows.values()])
    theirs = np.array([nearest(row, published[name]) for name, row in rows.items()])
    off, done = ours / theirs - 1, np.array([row["status"] == "done" for row in rows.values()])
    groups = {
        "within 5%": np.abs(off) <= RIGHT,
        "5 to 10% off": (np.abs(off) > RIGHT) & (np.abs(off) <= WRONG),
        "over 10% off, or failed": np.abs(off) > WRONG,
    }
    paths = (picture.parent / name / "run.h5" for name in rows)
    warned = ~done | [not path.exists() or bool(Result.load(path).warnings) for path in paths]
    kinds = True, done, ~done, warned
    counts = [[label, *((group & kind).sum() for kind in kinds)] for label, group in groups.items()]
    listed = [
        [name, f"{ours[k]:.2f}", theirs[k], f"{off[k]:+.0%}", row["status"], row["doubts"] or ""]
        for k, (name, row) in enumerate(rows.items())
        if abs(off[k]) > RIGHT or not done[k]
    ]
    figure = Figure((4.6, 4.4), layout="constrained")
    axes, ends = figure.subplots(), np.array([0.6, 2.0])
    axes.fill_between(ends, (1 - RIGHT) * ends, (1 + RIGHT) * ends, color="0.88", label="within 5%")
    axes.plot(theirs[done], ours[done], "o", ms=5, label="done")
    axes.plot(theirs[~done], ours[~done], "s", ms=5, mfc="none", label="doubtful")
    axes.set(xlabel="published θE (″)", ylabel="our θE (″)", xlim=ends, ylim=ends, aspect=1)
    axes.legend(frameon=False)
    figure.savefig(picture, dpi=110)
    return "\n".join(
        [
            markdown(["θE", "lenses", "done", "doubtful", "with any warning"], counts),
            markdown(["lens", "ours", "published", "off", "status", "doubts"], listed),
        ]
    )


def slopes(rows: dict[str, Any], published: dict[str, Any]) -> str:
    pairs = [
        (row["galaxy.slope"], row["galaxy.slope_error"], float(published[name]["tan_slope"]))
        for name, row in rows.items()
        if row["status"] != "failed"
    ]
    ours, errors, theirs = np.transpose(pairs)
    apart = ours - theirs
    return (
        f"Over {len(pairs)} of {len(rows)} lenses, our slope less Tan's has a mean of "
        f"{apart.mean():+.2f} and a scatter of {apart.std():.2f}. Our median error is "
        f"{np.median(errors):.2f}, and the median difference is "
        f"{np.median(np.abs(apart) / errors):.1f} times ours.\n"
    )


def dynamics(rows: dict[str, Any], published: dict[str, Any], known: dict[str, Any]) -> str:
    """The composites beside Bolton et al.'s radii, and Auger et al.'s slopes and stellar masses."""

    def ours(name: str) -> np.ndarray:
        return np.array([float(np.ma.filled(row[f"lens.{name}"], np.nan)) for row in rows.values()])

    def theirs(table: dict[str, Any], key: str) -> np.ndarray:
        return np.array([float(table[name][key] or "nan") for name in rows])

    def spread(label: str, values: np.ndarray) -> list[Any]:
        values = values[np.isfinite(values)]
        mean, rms = values.mean(), values.std(ddof=1)
        return [label, len(values), f"{mean:.3f} ± {rms / len(values) ** 0.5:.3f}", f"{rms:.2f}"]

    off = ours("theta_E") / theirs(published, "bolton_theta_E") - 1
    far = [
        f"{n} ({each:+.0%})" for n, each in zip(rows, off, strict=True) if not abs(each) <= RIGHT
    ]
    masses = np.log10(ours("stellar_mass")) - theirs(known, "log_stellar_mass")
    sizes = np.log(ours("half_light_radius") / theirs(known, "r_eff"))
    table = [
        *(spread(f"`lens.{n}`", ours(n)) for n in ("dynamical_slope", "slope", "dark_fraction")),
        spread("log₁₀ of the stellar mass over Auger's (Chabrier)", masses),
        spread("ln of the half-light radius over Bolton's", sizes),
        spread("its stated error", ours("half_light_radius_error") / ours("half_light_radius")),
    ]
    doubts = Counter(code for row in rows.values() for code in (row["doubts"] or "").split(","))
    return (
        f"{markdown(['', 'lenses', 'mean', 'scatter'], table)}\n{len(rows) - len(far)} of "
        f"{len(rows)} are within 5% of Bolton's θE. Not: {', '.join(far)}. Doubts: {dict(doubts)}."
    )


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("-o", "--output", type=Path, default="studies/slacs", show_default=True)
@click.option("--power-law", is_flag=True, help="Fit each lens as a power law too.")
@click.option("--composite", is_flag=True, help="Fit only stars and a halo, with the dispersion.")
@click.option("--perturbed", is_flag=True, help="Fit only power laws with δψ, and scan them.")
@click.option("--set", "settings", multiple=True, help="Change a key of every spec.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
def main(
    data: Path,
    output: Path,
    power_law: bool,
    composite: bool,
    perturbed: bool,
    settings: list[str],
    jobs: int,
) -> None:
    flags = ["--jobs", str(jobs), "--no-report", *(f"--set={each}" for each in settings)]
    names = sorted(path.parent.name for path in data.glob("*/image.fits"))
    if perturbed:
        more = from_kinematics(data, names, "redshifts")
        fitted(
            data, more, output / "perturbed", [*flags, "--profile=power_law", "--dpsi", "--scan"]
        )
        asked = "--parameter galaxy.slope --spectrum --subhalos"
        return click.echo(f"Now run: verykool population {output / 'perturbed'} {asked}")
    if composite:
        more = from_kinematics(data, names, *CELLS)
        rows = fitted(data, more, output / "composite", [*flags, "--profile=composite"])
        tables = (listed(data / f"{table}.csv") for table in ("published", "kinematics"))
        return click.echo(dynamics(rows, *tables))
    profiles = list(SUFFIXES) if power_law else ["sie"]
    lenses = {n + SUFFIXES[profile]: {"profile": profile} for n in names for profile in profiles}
    rows, published = fitted(data, lenses, output, flags), listed(data / "published.csv")
    each = {profile: {n: rows[n + SUFFIXES[profile]] for n in names} for profile in profiles}
    click.echo(radii(each["sie"], published, output / "radii.png"))
    click.echo(costs(each, output))
    if power_law:
        known = {n: row for n, row in each["power_law"].items() if published[n]["tan_slope"]}
        click.echo(slopes(known, published))


if __name__ == "__main__":
    main()
