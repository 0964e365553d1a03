"""Test the error bars on mocks whose truth is known. Stop it at any time; it carries on.

Each mock is fitted with the spec that `verykool mock` writes for it, but with priors that are the
same for all, so that none is centred on its truth.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click
import numpy as np
import yaml

from verykool import Result
from verykool.analysis.summary import summarize
from verykool.config import suggested
from verykool.config.load import to_yaml
from verykool.mock.spec import load_mock
from verykool.mock.truth import read_truth
from verykool.mock.write import write_mock

from batch import fit, markdown

Summary = dict[str, Any]

SOURCES = ("gaussian", "sersic", "spiral", "merger")
PRIORS: dict[str, dict[str, list[float]]] = {
    "galaxy": {
        "b": [0.5, 0.85],
        "q": [0.5, 1],
        "theta": [-90, 90],
        "x0": [-0.1, 0.1],
        "y0": [-0.1, 0.1],
    },
    "shear": {"gamma": [0, 0.12], "phi": [-90, 90]},
}
LENS = [f"{owner}.{name}" for owner, priors in PRIORS.items() for name in priors]
DPSI_SHAPE = [16, 16]
# The defaults were chosen on mocks with seeds below these, so that these test them fairly.
SMOOTH_SEED, PERTURBED_SEED = 1000, 3000


def mock_spec(seed: int, perturbed: bool) -> dict[str, Any]:
    rng, kind = np.random.default_rng(seed), SOURCES[seed % len(SOURCES)]

    def between(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 4)

    def place(reach: float) -> dict[str, float]:
        return {"x0": between(-reach, reach), "y0": between(-reach, reach)}

    def ellipse() -> dict[str, float]:
        return {"q": between(0.6, 0.95), "theta": between(-90, 90)}

    sources: dict[str, Any] = {
        "gaussian": {
            name: {"type": kind, "sigma": between(0.07, 0.11), **ellipse(), **place(0.17)}
            for name in ("first", "second")
        },
        "sersic": {
            "disc": {
                "type": kind,
                "r_eff": between(0.1, 0.2),
                "n": between(0.7, 1.5),
                **ellipse(),
                **place(0.12),
            }
        },
    }
    galaxy = {"galaxy": {"type": kind, "size": between(0.7, 0.9), "seed": seed, **place(0.1)}}
    return {
        "seed": seed,
        "data": {
            "shape": [40, 40],
            "pixel_scale": 0.065,
            "psf": {"type": "hst", "fwhm": 0.11, "size": 7},
            "noise": {"peak_snr": between(20, 50)},
            "mask": {"margin": 2},
        },
        "lens": {
            "galaxy": {"type": "sie", "b": between(0.6, 0.75), **ellipse(), **place(0.05)},
            "shear": {"type": "shear", "gamma": between(0.01, 0.07), "phi": between(-90, 90)},
        },
        "source": sources.get(kind, galaxy),
        "dpsi": {"log_amplitude": between(-7.8, -7.3), "beta": between(-6, -5)}
        if perturbed
        else None,
    }


def fitted(root: Path, seed: int, perturbed: bool, joint: bool, flags: list[str]) -> Summary | None:
    folder = root / f"{'perturbed' if perturbed else 'smooth'}_{seed}"
    spec = folder / ("joint.yaml" if joint else "smooth.yaml")
    if not spec.exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "mock.yaml").write_text(to_yaml(mock_spec(seed, perturbed)))
        write_mock(load_mock(folder / "mock.yaml"), folder, True, click.echo)
        run = yaml.safe_load((folder / "run.yaml").read_text())
        for owner, priors in PRIORS.items():
            run["lens"][owner] |= {name: {"uniform": ends} for name, ends in priors.items()}
        dpsi = {"shape": DPSI_SHAPE, "regularization": suggested.dpsi(2, 0.065)["regularization"]}
        dpsi["iterate"] = {"resample": True}
        # A null fit is wanted only for its log Z, which few samples give well enough.
        run["sampler"] |= {"effective_samples": 25 if joint and not perturbed else 100}
        spec.write_text(to_yaml(run | {"dpsi": dpsi if joint else None}))
    result = fit(spec, spec.with_suffix(".h5"), 1, flags)
    if not isinstance(result, Result):
        click.echo(f"{spec}: {result}", err=True)
        return None
    summary = summarize(result)
    truth = read_truth(folder, result).beside(result, summary["parameters"])
    return summary | {"truth": truth, "source": SOURCES[seed % len(SOURCES)]}


def coverage(pairs: list[tuple[Summary, float]]) -> list[str]:
    """Of pairs of an estimate and its truth: how often each interval holds it."""
    return [
        f"{np.mean([p[key][0] <= true <= p[key][1] for p, true in pairs]):.0%}"
        for key in ("interval_68", "interval_95")
    ]


def lens_table(fits: list[Summary]) -> str:
    groups = {name: ([name], fits) for name in LENS}
    groups |= {
        f"{kind} sources": (LENS, [f for f in fits if f["source"] == kind]) for kind in SOURCES
    }
    rows = []
    for label, (names, some) in (groups | {"**all**": (LENS, fits)}).items():
        pairs = [(f["parameters"][n], f["truth"]["parameters"][n]) for f in some for n in names]
        if pairs:
            pulls = np.array([(p["mean"] - true) / p["sigma"] for p, true in pairs])
            rms = math.sqrt(np.mean(pulls**2))
            rows.append([label, len(pairs), *coverage(pairs), f"{pulls.mean():+.2f}", f"{rms:.2f}"])
    doubted = sum(not f["reliable"] for f in fits)
    header = ["", "values", "in 68%", "in 95%", "mean error (σ)", "rms error (σ)"]
    return f"{markdown(header, rows)}\nThe sampler did not vouch for {doubted} of {len(fits)}.\n"


def spectrum_table(fits: list[Summary]) -> str:
    rows = []
    for name in ("log10_A", "beta"):
        pairs = [
            (f["dpsi"]["power_spectrum"][name], f["truth"]["power_spectrum"][name]) for f in fits
        ]
        drawn, best = (np.array([p[key] - true for p, true in pairs]) for key in ("median", "map"))
        rows.append(
            [
                name,
                f"{drawn.mean():+.2f}",
                f"{drawn.std():.2f}",
                *coverage(pairs),
                f"{best.mean():+.2f}",
            ]
        )
    header = ["", "mean bias", "scatter", "in 68%", "in 95%", "bias of the MAP field"]
    return markdown(header, rows)


def correlation_table(fits: list[Summary]) -> str:
    keys = {"less a plane": "", "less all that the lens can mimic": "_past_lens"}
    rows = []
    for label, key in keys.items():
        values = [f["truth"][f"dpsi_correlation{key}"] for f in fits]
        rows.append([label, *(f"{r:.2f}" for r in np.quantile(values, [0, 0.5, 1]))])
    return markdown(["correlation with the true δψ", "least", "median", "most"], rows)


def gain_table(pairs: list[tuple[Summary, Summary]]) -> str:
    rows = []
    for kind in (*SOURCES, "**all**"):
        if some := [pair for pair in pairs if kind in (pair[0]["source"], "**all**")]:
            gains = [joint["log_z"] - smooth["log_z"] for smooth, joint in some]
            peak = max((p["significance"] for _, j in some for p in j["dpsi"]["peaks"]), default=0)
            rows.append(
                [
                    kind,
                    len(some),
                    *(f"{g:+.1f}" for g in np.quantile(gains, [0, 0.5, 1])),
                    f"{peak:.1f}σ",
                ]
            )
    return markdown(["source", "mocks", "least gain", "median", "most", "highest δκ peak"], rows)


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/calibration", show_default=True)
@click.option("--smooth", default=30, show_default=True, help="Smooth mocks, fitted as smooth.")
@click.option("--perturbed", default=15, show_default=True, help="Perturbed mocks.")
@click.option("--null", default=15, show_default=True, help="Smooth mocks, fitted with δψ too.")
@click.option("--jobs", default=2, show_default=True, help="Fits to run at once.")
@click.option("--set", "settings", multiple=True, help="Passed to every fit.")
def main(
    output: Path, smooth: int, perturbed: int, null: int, jobs: int, settings: list[str]
) -> None:
    flags = [word for setting in settings for word in ("--set", setting)]

    def each(count: int, lumpy: bool, joint: bool) -> list[Any]:
        seeds = [(PERTURBED_SEED if lumpy else SMOOTH_SEED) + k for k in range(count)]
        with ThreadPoolExecutor(jobs) as pool:
            return list(pool.map(lambda seed: fitted(output, seed, lumpy, joint, flags), seeds))

    plain = each(max(smooth, null), False, False)
    lumpy = each(perturbed, True, True)
    nulls = each(null, False, True)
    sections = []
    if fits := list(filter(None, plain)):
        sections += ["## Smooth mocks\n", lens_table(fits)]
    if fits := list(filter(None, lumpy)):
        sections += ["## Perturbed mocks\n", lens_table(fits), spectrum_table(fits)]
        sections.append(correlation_table(fits))
    if pairs := [pair for pair in zip(plain, nulls, strict=False) if all(pair)]:
        sections += ["## Smooth mocks fitted with δψ\n", gain_table(pairs)]
    sections.append(f"{[*plain, *lumpy, *nulls].count(None)} fits failed.\n")
    (output / "tables.md").write_text("\n".join(sections))
    click.echo("\n".join(sections))


if __name__ == "__main__":
    main()
