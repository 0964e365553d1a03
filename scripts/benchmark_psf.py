"""Time whole fits under a PSF of 101 pixels with a halo, beside its crop to 21 pixels.

With --full, the same PSF is also applied whole in every call, and the two posteriors are compared.
Each fit is `init` and `run`, in processes of their own.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click
from astropy.io import fits

from verykool import Result
from verykool.analysis.summary import parameter_summary

from batch import markdown
from calibrate import LENS

MOCK = [
    "data={shape: [80, 80], pixel_scale: 0.05, oversampling: 5, noise: {peak_snr: 60}}",
    "data.psf={type: moffat, fwhm: 0.1, beta: 1.6, size: 101}",
    "source.second=null",
]


def spent(folder: Path, *words: str) -> tuple[float, float]:
    """The CPU seconds and the peak GB of one command."""
    command = [sys.executable, "-m", "verykool", *words]
    child = subprocess.Popen(command, cwd=folder, stdout=sys.stderr)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise click.ClickException(f"verykool {' '.join(words)} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


@click.command(help=__doc__)
@click.option("--full", is_flag=True, help="Fit with no wings too, which takes minutes.")
def main(full: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        spent(folder, "mock", "-o", ".", *(word for each in MOCK for word in ("--set", each)))
        fits.writeto(folder / "crop.fits", fits.getdata(folder / "psf.fits")[40:61, 40:61])
        cases = {"21": ("crop.fits", []), "101": ("psf.fits", ["--set", "data.psf.size=101"])}
        if full:
            # The core decides which pixels may hold vertices, unless the whole frame may.
            cases["held"] = "psf.fits", [*cases["101"][1], "--set", "source.grid.region=frame"]
            cases["full"] = "psf.fits", [*cases["held"][1], "--set", "data.psf.core=101"]
        for label, (psf, flags) in cases.items():
            files = "--image", "image.fits", "--sigma", "sigma.fits", "--psf", psf
            start = spent(folder, "init", *files, "-o", f"{label}.yaml")
            fit = spent(folder, "run", f"{label}.yaml", "--jobs", "1", *flags)
            rows.append([label, f"{start[0] + fit[0]:.1f}", f"{max(start[1], fit[1]):.2f}"])
        click.echo(markdown(["PSF", "CPU seconds", "GB"], rows))
        if full:
            held, whole = (
                parameter_summary(Result.load(folder / f"{n}.h5")) for n in ("held", "full")
            )
            for key in LENS:
                shift = (held[key]["mean"] - whole[key]["mean"]) / whole[key]["sigma"]
                ratio = held[key]["sigma"] / whole[key]["sigma"]
                click.echo(f"{key}: {shift:+.2f}σ, and {ratio:.2f} times the error")


if __name__ == "__main__":
    main()
