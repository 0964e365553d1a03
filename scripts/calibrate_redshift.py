"""Does `scan --free-redshift` recover a halo's redshift? Stop it at any time; it carries on.

Each mock has one strong halo on its arcs, well in front of the lens, and goes through `init`, `run`
and `scan`. Every mock counts, whether or not its halo is detected.
"""

import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
import yaml
from astropy.io import fits

from verykool import Result
from verykool.config.spec import Redshifts
from verykool.scan.families import Tidal

from batch import markdown
from calibrate_scan import FRAME, NEAR
from random_lenses import mock_spec, source_kind
from study_mock import write_drawn

REDSHIFTS = Redshifts(lens=0.5, source=2.0)
FIRST_SEED = 28200  # nothing was chosen on seeds from here on


def make(seed: int, folder: Path, redshift: float | None) -> None:
    """The halo has a b of 0.04″ to 0.07″, and lies by a pixel above half the arcs' peak."""
    rng, spec = np.random.default_rng([seed, 6]), mock_spec(seed, light=False)
    spec["redshifts"] = REDSHIFTS.model_dump()
    spec["data"] |= FRAME | {"noise": {"peak_snr": round(rng.uniform(50, 90))}}

    write_drawn(spec, folder)
    image = fits.getdata(folder / "image.fits")
    pixel = rng.choice(np.argwhere(image > 0.5 * image.max())) - (np.array(image.shape) - 1) / 2
    y, x = (pixel * spec["data"]["pixel_scale"] + rng.uniform(-0.07, 0.07, 2)).tolist()
    galaxy, drawn = spec["lens"]["galaxy"], rng.uniform(0.15, 0.35)
    family = Tidal(galaxy["b"] / math.sqrt(galaxy["q"]), REDSHIFTS, redshift or drawn)
    halo = {"type": family.kind, **family.with_b(rng.uniform(0.04, 0.07), {}), **family.fixed}
    spec["lens"]["halo"] = halo | {"redshift": family.redshift, "apparent": True, "x0": x, "y0": y}
    write_drawn(spec | {"unmodelled": ["halo"]}, folder)


def scanned(seed: int, folder: Path, redshift: float | None) -> Path | None:
    """Each step is left out if its file is there. None if one fails."""
    if not (folder / "made").exists():
        make(seed, folder, redshift)
        (folder / "made").touch()
    data = "--image image.fits --sigma sigma.fits --psf psf.fits"
    # These frames have too little sky to measure the noise on, and their map is exact.
    known = f"--noise-scale 1 --redshifts {REDSHIFTS.lens} {REDSHIFTS.source}"
    steps = {
        "fit.yaml": f"init {data} {known} -o fit.yaml",
        "fit.h5": "run fit.yaml --jobs 1 --quiet",
        "fit_scan.h5": "scan fit.h5 --free-redshift --quiet",
    }
    for made, step in steps.items():
        if not (folder / made).exists():
            command = [sys.executable, "-m", "verykool", *step.split()]
            with open(folder / "log.txt", "a") as log:
                subprocess.run(command, cwd=folder, stdout=log, stderr=log, check=False)
        if not (folder / made).exists():
            return None
    return folder / "fit_scan.h5"


def row(seed: int, folder: Path, path: Path | None) -> tuple[list[Any], list[bool]]:
    """The table's, and whether the 95% intervals hold the redshift and the mass."""
    true = yaml.safe_load((folder / "mock.yaml").read_text())["lens"]["halo"]
    known = [seed, source_kind(seed), f"{true['redshift']:.3f}"]
    scan = Result.load(path).scan if path else None
    for each in scan.candidates if scan else ():
        near = math.dist((each.x, each.y), (true["x0"], true["y0"])) < NEAR
        if near and (line := each.line_of_sight):
            z, mass = line.estimates["redshift"], line.estimates["mass"]
            held = [
                z.low_95 < true["redshift"] < z.high_95,
                mass.low_95 < true["mass"] < mass.high_95,
            ]
            return [
                *known,
                f"{z.median:.3f} ({z.low_95:.3f} to {z.high_95:.3f})",
                f"{mass.median / true['mass']:.2f} ± {mass.error / true['mass']:.2f}",
                f"{each.gain:.0f}",
                f"{line.gain:.1f}",
                ", ".join(each.objections) or "detected",
            ], held
    return [*known, *[""] * 4, "missed" if scan else "failed"], [False, False]


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/redshift", show_default=True)
@click.option("--mocks", default=10, show_default=True)
@click.option("--first-seed", default=FIRST_SEED, show_default=True)
@click.option(
    "--redshift", type=float, help="The halos'. By default 0.15 to 0.35; the lens has 0.5."
)
def main(output: Path, mocks: int, first_seed: int, redshift: float | None) -> None:
    rows = []
    for seed in range(first_seed, first_seed + mocks):
        folder = output / (f"{seed}_at_{redshift:g}" if redshift else str(seed))
        rows.append(row(seed, folder, scanned(seed, folder, redshift)))
        click.echo(" ".join(map(str, rows[-1][0])), err=True)
    header = ["seed", "source", "true z", "z (95%)", "mass over the truth", "`gain`"]
    click.echo(markdown([*header, "against a subhalo", "as a subhalo"], [own for own, _ in rows]))
    redshifts, masses = np.sum([held for _, held in rows], axis=0)
    click.echo(f"Of {mocks}, the 95% intervals hold {redshifts} redshifts and {masses} masses.")


if __name__ == "__main__":
    main()
