"""Stored results with explanations laid on them, so that no test of their telling needs a fit."""

from dataclasses import replace

import numpy as np

from tests.results.test_format_2 import stored
from verykool import Result
from verykool.results.explanations import Explanations, FittedPatch

DUSTY = {"mass": 43.0, "light": 17.0, "dust": 70.0, "multipoles": -1.0, "others": 71.0, "all": 64.0}


def explanations(result, gains=DUSTY, kinds=("dust",), beside=()):
    def patches(listed):
        amounts = tuple(0.5 / k for k in range(1, len(result.views) + 1))
        return [
            FittedPatch(k, -0.7, 0.1 * n, 0.1, 0.5, 30.0, amounts) for n, k in enumerate(listed)
        ]

    def maps(view):
        x, y = view.places
        blob = view.noise * view.data.mask * np.exp(-((x + 0.7) ** 2 + y**2) / 0.1)
        return {"dust": -5 * blob, "light": 0 * blob, "mass": 9 * y * blob, "beside_mass": -blob}

    by_band = {name: maps(view) for name, view in result.views.items()}
    return Explanations(dict(gains), patches(kinds), patches(beside), by_band)


def explained(kind="joint", gain=50.0, **given):
    result = Result.load(stored(kind))
    if kind == "bands":
        result = replace(result, dpsi=Result.load(stored("joint")).dpsi)
    smooth = {"smooth_log_z": result.evidence["log_z"] - gain, "smooth_log_z_error": 0.1}
    evidence = result.evidence | smooth
    return replace(result, evidence=evidence, explanations=explanations(result, **given))


def scanned(kind="scan", **best):
    """A scan whose best candidate has these fields."""
    result, scan = Result.load(stored(kind)), Result.load(stored("scan")).scan
    scan = replace(
        scan,
        candidates=[replace(scan.candidates[0], **best), *scan.candidates[1:]],
        explanations=explanations(result),
        fitted=result.bands or {"": result.band},
    )
    return replace(result, scan=scan)
