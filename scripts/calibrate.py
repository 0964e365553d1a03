"""Test the error bars on mocks whose truth is known. Stop it at any time; it carries on.

Each mock goes through `verykool batch`, so through `init` and `run`, as a user's lens would. They
see its image, noise map and PSF, and nothing of its truth. Every fit counts, reliable or not.
"""

import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.io.fits import getdata

from verykool import Result
from verykool.analysis.summary import parameter_summary
from verykool.config.reader import read_file
from verykool.data.fits import image_bytes
from verykool.mock.spec import load_mock
from verykool.mock.truth import true_parameters
from verykool.results.parts import nearest

from batch import markdown
from random_lenses import SOURCES, busy_galaxy, mock_spec, source_kind, with_array, with_slope
from study_mock import write_drawn

Fit = dict[str, Any]

LENS = [f"galaxy.{name}" for name in ("b", "q", "theta", "x0", "y0")] + ["shear.gamma", "shear.phi"]
SLOPE = "galaxy.slope"
SPECTRUM = ["dpsi.log_power", "dpsi.slope"]
SOURCE = [f"source.{name}" for name in ("magnification", "half_light_radius", "flux", "axis_ratio")]
NARROW = 0.9  # of the true PSF's width, in the fits that test a wrong one
# The defaults were chosen on other seeds, so that these test them fairly.
FIRST_SEEDS = {"smooth": 12000, "perturbed": 22000, "null": 30000, "narrow": 30000, "empty": 41000}
FIRST_SEEDS |= {"visibilities": 52000, "power_law": 63000}


def has_light(sample: str, seed: int) -> bool:
    if sample == "visibilities":
        return False
    return (
        seed % 3 == 0
        if sample in ("smooth", "perturbed", "power_law")
        else seed // len(SOURCES) % 2 == 0
    )


def make(folder: Path, sample: str, seed: int) -> None:
    drawn = mock_spec(seed, has_light(sample, seed), sample == "perturbed")
    drawn = with_array(drawn) if sample == "visibilities" else drawn
    drawn = with_slope(drawn) if sample == "power_law" else drawn
    if sample == "narrow":
        drawn["data"]["psf"]["error"] = {"width": NARROW - 1}
    if sample == "empty":
        drawn["light"] = busy_galaxy(seed)
    write_drawn(drawn, folder)
    if sample == "empty":
        image, clean, light = (
            getdata(folder / f"{n}.fits") for n in ("image", "noiseless", "light")
        )
        header = {"PIXSCALE": drawn["data"]["pixel_scale"]}
        (folder / "image.fits").write_bytes(image_bytes(image - clean + light, header))
    (folder / "made").touch()


def fitted(root: Path, sample: str, count: int, flags: Sequence[str]) -> list[Fit]:
    seeds, root = range(FIRST_SEEDS[sample], FIRST_SEEDS[sample] + count), root / sample
    if not seeds:
        return []
    files = {name: f"{name}.fits" for name in ("image", "sigma", "psf")}
    files = {"visibilities": "uv.txt"} if sample == "visibilities" else files
    rows = [",".join(["name", *files])]
    for seed in seeds:
        if not (root / "mocks" / str(seed) / "made").exists():
            make(root / "mocks" / str(seed), sample, seed)
        rows.append(",".join([str(seed), *(f"mocks/{seed}/{name}" for name in files.values())]))
    (root / "lenses.csv").write_text("\n".join(rows) + "\n")
    command = [sys.executable, "-m", "verykool", "batch", str(root / "lenses.csv"), "--no-report"]
    command += [
        "-o",
        str(root / "fits"),
        *flags,
        *["--dpsi"] * (sample in ("perturbed", "null", "narrow")),
        *["--profile", "power_law"] * (sample == "power_law"),
    ]
    subprocess.run(command, stdout=sys.stderr, check=False)
    return [judged(root, sample, seed) for seed in seeds]


