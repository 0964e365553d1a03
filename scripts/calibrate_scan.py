"""Test `verykool scan` on mocks whose truth is known. Stop it at any time; it carries on.

Each mock goes through `verykool batch --scan`, so through `init`, `run` and `scan`, as a user's
lens would. A smooth mock's own sensitivity map then sets the mass of a halo, which is put in the
same lens under new noise. Every mock counts, whether or not its fit is reliable.
"""

import math
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.io import fits
from astropy.table import Table

from verykool import Result
from verykool.batch.sample import CATALOGUE, folder_name
from verykool.config.load import to_yaml
from verykool.mock.spec import load_mock
from verykool.mock.write import write_mock
from verykool.results.scan import Candidate, Scan
from verykool.scan import scan

from batch import markdown
from random_lenses import mock_spec, source_kind

Scans = dict[int, Scan | None]  # by seed; None where the fit or the scan failed

KINDS = ("with lens light", "with m = 4 of 1%", "plain")
REDSHIFTS = {"lens": 0.2, "source": 0.6}
FRAME = {"shape": [64, 64], "pixel_scale": 0.065, "psf": {"type": "hst", "fwhm": 0.11, "size": 11}}
FIRST_SEED = 52000  # nothing was chosen on seeds from here on
NEAR = 0.3  # arcsec: a detection farther than this from the true halo is not that halo
_NEW_NOISE = 10**6  # added to a seed


