"""Signs in a finished fit that its numbers should not be trusted as they stand."""

from collections.abc import Mapping

import numpy as np

from verykool.analysis.perturbations import SIGNIFICANT
from verykool.config.spec import Entry
from verykool.results.result import Result
from verykool.sampling.priors import Normal, Prior


def prior_edges(
    entries: Mapping[str, Entry], priors: Mapping[str, Prior], unit: np.ndarray, weights: np.ndarray
) -> list[str]:
    """`unit` holds the samples as fractions of each prior."""
    notes = []
    for (name, prior), column in zip(priors.items(), unit.T, strict=True):
        mean, domain = weights @ column, entries[name].domain
        if isinstance(prior, Normal):
            if min(mean, 1 - mean) < 0.002:
                notes.append(f"{name} lies at the far edge of its normal prior. Widen or move it.")
            continue
        # A Gaussian that is cut 1.4σ from its mean has this much weight this near the cut.
        reach = 0.25 * np.sqrt(weights @ (column - mean) ** 2)
        ends = [("lower", prior.low, column), ("upper", prior.high, 1 - column)]
        pressed = [
            f"{side} edge ({end:g})"
            for side, end, distance in ends
            if weights @ (distance <= reach) > 0.04 and end not in (domain.low, domain.high)
        ]
        if pressed and not prior.period:
            notes.append(
                f"The posterior of {name} presses on its prior's {' and '.join(pressed)}, so the "
                "prior shapes its interval and log Z. Widen the prior unless you mean that."
            )
    return notes


def fit_warnings(result: Result) -> list[str]:
    notes = []
    if result.reduced_chi2 > 1 + max(0.2, 5 * np.sqrt(2 / result.data.mask.sum())):
        notes.append(
            f"χ²/N is {result.reduced_chi2:.2f}: the model does not reach the noise, so its error "
            "bars are too narrow. Look at the residuals; try a lower source.grid.n, "
            "data.subpixels, a larger data.psf.size, or more freedom in the lens or its light."
        )
    if (length := result.parameters.get("source.length", np.inf)) < result.data.pixel_scale / 3:
        notes.append(
            f"source.length is {length:.2g}″, far below a pixel, so the source is mostly speckle. "
            "A wrong lens makes it so, and can still reach the noise. Look at the source; try more "
            "sampler.starts, or give positions."
        )
    peaks = result.dpsi.peaks if result.dpsi else np.zeros((0, 4))
    if (
        "source.lambda" not in result.spec.priors()
        and (peaks[:, 2] >= SIGNIFICANT * peaks[:, 3]).any()
    ):
        notes.append(
            "δκ has a significant peak, but the source prior was held. One that does not suit the "
            "source makes false peaks, so sample it before you believe this one."
        )
    return notes