def judged(root: Path, sample: str, seed: int) -> Fit:
    """Each estimate beside its truth. A fit that failed has none."""
    fit: Fit = {"source": source_kind(seed), "light": has_light(sample, seed), "estimates": {}}
    fit["properties"] = {}
    if not (path := root / "fits" / str(seed) / "run.h5").exists():
        return fit | {"reliable": False, "doubts": ["failed"]}
    result, truth = (
        Result.load(path),
        true_parameters(load_mock(root / "mocks" / str(seed) / "mock.yaml")),
    )
    entries = result.spec.entries()
    for name, p in parameter_summary(result).items():
        if name in [*LENS, *SPECTRUM, SLOPE] and name in truth:
            true = nearest(truth[name], p["mean"], entries[name].domain.period or 0)
            fit["estimates"][name] = p | {"true": true}
    known = read_file(root / "mocks" / str(seed) / "truth.yaml").get("properties", {})
    fit["properties"] = {
        name: (found, float(known[name]))
        for name, found in result.properties.items()
        if name in known
    }
    if result.dpsi:
        peaks = result.dpsi.peaks
        alone = result.evidence.get("dpsi_log_z", result.evidence["log_z"])
        fit["gain"] = alone - result.evidence["smooth_log_z"]
        fit["peak"] = float((peaks[:, 2] / peaks[:, 3]).max(initial=0))
    fit["fell_back"] = any(each.code == "laplace_fell_back" for each in result.diagnostics)
    fit["doubts"] = [each.code for each in result.diagnostics if each.doubt]
    return fit | {key: result.evidence[key] for key in ("reliable", "n_calls")}


def coverage(fits: list[Fit], names: list[str]) -> list[str]:
    """How often each interval holds the truth, and the rms error. A failed fit holds nothing."""
    estimates = [fit["estimates"][name] for fit in fits if fit["estimates"] for name in names]
    held = [
        sum(p[key][0] <= p["true"] <= p[key][1] for p in estimates) / (len(fits) * len(names))
        for key in ("interval_68", "interval_95")
    ]
    pulls = [(p["mean"] - p["true"]) / p["sigma"] for p in estimates]
    return [*(f"{share:.1%}" for share in held), f"{np.sqrt(np.mean(np.square(pulls))):.2f}σ"]


def groups(fits: list[Fit]) -> dict[str, list[Fit]]:
    tests: dict[str, Callable[[Fit], bool]] = {"with lens light": lambda fit: fit["light"]}
    tests |= {"without": lambda fit: not fit["light"], "**all**": lambda fit: True}
    found = {f"{kind} sources": [f for f in fits if f["source"] == kind] for kind in SOURCES}
    found |= {label: list(filter(test, fits)) for label, test in tests.items()}
    return {label: some for label, some in found.items() if some}


def lens_table(fits: list[Fit]) -> str:
    rows = [
        [label, len(some), *coverage(some, LENS), sum(not fit["reliable"] for fit in some)]
        for label, some in groups(fits).items()
    ]
    names = [name for name in [*LENS, SLOPE] if any(name in fit["estimates"] for fit in fits)]
    rows += [[f"`{name}`", len(fits), *coverage(fits, [name]), ""] for name in names]
    table = markdown(["the lens", "mocks", "in 68%", "in 95%", "rms error", "not reliable"], rows)
    calls = [fit["n_calls"] for fit in fits if fit["estimates"]]
    fell = sum(fit.get("fell_back", False) for fit in fits)
    failed = f"{len(fits) - len(calls)} fits failed, and {fell} fell back on `importance`."
    spent = f"The median took {np.median(calls):.0f} calls, and the longest {max(calls)}."
    return f"{table}\n{failed} {spent}\n"


def source_table(fits: list[Fit]) -> str:
    """A source that was not measured counts as outside its interval."""
    rows = []
    for name, (label, some) in product(SOURCE, groups(fits).items()):
        pairs = [fit["properties"][name] for fit in some if name in fit["properties"]]
        if pairs and (name in SOURCE[:2] or len(some) == len(fits)):
            errors = np.array([found.median / true - 1 for found, true in pairs])
            held = sum(found.low_95 <= true <= found.high_95 for found, true in pairs) / len(some)
            shares = f"{np.median(errors):+.1%}", f"{np.median(abs(errors)):.1%}", f"{held:.0%}"
            rows.append([f"`{name}`", label, len(some), *shares])
    return markdown(["", "", "mocks", "median error", "median size of it", "in 95%"], rows)


