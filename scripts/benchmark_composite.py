"""Time a composite with kinematics against an SIE, on the same SLACS lenses and one core.

Times are the CPU seconds of `init` and `run` together. DATA is as for slacs.py.
"""

from pathlib import Path

import click
from benchmark_release import ROOT, timed_compiled
from slacs import listed

from batch import markdown


def cost(folder: Path, *options: str | Path) -> tuple[float, float]:
    """CPU seconds, and the peak memory in MB."""
    init = timed_compiled(ROOT, folder, "init", *options)
    run = timed_compiled(ROOT, folder, "run", "run.yaml", "--jobs=1")
    return init[0] + run[0], max(init[1], run[1])


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, required=True)
@click.option("-o", "--output", type=Path, default="studies/composite_cost", show_default=True)
def main(data: Path, names: list[str], output: Path) -> None:
    known, rows = listed(data / "kinematics.csv"), []
    for name in names:
        lens, files = known[name], {"image": "image", "sigma": "noise", "psf": "psf"}
        words = [f"--{flag}={data.absolute() / name / file}.fits" for flag, file in files.items()]
        words += ["--pixel-scale=0.05", "--redshifts", lens["z_lens"], lens["z_source"]]
        more = "--profile=composite", "--velocity-dispersion", lens["sigma"], lens["sigma_error"]
        sie, _ = cost(output / name / "sie", *words)
        seconds, memory = cost(output / name / "composite", *words, *more)
        rows.append([name, f"{sie:.1f}", f"{seconds:.1f}", f"{seconds / sie:.2f}", f"{memory:.0f}"])
    click.echo(markdown(["lens", "SIE (s)", "composite (s)", "ratio", "memory (MB)"], rows))


if __name__ == "__main__":
    main()
