"""The distribution of one quantity x over the lenses: normal, about a line in another quantity t.

    x ~ N(mean + gradient · (t − pivot), scatter²)

If t has errors, it has a normal population too, whose own mean and scatter are marginalized. Under
a flat prior, those errors would dilute the gradient.

A lens's likelihood is its posterior over its prior. That is kept as a few dozen Gaussians, one for
each bin of its samples, so the integral over x is analytic and stays smooth as the scatter → 0.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.errors import InputError
from verykool.parameters import Domain
from verykool.population import posterior
from verykool.population.member import Lacks, Member, Question
from verykool.population.quantity import Quantity, read_quantity
from verykool.results.parts import Estimate, nearest
from verykool.results.population import PARAMETER, Answer

_BINS = 32
_TAIL = 1e-4  # of the posterior, on each side, which falls in the end bins
_KERNEL = 0.5  # of a bin's width: the least smoothing that leaves no ripple
_REACH = 3.0  # of the priors, in the range that the lenses span
_AT_ONCE = 1 << 16  # numbers, which then stay in the cache
_POOLED = 400  # samples of the population, under which each lens is looked at


class Gaussians(NamedTuple):
    """Along the last axis. `squares` is the sum of the squared weights over the squared sum."""

    log_weight: np.ndarray
    squares: np.ndarray
    x: np.ndarray
    t: np.ndarray
    xx: np.ndarray
    xt: np.ndarray
    tt: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    """One lens's. `alone` and `trend` are the fit's own estimates of x and t."""

    gaussians: Gaussians
    alone: Estimate
    domain: Domain
    replaces: str
    trend: Estimate | None


def _gaussians(x: Quantity, t: np.ndarray, log_prior: np.ndarray, independence: float) -> Gaussians:
    weights = special.softmax(np.log(x.weights + 1e-300) - log_prior)
    low, high = np.quantile(x.values, [_TAIL, 1 - _TAIL], weights=x.weights, method="inverted_cdf")
    width = (high - low) / _BINS or 1e-9 * (abs(high) or 1)
    bins = ((x.values - low) / width).clip(0, _BINS - 1).astype(int)
    total = np.bincount(bins, weights, _BINS) + 1e-150

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weights * values, _BINS) / total

    middle, middle_t = weights @ x.values, weights @ t
    offsets, offsets_t = mean(x.values - middle), mean(t - middle_t)
    dx, dt = x.values - middle - offsets[bins], t - middle_t - offsets_t[bins]
    # The means draw together by as much as the kernel widens, which keeps the variance.
    spread = total @ offsets**2 + 1e-300
    kernel = min((_KERNEL * width) ** 2, 0.5 * spread)
    places = middle + math.sqrt(1 - kernel / spread) * offsets, middle_t + offsets_t
    covariances = mean(dx**2) + kernel, mean(dx * dt), mean(dt**2)
    return Gaussians(np.log(total), mean(weights) / total / independence, *places, *covariances)


def _alone(member: Member, x: Quantity, t: Quantity | None = None) -> Likelihood:
    independence = member.independence if x.in_posterior else 1.0
    if t and t.in_posterior and x.in_posterior:
        found = _gaussians(x, t.values, x.log_prior + t.log_prior, independence)
    else:
        found = _gaussians(x, 0 * x.values, x.log_prior, independence)
    own = Estimate.of(t.values, t.weights) if t else None
    if t and not (t.in_posterior and x.in_posterior):  # their errors are taken as independent
        weights = special.softmax(np.log(t.weights + 1e-300) - t.log_prior)
        variance = weights @ (t.values - weights @ t.values) ** 2
        found = found._replace(t=found.t + weights @ t.values, tt=found.tt + variance)
    return Likelihood(found, Estimate.of(x.values, x.weights), x.domain, x.replaces, own)


class Sample:
    """The likelihoods of all lenses.

    A population is a row of the mean, scatter and gradient, and the mean and scatter of t − pivot.
    """

    def __init__(self, likelihoods: Sequence[Likelihood]) -> None:
        self.domain = domain = likelihoods[0].domain
        g = Gaussians(*np.stack([each.gaussians for each in likelihoods], axis=1))
        self.alone = alone = np.array([each.alone for each in likelihoods])
        low, high = alone[:, 4].min(), alone[:, 5].max()
        reach, steepest, self.pivot = _REACH * (high - low), 0.0, 0.0
        reach_t = 0.0
        if trends := [each.trend for each in likelihoods if each.trend]:
            self.trend = np.array(trends)
            self.pivot = float(np.median(self.trend[:, 0]))
            steepest = _REACH * reach / (np.ptp(self.trend[:, 4:]) or math.inf)
            reach_t = np.ptp(self.trend[:, 4:]) * self.trend[:, 1].any()
        means = max(low - reach, domain.low), min(high + reach, domain.high)
        if period := domain.period:
            middle = np.angle(np.exp(2j * np.pi * alone[:, 0] / period).sum()) * period / 2 / np.pi
            turns = (nearest(alone[:, 0], middle, period) - alone[:, 0])[:, None]
            alone += turns * [1, 0, 1, 1, 1, 1]
            copies = [g._replace(x=g.x + turns + k * period) for k in (-1, 0, 1)]
            g = Gaussians(*np.concatenate(copies, axis=-1))
            means, reach = (middle - period / 2, middle + period / 2), min(reach, period / 3)
        self.gaussians = g._replace(t=g.t - self.pivot)
        self.ends = np.array(
            [means, (0, reach), (-steepest, steepest), (-reach_t, reach_t), (0, 2 * reach_t)]
        )

    def _pieces(self, rows: np.ndarray) -> Iterator[tuple[slice, Gaussians]]:
        step = max(_AT_ONCE // (len(rows) * self.gaussians.x.shape[1]), 1)
        for start in range(0, len(self.alone), step):
            part = slice(start, start + step)
            yield part, self._given_t(rows, Gaussians(*(each[part] for each in self.gaussians)))

    def _given_t(self, rows: np.ndarray, g: Gaussians) -> Gaussians:
        """Times the population of t, if t has errors."""
        if not self.ends[4, 1]:
            return g
        mean, scatter = rows.T[3:, :, None, None]
        variance, residual = g.tt + scatter**2, g.t - mean
        return g._replace(
            log_weight=g.log_weight - 0.5 * (residual**2 / variance + np.log(variance)),
            x=g.x - g.xt * residual / variance,
            t=g.t - g.tt * residual / variance,
            xx=g.xx - g.xt**2 / variance,
            xt=g.xt * scatter**2 / variance,
            tt=g.tt * scatter**2 / variance,
        )

    def _terms(self, rows: np.ndarray, g: Gaussians) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Residuals, their inverse variances, and log-likelihoods: (rows, lenses, Gaussians)."""
        mean, scatter, gradient = rows.T[:3, :, None, None]
        residuals, variances = g.x - mean, g.xx + scatter**2
        if self.ends[2, 1]:
            residuals = residuals - gradient * g.t
            variances = variances + gradient * (gradient * g.tt - 2 * g.xt)
        precisions = 1 / variances
        return residuals, precisions, g.log_weight - 0.5 * residuals**2 * precisions

    def _each(self, rows: np.ndarray, g: Gaussians) -> np.ndarray:
        """log L: (rows, lenses)."""
        _, precisions, logs = self._terms(rows, g)
        top = logs.max(axis=2)
        heights = np.exp((logs - top[..., None]).clip(-60))
        found = top + np.log(np.einsum("rlk,rlk->rl", heights, np.sqrt(precisions)))
        low, high = self.domain.low, self.domain.high
        if math.isfinite(low) or math.isfinite(high):  # the population is cut to these
            mean, scatter, gradient = rows.T[:3, :, None]
            t = (special.softmax(g.log_weight, axis=-1) * g.t).sum(axis=-1)
            mean = (mean + gradient * t).clip(low, high)
            below = [special.ndtr((end - mean) / scatter) for end in (low, high)]
            found -= np.log(below[1] - below[0])
        return found

    def log_likelihood(self, rows: np.ndarray) -> np.ndarray:
        return np.sum([self._each(rows, g).sum(axis=1) for _, g in self._pieces(rows)], axis=0)

    def common(self) -> Estimate:
        """The one value that all lenses share, if there is no scatter and no trend."""
        nodes = np.linspace(self.alone[:, 4].min(), self.alone[:, 5].max(), 2000)
        rows = np.outer(nodes, np.eye(5)[0]) + np.eye(5)[1] * (nodes[1] - nodes[0])
        rows[:, 4] = self.ends[4, 1]
        return posterior.on_grid(nodes, special.softmax(self.log_likelihood(rows)))

    def under(self, rows: np.ndarray, means: np.ndarray) -> dict[str, np.ndarray]:
        """Each lens, under the populations `rows`, whose true `means` those are."""
        pooled = np.zeros_like(self.alone)
        counts, shifts, information = np.zeros((3, len(pooled)))
        for part, g in self._pieces(rows):
            residuals, precisions, logs = self._terms(rows, g)
            shares = special.softmax(logs + 0.5 * np.log(precisions), axis=2) + 1e-100
            covariance = g.xx - rows[:, 2, None, None] * g.xt
            centres = g.x - covariance * precisions * residuals
            variances = (g.xx - covariance**2 * precisions).clip(0)
            weight = shares.sum(axis=0)
            centre = (shares * centres).sum(axis=0) / weight
            variance = (shares * (variances + (centres - centre) ** 2)).sum(axis=0) / weight
            pooled[part] = [*map(self._estimate, weight / len(rows), centre, variance)]
            counts[part] = len(rows) ** 2 / (weight**2 * g.squares).sum(axis=1)
            shifts[part] = posterior.shifts(means, self._each(rows, g))
            slopes = residuals * precisions  # the curvature of log L in the mean follows
            curvature = (shares * (precisions - slopes**2)).sum(2) + (shares * slopes).sum(2) ** 2
            information[part] = np.median(curvature, axis=0).clip(1e-300)
        found = {"alone": self.alone, "pooled": pooled, "share": information / information.sum()}
        return found | {"shift": shifts, "effective_samples": counts}

    def _estimate(
        self, weights: np.ndarray, centres: np.ndarray, variances: np.ndarray
    ) -> Estimate:
        kept = weights > 1e-6
        centres, widths = centres[kept], np.sqrt(variances[kept]) + 1e-12 * abs(centres[kept])
        ends = (centres - 4 * widths).min(), (centres + 4 * widths).max()
        nodes = np.linspace(max(ends[0], self.domain.low), min(ends[1], self.domain.high), 200)
        widths = widths.clip(0.5 * (nodes[1] - nodes[0]))
        heights = np.exp(-0.5 * ((nodes[:, None] - centres) / widths) ** 2)
        return posterior.on_grid(nodes, heights @ (weights[kept] / widths))

    def moments(self, rows: np.ndarray) -> np.ndarray:
        """The true mean, scatter and gradient of populations that are cut to the domain."""
        mean, scatter, gradient = rows.T[:3]
        ends = ((np.array([[self.domain.low], [self.domain.high]]) - mean) / scatter).clip(-30, 30)
        heights = np.exp(-0.5 * ends**2) / math.sqrt(2 * math.pi)
        heights /= np.diff(special.ndtr(ends), axis=0)
        moved = heights[0] - heights[1]
        kept = 1 + ends[0] * heights[0] - ends[1] * heights[1] - moved**2
        return np.array([mean + moved * scatter, scatter * np.sqrt(kept), gradient * kept])


