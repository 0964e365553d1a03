"""Test β and the slope on mocks with two sources, and measure what the second ring adds.

Each mock goes through `verykool batch --profile power_law`, so through `init` and `run`. They see
its image, noise map, PSF, and the second ring's radius with an error of up to 10%. Its twin has the
same lens, first source and noise, and no second source. Stop it at any time; it carries on.
"""

import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np

from verykool import Result
from verykool.analysis.summary import parameter_summary
from verykool.config.load import validate
from verykool.config.reader import read_file
from verykool.mock.planes import second_radius
from verykool.mock.simulate import simulate
from verykool.mock.spec import MockSpec, load_mock

from batch import markdown
from random_lenses import mock_spec, with_slope
from study_mock import write_drawn

FIRST_SEED = 28200  # the defaults were chosen on others
NAMES = "source2.beta", "galaxy.slope", "source_mass.b"


def two_sources(seed: int) -> dict[str, Any]:
    """Rings 1.2 to 1.9 times apart. The second's peak is 20 to 60% of the first's."""
    spec, rng = with_slope(mock_spec(seed, light=True)), np.random.default_rng([seed, 4])
    spec["data"] |= {"shape": [60, 60], "pixel_scale": 0.1}
    spec["data"]["psf"] |= {"fwhm": 0.16, "size": 11}
    depth = rng.uniform(1.25, 1.55)
    b = abs(rng.normal()) * 0.35 * min(1.5 * (depth - 1), 0.7)
    x0, y0 = rng.normal(0, 0.03, 2).tolist()
    spec["lens"]["source_mass"] = {"type": "sis", "source": "source", "b": b, "x0": x0, "y0": y0}
    second = mock_spec(int(rng.integers(10**6)), light=False)["source"]
    for part in second.values():  # it is farther, and so smaller
        part |= {key: 0.6 * part[key] for key in part.keys() & {"sigma", "r_eff", "size"}}
    spec["sources"] = {"source": {"light": spec.pop("source")}}
    spec["sources"]["source2"] = {"beta": 1 / depth, "light": second}
    first, other = (
        each.lensed.max() for each in simulate(validate(MockSpec, spec, ""), []).sources.values()
    )
    amplitude = float(rng.uniform(0.2, 0.6) * first / other)
    for part in second.values():
        part["amplitude"] = amplitude
    spec["data"]["noise"] = {"sigma": float(first / spec["data"]["noise"]["peak_snr"])}
    return spec


def one_source(seed: int) -> dict[str, Any]:
    spec = two_sources(seed)
    del spec["lens"]["source_mass"]
    spec["source"] = spec.pop("sources")["source"]["light"]
    return spec


def row(root: Path, seed: int, twin: bool) -> str:
    folder = root / "mocks" / (name := f"{seed}{'_alone' * twin}")
    if not (folder / "run.yaml").exists():
        write_drawn((one_source if twin else two_sources)(seed), folder)
    error = np.random.default_rng([seed, 5]).uniform(0.9, 1.1)
    told = "" if twin else f"{error * second_radius(load_mock(folder / 'mock.yaml')):.2f}"
    return ",".join([name, *(f"mocks/{name}/{f}.fits" for f in ("image", "sigma", "psf")), told])


def coverage(root: Path, seeds: range) -> str:
    """A fit that failed holds nothing."""

    def loaded(suffix: str) -> dict[int, Result]:
        paths = {seed: root / "fits" / f"{seed}{suffix}" / "run.h5" for seed in seeds}
        return {seed: Result.load(path) for seed, path in paths.items() if path.exists()}

    both, alone = loaded(""), loaded("_alone")
    summaries = {seed: parameter_summary(fit) for seed, fit in both.items()}
    truths = [read_file(root / "mocks" / str(seed) / "truth.yaml")["parameters"] for seed in both]
    rows = []
    for name in NAMES:
        true, own = np.array([t[name] for t in truths]), [s[name] for s in summaries.values()]
        ends = (np.transpose([s[f"interval_{level}"] for s in own]) for level in (68, 95))
        held = [((low <= true) & (true <= high)).sum() for low, high in ends]
        mean, error = (np.array([s[key] for s in own]) for key in ("mean", "sigma"))
        rms = np.mean(((mean - true) / error) ** 2) ** 0.5
        off, width = np.median(mean - true), np.median(error)
        rows.append([f"`{name}`", *held, f"{rms:.2f}σ", f"{off:+.3f}", f"{width:.3f}"])
    header = [f"of {len(seeds)}", "in 68%", "in 95%", "rms error", "median offset", "median σ"]
    codes = Counter(d.code for fit in both.values() for d in fit.diagnostics if d.doubt)
    seconds = np.median([fit.evidence["seconds"] for fit in both.values()])
    text = (
        f"{markdown(header, rows)}\n{len(seeds) - len(both)} failed. Doubts: {dict(codes)}. "
        f"The median fit took {seconds:.0f} s."
    )
    errors = [
        [each["galaxy.slope"]["sigma"] for each in (parameter_summary(fit), summaries[seed])]
        for seed, fit in alone.items()
        if seed in both
    ]
    if errors:
        (one, two), ratios = np.median(errors, axis=0), np.divide(*np.transpose(errors))
        low, middle, high = np.quantile(ratios, [0.16, 0.5, 0.84])
        text += (
            f"\nIn {len(errors)} pairs the slope's median σ is {one:.3f} with one ring and "
            f"{two:.3f} with two. It narrows {middle:.1f} times ({low:.1f} to {high:.1f})."
        )
    return text


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/second_sources", show_default=True)
@click.option("--count", default=30, show_default=True)
@click.option("--twins", default=30, show_default=True, help="How many also get a twin.")
@click.option("--first", default=FIRST_SEED, show_default=True, help="The first mock's seed.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
def main(output: Path, count: int, twins: int, first: int, jobs: int) -> None:
    seeds = range(first, first + count)
    rows = ["name,image,sigma,psf,second_radius", *(row(output, seed, False) for seed in seeds)]
    rows += [row(output, seed, True) for seed in seeds[:twins]]
    (table := output / "lenses.csv").write_text("\n".join(rows) + "\n")
    flags = ["-o", str(output / "fits"), "--profile", "power_law", "--jobs", str(jobs)]
    command = [sys.executable, "-m", "verykool", "batch", str(table), "--no-report", *flags]
    subprocess.run(command, stdout=sys.stderr, check=False)
    click.echo(coverage(output, seeds))


if __name__ == "__main__":
    main()
