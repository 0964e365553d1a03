"""A chain for GetDist, which `getdist.loadMCSamples("FOLDER/chain")` reads."""

import io
import re

import numpy as np

from verykool.errors import InputError
from verykool.results.result import Result


def files(result: Result, notes: list[str]) -> dict[str, bytes]:
    posterior, priors = result.posterior, result.spec.priors()
    if posterior is None:
        raise InputError("This result has no chain, as nothing was free. Choose another --format.")
    chain, names, ranges = io.BytesIO(), [], []
    np.savetxt(
        chain,
        np.column_stack([posterior.weights, -posterior.log_likelihood, posterior.unwrapped()]),
        "%.12e",
    )
    taken: list[str] = []
    for name, sampled in zip(posterior.names, posterior.sampled, strict=True):
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)  # GetDist splits at spaces
        plain += f"_{len(taken)}" * (plain in taken)
        taken.append(plain)
        label = plain.replace("_", r"\_")
        names.append(f"{plain}{'' if sampled else '*'}\t\\mathrm{{{label}}}\n")
        if (prior := priors.get(name)) and not prior.period:
            low, high = (repr(end) if np.isfinite(end) else "N" for end in (prior.low, prior.high))
            ranges.append(f"{plain}\t{low}\t{high}\n")
    kind = "mcmc" if "autocorrelation_time" in result.evidence else "nested"
    return {
        "chain.txt": chain.getvalue(),
        "chain.paramnames": "".join(names).encode(),
        "chain.ranges": "".join(ranges).encode(),
        "chain.properties.ini": f"sampler = {kind}\nburn_removed = T\n".encode(),
    }
