"""Test how well mass is told from dust, light, multipoles and the PSF. Stop it at any time.

Each mock goes through `init`, a joint fit and a scan, as a user's lens would. A halo is put in
a clean mock at twice its scan's limit, under new noise, and has a smooth fit and a scan. The
sets take turns, so a study that is cut short is still balanced, and the same command carries on.
Every mock counts, whether or not its fit ends or is reliable. The tables are in tables.md.
"""

import json
import os
import resource
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from verykool import Result
from verykool.analysis import perturbations, subhalos
from verykool.analysis.summary import finite, parameter_summary
from verykool.config.filters import filter_wavelength
from verykool.core.files import write_atomically

from calibrate_scan import REDSHIFTS, with_halo
from explanation_tables import NO_MASS, SPECTRUM, Cases, all_tables
from random_nuisances import Spec, nuisance_spec
from study_mock import write_drawn

COUNTS = dict.fromkeys((*NO_MASS, "halo", "dust+dpsi"), 20) | {"dpsi": 30}
FIRST_SEED = 750000  # no threshold was chosen on seeds from here on. Each set has 1200
LONGEST_SCAN = 200  # CPU seconds. One that takes longer is stopped, and counts as failed
_MOCK = [word for kind in ("image", "sigma", "psf") for word in (f"--{kind}", f"{kind}.fits")]
# These frames have too little sky to measure the noise on, and their map is exact.
_MOCK += ["--noise-scale", "1", "--redshifts", *map(str, REDSHIFTS.values())]


@dataclass(frozen=True)
class Lens:
    """A folder in which each step leaves its record, and is not done again."""

    folder: Path
    options: list[str]  # of `init`
    settings: list[str]  # of `run`

    def step(self, name: str, *commands: Sequence[str], code: Path | None = None) -> bool:
        """Runs these commands of verykool. The last writes NAME.h5, and is the one timed."""
        if not (path := self.folder / f"{name}.json").exists():
            for words in commands:
                record = self._run(name, words, code)
                if record["status"]:
                    break
            else:
                record |= _found(Result.load(self.folder / f"{name}.h5"))
            write_atomically(path, json.dumps(finite(record)).encode())
        return not json.loads(path.read_text())["status"]

    def _run(self, name: str, words: Sequence[str], code: Path | None) -> dict[str, Any]:
        command = [sys.executable, "-m", "verykool", *words, "--overwrite"]
        env = os.environ | ({"PYTHONPATH": str(code)} if code else {})

        def limit() -> None:
            if words[0] == "scan":
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                resource.setrlimit(resource.RLIMIT_CPU, (LONGEST_SCAN, LONGEST_SCAN + 10))

        with open(self.folder / f"{name}.log", "ab") as log:
            child = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self.folder, env=env, preexec_fn=limit
            )
            _, status, used = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        # Any other signal says nothing of the fit.
        if not (0 <= child.returncode < 128 or child.returncode == -signal.SIGXCPU):
            raise click.ClickException(f"{log.name}: stopped. The same command carries on.")
        memory = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return {"status": child.returncode, "cpu": used.ru_utime + used.ru_stime, "memory": memory}

    def fit(self, name: str, *options: str, code: Path | None = None) -> bool:
        init = ["init", *self.options, *options, "-o", f"{name}.yaml"]
        return self.step(name, init, self.run(name, name), code=code)

    def run(self, spec: str, name: str, *more: str) -> list[str]:
        flags = [word for setting in (*self.settings, *more) for word in ("--set", setting)]
        return ["run", f"{spec}.yaml", "-o", f"{name}.h5", "--jobs", "1", *flags]


def _found(result: Result) -> dict[str, Any]:
    if result.scan:
        return subhalos.describe(result.scan)
    return {
        "dpsi": result.dpsi and perturbations.describe(result, result.dpsi),
        **{name: parameter_summary(result).get(f"dpsi.{name}") for name in SPECTRUM},
        "doubts": [each.code for each in result.diagnostics if each.doubt],
    }


