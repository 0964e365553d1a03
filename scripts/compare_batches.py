"""Tabulate the change in log Z and χ²/N from one batch's fits to another's, lens by lens.

Two log Z can be compared only on the same pixels and noise. Where those differ, `init` chose
another mask or noise scale, and the lens is left out of the summary of log Z.
"""

from pathlib import Path

import click
import numpy as np

from verykool import Result

from batch import markdown

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


def comparable(first: Result, second: Result) -> bool:
    same = all(first.checksums[key] == second.checksums[key] for key in ("mask", "data", "noise"))
    same = same and first.parameters.get("noise.scale") == second.parameters.get("noise.scale")
    return same and all(result.evidence.get("log_z_valid", True) for result in (first, second))


def spread(values: list[float], form: str) -> str:
    if not values:
        return "none"
    least, median, most = np.quantile(values, [0, 0.5, 1])
    return f"a median of {median:{form}}, from {least:{form}} to {most:{form}}, over {len(values)}"


@click.command(help=__doc__)
@click.argument("before", type=FOLDER)
@click.argument("after", type=FOLDER)
def main(before: Path, after: Path) -> None:
    rows, gains, changes, times, corrected = [], [], [], [], 0
    for path in sorted(after.glob("*/run.h5")):
        if not (earlier := before / path.relative_to(after)).exists():
            continue
        old, new = Result.load(earlier), Result.load(path)
        gain, valid = new.evidence["log_z"] - old.evidence["log_z"], comparable(old, new)
        gains += [gain] * valid
        changes.append(new.reduced_chi2 - old.reduced_chi2)
        times.append(new.evidence["seconds"] / old.evidence["seconds"])
        moved = new.held_psf.moved if new.held_psf else 0.0
        corrected += moved > 0
        chi2 = (f"{result.reduced_chi2:.3f}" for result in (old, new))
        rows.append([path.parent.name, f"{gain:+.1f}" if valid else "", *chi2, f"{moved:.1%}"])
    header = ["lens", "Δlog Z", "χ²/N before", "after", "PSF's flux moved"]
    click.echo(markdown(header, rows))
    click.echo(f"Δlog Z: {spread(gains, '+.1f')}.\nΔχ²/N: {spread(changes, '+.3f')}.")
    click.echo(f"Time, after over before: {spread(times, '.2f')}. PSFs corrected: {corrected}.")


if __name__ == "__main__":
    main()
