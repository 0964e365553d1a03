"""Signs in a finished fit that its numbers should not be trusted as they stand."""

from collections.abc import Mapping

import numpy as np

from verykool.analysis.perturbations import SIGNIFICANT
from verykool.config.spec import Entry
from verykool.core.diagnostics import Diagnostic
from verykool.results.result import Result
from verykool.sampling.priors import Normal, Prior

_ENDLESS = (
    10.0  # arcsec: a kernel this long is flat across any source, so a longer one is no better
)
_POOR_FIT = 0.2  # the excess in χ², as a share of the noise's, that real lenses stay under


def prior_edges(
    entries: Mapping[str, Entry], priors: Mapping[str, Prior], unit: np.ndarray, weights: np.ndarray
) -> list[Diagnostic]:
    """`unit` holds the samples as fractions of each prior."""
    diagnostics = []
    for (name, prior), column in zip(priors.items(), unit.T, strict=True):
        mean, domain = weights @ column, entries[name].domain
        # A hyper-parameter at its limit leaves the lens's posterior sound.
        of_lens = entries[name].key[0] == "lens"
        if isinstance(prior, Normal):
            if min(mean, 1 - mean) < 0.002:
                diagnostics.append(
                    Diagnostic(
                        "prior_edge",
                        f"{name} lies at the far edge of its normal prior. Widen or move it.",
                        doubt=of_lens,
                    )
                )
            continue
        # A Gaussian that is cut 1.4σ from its mean has this much weight this near the cut.
        reach = 0.25 * np.sqrt(weights @ (column - mean) ** 2)
        ends = [("lower", prior.low, column), ("upper", prior.high, 1 - column)]
        if name == "source.length" and prior.high > _ENDLESS:
            ends.pop()
        pressed = [
            f"{side} edge ({end:g})"
            for side, end, distance in ends
            if weights @ (distance <= reach) > 0.04 and end not in (domain.low, domain.high)
        ]
        if pressed and not prior.period:
            diagnostics.append(
                Diagnostic(
                    "prior_edge",
                    f"The posterior of {name} presses on its prior's {' and '.join(pressed)}, so "
                    "the prior shapes its interval and log Z. Widen the prior unless you mean "
                    "that.",
                    doubt=of_lens,
                )
            )
    return diagnostics


def expected_chi2(result: Result) -> float:
    """The χ²/N of pure noise. Drizzled pixels scatter by less than their map says."""
    scatter, scale = result.data.sky_scatter, result.parameters.get("noise.scale", 1.0)
    # Sky that is noisier than the map is no excuse, since the errors rest on the map.
    return min((scatter / scale) ** 2, 1.0) if scatter else 1.0


def judge_fit(result: Result) -> list[Diagnostic]:
    diagnostics = []
    expected, scatter = expected_chi2(result), np.sqrt(2 / result.data.mask.sum())
    if result.reduced_chi2 > expected * (1 + max(_POOR_FIT, 5 * scatter)):
        diagnostics.append(
            Diagnostic(
                "poor_fit",
                f"χ²/N is {result.reduced_chi2:.2f}, where noise alone gives {expected:.2f}. The "
                "model does not reach the noise, so its error "
                "bars are too narrow. Look at the residuals; try a lower source.grid.n, "
                "data.subpixels, a larger data.psf.size, or more freedom in the lens or its light.",
                doubt=True,
            )
        )
    if (length := result.parameters.get("source.length", np.inf)) < result.data.pixel_scale / 3:
        diagnostics.append(
            Diagnostic(
                "source_speckled",
                f"source.length is {length:.2g}″, far below a pixel, so the source is mostly "
                "speckle. A wrong lens makes it so, and can still reach the noise. Look at the "
                "source; try more sampler.starts, or give positions.",
                doubt=True,
            )
        )
    peaks = result.dpsi.peaks if result.dpsi else np.zeros((0, 4))
    if (
        "source.lambda" not in result.spec.priors()
        and (peaks[:, 2] >= SIGNIFICANT * peaks[:, 3]).any()
    ):
        diagnostics.append(
            Diagnostic(
                "source_prior_held",
                "δκ has a significant peak, but the source prior was held. One that does not suit "
                "the source makes false peaks, so sample it before you believe this one.",
                doubt=True,
            )
        )
    return diagnostics
