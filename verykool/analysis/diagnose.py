"""Signs in a finished fit that its numbers should not be trusted as they stand."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from verykool.analysis.clusters import strongest_cluster
from verykool.analysis.counter_images import GALAXY_FAULTS, counter_images
from verykool.analysis.power_law import LOG_POWER
from verykool.config.sources import SOLE
from verykool.config.spec import Entry
from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic, Remark, in_band
from verykool.data import frame
from verykool.results.result import Result
from verykool.sampling.priors import Normal, Prior

_ENDLESS = 10.0  # arcsec: a kernel this long is flat across any source
_SMOOTHING = 1.5  # pixels


def _shows_no_dpsi(priors: Mapping[str, Prior], unit: np.ndarray, weights: np.ndarray) -> bool:
    """Whether δψ's power has a plateau of posterior that reaches its prior's lower end."""
    if LOG_POWER not in priors:
        return False
    column = unit[:, list(priors).index(LOG_POWER)]
    low, middle = np.quantile(column, [0.02, 0.5], weights=weights, method="inverted_cdf")
    ends = priors[LOG_POWER].from_unit(np.array([low, middle]))
    return bool(low < 0.1 * middle and np.ptp(ends) > verdicts.PLATEAU)


def prior_edges(
    entries: Mapping[str, Entry], priors: Mapping[str, Prior], unit: np.ndarray, weights: np.ndarray
) -> list[Diagnostic]:
    """`unit` holds the samples as fractions of each prior."""
    diagnostics, no_dpsi = [], _shows_no_dpsi(priors, unit, weights)
    for (name, prior), column in zip(priors.items(), unit.T, strict=True):
        mean, domain = weights @ column, entries[name].domain
        # A hyper-parameter at its limit leaves the lens's posterior sound.
        of_lens = entries[name].is_of_lens or name == "cosmology.H0"
        if isinstance(prior, Normal):
            # The mean of a tail's probability is that of the few samples nearest the middle.
            median = np.quantile(column, 0.5, weights=weights, method="inverted_cdf")
            # The uncut normal judges it, as a parameter may well lie at the end of its domain.
            away = abs(prior.from_unit(median.clip(1e-12, 1 - 1e-12)) - prior.mean) / prior.sigma
            if special.ndtr(-away) < verdicts.NORMAL_EDGE:
                diagnostics.append(
                    Diagnostic(
                        "prior_edge",
                        f"{name} lies at the far edge of its normal prior. Widen or move it.",
                        doubt=of_lens,
                    )
                )
            continue
        reach = 0.25 * np.sqrt(weights @ (column - mean) ** 2)
        ends = [("lower", prior.low, column), ("upper", prior.high, 1 - column)]
        if entries[name].is_source_length and prior.high > _ENDLESS:
            ends.pop()
        if no_dpsi and name == LOG_POWER:
            ends.pop(0)
        pressed = [
            f"{side} edge ({end:g})"
            for side, end, distance in ends
            if weights @ (distance <= reach) > verdicts.BOUND_EDGE
            and end not in (domain.low, domain.high)
        ]
        # With no δψ its spectrum is unknown, and the report gives an upper limit.
        if no_dpsi and name.startswith("dpsi.") and name != LOG_POWER:
            continue
        if pressed and not prior.period:
            message = (
                f"The posterior of {name} piles up at its prior's {' and '.join(pressed)}, so "
                "the prior shapes its interval and log Z. Widen the prior unless you mean that."
            )
            # A source may have no preferred length. `source_speckled` warns of one too short.
            if entries[name].is_source_length:
                diagnostics.append(Remark("prior_edge", message))
            else:
                diagnostics.append(Diagnostic("prior_edge", message, doubt=of_lens))
    return diagnostics


def expected_chi2(result: Result) -> float:
    """The χ²/N of pure noise. Drizzled pixels scatter by less than their map says."""
    if result.bands:
        return (
            sum(expected_chi2(view) * view.count for view in result.views.values()) / result.count
        )
    scatter, scale = result.data.sky_scatter, result.parameters.get("noise.scale", 1.0)
    # Sky that is noisier than the map is no excuse, since the errors rest on the map.
    return min((scatter / scale) ** 2, 1.0) if scatter else 1.0


def _errors(result: Result) -> np.ndarray:
    """σ with the faults of a galaxy's model, and infinite off the mask."""
    faults = 0.0 if result.light is None else GALAXY_FAULTS * result.light
    return np.where(result.data.mask, np.hypot(result.noise, faults), np.inf)


