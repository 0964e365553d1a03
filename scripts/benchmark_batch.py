"""Measure how `verykool batch` scales: with its workers, and with the size of the sample."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click
import psutil
from astropy.table import Table

from verykool.batch.cluster import Workers, local_workers
from verykool.batch.folder import Batch
from verykool.batch.lens import DONE, Lens, Limits, Outcome
from verykool.batch.sample import from_table
from verykool.cli.batch import columns, start

from batch import markdown

PARAMETERS = 30  # numbers in a row of the catalogue, about as many as a real fit has


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command(context_settings={"ignore_unknown_options": True})
@click.argument("table", type=click.Path(exists=True))
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
@click.option("--jobs", type=click.IntRange(2), default=2, show_default=True)
def workers(table: str, flags: tuple[str, ...], jobs: int) -> None:
    """Time TABLE with one worker and with several. FLAGS go to `verykool batch`.

    The several go first, so that a cold start counts against them.
    """
    rows, radii = {}, []
    for count in (jobs, 1):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "verykool", "batch", table, "-o", folder, *flags]
            began = time.monotonic()
            if subprocess.run([*command, f"--jobs={count}"], stdout=subprocess.DEVNULL).returncode:
                raise click.ClickException("The batch failed, so its time means nothing.")
            rows[count] = time.monotonic() - began
            radii.append(Table.read(Path(folder) / "catalogue.ecsv")["theta_E"].tolist())
    if radii[0] != radii[1]:
        raise click.ClickException("The two batches disagree on θE.")
    lines = [[n, len(radii[0]), f"{s:.1f}", f"{rows[1] / s:.2f}"] for n, s in sorted(rows.items())]
    click.echo(markdown(["workers", "lenses", "seconds", "speed-up"], lines))


@main.command()
@click.argument("sizes", nargs=-1, type=click.IntRange(1))
def overhead(sizes: tuple[int, ...]) -> None:
    """The CPU time and memory of batches of SIZES rows whose fits take no time."""
    lines = []
    for size in sizes or (1000, 10_000):
        used = json.loads(subprocess.check_output([sys.executable, __file__, "empty", str(size)]))
        cpu, memory = f"{1e3 * used['cpu'] / size:.2f}", f"{used['memory'] / 1e6:.0f}"
        lines.append([f"{size:,}", cpu, memory, f"{used['page'] / 1e6:.1f}"])
    click.echo(markdown(["lenses", "CPU for each (ms)", "peak memory (MB)", "page (MB)"], lines))


@main.command(hidden=True)
@click.argument("size", type=int)
def empty(size: int) -> None:
    """One such batch, in a process of its own. Starting the cluster is not counted."""
    me = psutil.Process()
    peak, others = 0, 0.0

    def no_fit(lens: Lens, reserve: Callable[[float], None]) -> Outcome:
        reserve(1e6)
        return Outcome(DONE, values={f"parameter{k}": 1 / (k + 3) for k in range(PARAMETERS)})

    def cpu(processes: list[psutil.Process]) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    def watch_memory() -> None:
        nonlocal peak
        while True:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [me, *me.children(True)]))
            time.sleep(0.5)

    @contextmanager
    def connect() -> Iterator[Workers]:
        nonlocal others
        unstarted = cpu([me])
        with local_workers(2) as started:
            others = unstarted - cpu([me, *me.children(True)])
            yield started
            others += cpu(me.children(True))

    with tempfile.TemporaryDirectory() as folder:
        with (table := Path(folder) / "lenses.csv").open("w") as stream:
            stream.write("name,image,sigma,psf\n")
            stream.writelines(f"L{k},{k}/i.fits,{k}/s.fits,{k}/p.fits\n" for k in range(size))
        threading.Thread(target=watch_memory, daemon=True).start()
        before = cpu([me])
        batch = Batch(from_table(table, columns(), start, {}), Path(folder) / "out")
        counts = batch.run(connect, Limits(), quiet=True, work=no_fit)
        assert counts[DONE] == size
        page = (batch.folder / "index.html").stat().st_size
        click.echo(json.dumps({"cpu": cpu([me]) - before + others, "memory": peak, "page": page}))


if __name__ == "__main__":
    main()
