"""The time and memory that `verykool population` takes for many results.

    python scripts/benchmark_population.py RESULT.h5 [--counts 1000 10000] [-o DIR]

RESULT.h5 holds all that `--ask` asks for. Each result is a copy of it, with its own pixels and a
shifted posterior. To save disk, the copies lack δψ's draws, which `population` does not read.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from verykool import Result


def copies(template: Path, folder: Path, count: int) -> list[Path]:
    """A hundred differ in b. The rest repeat those, which saves compressing their samples."""
    paths, rng = [folder / f"{k}.h5" for k in range(count)], np.random.default_rng(1)
    result = Result.load(template)

    dpsi = result.dpsi and replace(result.dpsi, draws=result.dpsi.draws[:1])
    replace(result, dpsi=dpsi).save(template := folder / "template")
    for k, path in enumerate(paths):
        shutil.copyfile(template if k < 100 else paths[k % 100], path)
        with h5py.File(path, "r+") as file:
            file["data/image"][0, 0] = k
            file["provenance/checksums"].attrs["data"] = str(k)
            if k < 100:
                names, samples = file["posterior/names"].asstr()[()], file["posterior/samples"][()]
                sizes = [n for n, name in enumerate(names) if name.endswith((".b", ".theta_E"))]
                samples[:, sizes] *= rng.normal(1, 0.03)
                file["posterior/samples"][...] = samples
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", type=Path)
    parser.add_argument("--counts", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--ask", default="--parameter galaxy.theta_E --spectrum --subhalos")
    parser.add_argument("-o", "--output", type=Path, help="Where the copies are made.")
    given = parser.parse_args()
    print("| results | CPU seconds | wall seconds | memory (MB) |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(dir=given.output) as folder:
        names = [path.name for path in copies(given.result, Path(folder), max(given.counts))]
        for count in given.counts:
            command = [sys.executable, "-m", "verykool", "population", *names[:count], "--doubtful"]
            start = time.monotonic()
            process = subprocess.Popen(
                command + given.ask.split(), cwd=folder, stdout=subprocess.DEVNULL
            )
            _, status, used = os.wait4(process.pid, 0)
            if status:
                sys.exit("verykool population failed")
            seconds = used.ru_utime + used.ru_stime, time.monotonic() - start
            cells = (f"{each:,.0f}" for each in (count, *seconds, used.ru_maxrss / 1e3))
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