def _seen_once(result: Result, name: str) -> list[Diagnostic]:
    """One band that shows the counter-image is enough."""
    sigma = max(
        counter_images(
            view.lens, *view.places, view.lensed, _errors(view), view.data.pixel_scale
        ).significance
        for view in (band.source_views[name] for band in result.views.values())
    )
    message = (
        f"{'The source' if name == SOLE else name} is not clearly seen twice: its counter-image "
        f"shows at {sigma:.1f}σ, and {verdicts.COUNTER_IMAGE:g}σ is needed. This may be no lens, "
        "or the wrong model of "
        "one. Check that the mask holds the inner image, and give `init` --images or --radius. For "
        "a single arc, set guard: false."
    )
    return (
        []
        if sigma > verdicts.COUNTER_IMAGE
        else [Diagnostic("source_seen_once", message, doubt=True)]
    )


def _arcs_left(result: Result) -> list[Diagnostic]:
    """Light that the model plainly misses or invents, which χ² over the whole mask can hide."""
    errors, mask = _errors(result), result.data.mask
    left, there = (
        ndimage.gaussian_filter(np.where(mask, image / errors, 0.0), _SMOOTHING, mode="constant")
        * (2 * np.sqrt(np.pi) * _SMOOTHING)  # which restores unit noise
        for image in (result.residuals, result.lensed)
    )
    # A small share of a bright arc is not a missing image.
    missed = np.where(
        mask & (np.abs(left) > 0.5 * np.maximum(there, there - left)), np.abs(left), 0
    )
    if not missed.max() > verdicts.ARCS_LEFT:
        return []
    x, y = (a.flat[missed.argmax()] for a in frame.coordinates(mask.shape, result.data.pixel_scale))
    fault = "misses light" if left.flat[missed.argmax()] > 0 else "has an image that is not there"
    message = (
        f"The model {fault} at ({x:.2f}, {y:.2f})″, by {missed.max():.0f}σ. If a neighbour is the "
        "cause, add it to data.mask.exclude_circles. If not, the lens may be wrong: give `init` "
        "--images."
    )
    return [Diagnostic("arcs_remain", message, doubt=True)]


def _cluster(result: Result) -> list[Diagnostic]:
    mask = result.data.mask
    if result.visibilities:  # their dirty residuals have a check of their own
        return []
    sigma, at = strongest_cluster(result.residuals / _errors(result), mask)
    if not sigma > verdicts.CLUSTER:
        return []
    x, y = (axis.flat[at] for axis in frame.coordinates(mask.shape, result.data.pixel_scale))
    message = (
        f"The residuals have a compact cluster of {sigma:.1f}σ at ({x:z.2f}, {y:z.2f})″, which "
        "χ²/N hides. "
    )
    if sigma < verdicts.CLUSTER_WARNED:
        message += "A faint galaxy or a knot of the source often does that. To test for a subhalo, "
        return [Remark("residual_cluster", message + "use `verykool scan`.")]
    message += "Look at it: mask a bad pixel, or let `verykool scan` tell mass from light and dust."
    return [Diagnostic("residual_cluster", message)]


def _arcs_cut(result: Result) -> list[Diagnostic]:
    """The brightest image on the mask's outer edge: a wrong lens can then ignore the rest."""
    mask, filled = result.data.mask, ndimage.binary_fill_holes(result.data.mask)
    arcs = result.model - result.not_arcs
    arcs = ndimage.gaussian_filter(arcs, 1)[mask] / ndimage.gaussian_filter(1.0 * mask, 1)[mask]
    arcs -= np.quantile(arcs, 0.3)
    edge = (filled & ~ndimage.binary_erosion(filled))[mask]
    if (
        not result.spec.guard
        or result.points is not None
        or not arcs[edge].max() > verdicts.ARCS_CUT * arcs.max()
    ):
        return []
    x, y = (axis[mask][edge][arcs[edge].argmax()] for axis in result.observation.coordinates)
    message = (
        f"The mask's edge runs through the brightest image, at ({x:.2f}, {y:.2f})″, so the lens "
        "and the magnification rest on part of it. Widen the mask, or exclude that light if it is "
        "a neighbour's."
    )
    return [Diagnostic("arcs_cut", message, doubt=True)]


