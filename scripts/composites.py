"""Test the dark fraction, slope and masses on composite mocks with dispersions, and time the fits.

Each mock goes through `verykool batch --profile composite`, so through `init` and `run`. They see
its image, noise map, PSF, redshifts and noisy dispersion. Stop it at any time; it carries on.
"""

import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np

from verykool import Result
from verykool.config.load import validate
from verykool.config.masses import MainGalaxy
from verykool.config.reader import read_file
from verykool.lens.galaxy import mass_within
from verykool.mock.spec import MockSpec

from batch import markdown
from random_lenses import mock_spec
from study_mock import write_drawn

FIRST_SEED = 62000  # the defaults were chosen on others
NAMES = "dark_fraction slope theta_E stellar_mass dark_mass velocity_dispersion half_light_radius"


def composite_spec(seed: int) -> dict[str, Any]:
    """Its halo holds 15 to 75% of the mass within the ring, and its dispersion is good to 5%."""
    spec, rng = mock_spec(seed, light=True), np.random.default_rng([seed, 3])
    radius, dark = spec["lens"].pop("galaxy")["b"] + 0.1, rng.uniform(0.15, 0.75)
    stars = spec["light"]["stars"]
    halo = {"type": "elliptical_nfw", "mean_kappa": dark, "radius": radius}
    halo |= {"r_s": stars["r_eff"] * 5 * 4 ** rng.random(), "q": rng.uniform(0.65, 0.98)}
    halo |= {"theta": stars["theta"] + rng.normal(0, 15), "x0": stars["x0"], "y0": stars["y0"]}
    stellar = {"type": "stellar", "light": "stars", "mass_to_light": 1.0}
    spec["lens"] |= {"stars": stellar, "halo": halo}
    spec["data"]["shape"] = [120, 120]
    spec["redshifts"] = {"lens": rng.uniform(0.15, 0.4), "source": rng.uniform(0.6, 1.2)}
    spec["kinematics"] = {"error": 1.0, "anisotropy": rng.uniform(-0.1, 0.3)}

    def galaxy() -> Any:
        mock = validate(MockSpec, spec, "the mock")
        return MainGalaxy(mock.deflectors, mock.values).at(mock.values)

    stellar["mass_to_light"] = float(
        (1 - dark) * np.pi * radius**2 / mass_within(galaxy().stellar, radius)
    )
    spec["kinematics"]["error"] = round(0.05 * galaxy().velocity_dispersion(), 1)
    return spec


def row(root: Path, seed: int) -> str:
    folder = root / "mocks" / str(seed)
    if not (folder / "run.yaml").exists():
        write_drawn(composite_spec(seed), folder)
    known = read_file(folder / "run.yaml")
    cells = [f"mocks/{seed}/{name}.fits" for name in ("image", "sigma", "psf")]
    cells += ["{lens} {source}".format(**known["redshifts"])]
    cells += ["{velocity_dispersion} {error}".format(**known["kinematics"])]
    return ",".join([str(seed), *cells])


def coverage(root: Path, seeds: range) -> str:
    """A fit that failed holds nothing."""
    paths = {seed: root / "fits" / str(seed) / "run.h5" for seed in seeds}
    results = {seed: Result.load(path) for seed, path in paths.items() if path.exists()}
    truths = [
        read_file(root / "mocks" / str(seed) / "truth.yaml")["properties"] for seed in results
    ]
    rows = []
    for name in (f"lens.{short}" for short in NAMES.split()):
        true = np.array([truth[name.lower()] for truth in truths])  # as the reader has it
        median, error, *ends = np.transpose([fit.properties[name] for fit in results.values()])
        held = [((low <= true) & (true <= high)).sum() for low, high in (ends[:2], ends[2:])]
        unit, pulls = 1 if name.endswith(("fraction", "slope")) else true, (median - true) / error
        off, width = (f"{np.median(each / unit):+.3f}" for each in (median - true, error))
        rows.append([f"`{name}`", *held, f"{np.mean(pulls**2) ** 0.5:.2f}σ", off, width[1:]])
    header = [f"of {len(seeds)}", "in 68%", "in 95%", "rms error", "median offset", "median σ"]
    codes = Counter(d.code for fit in results.values() for d in fit.diagnostics if d.doubt)
    samplers = Counter(fit.evidence["sampler"] for fit in results.values())
    seconds = np.median([fit.evidence["seconds"] for fit in results.values()])
    return (
        f"{markdown(header, rows)}\n{len(seeds) - len(results)} failed. Doubts: {dict(codes)}. "
        f"Samplers: {dict(samplers)}. The median fit took {seconds:.0f} s."
    )


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/composites", show_default=True)
@click.option("--count", default=40, show_default=True)
@click.option("--first", default=FIRST_SEED, show_default=True, help="The first mock's seed.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
@click.option("--set", "settings", multiple=True, help="Change a key of every spec.")
def main(output: Path, count: int, first: int, jobs: int, settings: list[str]) -> None:
    seeds = range(first, first + count)
    rows = ["name,image,sigma,psf,redshifts,velocity_dispersion", *(row(output, s) for s in seeds)]
    (table := output / "lenses.csv").write_text("\n".join(rows) + "\n")
    flags = ["-o", str(output / "fits"), "--profile", "composite", "--jobs", str(jobs)]
    flags += [f"--set={setting}" for setting in settings]
    command = [sys.executable, "-m", "verykool", "batch", str(table), "--no-report", *flags]
    subprocess.run(command, stdout=sys.stderr, check=False)
    click.echo(coverage(output, seeds))


if __name__ == "__main__":
    main()
