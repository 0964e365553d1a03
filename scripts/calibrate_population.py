"""Do a population's answers hold? Samples of mocks go through `mock`, `batch` and `population`.

    python scripts/calibrate_population.py [STUDY ...] [-o DIR] [--count N] [--jobs N]

It carries on if stopped, and prints each answer beside the truth. The perturbed samples' fields are
those of plane_waves.py, which share nothing with the fit's.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from astropy.io import fits

from plane_waves import PlaneWaves
from random_lenses import mock_spec

MOCKS = Path(__file__).parents[1] / "mocks"
SLOPES = {"shallow": -4.0, "middle": -5.5, "steep": -7.0, "smooth": None}
STUDIES = {"slopes": 40, **dict.fromkeys(SLOPES, 20), "halos": 30}  # with their lenses
LOG_POWER, SCATTER = -6.7, 0.2
_SEEDS = 27_000  # and a thousand on for each study
_FIELD = (np.arange(400) - 199.5) * 0.0125  # arcsec: four nodes to a pixel, and past the frame


def verykool(*arguments: object) -> str:
    command = [sys.executable, "-m", "verykool", *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode and (arguments[0], done.returncode) != ("batch", 1):  # 1: a lens failed
        sys.exit(done.returncode)
    return done.stdout


def perturbed(folder: Path, count: int, first: int, slope: float | None) -> None:
    """Write the mocks and their table. Each has its own kind of source."""
    rows = ["name,image,sigma,psf"]
    for seed in range(first, first + count):
        own = folder / str(seed)
        rows.append(f"{seed},{seed}/image.fits,{seed}/sigma.fits,{seed}/psf.fits")
        if (own / "run.yaml").exists():
            continue
        own.mkdir(parents=True, exist_ok=True)
        spec, rng = mock_spec(seed, light=False, perturbed=True), np.random.default_rng([seed, 3])
        spec["dpsi"] = slope and {"file": "field.fits", "size": len(_FIELD) * 0.0125}
        if slope:
            field = PlaneWaves(rng.normal(LOG_POWER, SCATTER), slope, rng).potential(_FIELD)
            fits.writeto(own / "field.fits", field, overwrite=True)
        (own / "mock.yaml").write_text(yaml.safe_dump(spec))
        verykool("mock", own / "mock.yaml", "-o", own, "--overwrite")
    (folder / "lenses.csv").write_text("\n".join(rows) + "\n")


def study(name: str, folder: Path, count: int, jobs: int) -> None:
    mocks, seed = folder / "mocks", _SEEDS + 1000 * list(STUDIES).index(name)
    truth: dict[str, Any]
    if name in SLOPES:
        perturbed(mocks, count, seed, slope := SLOPES[name])
        fitting, asked, place = ["--dpsi"], ["--spectrum"], ["spectrum"]
        truth = {"log_power": LOG_POWER, "slope": slope, "scatter": SCATTER} if slope else {}
    else:
        spec = MOCKS / ("sample.yaml" if name == "slopes" else "sample_subhalos.yaml")
        sizes = "--set", f"count={count}", "--set", f"seed={seed}"
        verykool("mock", spec, "-o", mocks, *sizes, "--overwrite")
        fitting, asked, place, truth = ["--scan"], ["--subhalos"], ["subhalos"], {"f_sub": 0.02}
        if name == "slopes":
            fitting, asked = ["--profile", "power_law"], ["--parameter", "galaxy.slope"]
            place, truth = ["parameters", "galaxy.slope"], {"mean": 2.05, "scatter": 0.15}
    options = "--jobs", jobs, "--no-report", *fitting
    verykool("batch", mocks / "lenses.csv", "-o", folder / "fits", *options)
    found = whole = json.loads(verykool("population", folder / "fits", *asked, "--json"))
    for key in place:
        found = found[key]
    print(f"## {name}\n\n{' '.join(whole['answer'])}\n")
    for key, true in truth.items():
        each = found[key]
        off, held = each["median"] - true, each["low_95"] <= true <= each["high_95"]
        print(
            f"{key}: {each['median']:.4g} ± {each['error']:.2g} against {true:g}, so off by "
            f"{off:+.2g} or {off / each['error']:+.1f}σ; {'in' if held else 'outside'} the 95%",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"By default all: {', '.join(STUDIES)}.")
    parser.add_argument("-o", "--output", type=Path, default=Path("studies/population"))
    parser.add_argument("--count", type=int, help="Lenses in each, in place of the whole sample.")
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.studies) - set(STUDIES):
        parser.error(f"no study is called {', '.join(unknown)}")
    for name in given.studies or STUDIES:
        study(name, given.output / name, given.count or STUDIES[name], given.jobs)


if __name__ == "__main__":
    main()
