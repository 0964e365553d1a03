"""Time `init` and `run` against an earlier release, side by side on one core.

Each version writes its own spec and fits it. Times are CPU seconds, from a command's start to its
end. All the cases together take about six minutes.
"""

import json
import os
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path

import click
import h5py

from batch import markdown

ROOT = Path(__file__).resolve().parents[1]
THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# Each case's folder within --data, and its options for `init`.
J0946 = (
    "--image data.fits --sigma noise_map.fits --psf psf.fits --pixel-scale 0.05"
    " --exclude mask_extra_galaxies.fits"
)
CASES = {
    "j0728": (
        "j0728",
        "--image F814W_image_bsplines.fits --sigma F814W_noise_map.fits --psf psf.fits"
        " --pixel-scale 0.05",
    ),
    "j1430": ("j1430", "--image image.fits --sigma noise.fits --psf psf.fits --pixel-scale 0.05"),
    "j0946": ("j0946", J0946),
    "j0946_joint": ("j0946", f"{J0946} --dpsi"),
    "j0737_bands": (
        "j0737_bands",
        " ".join(
            f"--image {band}.fits --sigma {band}.fits --psf {band}.fits"
            for band in ("F390W", "F555W", "F814W")
        ),
    ),
}
TINY_MOCK = (
    "data={shape: [40, 40], pixel_scale: 0.09, oversampling: 2, psf: {fwhm: 0.15, size: 5}}",
    "light={stars: {type: sersic, r_eff: 0.6, n: 3, q: 0.8, theta: 30, amplitude: 0.3}}",
)
TINY_FIT = "free=XXX", "source.grid.vertices=100", "dpsi.shape=[8,8]"


@dataclass(frozen=True)
class Cost:
    init: float
    run: float
    megabytes: float
    calls: int

    @property
    def total(self) -> float:
        return self.init + self.run


def timed(source: Path, folder: Path, *words: str | Path) -> tuple[float, float]:
    """The CPU seconds and peak MB of one command of the verykool in `source`."""
    folder.mkdir(parents=True, exist_ok=True)
    environment = os.environ | THREADS | {"PYTHONPATH": str(source)}
    for name in ("PYTHONDONTWRITEBYTECODE", "NUMBA_CACHE_DIR"):  # caches lie beside the code
        environment.pop(name, None)
    with (folder / "log").open("a") as log:
        command = [sys.executable, "-m", "verykool", *words, "--overwrite"]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"`verykool {words[0]}` failed: see {folder / 'log'}.")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 2**20


def compile_code(source: Path, folder: Path) -> None:
    """Fill numba's cache and Python's, which a user does only once."""
    timed(source, folder, "mock", "-o", ".", *(f"--set={each}" for each in TINY_MOCK))
    files = "--image=image.fits", "--sigma=sigma.fits", "--psf=psf.fits"
    timed(source, folder, "init", *files, "--dpsi")
    timed(source, folder, "run", "run.yaml", "--jobs=1", *(f"--set={each}" for each in TINY_FIT))


def timed_compiled(source: Path, folder: Path, *words: str | Path) -> tuple[float, float]:
    """As `timed`, but a command that found something left to compile is run again."""

    def cache() -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in (source / "verykool").rglob("*.nbc")}

    before, cost = cache(), timed(source, folder, *words)
    if cache() == before:
        return cost
    click.echo(f"`{words[0]}` compiled something in {folder.name}, so it runs again.", err=True)
    return timed(source, folder, *words)


def measured(source: Path, folder: Path, case: str, data: Path) -> Cost:
    place, options = CASES[case]
    words = [data / place / w if w.endswith(".fits") else w for w in options.split()]
    init = timed_compiled(source, folder, "init", *words)
    run = timed_compiled(source, folder, "run", "run.yaml", "--jobs=1")
    with h5py.File(folder / "run.h5") as result:
        calls = int(result["evidence"].attrs["n_calls"])
    return Cost(init[0], run[0], max(init[1], run[1]), calls)


def checked_out(release: str, output: Path) -> Path:
    if (Path(release) / "verykool").is_dir():
        return Path(release).resolve()
    if not (folder := output / release).exists():
        archive = subprocess.check_output(["git", "archive", release], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def row(name: str, now: Cost, then: Cost) -> list[str]:
    forms = {"calls": ",", "megabytes": ",.0f", "init": ".1f", "run": ".1f", "total": ".1f"}
    cells = [f"{getattr(now, k):{form}} ({getattr(then, k):{form}})" for k, form in forms.items()]
    return [name, *cells, f"{now.total / then.total:.2f}"]


def together(costs: list[Cost]) -> Cost:
    seconds = sum(cost.init for cost in costs), sum(cost.run for cost in costs)
    return Cost(*seconds, max(cost.megabytes for cost in costs), sum(cost.calls for cost in costs))


@click.command(help=__doc__)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    required=True,
    help="Has the folders j0728, j1430, j0946 and j0737_bands.",
)
@click.option("--release", default="ce3b8fe", show_default=True, help="A commit, or a checkout.")
@click.option(
    "--case", "cases", type=click.Choice(list(CASES)), multiple=True, help="By default, all."
)
@click.option("--reuse", is_flag=True, help="Keep the release's times from an earlier call.")
@click.option("-o", "--output", type=Path, default="studies/release", show_default=True)
def main(data: Path, release: str, cases: tuple[str, ...], reuse: bool, output: Path) -> None:
    cases, data, output = cases or tuple(CASES), data.absolute(), output.absolute()
    for place in (data / CASES[case][0] for case in cases):
        if not place.is_dir():
            raise click.UsageError(f"{place} is missing. Give another --data, or choose a --case.")
    old = checked_out(release, output)
    kept = {case: output / f"{case}-{old.name}.json" for case in cases}
    wanted = [case for case in cases if not (reuse and kept[case].exists())]
    compile_code(ROOT, output / "tiny-now")
    if wanted:
        compile_code(old, output / f"tiny-{old.name}")
    now, then = [], []
    for case in cases:
        if case in wanted:
            cost = measured(old, output / f"{case}-{old.name}", case, data)
            kept[case].write_text(json.dumps(asdict(cost)))
        then.append(Cost(**json.loads(kept[case].read_text())))
        now.append(measured(ROOT, output / f"{case}-now", case, data))
        click.echo(f"{case}: {now[-1].total:.1f} s against {then[-1].total:.1f} s", err=True)
    rows = [*map(row, cases, now, then), row("all", together(now), together(then))]
    header = [f"now ({old.name})", "calls", "peak MB", "`init`, s", "`run`, s", "both, s", "ratio"]
    click.echo(markdown(header, rows))


if __name__ == "__main__":
    main()
