"""The tables of calibrate_explanations.py, from whatever it has finished."""

import math
from collections import Counter
from itertools import product
from typing import Any

import numpy as np

from verykool.core import verdicts

from batch import markdown
from calibrate_scan import NEAR, spread

Case = dict[str, Any]  # each step's record, and the mock's `truth`
Cases = dict[str, dict[str, Case]]  # by set and name

NO_MASS = "clean", "dust", "galaxy", "multipoles", "psf"
SPECTRUM = "log_power", "slope"
_GAINS = "mass", "light", "dust", "multipoles", "others", "all"


def _dpsi(case: Case, step: str = "joint") -> dict[str, Any]:
    return case.get(step, {}).get("dpsi") or {}


def _detections(case: Case) -> list[dict[str, Any]]:
    return [each for each in case.get("scan", {}).get("candidates", []) if each["detected"]]


def _alone(case: Case) -> bool:
    """Whether δψ is detected with no other explanation: by --release, or else by `gain`."""
    gain = _dpsi(case, "release" if "release" in case else "joint").get("gain")
    return gain is not None and gain > verdicts.DETECTION


def _failed(case: Case) -> bool:
    steps = (step for name, step in case.items() if name not in ("truth", "release"))
    return any(step["status"] for step in steps) or _dpsi(case).get("gain", 0) is None


def _if_run(cases: list[Case], step: str, count: int) -> Any:
    return count if any(step in case for case in cases) else "not run"


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"


def _no_mass(cases: Cases) -> str:
    sets = {kind: list(cases[kind].values()) for kind in NO_MASS if cases.get(kind)}
    if not sets:
        return ""
    rows = []
    for kind, some in (sets | {"**all**": [c for own in sets.values() for c in own]}).items():
        joint = np.array([bool(_dpsi(case).get("detected")) for case in some])
        scan = np.array([bool(_detections(case)) for case in some])
        gains = [gain for case in some if (gain := _dpsi(case).get("mass_gain")) is not None]
        said = Counter(_said(_dpsi(case)) for case in some)
        counts = [sum(map(_failed, some)), sum(map(_alone, some))]
        counts += [_if_run(some, "joint", joint.sum()), _if_run(some, "scan", scan.sum())]
        verdict = "; ".join(f"{count} {words}" for words, count in said.most_common())
        rows.append([kind, len(some), *counts, (joint | scan).sum(), spread(gains), verdict])
    header = ["", "mocks", "failed", "δψ alone detects", "joint fit", "scan", "either"]
    return markdown([*header, "mass_gain: least, median, most", "verdicts"], rows)


def _said(part: dict[str, Any]) -> str:
    if not (found := part.get("explanations")):
        return "none"
    named = found["verdict"] in ("not_mass", "undecided")
    return found["verdict"] + f" ({', '.join(found['alternatives'])})" * named


def _fields(cases: dict[str, Case]) -> str:
    rows, every = [], list(cases.values())
    for label, some in (("all", every), ("that δψ alone detects", list(filter(_alone, every)))):
        shapes = [{each["shape"] for each in _detections(case)} for case in some]
        joint = _if_run(some, "joint", sum(bool(_dpsi(c).get("detected")) for c in some))
        found = sum(map(bool, shapes)), sum("compact" in each for each in shapes)
        scans = [_if_run(some, "scan", count) for count in found]
        rows.append([label, len(some), sum(map(_failed, some)), joint, *scans])
    header = ["", "mocks", "failed", "joint fit detects", "scan finds mass", "called a halo"]
    return markdown(header, rows)


def _halos(cases: dict[str, Case]) -> str:
    hits, others = [], 0
    for case in (case for case in cases.values() if "truth" in case):
        halo, found = case["truth"]["subhalos"]["halo"], _detections(case)
        near = [c for c in found if math.dist((c["x"], c["y"]), (halo["x0"], halo["y0"])) < NEAR]
        hits += near[:1]
        others += len(found) - len(near[:1])
    shapes = [sum(hit["shape"] == s for hit in hits) for s in ("compact", "undecided", "spread")]
    header = ["mocks", "failed, or no limit stated", "detected in place", "compact", "undecided"]
    row = [len(cases), sum(map(_failed, cases.values())), len(hits), *shapes, others]
    return markdown([*header, "spread", "other detections"], [row])