def kind(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def smooth_spec(seed: int) -> dict[str, Any]:
    spec = mock_spec(seed, kind(seed) == KINDS[0])
    spec["redshifts"] = REDSHIFTS
    spec["data"] |= FRAME
    if kind(seed) == KINDS[1]:
        galaxy, angle = spec["lens"]["galaxy"], np.random.default_rng([seed, 4]).uniform(0, 90)
        boxy = {"type": "multipole", "m": 4, "a": 0.01 * galaxy["b"] / math.sqrt(galaxy["q"])}
        spec["lens"]["boxy"] = boxy | {"phi": float(angle), "x0": galaxy["x0"], "y0": galaxy["y0"]}
    return spec


def with_halo(spec: dict[str, Any], folder: Path, host: Scan, factor: float) -> dict[str, Any]:
    """The mock in `folder`, with `factor` times its scan's limit at any place that has one."""
    rng = np.random.default_rng([spec["seed"], 5])
    row, column = rng.choice(np.argwhere(np.isfinite(host.limit)))
    x, y = np.array([host.x[column], host.y[row]]) + host.step * rng.uniform(-0.5, 0.5, 2)
    halo = {"type": "tidal_halo", "mass": factor * float(host.limit[row, column])}
    halo |= {"host_radius": host.host_radius, "x0": float(x), "y0": float(y)}
    data = spec["data"] | {"noise": {"sigma": float(fits.getdata(folder / "sigma.fits").min())}}
    return spec | {"seed": spec["seed"] + _NEW_NOISE, "data": data, "subhalos": {"halo": halo}}


def scanned(folder: Path, specs: dict[int, dict[str, Any]], flags: list[str]) -> Scans:
    rows = ["name,image,sigma,psf,redshifts,noise_scale"]
    for seed, spec in specs.items():
        mock, text = folder / "mocks" / str(seed), to_yaml(spec)
        if not (mock / "made").exists() or (mock / "mock.yaml").read_text() != text:
            mock.mkdir(parents=True, exist_ok=True)
            (mock / "made").unlink(missing_ok=True)
            (mock / "mock.yaml").write_text(text)
            write_mock(load_mock(mock / "mock.yaml"), mock, True, click.echo)
            (mock / "made").touch()
        files = [f"mocks/{seed}/{name}.fits" for name in ("image", "sigma", "psf")]
        # These frames have too little sky to measure the noise on, and their map is exact.
        rows.append(",".join([str(seed), *files, "{lens} {source}".format(**REDSHIFTS), "1"]))
    if specs:
        (folder / "lenses.csv").write_text("\n".join(rows) + "\n")
        command = [sys.executable, "-m", "verykool", "batch", str(folder / "lenses.csv"), "--scan"]
        command += ["--no-report", "-o", str(folder / "fits"), *flags]
        if subprocess.run(command, stdout=sys.stderr, check=False).returncode not in (0, 1):
            raise click.ClickException("The batch did not end. The same command carries on.")
    paths = {seed: folder / "fits" / str(seed) / "run_scan.h5" for seed in specs}
    return {seed: Result.load(path).scan if path.exists() else None for seed, path in paths.items()}


def detections(found: Scan | None) -> list[Candidate]:
    return [candidate for candidate in found.candidates if candidate.detected] if found else []


def trusted(found: Scan | None) -> bool:
    return found is not None and not any(diagnostic.doubt for diagnostic in found.diagnostics)


def spread(values: list[float]) -> str:
    """The least, the median and the most."""
    return ", ".join(f"{v:.1f}" for v in np.quantile(values, [0, 0.5, 1])) if values else ""


def smooth_table(scans: Scans) -> str:
    rows = []
    for label in (*KINDS, "**all**"):
        some = [found for seed, found in scans.items() if label in (kind(seed), "**all**")]
        ended = [found for found in some if found]
        counts = [sum(not trusted(found) for found in some)]
        counts += [sum(found.positive_peak[2] > found.threshold for found in ended)]
        counts += [sum(bool(detections(found)) for found in ended)]
        peaks = [[found.positive_peak[2], found.negative_peak[2]] for found in ended]
        rows.append([label, len(some), *counts, *(spread([p[k] for p in peaks]) for k in (0, 1))])
    header = ["", "mocks", "failed or in doubt", "map above the threshold", "with a detection"]
    return markdown([*header, "best gain: least, median, most", "the same, negative mass"], rows)


def matched(found: Scan | None, halo: dict[str, Any]) -> Candidate | None:
    place = halo["x0"], halo["y0"]
    return next((c for c in detections(found) if math.dist((c.x, c.y), place) < NEAR), None)


def halo_tables(scans: Scans, halos: dict[int, Any], factors: dict[int, float]) -> str:
    rows, missed = [], []
    for factor in sorted(set(factors.values()), reverse=True):
        seeds = [seed for seed in scans if factors[seed] == factor]
        hits = {s: hit for s in seeds if (hit := matched(scans[s], halos[s]))}
        others = sum(len(detections(scans[seed])) for seed in seeds) - len(hits)
        held = [
            sum(
                getattr(hit.estimates["mass"], f"low_{level}")
                <= halos[seed]["mass"]
                <= getattr(hit.estimates["mass"], f"high_{level}")
                for seed, hit in hits.items()
            )
            for level in (68, 95)
        ]
        ratios = [hit.estimates["mass"].median / halos[seed]["mass"] for seed, hit in hits.items()]
        bias = f"{np.median(ratios):.2f}" if ratios else ""
        rows.append([f"{factor:g} × the limit", len(seeds), len(hits), others, *held, bias])
        for seed in (seed for seed in seeds if factor > 1 and seed not in hits):
            best = found.candidates[0] if (found := scans[seed]) else None
            why = f"gain {best.gain:.1f}, {best.objections or 'elsewhere'}" if best else "failed"
            missed.append(f"Missed: {seed}, a {source_kind(seed)} source: {why}.\n")
    header = ["", "mocks", "found", "other detections", "mass in 68%", "mass in 95%"]
    return markdown([*header, "median mass / truth"], rows) + "\n" + "".join(missed)


def real_table(batch: Path, folder: Path) -> str:
    """Every lens of a finished batch whose status is `done`."""
    rows, peaks, verdicts = [], [], Counter[str]()
    for lens in Table.read(batch / CATALOGUE):
        if lens["status"] != "done":
            continue
        if not (path := folder / f"{folder_name(str(lens['name']))}.h5").exists():
            scan(Result.load(batch / folder_name(str(lens["name"])) / "run.h5")).save(path)
        found = Result.load(path).scan
        assert found is not None
        best = found.candidates[0]
        peaks.append([found.positive_peak[2], found.negative_peak[2]])
        verdicts[verdict := ", ".join(best.objections) or "detected"] += 1
        gains = [*(f"{gain:.1f}" for gain in peaks[-1]), f"{best.gain:.1f}" * best.exact]
        rows.append([lens["name"], *gains, f"({best.x:+.2f}, {best.y:+.2f})", verdict])
    header = ["lens", "best gain in the map", "negative mass", "exact gain", "place", "verdict"]
    levels = np.quantile(peaks, [0, 0.25, 0.5, 0.75, 1], axis=0).T
    sides = [
        [sign, *(f"{v:.1f}" for v in row)]
        for sign, row in zip(("positive", "negative"), levels, strict=True)
    ]
    summary = markdown(
        [f"mass, in {len(rows)} maps", "least", "25%", "median", "75%", "most"], sides
    )
    return f"{summary}\n{dict(verdicts)}\n\n{markdown(header, rows)}"


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/scan", show_default=True)
@click.option("--smooth", default=60, show_default=True, help="Smooth mocks.")
@click.option("--halos", default=40, show_default=True, help="At most those without an m = 4.")
@click.option("--first-seed", default=FIRST_SEED, show_default=True)
@click.option("--real", type=Path, metavar="DIR", help="A batch, whose good fits are scanned too.")
@click.option("--jobs", default=2, show_default=True, help="Mocks to run at once.")
@click.option("--set", "settings", multiple=True, help="Passed to every fit.")
def main(
    output: Path,
    smooth: int,
    halos: int,
    first_seed: int,
    real: Path | None,
    jobs: int,
    settings: list[str],
) -> None:
    flags = ["--jobs", str(jobs), *(word for setting in settings for word in ("--set", setting))]
    seeds, sections = range(first_seed, first_seed + smooth), []
    hosts = scanned(output / "smooth", {seed: smooth_spec(seed) for seed in seeds}, flags)
    sections += ["## Smooth mocks\n", smooth_table(hosts)] if hosts else []
    # Each eight have every kind of source, with lens light and without. The next swap the factors.
    chosen = [seed for seed in seeds if kind(seed) != KINDS[1]][:halos]
    factors = {seed: (2.0, 0.5)[(k // 2 + k // 8) % 2] for k, seed in enumerate(chosen)}
    specs = {
        seed: with_halo(smooth_spec(seed), output / "smooth" / "mocks" / str(seed), host, factor)
        for seed, factor in factors.items()
        if (host := hosts[seed]) and trusted(host) and np.isfinite(host.limit).any()
    }
    if chosen:
        truth = {seed: spec["subhalos"]["halo"] for seed, spec in specs.items()}
        table = halo_tables(scanned(output / "halos", specs, flags), truth, factors)
        unstated = f"{len(chosen) - len(specs)} smooth mocks stated no limit, so got no halo.\n"
        sections += ["## Mocks with a halo\n", table, unstated]
    sections += ["## Real lenses\n", real_table(real, output / "real")] if real else []
    output.mkdir(parents=True, exist_ok=True)
    (output / "tables.md").write_text("\n".join(sections))
    click.echo("\n".join(sections))


if __name__ == "__main__":
    main()
