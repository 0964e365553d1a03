"""Time whole commands against an earlier release, side by side on one core.

Each version writes its own spec, by `init` or `mock`, and fits it. The release's fits take half an
hour, so what has been measured is kept in the output folder. Delete a .json to measure it again.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import click
import h5py

from batch import markdown

ROOT = Path(__file__).resolve().parents[1]
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
OPTIONS = ("--image", "--sigma", "--psf", "--exclude")
LENSES = {
    "j0728": ("F814W_image_bsplines.fits", "F814W_noise_map.fits", "psf.fits"),
    "j1430": ("image.fits", "noise.fits", "psf.fits"),
    "j0946": ("data.fits", "noise_map.fits", "psf.fits", "mask_extra_galaxies.fits"),
}


def timed(source: Path, folder: Path, *words: str | Path) -> tuple[float, float]:
    """The CPU seconds and peak MB of one command of the verykool in `source`."""
    with (folder / "log").open("a") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "verykool", *words],
            cwd=folder,
            env=os.environ | THREADS | {"PYTHONPATH": str(source)},
            stdout=log,
            stderr=log,
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"`verykool {words[0]}` failed: see {folder / 'log'}.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measured(source: Path, folder: Path, case: str, data: Path) -> dict[str, float]:
    if (kept := folder.with_suffix(".json")).exists():
        return json.loads(kept.read_text())
    folder.mkdir(parents=True, exist_ok=True)
    if case in LENSES:
        files = [
            w for o, n in zip(OPTIONS, LENSES[case], strict=False) for w in (o, data / case / n)
        ]
        first = ["init", *files, "--pixel-scale", "0.05", "--overwrite"]
    else:
        first = ["mock", source / "mocks" / f"{case}.yaml", "-o", ".", "--overwrite"]
    fit = ["run", "run.yaml", "--jobs", "1", "--overwrite"]
    # These two fill numba's cache, which a user does only once.
    timed(source, folder, *first)
    timed(source, folder, *fit, "--free", "XXX")
    found = {"init": timed(source, folder, *first)[0]}
    found["run"], found["memory"] = timed(source, folder, *fit)
    with h5py.File(folder / "run.h5") as result:
        found["calls"] = int(result["evidence"].attrs["n_calls"])
    kept.write_text(json.dumps(found))
    return found


@click.command(help=__doc__)
@click.option("--data", type=Path, required=True, help="Has the folders j0728, j1430 and j0946.")
@click.option("--release", default="80d5654", show_default=True, help="A commit.")
@click.option("-o", "--output", type=Path, default="studies/release", show_default=True)
def main(data: Path, release: str, output: Path) -> None:
    if not (old := output.absolute() / release).exists():
        archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
        old.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
    rows = []
    for case in [*LENSES, "perturbed"]:
        then, now = (
            measured(source, output.absolute() / f"{case}-{label}", case, data.absolute())
            for label, source in ((release, old), ("now", ROOT))
        )
        cells = [f"{now[key]:,.0f} ({then[key]:,.0f})" for key in ("calls", "memory")]
        times = [f"{now[key]:.1f} ({then[key]:.1f})" for key in ("init", "run")]
        rows.append([case, *cells, *times, f"{then['run'] / now['run']:.1f}"])
    header = [f"now ({release})", "calls", "MB", "spec, s", "`run`, s", "times faster"]
    click.echo(markdown(header, rows))


if __name__ == "__main__":
    main()