def _coverage(cases: Cases) -> str:
    rows = []
    for kind, name in product((k for k in ("dust+dpsi", "dpsi") if cases.get(k)), SPECTRUM):
        fits = [
            (fit, case["truth"]["dpsi"][name])
            for case in cases[kind].values()
            if (fit := case.get("joint", {}).get(name))
        ]
        held = [
            sum(fit[key][0] <= true <= fit[key][1] for fit, true in fits)
            for key in ("interval_68", "interval_95")
        ]
        errors = [fit["mean"] - true for fit, true in fits]
        sizes = f"{np.mean(errors or np.nan):+.2f}", f"{np.std(errors or np.nan):.2f}"
        rows.append([kind, f"`{name}`", len(cases[kind]), *held, *sizes])
    header = ["", "", "mocks", "in 68%", "in 95%", "mean error", "scatter"]
    return markdown(header, rows) if rows else ""


def _cost(cases: Cases) -> str:
    rows = []
    for step in ("joint", "scan"):
        every = (case for some in cases.values() for case in some.values())
        pairs = [(c[step], c[f"{step}_plain"]) for c in every if {step, f"{step}_plain"} <= set(c)]
        if pairs := [pair for pair in pairs if not any(each["status"] for each in pair)]:
            cpu, memory = (np.array([[s[k] for s in p] for p in pairs]) for k in ("cpu", "memory"))
            ratios = np.divide(*cpu.sum(axis=0)), np.divide(*cpu.T).max(), *memory.max(axis=0) / 1e9
            rows.append(
                [step, len(pairs), f"{cpu[:, 0].mean():.0f}", *(f"{r:.2f}" for r in ratios)]
            )
    header = ["", "lenses", "mean CPU seconds", "over that without", "the highest ratio"]
    return markdown([*header, "peak GB", "peak GB without"], rows) if rows else ""


def _each(cases: dict[str, Case]) -> str:
    rows = []
    for name, case in cases.items():
        dpsi, scan = _dpsi(case), case.get("scan", {})
        gains = (dpsi.get("explanations") or {}).get("gains", {})
        figures = dpsi.get("gain"), *(gains.get(key) for key in _GAINS), dpsi.get("mass_gain")
        row = [name, *map(_figure, figures), _said(dpsi), "", "", "", "", ""]
        if best := next(iter(scan.get("candidates", [])), None):
            row[-5:-1] = (
                f"({best['x']:+.2f}, {best['y']:+.2f})",
                *(_figure(best[key]) for key in ("gain", "mass_gain", "compact_gain")),
            )
            row[-1] = ", ".join(best["objections"]) or f"detected, {best['shape']}"
        steps = {step: record for step, record in case.items() if step != "truth"}
        notes = [f"{step} failed" for step, record in steps.items() if record["status"]]
        rows.append([*row, ", ".join(notes + steps.get("joint", {}).get("doubts", []))])
    header = ["", "gain", "δψ", *_GAINS[1:], "mass_gain", "verdict", "scan's best", "its gain"]
    return markdown([*header, "mass_gain", "compact_gain", "verdict", "doubts"], rows)


def all_tables(cases: Cases) -> str:
    mocks = {f"{k} {n}": c for k, some in cases.items() if k != "real" for n, c in some.items()}
    sections = {
        "No perturbing mass": _no_mass(cases),
        "A random δψ": cases.get("dpsi") and _fields(cases["dpsi"]),
        "A halo at twice the limit": cases.get("halo") and _halos(cases["halo"]),
        "The true spectrum": _coverage(cases),
        "With the other explanations, and without": _cost(cases),
        "Real lenses": cases.get("real") and _each(cases["real"]),
        "Each mock": mocks and _each(mocks),
    }
    return "\n".join(f"## {title}\n\n{table}" for title, table in sections.items() if table)
