"""Test H0 and the slope on mock quasars, through `verykool batch`. It carries on if stopped.

Two thirds are quads and the rest doubles. Every other one has a PSF file that is wrong by 5–15% in
width or in shape. A fit sees the image, its noise map, that PSF, the redshifts and noisy delays.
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
from verykool.lens.images import images_of, kinds_of
from verykool.lens.tracing import Tracer
from verykool.mock.spec import MockSpec

from batch import markdown
from random_lenses import mock_spec, with_slope
from study_mock import write_drawn

FIRST_SEED = 91000  # nothing was chosen on seeds from here on
NAMES = "cosmology.H0", "galaxy.slope"
_APART = 0.3  # arcsec between the images, and from the galaxy: a monitoring campaign needs more


def is_double(seed: int) -> bool:
    return seed % 3 == 2


def is_wrong(seed: int) -> bool:
    return seed % 2 == 1


def quasar_spec(seed: int) -> dict[str, Any]:
    """The quasar has a half to three times the flux of its host, and lies at its centre."""
    spec, rng = with_slope(mock_spec(seed, light=True)), np.random.default_rng([seed, 5])
    lens = validate(MockSpec, spec, "the mock")
    tracer, wanted = Tracer(lens.deflectors.at(lens.values)), 2 if is_double(seed) else 4
    while True:
        at = tracer.centre + rng.uniform(-1, 1, 2) * (0.45 if wanted == 2 else 0.25 * rng.random())
        x, y = images_of(tracer, tuple(at)).T
        seen = (x + 1j * y)[np.array(kinds_of(tracer, x, y)) != "maximum"]
        apart = np.abs(seen[:, None] - np.append(seen, complex(*tracer.centre)))
        if len(seen) == wanted and apart[apart > 0].min() > _APART:
            break
    size, flux = rng.uniform(0.12, 0.3), 8 * 3 ** rng.random()
    host: dict[str, Any] = {
        "type": "sersic",
        "r_eff": size,
        "n": rng.uniform(1, 3),
        "q": rng.uniform(0.55, 0.95),
    }
    host |= {"theta": rng.uniform(-90, 90), "x0": at[0], "y0": at[1]}
    host["amplitude"] = flux * 0.06**2 / (16 * size**2 * host["q"])
    psf = {"type": str(rng.choice(["hst", "hst", "moffat"])), "size": 25}
    psf["fwhm"] = rng.uniform(0.11, 0.15)
    error, sign, angle = rng.uniform(0.05, 0.15), rng.choice([-1, 0, 1]), rng.uniform(-90, 90)
    if is_wrong(seed):
        psf["error"] = {"width": sign * error} if sign else {"q": 1 - error, "theta": angle}
    spec["light"]["stars"]["amplitude"] *= 0.2
    point = {"x": at[0], "y": at[1], "flux": flux * 0.5 * 6 ** rng.random(), "microlensing": 0.2}
    spec |= {
        "data": {"shape": [80, 80], "pixel_scale": 0.06, "oversampling": 8, "psf": psf},
        "source": {"host": host},
        "point_source": point | {"delay_error": rng.uniform(0.3, 1.0)},
        "redshifts": {"lens": rng.uniform(0.3, 0.7), "source": rng.uniform(1.4, 2.5)},
        "cosmology": {"H0": rng.uniform(60, 80)},
    }
    spec["data"]["noise"] = {"sigma": 0.01, "gain": 2000}
    return validate(MockSpec, spec, "the mock").model_dump(mode="json", exclude_none=True)


def row(root: Path, seed: int) -> str:
    folder = root / "mocks" / str(seed)
    if not (folder / "run.yaml").exists():
        write_drawn(quasar_spec(seed), folder)
    files = [
        f"mocks/{seed}/{name}" for name in ("image.fits", "sigma.fits", "psf.fits", "delays.csv")
    ]
    redshifts = "{lens} {source}".format(**read_file(folder / "run.yaml")["redshifts"])
    return ",".join([str(seed), *files, redshifts])


def judged(root: Path, seed: int) -> dict[str, Any]:
    """A fit that failed holds nothing."""
    if not (path := root / "fits" / str(seed) / "run.h5").exists():
        return {"doubts": ["failed"]}
    result, truth = Result.load(path), read_file(root / "mocks" / str(seed) / "truth.yaml")
    summary, true = parameter_summary(result), truth["parameters"] | truth["properties"]
    return {name: summary[name] | {"true": true[name.lower()]} for name in NAMES} | {
        "doubts": [each.code for each in result.diagnostics if each.doubt],
        "seconds": result.evidence["seconds"],
    }


def table(fits: dict[int, dict[str, Any]]) -> str:
    groups = {
        "all": list(fits),
        "quads": [seed for seed in fits if not is_double(seed)],
        "doubles": [seed for seed in fits if is_double(seed)],
        "the true PSF": [seed for seed in fits if not is_wrong(seed)],
        "a wrong PSF": [seed for seed in fits if is_wrong(seed)],
    }
    rows = []
    for label, seeds in groups.items():
        cells: list[Any] = [label, len(seeds), sum(bool(fits[seed]["doubts"]) for seed in seeds)]
        for name in NAMES:
            each = [fits[seed][name] for seed in seeds if name in fits[seed]]
            pulls = np.array([(p["mean"] - p["true"]) / p["sigma"] for p in each] or [np.nan])
            cells += [sum(p["interval_95"][0] <= p["true"] <= p["interval_95"][1] for p in each)]
            cells += [f"{pulls.mean():+.2f}, {np.mean(pulls**2) ** 0.5:.2f}"]
            cells += [f"{np.median([p['sigma'] for p in each] or [np.nan]):.2g}"]
        rows.append(cells)
    each_name = "in 95%", "mean and rms error (σ)", "median σ"
    header = ["", "mocks", "doubted", *(f"{n}: {k}" for n in ("H0", "slope") for k in each_name)]
    codes = Counter(code for fit in fits.values() for code in fit["doubts"])
    seconds = np.median([fit.get("seconds", np.inf) for fit in fits.values()])
    return f"{markdown(header, rows)}\nDoubts: {dict(codes)}. The median fit took {seconds:.0f} s."


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/quasars", show_default=True)
@click.option("--count", default=45, show_default=True)
@click.option("--first", default=FIRST_SEED, show_default=True, help="The first mock's seed.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
def main(output: Path, count: int, first: int, jobs: int) -> None:
    seeds = range(first, first + count)
    rows = ["name,image,sigma,psf,delays,redshifts", *(row(output, seed) for seed in seeds)]
    (listed := output / "lenses.csv").write_text("\n".join(rows) + "\n")
    flags = ["-o", str(output / "fits"), "--profile", "power_law", "--jobs", str(jobs)]
    command = [sys.executable, "-m", "verykool", "batch", str(listed), "--no-report", *flags]
    subprocess.run(command, stdout=sys.stderr, check=False)
    click.echo(table({seed: judged(output, seed) for seed in seeds}))


if __name__ == "__main__":
    main()
