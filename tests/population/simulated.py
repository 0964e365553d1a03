"""Result files with posteriors that are known exactly. No lens is fitted."""

import json
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import yaml
from scipy import stats

from tests.helpers import ROOT, verykool
from verykool import Result
from verykool.results.parts import Posterior

_NUMBERS = count(1)


@cache
def template(kind):
    return Result.load(ROOT / "tests" / "results" / f"format_2_{kind}.h5")


def save(path, columns=None, galaxy=None, kind="joint", weights=None, spec=None, **fields):
    """A result with data of its own. `galaxy` and `spec` are laid over the template's."""
    base, number = template(kind), next(_NUMBERS)
    tree = yaml.safe_load(base.config) | (spec or {})
    tree["lens"]["galaxy"] |= galaxy or {}
    if columns:
        table, none = np.column_stack(list(columns.values())), np.zeros(len(columns))
        weights = np.ones(len(table)) if weights is None else weights
        periods = np.array([180.0 * name.endswith(".theta") for name in columns])
        fields["posterior"] = Posterior(
            list(columns), table, weights / weights.sum(), 0 * weights, periods, none == 0
        )
    evidence = base.evidence | {"effective_samples": 1e4} | fields.pop("evidence", {})
    own = {"data": replace(base.data, image=base.data.image + number), "diagnostics": []}
    own |= {"checksums": {"data": str(number)}, "config": yaml.safe_dump(tree, sort_keys=False)}
    replace(base, **own | fields, evidence=evidence).save(path)
    return path


def normal(mean, sigma, size=2000):
    """Samples without sampling noise."""
    return stats.norm.ppf((np.arange(size) + 0.5) / size, mean, sigma)


def measured(path, value, error, prior=None, **more):
    """A lens whose likelihood of the slope is N(value, error), under a normal `prior` or none."""
    given = {"uniform": [1.0, 3.0]}
    if prior:
        precision, given = error**-2 + prior[1] ** -2, {"normal": [*map(float, prior)]}
        value = (value / error**2 + prior[0] / prior[1] ** 2) / precision
        error = precision**-0.5
    galaxy = {"type": "power_law", "slope": given}
    return save(path, {"galaxy.slope": normal(value, error)}, galaxy, **more)


def population(folder, *arguments):
    """The summary for every result in the folder."""
    output = ["-o", folder / "out" / "population.h5", "--overwrite", "--no-report", "--json"]
    return json.loads(verykool("population", *sorted(folder.glob("*.h5")), *arguments, *output).out)


def summary(nodes, density):
    """The median, σ and 95% interval of a density on a fine, even grid."""
    density = density / density.sum()
    median, low, high = np.interp([0.5, 0.025, 0.975], density.cumsum() - density / 2, nodes)
    error = np.sqrt(density @ (nodes - density @ nodes) ** 2)
    return {"median": median, "error": error, "low_95": low, "high_95": high}


def assert_same(found, exact, within=0.1):
    """In σ. The ends of the 95% interval have twice the sampling noise."""
    for key, value in exact.items():
        allowed = within * exact["error"] * (2 if key.endswith("95") else 1)
        assert abs(found[key] - value) < allowed, (key, found[key], value)


def gaussian_toy(values, errors, reach=0.6):
    """The exact posterior of the mean and the scatter, and of the first lens's own value."""
    means = values.mean() + np.linspace(-reach, reach, 401)
    scatters = (np.arange(400) + 0.5) * reach / 400
    variances = errors**2 + scatters[:, None] ** 2
    logs = stats.norm.logpdf(values, means[:, None, None], np.sqrt(variances)).sum(axis=2)
    joint = np.exp(logs - logs.max())
    kept, joint = scatters**2 / variances[:, 0], joint / joint.sum()
    centres = kept * values[0] + (1 - kept) * means[:, None]
    first = (joint * centres).sum()
    spread = np.sqrt((joint * (kept * errors[0] ** 2 + (centres - first) ** 2)).sum())
    return summary(means, joint.sum(axis=1)), summary(scatters, joint.sum(axis=0)), (first, spread)