@dataclass(frozen=True)
class Parameter(Question):
    """The distribution of the quantity `name`, with a linear trend in any quantity `trend`."""

    name: str
    trend: str = ""
    fewest = 2

    def likelihood(self, member: Member) -> Likelihood:
        sampled = self.trend if self.trend in member.spec.priors() else ""
        x = read_quantity(member, self.name, taken=sampled)
        t = read_quantity(member, self.trend, True, x.replaces) if self.trend else None
        if t and t.domain.period:
            raise Lacks(f"has {self.trend} as an angle, which gives no line. Choose another trend.")
        return _alone(member, x, t)

    def model(self, member: Member) -> dict[str, Hashable]:
        owner = self.name.rpartition("(")[2].partition(".")[0]
        component = member.spec.lens.get(owner) or member.spec.light.get(owner)
        return {f"the type of {owner}": component.type} if component else {}

    def answer(self, likelihoods: Sequence[Likelihood], diagnostics: list[Diagnostic]) -> Answer:
        sample = Sample(likelihoods)
        if self.trend and not sample.ends[2, 1]:
            raise InputError(f"--trend {self.trend} is the same in every lens. Choose another.")
        rows = posterior.sample(sample.log_likelihood, sample.ends)
        moments = sample.moments(rows)
        samples = dict(
            zip(("mean", "scatter", "gradient")[: 2 + bool(self.trend)], moments, strict=False)
        )
        lenses = sample.under(rows[:_POOLED], moments[0, :_POOLED])
        flat = sum(not each.replaces for each in likelihoods)
        facts = {"unit": sample.domain.unit, "flat_priors": flat}
        if self.trend:
            facts |= {"trend": self.trend, "pivot": sample.pivot}
            lenses["trend"] = sample.trend
        if self.name.startswith("cosmology."):  # all lenses lie in one universe
            facts |= {f"common_{key}": v for key, v in sample.common()._asdict().items()}
        if len(likelihoods) < verdicts.FEWEST_FOR_SCATTER + bool(self.trend):
            message = (
                f"{self.name}: with only {len(likelihoods)} lenses, the intervals depend on the "
                f"scatter's prior, which is uniform up to {sample.ends[1, 1]:.3g}."
            )
            diagnostics.append(Diagnostic("few_lenses", message))
        return Answer(PARAMETER, self.name, samples, lenses, facts)