def spectrum_table(fits: list[Fit]) -> str:
    rows = []
    for name in SPECTRUM:
        pairs = [
            [fit["estimates"][name][k] for k in ("true", "mean")]
            for fit in fits
            if fit["estimates"]
        ]
        true, found = np.transpose(pairs)
        errors = f"{np.mean(found - true):+.2f}", f"{np.std(found - true):.2f}"
        rows.append(
            [f"`{name}`", *errors, f"{np.polyfit(true, found, 1)[0]:.2f}", *coverage(fits, [name])]
        )
    return markdown(
        ["", "mean error", "scatter", "gradient", "in 68%", "in 95%", "rms error"], rows
    )


def gain_table(fits: list[Fit]) -> str:
    rows = []
    for label, some in groups([fit for fit in fits if fit["estimates"]]).items():
        gains = np.quantile([fit["gain"] for fit in some], [0, 0.5, 1])
        peak = f"{max(fit['peak'] for fit in some):.1f}σ"
        doubted = sum(not fit["reliable"] for fit in some)
        rows.append([label, len(some), *(f"{gain:+.1f}" for gain in gains), peak, doubted])
    header = ["", "mocks", "least gain", "median", "most", "highest δκ peak", "not reliable"]
    return f"{markdown(header, rows)}\n{sum(not fit['estimates'] for fit in fits)} fits failed.\n"


def doubt_table(fits: list[Fit]) -> str:
    counts = Counter(code for fit in fits for code in set(fit["doubts"]))
    listed = ", ".join(f"`{code}` {count}" for code, count in counts.most_common()) or "none"
    return (
        f"{sum(fit['reliable'] for fit in fits)} of {len(fits)} are reliable. Doubts: {listed}.\n"
    )


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/calibration", show_default=True)
@click.option("--smooth", default=100, show_default=True, help="Smooth mocks, fitted as smooth.")
@click.option("--power-law", default=60, show_default=True, help="Power laws, fitted as such.")
@click.option("--visibilities", default=30, show_default=True, help="Others, seen by an array.")
@click.option("--perturbed", default=60, show_default=True, help="Perturbed mocks.")
@click.option("--null", default=40, show_default=True, help="Smooth mocks, fitted with δψ.")
@click.option("--narrow", default=8, show_default=True, help="Those again, with too narrow a PSF.")
@click.option("--empty", default=20, show_default=True, help="Galaxies that lens nothing.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
@click.option("--set", "settings", multiple=True, help="Passed to every fit.")
@click.option("--only", multiple=True, type=click.Choice(list(FIRST_SEEDS)), help="These samples.")
def main(output: Path, jobs: int, settings: list[str], only: list[str], **counts: int) -> None:
    counts = {sample: count * (sample in only or not only) for sample, count in counts.items()}
    flags = ["--jobs", str(jobs), *(word for setting in settings for word in ("--set", setting))]
    reports = {
        "smooth": ("Smooth mocks", [lens_table, source_table]),
        "power_law": ("Power laws", [lens_table, source_table]),
        "visibilities": ("Smooth mocks as visibilities", [lens_table, source_table]),
        "perturbed": ("Perturbed mocks", [lens_table, spectrum_table, gain_table]),
        "null": ("Smooth mocks fitted with δψ", [gain_table]),
        "narrow": ("The same, with a PSF 10% too narrow", [gain_table]),
        "empty": ("Galaxies with no lensed source", []),
    }
    sections = []
    for sample, (title, tables) in reports.items():
        if fits := fitted(output, sample, counts[sample], flags):
            sections += [f"## {title}\n", *(table(fits) for table in [*tables, doubt_table])]
    (output / "tables.md").write_text("\n".join(sections))
    click.echo("\n".join(sections))


if __name__ == "__main__":
    main()
