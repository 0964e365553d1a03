"""Time calls on one thread, as ratios to a Cholesky factorization that is timed between them.

The problems are the paper's: 80×80 pixels, 729 vertices and 30×30 nodes of δψ. Every free
parameter changes at each call. Run nothing else meanwhile.
"""

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import click
import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from verykool import Model
from verykool.config.load import to_yaml
from verykool.core.allocator import keep_freed_memory
from verykool.mock.spec import load_mock
from verykool.mock.write import write_mock

from batch import markdown
from paper_study import spec_for

PUBLISHED = "source.grid={region: frame, interpolation: barycentric}"
NATURAL = "source.grid={region: frame, interpolation: natural}"
CASES = [
    ("smooth", "smooth_gaussian", [PUBLISHED]),
    ("smooth, natural weights", "smooth_gaussian", [NATURAL]),
    ("smooth, the defaults", "smooth_gaussian", []),
    ("joint FFF", "perturbed_all", [PUBLISHED]),
    ("joint FFF, natural weights", "perturbed_all", [NATURAL]),
    ("joint FFF, the defaults", "perturbed_all", []),
    ("joint XFF", "perturbed_all", [PUBLISHED, "free=XFF"]),
    ("joint XXF", "perturbed_all", [PUBLISHED, "free=XXF"]),
]


def call(model: Model, rng: np.random.Generator) -> float:
    values = {
        n: model.defaults[n] * (1 + 1e-3 * rng.normal()) + 1e-4 * rng.random() for n in model.priors
    }
    began = time.perf_counter()
    model.log_evidence(values)
    return time.perf_counter() - began


def beside_cholesky(model: Model, size: int, calls: int) -> tuple[float, float]:
    """Median seconds for a call, and for LAPACK's dpotrf in place."""
    rng, times = np.random.default_rng(0), []
    matrix = np.asfortranarray(np.eye(size) + 0.5)
    for _ in range(calls + 1):
        copy, began = matrix.copy(order="F"), time.perf_counter()
        lapack.dpotrf(copy, lower=1, overwrite_a=1, clean=0)
        times.append((time.perf_counter() - began, call(model, rng)))
    cholesky, one = np.median(times[1:], axis=0)
    return one, cholesky


def paper_model(name: str, settings: list[str], clone: Path | None, folder: Path) -> Model:
    (folder / "spec.yaml").write_text(to_yaml(spec_for(name, clone, {})))
    return Model.from_yaml(folder / "spec.yaml", settings)


def speeds(clone: Path | None, folder: Path, calls: int, peer: dict[str, float]) -> str:
    rows = []
    for label, name, settings in CASES:
        model = paper_model(name, settings, clone, folder)
        size = 1629 if model.perturbation else 729
        one, cholesky = beside_cholesky(model, size, calls)
        rows.append([label, f"{1000 * one:.1f}", f"{one / cholesky:.2f} of size {size}"])
        if peer:
            theirs = peer["joint" if model.perturbation else "smooth"]
            rows[-1].append("" if "joint X" in label else f"{theirs / one:.1f}")
    return markdown(
        ["call", "ms", "factorizations", *["times PyAutoLens's speed"] * bool(peer)], rows
    )


def scaling(clone: Path | None, folder: Path) -> str:
    """Ten times the pixels are the same sky at a finer scale, with the PSF still 11 pixels wide."""
    rows = []

    def measure(label: str, spec: Path, settings: list[str], calls: int) -> None:
        rng = np.random.default_rng(0)
        tracemalloc.start()
        model = Model.from_yaml(spec, settings)
        call(model, rng)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds, size = np.median([call(model, rng) for _ in range(calls)]), model.size
        rows.append(
            [
                label,
                size.pixels,
                size.source + size.dpsi,
                f"{1000 * seconds:.0f}",
                f"{peak / 1e6:.0f}",
            ]
        )

    for side, n in ((80, 3), (270, 10)):
        pixel = 3.5 / side
        changes = [
            f"data={{shape: [{side}, {side}], pixel_scale: {pixel}, oversampling: 2}}",
            "dpsi=true",
        ]
        changes += [f"data.psf={{fwhm: {1.6 * pixel}, size: 11}}", f"data.mask.margin={side // 20}"]
        write_mock(load_mock(None, changes), folder / str(side), True, click.echo)
        grid = f"source.grid={{n: {n}, thin: 1, region: frame}}"
        for label, more in (("smooth", ["dpsi=null"]), ("joint", ["dpsi.shape=[30,30]"])):
            measure(f"{label}, {side}×{side}", folder / str(side) / "run.yaml", [grid, *more], 9)
    (folder / "spec.yaml").write_text(to_yaml(spec_for("smooth_gaussian", clone, {})))
    measure("smooth, 80×80, n = 1", folder / "spec.yaml", [NATURAL, "source.grid.n=1"], 1)
    return markdown(["model", "fitted pixels", "unknowns", "ms", "peak MB of arrays"], rows)


@click.command(help=__doc__)
@click.option(
    "--data", "clone", type=click.Path(exists=True, path_type=Path), help="The authors' clone."
)
@click.option("--calls", default=40, show_default=True)
@click.option("--scaling", "grow", is_flag=True, help="Time larger frames and n = 1 instead.")
@click.option("--autolens", metavar="PYTHON", help="A Python that has PyAutoLens, if not this one.")
def main(clone: Path | None, calls: int, grow: bool, autolens: str | None) -> None:
    keep_freed_memory()  # as the command line does
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder = Path(name)
        peer = {} if grow else time_peer(autolens or sys.executable, clone, folder)
        click.echo(scaling(clone, folder) if grow else speeds(clone, folder, calls, peer))


def time_peer(python: str, clone: Path | None, folder: Path) -> dict[str, float]:
    """PyAutoLens's seconds for the same two problems; nothing if it is not installed."""
    for name in ("smooth_gaussian", "perturbed_all"):
        data = paper_model(name, ["data.psf.size=11"], clone, folder).observation
        np.savez(
            folder / name, image=data.image, sigma=data.sigma, mask=data.mask, psf=data.psf.values
        )
    script = Path(__file__).absolute().with_name("benchmark_autolens.py")
    done = subprocess.run([python, script], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        click.echo(f"Without PyAutoLens: {done.stderr.strip().splitlines()[-1]}", err=True)
        return {}
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    main()
