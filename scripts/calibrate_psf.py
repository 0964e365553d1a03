"""Test the error bars on the brightest rings, with right and wrong PSFs. It can be resumed.

Half of the mocks come with a PSF file that is wrong by 5–15% in width or in shape. They are blurred
on a grid ten times finer than their pixels. With --gigalens, that folder's mocks, which another
code made, are fitted as power laws too. All go through `verykool batch`, and every fit counts.
"""

import csv
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np

from verykool import Result
from verykool.analysis.summary import parameter_summary
from verykool.results.parts import nearest

from batch import markdown
from calibrate import LENS, Fit, coverage, doubt_table, judged, source_table
from random_lenses import SOURCES, mock_spec
from study_mock import write_drawn

FIRST_SEED = 64000  # the defaults were chosen on those from 60000 to 62999
POWER_LAW = [*LENS, "galaxy.slope"]


def is_wrong(seed: int) -> bool:
    return seed // len(SOURCES) % 2 == 1


def bright_spec(seed: int) -> dict[str, Any]:
    """A third have lens light. The PSF is a telescope's or the seeing's, 1.6–2.4 pixels wide."""
    rng, spec = np.random.default_rng([seed, 3]), mock_spec(seed, light=seed % 3 == 0)
    psf = {"type": str(rng.choice(["hst", "hst", "moffat", "gaussian"])), "size": 21}
    psf["fwhm"] = round(rng.uniform(1.6, 2.4) * spec["data"]["pixel_scale"], 4)
    size, sign, angle = rng.uniform(0.05, 0.15), rng.choice([-1, 0, 1]), rng.uniform(-90, 90)
    if is_wrong(seed):
        shape = {"q": round(1 - size, 3), "theta": round(angle)}
        psf["error"] = {"width": round(float(sign * size), 3)} if sign else shape
    noise = {"peak_snr": round(200 * 5 ** rng.random())}
    return spec | {"data": spec["data"] | {"psf": psf, "noise": noise, "oversampling": 10}}


def run_batch(root: Path, rows: list[list[Any]], flags: list[str]) -> None:
    root.mkdir(parents=True, exist_ok=True)
    with (root / "lenses.csv").open("w", newline="") as stream:
        csv.writer(stream).writerows([["name", "image", "sigma", "psf"], *rows])
    command = [sys.executable, "-m", "verykool", "batch", str(root / "lenses.csv"), "--no-report"]
    subprocess.run([*command, "-o", str(root / "fits"), *flags], stdout=sys.stderr, check=False)


def bright(root: Path, seeds: range, flags: list[str]) -> dict[str, list[Fit]]:
    rows = []
    for seed in seeds:
        folder = root / "bright" / "mocks" / str(seed)
        if not (folder / "run.yaml").exists():
            write_drawn(bright_spec(seed), folder)
        rows.append([seed, *(f"mocks/{seed}/{name}.fits" for name in ("image", "sigma", "psf"))])
    run_batch(root / "bright", rows, flags)
    fits = {seed: judged(root / "bright", "smooth", seed) for seed in seeds}
    return {
        label: [fit for seed, fit in fits.items() if is_wrong(seed) == wrong]
        for label, wrong in (("the true PSF", False), ("a wrong PSF", True))
    }


def gigalens(root: Path, data: Path, count: int, flags: list[str]) -> list[Fit]:
    with (data / "truth.csv").open() as stream:
        truths = {row.pop("name"): row for row in list(csv.DictReader(stream))[:count]}
    rows = [[name, *[data.absolute() / f"{name}.fits"] * 3] for name in truths]
    run_batch(root / "gigalens", rows, [*flags, "--profile", "power_law"])
    return [_judged(root / "gigalens" / "fits" / n / "run.h5", t) for n, t in truths.items()]


def _judged(path: Path, truth: dict[str, str]) -> Fit:
    if not path.exists():
        return {"estimates": {}, "reliable": False, "doubts": ["failed"]}
    result, estimates = Result.load(path), {}
    summary, entries = parameter_summary(result), result.spec.entries()
    for name in POWER_LAW:
        true, period = float(truth[name]), entries[name].domain.period or 0
        estimates[name] = summary[name] | {"true": nearest(true, summary[name]["mean"], period)}
    doubts = [each.code for each in result.diagnostics if each.doubt]
    return {"estimates": estimates, "reliable": result.evidence["reliable"], "doubts": doubts}


def table(groups: dict[str, list[Fit]], names: list[str]) -> str:
    every = [fit for fits in groups.values() for fit in fits]
    rows = [
        [label, len(fits), *coverage(fits, names), sum(not fit["reliable"] for fit in fits)]
        for label, fits in groups.items()
        if fits
    ]
    rows += [[f"`{name}`", len(every), *coverage(every, [name]), ""] for name in names]
    header = ["the lens", "mocks", "in 68%", "in 95%", "rms error", "not reliable"]
    return f"{markdown(header, rows)}\n{doubt_table(every)}"


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/psf", show_default=True)
@click.option("--bright", "count", default=40, show_default=True, help="Mocks of S/N 200–1000.")
@click.option("--first-seed", default=FIRST_SEED, show_default=True)
@click.option("--gigalens", "data", type=Path, help="A folder of NAME.fits and truth.csv.")
@click.option("--gigalens-count", default=30, show_default=True)
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
@click.option("--set", "settings", multiple=True, help="Passed to every fit.")
def main(
    output: Path,
    count: int,
    first_seed: int,
    data: Path | None,
    gigalens_count: int,
    jobs: int,
    settings: list[str],
) -> None:
    flags = ["--jobs", str(jobs), *(word for setting in settings for word in ("--set", setting))]
    sections = []
    if count:
        halves = bright(output, range(first_seed, first_seed + count), flags)
        every = [fit for fits in halves.values() for fit in fits]
        sections += ["## Bright rings\n", table(halves, LENS), source_table(every)]
    if data:
        fits = gigalens(output, data, gigalens_count, flags)
        sections += ["## GIGA-Lens's systems\n", table({"all": fits}, POWER_LAW)]
    (output / "tables.md").write_text("\n".join(sections))
    click.echo("\n".join(sections))


if __name__ == "__main__":
    main()
