"""Time the set-up and a call of one model, as its number of visibilities grows.

Each size is measured in a process of its own, from a text table, which is the slowest to read.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np

from verykool import Model
from verykool.mock.spec import load_mock
from verykool.mock.write import write_mock

from batch import markdown

MOCK = Path(__file__).parents[1] / "mocks" / "visibilities.yaml"
BLOCK = 100_000  # visibilities in the mock, which larger tables repeat


def measure(spec: Path) -> dict[str, float]:
    began = time.process_time()
    model = Model.from_yaml(spec)
    setup, calls = time.process_time() - began, []
    for step in range(21):
        began = time.process_time()
        model.log_evidence({"galaxy.b": model.defaults["galaxy.b"] + 1e-4 * step})
        calls.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return {"setup": setup, "call": float(np.median(calls[1:])), "peak": peak}


@click.command(help=__doc__)
@click.argument("sizes", nargs=-1, type=click.IntRange(BLOCK))
@click.option("--measure", "spec", type=Path, hidden=True)
def main(sizes: tuple[int, ...], spec: Path | None) -> None:
    if spec:
        click.echo(json.dumps(measure(spec)))
        return
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder, array = Path(name), "data.visibilities={antennas: 41, integrations: 122}"
        write_mock(load_mock(MOCK, [array]), folder, True, click.echo)
        lines = (folder / "uv.txt").read_bytes().splitlines(keepends=True)[1 : BLOCK + 1]
        for size in sizes or (10**5, 10**6, 10**7):
            with (folder / "uv.txt").open("wb") as stream:
                for _ in range(size // BLOCK):
                    stream.writelines(lines)
            command = [sys.executable, __file__, "--measure", str(folder / "run.yaml")]
            found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            figures = f"{found['setup']:.1f}", f"{1e3 * found['call']:.0f}", f"{found['peak']:.0f}"
            rows.append([f"{size // BLOCK * BLOCK:,}", *figures])
    click.echo(markdown(["visibilities", "set-up (s)", "a call (ms)", "peak memory (MB)"], rows))


if __name__ == "__main__":
    main()
