"""Sample each of these results' models again by `importance`, and set the two side by side.

The results must be smooth fits by `laplace`. The source's weights stay theirs.
"""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits

from verykool import Model, Result
from verykool.core.allocator import keep_freed_memory
from verykool.model.target import Target
from verykool.results.parts import nearest
from verykool.sampling import exact as importance
from verykool.sampling.evaluator import Evaluator
from verykool.sampling.pool import Pool
from verykool.sampling.problem import Settings, effective_size

from batch import markdown


def compared(path: Path, wanted: int) -> list[str]:
    result = Result.load(path)
    model, ours = Model(result.spec, result.observations), result.posterior
    if ours is None or result.dpsi or result.evidence["sampler"] != "laplace":
        raise click.UsageError(f"{path} is not a smooth fit by laplace.")
    peak = np.array([result.parameters[name] for name in model.priors])
    problem = replace(Target.of(model).problem, peaks=(peak,))
    evaluator = Evaluator(Pool(problem))
    settings = Settings(seed=2, effective_samples=wanted, max_calls=20 * wanted)
    with threadpool_limits(1), np.errstate(all="ignore"):
        exact = importance.sample(evaluator, settings)
    shifts, ratios = [], []
    for k, (name, prior) in enumerate(model.priors.items()):
        columns = ours.samples[:, ours.names.index(name)], problem.values(exact.unit)[:, k]
        if name.startswith("source."):  # scales, whose posteriors are far from Gaussian
            columns = np.log(columns[0]), np.log(columns[1])
        moments = []
        for column, weights in zip(columns, (ours.weights, exact.weights), strict=True):
            column = nearest(column, peak[k], prior.period)
            moments.append((mean := weights @ column, np.sqrt(weights @ (column - mean) ** 2)))
        shifts.append(abs(moments[0][0] - moments[1][0]) / moments[1][1])
        ratios.append(moments[0][1] / moments[1][1])
    return [
        path.parent.name,
        f"{result.evidence['check_scatter']:.1f}",
        f"{result.evidence['n_calls']:,}",
        f"{evaluator.asked:,} ({effective_size(exact.weights):.0f})",
        f"{max(shifts):.2f}σ",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        f"{result.evidence['log_z'] - exact.log_z:+.2f}",
    ]


@click.command(help=__doc__)
@click.argument("results", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--effective-samples", default=100, show_default=True)
def main(results: list[Path], effective_samples: int) -> None:
    keep_freed_memory()
    header = ["fit", "`check_scatter`", "`laplace`'s calls", "`importance`'s (effective)"]
    header += ["means differ by, at most", "ratio of widths", "log Z differs by"]
    click.echo(markdown(header, []), nl=False)
    for path in results:
        click.echo(f"| {' | '.join(compared(path, effective_samples))} |")


if __name__ == "__main__":
    main()
