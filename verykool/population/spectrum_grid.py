"""One lens's likelihood of δψ's (`log_power`, `slope`), on a grid."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from verykool.analysis.compare import own_gain
from verykool.analysis.power_law import LOG_POWER, SLOPE
from verykool.core import verdicts
from verykool.lens.cosmology import Scales
from verykool.model.spectrum import grid_over
from verykool.population.member import Lacks, Member
from verykool.results.parts import Estimate

_WIDEST = np.array([0.15, 0.4])  # kernel: a wider one would blur a non-detection's upper edge
_WINGS = 0.02  # the share of a Gaussian as wide as the posterior, for where no sample lies
_UNSEEN = 2.0  # dex of power
_DRAWS = 1500


@dataclass(frozen=True)
class Grid:
    """`log_likelihood` has axes of `flats` (the values of `flat_below`), `slopes` and `log_powers`.

    Attributes:
        detected: The fit's verdict on δψ.
        explained: Whether the fit allowed for dust, unlensed light and multipoles.
        effective: The number of samples that the grid was made from. Infinite if the fit stored it.
    """

    log_powers: np.ndarray
    slopes: np.ndarray
    flats: np.ndarray
    log_likelihood: np.ndarray
    alone: Estimate
    detected: bool
    explained: bool
    scales: Scales | None
    effective: float = math.inf


def read_grid(member: Member) -> Grid:
    spec, posterior = member.spec, member.posterior
    if not (spec.dpsi and spec.joint and spec.dpsi.regularization.type == "power_law"):
        raise Lacks("has no joint fit of δψ under the power_law prior. Fit it again with --dpsi.")
    if posterior is None or LOG_POWER not in posterior.names:
        raise Lacks(f"holds {LOG_POWER}, so it measures no spectrum. Free it, and fit again.")
    alone = Estimate.of(posterior.samples[:, posterior.names.index(LOG_POWER)], posterior.weights)
    heights = member.array("map/dpsi/spectrum_log_likelihood")
    found = member.explanations
    gain, detected = (own_gain(member)[key] for key in ("gain", "detected"))
    if gain is None:  # a strong δψ leaves the smooth model too poor for its log Z to be measured
        gain = 0.0 if heights is None else special.logsumexp(heights) - math.log(heights.size)
        detected = (found.mass_gain if found else gain) > verdicts.DETECTION
    scales = spec.redshifts.scales if spec.redshifts else None
    known = alone, bool(detected), found is not None, scales
    if heights is not None:
        names = "log_powers", "slopes", "flats"
        powers, slopes, flats = (member.array(f"map/dpsi/spectrum_{name}") for name in names)
        return Grid(powers, slopes, flats, heights, *known)
    count = member.independence / float(posterior.weights @ posterior.weights)
    if count < verdicts.FEWEST_FOR_POSTERIOR:
        raise Lacks(
            f"has no grid of the spectrum's likelihood, and only {count:.0f} effective samples to "
            "make one from. Fit it again with this verykool."
        )
    powers, slopes, heights = _from_samples(member, count)
    flats = np.array([member.parameters["dpsi.flat_below"]])
    return Grid(powers, slopes, flats, heights[None], *known, count)


def _from_samples(member: Member, count: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a result that has no grid: a kernel estimate of its posterior, over its prior."""
    posterior, priors = member.posterior, member.spec.priors()
    assert posterior is not None
    log_powers, slopes = grid_over(priors[LOG_POWER], priors.get(SLOPE, member.parameters[SLOPE]))
    names = [name for name in (LOG_POWER, SLOPE) if name in priors]
    rows = np.searchsorted(posterior.weights.cumsum(), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    points = posterior.samples[rows][:, [posterior.names.index(name) for name in names]]
    nodes = np.stack(np.meshgrid(log_powers, slopes), axis=-1).reshape(-1, 2)[:, : len(names)]
    middle, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
    share = min(count ** (-1 / 6), *(_WIDEST[: len(names)] / np.sqrt(covariance.diagonal())))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance + 1e-8 * np.eye(len(names)))).T
    # The points draw together by as much as the kernel widens, which keeps the covariance.
    drawn = math.sqrt(1 - share**2)
    at, centres = (nodes - middle) @ whiten, drawn * (points - middle) @ whiten
    radii = (at**2).sum(axis=1)
    squares = radii[:, None] + (centres**2).sum(axis=1) - 2 * at @ centres.T
    density = np.exp((-0.5 / share**2 * squares).clip(-80).astype(np.float32)).mean(axis=1)
    log_density = np.log(density / share ** len(names), dtype=float)
    log_prior = np.zeros(len(nodes))
    for k, name in enumerate(names):
        # Near an end of the prior, part of the kernel lies where no point can.
        ends = middle[k] + drawn * (np.array([priors[name].low, priors[name].high]) - middle[k])
        beyond = (ends[:, None] - nodes[:, k]) / (share * math.sqrt(covariance[k, k]))
        log_density -= np.log(np.diff(special.ndtr(beyond), axis=0)[0].clip(0.1))
        log_prior += priors[name].log_density(nodes[:, k])
    log_density[density < 1e-30] = -np.inf
    heights = np.logaddexp(log_density, math.log(_WINGS) - 0.5 * radii) - log_prior
    # Far below the upper limit δψ cannot be seen. The estimate's noise there would pass for data.
    cut = np.quantile(points[:, 0], 0.95) - _UNSEEN
    unseen = nodes[:, 0] < cut
    if (points[:, 0] < cut).mean() > 0.1:
        heights[unseen] = np.log(np.exp(heights[unseen]).mean())
    return log_powers, slopes, heights.reshape(len(slopes), -1).astype(np.float32)
