"""A chain for GetDist, which `getdist.loadMCSamples("FOLDER/chain")` reads."""

import io
import re
from collections.abc import Iterable, Mapping

import numpy as np

from verykool.errors import InputError
from verykool.results.parts import Posterior
from verykool.results.result import Result
from verykool.sampling.priors import Prior


def files(result: Result, notes: list[str]) -> dict[str, bytes]:
    if result.posterior is None:
        raise InputError("This result has no chain, as nothing was free. Choose another --format.")
    kind = "mcmc" if "autocorrelation_time" in result.evidence else "nested"
    derived = {
        name: values
        for name, values in result.property_samples.items()
        if name not in result.posterior.names and 0 < np.ptp(values) < np.inf
    }
    return chain(result.posterior.with_derived(derived), result.spec.priors(), kind)


def plain(name: str) -> str:
    """GetDist splits a name at spaces, and FITS allows a column few marks."""
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def distinct(names: Iterable[str]) -> list[str]:
    """Each made `plain`, and numbered if that makes it another's."""
    taken: list[str] = []
    for name in map(plain, names):
        taken.append(name + f"_{len(taken)}" * (name in taken))
    return taken


def chain(
    posterior: Posterior, priors: Mapping[str, Prior], kind: str = "nested"
) -> dict[str, bytes]:
    rows, names, ranges = io.BytesIO(), [], []
    np.savetxt(
        rows,
        np.column_stack([posterior.weights, -posterior.log_likelihood, posterior.unwrapped()]),
        "%.12e",
    )
    columns = posterior.names, distinct(posterior.names), posterior.sampled
    for name, own, sampled in zip(*columns, strict=True):
        label = own.replace("_", r"\_")
        names.append(f"{own}{'' if sampled else '*'}\t\\mathrm{{{label}}}\n")
        if (prior := priors.get(name)) and not prior.period:
            low, high = (repr(end) if np.isfinite(end) else "N" for end in (prior.low, prior.high))
            ranges.append(f"{own}\t{low}\t{high}\n")
    return {
        "chain.txt": rows.getvalue(),
        "chain.paramnames": "".join(names).encode(),
        "chain.ranges": "".join(ranges).encode(),
        "chain.properties.ini": f"sampler = {kind}\nburn_removed = T\n".encode(),
    }
