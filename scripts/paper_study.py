"""Run the models of Vernardos & Koopmans (2022), and set the results beside theirs.

The data are our own mocks, or the authors' with --data. Stop it at any time; it carries on.
"""

import fnmatch
import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from verykool import Result
from verykool.analysis.summary import summarize
from verykool.batch.engine import fit_all
from verykool.cli.options import cores
from verykool.config.load import load_spec, to_yaml
from verykool.data.fits import read_image
from verykool.mock.spec import load_mock
from verykool.mock.truth import Truth
from verykool.mock.write import write_mock

from batch import jobs_option, lens_for, loaded, markdown, say

ROOT = Path(__file__).resolve().parents[1]
SPECS, MOCKS = ROOT / "configs" / "paper", ROOT / "studies" / "mocks"

# By the first word of a model's name: our mock, and the authors' folder.
SYSTEMS = {
    "smooth": ("smooth", "vkl_paper_sec_3.1"),
    "spiral": ("spiral", "vkl_paper_sec_3.2/spiral"),
    "merger": ("merger", "vkl_paper_sec_3.2/merger"),
    "perturbed": ("perturbed", "vkl_paper_sec_3.3"),
    "both": ("perturbed_merger", "vkl_paper_sec_3.4"),
}
# Models that hold these parameters at another model's MAP.
HELD = {
    "both_fff_map_n2": ("both_fff", ("galaxy", "shear", "source", "dpsi")),
    "both_smooth_n1": ("both_smooth", ("galaxy", "shear", "source")),
    "both_smooth_n1_true": ("both_smooth", ("source",)),
}
KINDS = ("identity", "curvature", "exponential", "gaussian")
LENS = ("galaxy.b", "galaxy.q", "galaxy.theta", "shear.gamma")

# The paper's Tables 2, 4 and 5.
LOG_Z = {
    f"{source}_{kind}": value
    for source, values in {
        "smooth": (17388.46, 18190.35, 18167.62, 18208.74),
        "spiral": (17635.43, 18296.66, 18382.97, 18407.46),
        "merger": (20028.44, 20221.07, 20330.95, 20296.56),
    }.items()
    for kind, value in zip(KINDS, values, strict=True)
} | {
    "perturbed_dpsi": 17956.22,
    "perturbed_dpsi_s": 17963.48,
    "perturbed_curvature": 17913.27,
    "perturbed_all": 18082.77,
}
MEANS = {
    "smooth_gaussian": ("0.897 ± 0.002", "0.795 ± 0.004", "-135.1 ± 0.6", "0.029 ± 0.001"),
    "perturbed_all": ("0.895 ± 0.005", "0.799 ± 0.011", "-134.3 ± 2.1", "0.032 ± 0.003"),
    "both_fff": ("0.881 ± 0.002", "0.772 ± 0.004", "-133.8 ± 0.6", "0.036 ± 0.002"),
}
SPECTRA = {
    "perturbed_curvature": (-6.73, -1.40),
    "perturbed_dpsi": (-7.07, -3.15),
    "perturbed_dpsi_s": (-7.07, -3.15),
    "perturbed_all": (-7.87, -3.42),
    "both_xxx": (-7.19, -3.29),
    "both_xxf_curvature": (-5.18, -1.69),
    "both_fff": (-7.16, -3.26),
    "both_fff_map_n2": (-7.46, -2.75),
}


def data_folder(name: str, clone: Path | None) -> Path:
    mock, theirs = SYSTEMS[name.split("_")[0]]
    if clone is None:
        if not (MOCKS / mock / "run.yaml").exists():
            write_mock(load_mock(ROOT / "mocks" / f"{mock}.yaml"), MOCKS / mock, True, click.echo)
        return MOCKS / mock
    for folder in (clone / theirs / "data", clone / "tests" / theirs / "data"):
        if folder.is_dir():
            return folder.absolute()
    raise click.UsageError(
        f"{clone} has no {theirs}/data. Give a clone of the authors' repository."
    )


def spec_for(name: str, clone: Path | None, done: dict[str, Result]) -> dict[str, Any]:
    shipped, folder = SPECS / f"{name}.yaml", data_folder(name, clone)
    spec: dict[str, Any] = {"extends": str(shipped)}
    if clone:
        spec["data"] = {
            "image": str(folder / "image.fits"),
            "noise": {"variance": str(folder / "noise.dat")},
            "psf": {"file": str(folder / "psf.fits"), "size": 10},
            "mask": str(folder / "mask.fits"),
        }
        # Their "true" lens is half a pixel off, and their δψ is mirrored (docs/method/method.md).
        spec["lens"] = {"galaxy": {"x0": {"value": 0.021875}, "y0": {"value": -0.021875}}}
        if load_spec(shipped).dpsi:
            spec["dpsi"] = {"mirror_y": True}
    if name in HELD:
        other, owners = HELD[name]
        spec["free"] = "XXX"
        spec.pop("lens", None)
        for full, entry in done[other].spec.entries().items():
            if full.split(".")[0] in owners:
                section = spec.setdefault(entry.key[0], {}).setdefault(entry.key[1], {})
                section[entry.key[2]] = done[other].parameters[full]
    return spec


