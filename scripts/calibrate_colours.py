"""Test the error bars of a source's colours. Stop it at any time; it carries on.

Each mock has three bands, and goes through `verykool batch`. Its source has a red core, so its
shape differs between them. The truth is the colour of the whole source, wings and all.
"""

import subprocess
import sys
from itertools import combinations
from pathlib import Path
from typing import Any

import click
import numpy as np

from verykool import Result
from verykool.config.reader import read_file

from batch import markdown
from random_lenses import SOURCES, mock_spec, source_kind
from study_mock import write_drawn

# The pixel and the PSF's FWHM in arcsec, the side in pixels, and the zero point.
BANDS = {"g": (0.08, 0.14, 52, 26.5), "i": (0.09, 0.17, 48, 25.9), "h": (0.11, 0.22, 40, 27.0)}
PAIRS = list(combinations(BANDS, 2))
OTHERS = "magnification", "half_light_radius"  # whose errors are given as fractions
ROWS = np.repeat(["colour", "magnitude", *OTHERS], len(BANDS))


def in_bands(seed: int) -> dict[str, Any]:
    """In half of the mocks the lens galaxy shines, but not in the bluest band."""
    spec = mock_spec(seed, light=seed // len(SOURCES) % 2 == 0)
    data, light, rng = spec.pop("data"), spec.pop("light"), np.random.default_rng([seed, 4])
    first = next(iter(spec["source"].values()))
    core = {"type": "gaussian", "sigma": 0.06, "q": 1, "theta": 0}
    core |= {key: first[key] for key in ("x0", "y0")}
    spec["bands"] = {}
    for k, (name, (pixel, fwhm, side, _)) in enumerate(BANDS.items()):
        own = {"shape": [side, side], "pixel_scale": pixel}
        own |= {"psf": data["psf"] | {"fwhm": fwhm, "size": 11}}
        own |= {"noise": {"peak_snr": round(rng.uniform(15, 50))}}
        band: dict[str, Any] = {"data": data | own}
        if k:
            red = core | {"amplitude": round(k * rng.uniform(0.1, 0.4), 3)}
            band |= {"source": spec["source"] | {"core": red}, "light": light}
            band |= {"rotation": round(rng.uniform(-90, 90))}
        spec["bands"][name] = band
    return spec


def fit(root: Path, seeds: range, jobs: int) -> None:
    kinds = "image", "sigma", "psf"
    rows = [",".join(["name", *[*kinds, "zero_point"] * len(BANDS)])]
    for seed in seeds:
        if not ((folder := root / "mocks" / str(seed)) / "made").exists():
            write_drawn(in_bands(seed), folder)
            (folder / "made").touch()
        cells = [str(seed)]
        for band, (*_, zero_point) in BANDS.items():
            cells += [*(f"mocks/{seed}/{band}_{kind}.fits" for kind in kinds), str(zero_point)]
        rows.append(",".join(cells))
    (root / "lenses.csv").write_text("\n".join(rows) + "\n")
    command = [sys.executable, "-m", "verykool", "batch", str(root / "lenses.csv"), "--no-report"]
    command += ["-o", str(root / "fits"), "--jobs", str(jobs)]
    subprocess.run(command, stdout=sys.stderr, check=False)


def judged(root: Path, seed: int) -> np.ndarray:
    """For each of `ROWS`: its error, its σ, and whether each interval holds the truth."""
    rows = np.tile([np.nan, np.nan, 0, 0], (len(ROWS), 1))  # one that is missing is not held
    if not (path := root / "fits" / str(seed) / "run.h5").exists():
        return rows
    result = Result.load(path)
    known = read_file(root / "mocks" / str(seed) / "truth.yaml")["properties"]
    fitted = dict(zip(BANDS, result.bands, strict=True))
    true = {n: b[3] - 2.5 * np.log10(float(known[f"{n}.source.flux"])) for n, b in BANDS.items()}
    wanted = {f"source.colour_{fitted[a]}_{fitted[b]}": true[a] - true[b] for a, b in PAIRS}
    wanted |= {f"{fitted[band]}.source.magnitude": true[band] for band in BANDS}
    for name in OTHERS:
        wanted |= {f"{fitted[b]}.source.{name}": float(known[f"{b}.source.{name}"]) for b in BANDS}
    for row, (name, value) in zip(rows, wanted.items(), strict=True):
        if p := result.properties.get(name):
            held = p.low_68 <= value <= p.high_68, p.low_95 <= value <= p.high_95
            unit = value if name.endswith(OTHERS) else 1.0
            row[:] = (p.median - value) / unit, p.error / unit, *held
    return rows


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/colours", show_default=True)
@click.option("--mocks", default=30, show_default=True)
@click.option("--first-seed", default=71000, show_default=True, help="The defaults saw others.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
def main(output: Path, mocks: int, first_seed: int, jobs: int) -> None:
    fit(output, seeds := range(first_seed, first_seed + mocks), jobs)
    found = np.array([judged(output, seed) for seed in seeds])
    kinds = np.array([source_kind(seed) for seed in seeds])
    groups = {f"{one} − {other}": found[:, k] for k, (one, other) in enumerate(PAIRS)}
    colours = found[:, ROWS == "colour"]
    groups |= {f"{kind} sources": colours[kinds == kind] for kind in SOURCES if kind in kinds}
    groups |= {"**all colours**": colours}
    groups |= {f"each band's `{name}`": found[:, name == ROWS] for name in ("magnitude", *OTHERS)}
    rows = []
    for label, some in groups.items():
        errors, sigmas, *held = some.reshape(-1, 4).T
        sizes = (
            np.nanmedian(errors),
            np.nanmedian(sigmas),
            np.nanmean((errors / sigmas) ** 2) ** 0.5,
        )
        shown = f"{sizes[0]:+.3f}", f"{sizes[1]:.3f}", f"{sizes[2]:.2f}σ"
        rows.append([label, len(errors), *shown, *(f"{each.mean():.0%}" for each in held)])
    header = ["", "count", "median error", "median σ", "rms error", "in 68%", "in 95%"]
    click.echo(markdown(header, rows))


if __name__ == "__main__":
    main()
