import csv
import os
import signal
import time
from contextlib import suppress

import psutil

from verykool.batch.lens import DONE, Outcome

NAMES = ["007", "../<img src=x onerror=alert(1)>", '#1 "é" 100%', "noisy", "lost"]


def table_of(mock, folder):
    """`noisy` is given far too small a σ, and `lost` a PSF that is not there."""
    from astropy.io import fits  # late, since runners import this module

    sigma = float(fits.getdata(mock / "sigma.fits").mean())
    image, psf = (os.path.relpath(mock / f"{name}.fits", folder) for name in ("image", "psf"))
    with (table := folder / "lenses.csv").open("w", encoding="utf-8", newline="") as stream:
        rows = csv.writer(stream)
        rows.writerow(["name", "image", "sigma", "psf"])
        for name, times in zip(NAMES, (1.3, 1.35, 1.4, 0.5, 1), strict=True):
            rows.writerow([name, image, times * sigma, "absent.fits" if name == "lost" else psf])
    return table


def catalogue(folder):
    """All of it but the times."""
    from astropy.table import Table

    table = Table.read(folder / "catalogue.ecsv")
    return {name: table[name].tolist() for name in table.colnames if name != "time"}


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def misbehave(lens, reserve):
    """Work for a runner, which does as the lens's name says."""
    marker = lens.result.with_suffix(".marker")
    if lens.name == "crash" or (lens.name == "crash once" and not marker.exists()):
        marker.touch()
        os.kill(os.getpid(), signal.SIGSEGV)
    if lens.name == "raise":
        raise KeyError("a bug")
    if lens.name == "greedy":
        reserve(1e6)
        _held = b"x" * 400_000_000
        time.sleep(600)
    if lens.name == "hang":
        time.sleep(600)
    if lens.name == "stall once" and not marker.exists():
        marker.with_suffix(".new").write_text(str(os.getpid()))
        marker.with_suffix(".new").replace(marker)
        time.sleep(600)
    began = time.time()
    if lens.name.startswith(("large", "small")):
        reserve(0.6e9 if lens.name.startswith("large") else 0.3e9)
        began = time.time()
        marker.touch()
        if lens.name.startswith("small"):  # each ends only once the other has begun
            wait_for(lambda: len(list(marker.parent.glob("small*.marker"))) == 2, 60)
        time.sleep(0.5)
    values = {"began": began, "ended": time.time(), "pid": os.getpid(), "worker": os.getppid()}
    return Outcome(DONE, values=values)