def _finest_detail(result: Result) -> float:
    """The least `source.length` that is not speckle, in arcsec."""
    source, third = result.source, result.data.pixel_scale / 3
    if result.weights is None:
        return third
    # Under weights the kernel describes only the knots, which a lens can magnify far past a pixel.
    points = np.column_stack([source.x, source.y])
    bright = points[source.value >= source.value.max() - 0.7 * np.ptp(source.value)]
    return min(third, float(np.median(KDTree(points).query(bright, 2)[0][:, 1])))


def judge_fit(result: Result) -> list[Diagnostic]:
    diagnostics, spec = list[Diagnostic](), result.spec
    lens_is_free = any(name.rpartition(".")[0] in spec.lens for name in spec.priors())
    for name, view in result.views.items():
        with in_band(name, diagnostics):
            found = _arcs_left(view) + _arcs_cut(view) if lens_is_free else []
            found += _judge_band(view)
            plain = {"poor_fit", "arcs_remain"} & {each.code for each in found}
            diagnostics += found + ([] if plain else _cluster(view))
    if not result.evidence.get("smooth_log_z_valid", True):
        message = (
            "The smooth model's log Z could not be measured, so no Bayes factor for δψ is given. "
            "Fit that model alone, with --weights from this result and sampler.type: nautilus."
        )
        diagnostics.append(Diagnostic("smooth_log_z_invalid", message, doubt=True))
    for name in spec.source_names if lens_is_free and spec.guard and not spec.point_source else ():
        diagnostics += _seen_once(result, name)
    return diagnostics + (_overlapping(result) if lens_is_free else [])


def _overlapping(result: Result) -> list[Diagnostic]:
    """Two sources whose arcs share pixels, in the band where they lie farthest apart."""
    found = []
    for pair in combinations(result.sources, 2):
        if min(_overlap(view, pair) for view in result.views.values()) > verdicts.RINGS_OVERLAP:
            message = (
                f"The arcs of {pair[0]} and {pair[1]} overlap. In 2 of 7 such mocks, beta and "
                "the slope were off by about 3σ or more. Add a sharper band, or fit "
                "one source alone with the other's arcs masked."
            )
            found.append(Diagnostic("rings_overlap", message, doubt=True))
    return found


def _overlap(view: Result, pair: tuple[str, str]) -> float:
    one, other = (np.asarray(view.sources[name].image).clip(0) for name in pair)
    return float(np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) or 1.0))


def _judge_band(result: Result) -> list[Diagnostic]:
    diagnostics = []
    expected, scatter = expected_chi2(result), np.sqrt(2 / result.count)
    if result.reduced_chi2 > expected * (1 + max(verdicts.POOR_FIT, 5 * scatter)):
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
    if (psf := result.held_psf) and psf.moved > verdicts.PSF_LARGE:
        diagnostics.append(
            Remark(
                "psf_corrected",
                f"The PSF needed a large correction, which moves {psf.moved:.0%} of its flux and "
                f"raises log Z by about {psf.gain:.0f}. The errors allow for it, but look at its "
                "picture in the report: the PSF may be of another band, epoch or kind.",
            )
        )
    for name, view in result.source_views.items():
        if (length := view.parameters.get("source.length", np.inf)) >= _finest_detail(view):
            continue
        diagnostics.append(
            Diagnostic(
                "source_speckled",
                f"{name}.length is {length:.2g}″, below what the data resolve, so the source is "
                "mostly speckle. A wrong lens makes it so, and can still reach the noise. Look at "
                "the source; try more sampler.starts, or give positions.",
                doubt=True,
            )
        )
    peaks = result.dpsi.peaks if result.dpsi else np.zeros((0, 4))
    if (
        any(f"{name}.lambda" not in result.spec.priors() for name in result.spec.source_names)
        and (peaks[:, 2] >= verdicts.PEAK_SIGMA * peaks[:, 3]).any()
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