def unmasked_noise(result: Result) -> float:
    """The published ln det Cd counts the pixels outside the mask too."""
    return -float(np.log(result.data.sigma[~result.data.mask]).sum())


def tables(done: dict[str, Result], clone: Path | None) -> str:
    evidences, lenses, spectra = [], [], []
    for name, result in done.items():
        summary, published = summarize(result), LOG_Z.get(name) if clone else None
        log_z = summary["log_z"] + (unmasked_noise(result) if clone else 0)
        evidences.append(
            [
                name + ("" if summary["reliable"] else " †"),
                result.free,
                f"{log_z:.1f}",
                *([f"{published:.1f}" if published else ""] if clone else []),
                f"{summary['reduced_chi2']:.3f}",
                f"{summary['n_calls']:,}",
            ]
        )
        fitted = [summary["parameters"][key] for key in LENS]
        if "mean" in fitted[0] and (name in MEANS or name.endswith(("smooth", "fxf"))):
            digits = [max(1 - math.floor(math.log10(p["sigma"])), 0) for p in fitted]
            cells = [
                f"{p['mean']:.{d}f} ± {p['sigma']:.{d}f}"
                for p, d in zip(fitted, digits, strict=True)
            ]
            lenses += [[name, *cells]] + (
                [["  published", *MEANS[name]]] if clone and name in MEANS else []
            )
        if result.dpsi:
            true = read_image(data_folder(name, clone) / "dpsi.fits", None, "dpsi").values
            truth = Truth(dpsi=true).beside(result, {})
            law = summary["dpsi"]["power_spectrum"].values()
            pairs = [[p[key] for p in law] for key in ("map", "median")]
            pairs += [truth["power_spectrum"].values()] + ([SPECTRA.get(name, ())] if clone else [])
            cells = [", ".join(f"{value:.2f}" for value in pair) for pair in pairs]
            spectra.append([name, *cells, f"{truth['dpsi_correlation']:.2f}"])
    theirs = ["published"] if clone else []
    lenses.append(["truth", "0.9", "0.8", "-135", "0.03"])
    doubted = any(not result.evidence["reliable"] for result in done.values())
    return "\n".join(
        [
            markdown(["model", "free", "log Z", *theirs, "χ²/N", "calls"], evidences),
            *(["† A diagnostic casts doubt on this fit: see its log.\n"] if doubted else []),
            markdown(["model", *LENS], lenses),
            markdown(["log A, β", "MAP field", "draws", "truth", *theirs, "correlation"], spectra),
        ]
    )


@click.command(help=__doc__)
@click.option(
    "--data", "clone", type=click.Path(exists=True, path_type=Path), help="The authors' clone."
)
@click.option("-o", "--output", type=Path, help="By default studies/paper or studies/own.")
@click.option("--only", "patterns", multiple=True, help="Models to run, such as 'both_*'.")
@jobs_option
def main(clone: Path | None, output: Path | None, patterns: list[str], jobs: int | None) -> None:
    output = output or ROOT / "studies" / ("paper" if clone else "own")
    names = [path.stem for path in SPECS.glob("*.yaml")]
    names = [n for n in names if any(fnmatch.fnmatch(n, pattern) for pattern in patterns or ["*"])]
    if not names:
        raise click.UsageError(f"--only matches no spec in {SPECS}.")
    names += [HELD[name][0] for name in names if name in HELD]
    output.mkdir(parents=True, exist_ok=True)
    names = sorted(set(names), key=lambda n: (list(SYSTEMS).index(n.split("_")[0]), n))
    done: dict[str, Result] = {}
    failures = []
    # A model that holds another's MAP must wait for it.
    for group in ([n for n in names if n not in HELD], [n for n in names if n in HELD]):
        lenses = {}
        for name in group:
            if name in HELD and HELD[name][0] not in done:
                failures.append(f"{name}: the model whose MAP it holds has failed")
                continue
            (spec := output / f"{name}.yaml").write_text(to_yaml(spec_for(name, clone, done)))
            lenses[name] = lens_for(spec, spec.with_suffix(".h5"))
        outcomes = fit_all(lenses.values(), jobs or cores(), say)
        for name, lens in lenses.items():
            if isinstance(result := loaded(lens, outcomes[lens.name]), Result):
                done[name] = result
            else:
                failures.append(f"{name}: {result}")
    done = {name: done[name] for name in names if name in done}
    (output / "tables.md").write_text(text := tables(done, clone))
    click.echo(text)
    if failures:
        raise click.ClickException("\n".join(failures))


if __name__ == "__main__":
    main()