@dataclass(frozen=True)
class Study:
    root: Path
    first_seed: int
    settings: list[str]
    steps: Sequence[str]
    scan_joint: bool
    release: Path | None

    def seed(self, kind: str, number: int) -> int:
        return self.first_seed + 1200 * list(COUNTS).index(kind) + number

    def mock(self, kind: str, number: int, spec: Callable[[], Spec] | None = None) -> Lens:
        seed = self.seed(kind, number)
        folder = self.root / kind / str(seed)
        if not (folder / "truth.json").exists():
            write_drawn(drawn := spec() if spec else nuisance_spec(kind, seed), folder)
            write_atomically(folder / "truth.json", json.dumps(drawn).encode())
        return Lens(folder, _MOCK, self.settings)

    def scan(self, lens: Lens, cost: bool = False, joint: bool = False) -> bool:
        fit = "joint" if joint else "smooth"
        if not lens.fit(fit, *["--dpsi"] * joint):
            return False
        if cost:
            lens.step("scan_plain", ["scan", f"{fit}.h5", "-o", "scan_plain.h5", "--no-explain"])
        return lens.step("scan", ["scan", f"{fit}.h5", "-o", "scan.h5"])

    def both(self, lens: Lens, kind: str, cost: bool) -> None:
        if "joint" in self.steps and lens.fit("joint", "--dpsi") and cost:
            lens.step("joint_plain", lens.run("joint", "joint_plain", "dpsi.explain=false"))
        if "scan" in self.steps and kind != "dust+dpsi":
            self.scan(lens, cost, self.scan_joint)
        if self.release and kind in ("dust", "galaxy", "dpsi"):
            lens.fit("release", "--dpsi", code=self.release)
        (lens.folder / "ended").touch()

    def halo(self, number: int, cost: bool) -> None:
        """In the clean mock of this number, whose scan states the limit."""
        host = self.mock("clean", number)
        scanned = self.scan(host, joint=self.scan_joint) and Result.load(host.folder / "scan.h5")
        if scanned and (found := scanned.scan) and np.isfinite(found.limit).any():
            spec = json.loads((host.folder / "truth.json").read_text())
            lens = self.mock("halo", number, lambda: with_halo(spec, host.folder, found, 2.0))
            self.scan(lens, cost)
        else:
            lens = Lens(self.root / "halo" / str(self.seed("halo", number)), [], [])
            lens.folder.mkdir(parents=True, exist_ok=True)
            (lens.folder / "limit.json").write_text('{"status": 1}')
        (lens.folder / "ended").touch()

    def tables(self) -> str:
        cases: Cases = {}
        for ended in sorted(self.root.glob("*/*/ended")):
            records = {p.stem: json.loads(p.read_text()) for p in ended.parent.glob("*.json")}
            cases.setdefault(ended.parent.parent.name, {})[ended.parent.name] = records
        (self.root / "tables.md").write_text(text := all_tables(cases))
        return text


def real_lenses(data: Path) -> Iterator[tuple[str, list[str]]]:
    """Names and options: each in its bluest band, where the arcs stand out most, and in all."""
    own = data / "real" / "j0946"
    files = {"image": "data", "sigma": "noise_map", "psf": "psf", "exclude": "mask_extra_galaxies"}
    options = [word for key, name in files.items() for word in (f"--{key}", f"{own / name}.fits")]
    yield "j0946", [*options, "--pixel-scale", "0.05"]
    for folder in [data / "real" / "j0946_bands", *sorted(data.glob("dinos/J*"))]:
        bands = sorted(folder.glob("*.fits"), key=lambda path: filter_wavelength(path.stem) or 0)
        for label, some in ((bands[0].stem, bands[:1]), ("all", bands)):
            flags = "--image", "--sigma", "--psf"
            yield f"{folder.name}_{label}", [w for p in some for f in flags for w in (f, str(p))]


@click.command(help=__doc__)
@click.option("-o", "--output", type=Path, default="studies/explanations", show_default=True)
@click.option("--count", type=int, help="Of each set: by default 20, or 30 of dpsi.")
@click.option("--only", multiple=True, type=click.Choice([*COUNTS, "real"]), help="Sets to run.")
@click.option(
    "--step", "steps", multiple=True, type=click.Choice(["joint", "scan"]), help="Or both."
)
@click.option("--scan-smooth", is_flag=True, help="Scan a smooth fit, which is slower.")
@click.option("--cost", default=0, help="Run this many of each set without the explanations too.")
@click.option("--release", type=Path, metavar="DIR", help="A release's code, to fit with as well.")
@click.option("--real", type=Path, metavar="DIR", help="The data, with real/j0946* and dinos/.")
@click.option("--lens", "named", multiple=True, help="Only real lenses with this in their name.")
@click.option("--first-seed", default=FIRST_SEED, show_default=True)
@click.option("--set", "settings", multiple=True, help="Passed to every fit.")
def main(
    output: Path,
    count: int | None,
    only: Sequence[str],
    steps: Sequence[str],
    scan_smooth: bool,
    cost: int,
    release: Path | None,
    real: Path | None,
    named: Sequence[str],
    first_seed: int,
    settings: Sequence[str],
) -> None:
    if "real" in only and not real:
        raise click.UsageError("--only real needs --real DIR.")
    output.mkdir(parents=True, exist_ok=True)
    steps = steps or ("joint", "scan")
    given = (
        list(settings),
        steps,
        "joint" in steps and not scan_smooth,
        release and release.absolute(),
    )
    study = Study(output, first_seed, *given)
    counts = {k: n if count is None else count for k, n in COUNTS.items() if k in (only or COUNTS)}
    turns = sorted((number / n, kind, number) for kind, n in counts.items() for number in range(n))
    for _, kind, number in turns:
        click.echo(f"{kind} {study.seed(kind, number)}", err=True)
        if kind != "halo":
            study.both(study.mock(kind, number), kind, number < cost)
        elif "scan" in study.steps:
            study.halo(number, number < cost)
        study.tables()
    for name, options in (
        real_lenses(real.absolute()) if real and "real" in (only or ["real"]) else ()
    ):
        if not named or any(part in name for part in named):
            click.echo(name, err=True)
            (folder := output / "real" / name).mkdir(parents=True, exist_ok=True)
            study.both(Lens(folder, options, study.settings), "real", cost > 0)
            study.tables()
    click.echo(study.tables())


if __name__ == "__main__":
    main()
