"""Find a second source by coarse fits of both, which tell them apart even where their arcs overlap.

A source at the depth t = 1/β sees the first one's lens t times as strong. So each hypothesis for
the lens is scanned in t, and the best are optimized.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import counter_images
from verykool.config import suggested
from verykool.config.sources import SOLE
from verykool.config.spec import Spec
from verykool.core import verdicts
from verykool.data import frame
from verykool.data.binning import binned
from verykool.data.circles import circles_over
from verykool.lens.tracing import Lens, seen_by, trace
from verykool.model import Model
from verykool.model.adapt import weights_from
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.parameters import owned_by
from verykool.regularization.weights import Weights, gathered, maps_of
from verykool.starter.arcs import Arcs
from verykool.starter.matching import distinct
from verykool.starter.places import Place
from verykool.starter.second import (
    MASS,
    OFF_AXIS,
    SECOND,
    WIDEST,
    Second,
    beta_and_mass,
    usual_mass,
)
from verykool.starter.second_ring import further_ring
from verykool.starter.trials import Trial, trial_sections, unbinned

_HINT = 1.2  # the factor to either side of the user's radius that is searched
_DISTINCT = 1.04  # two rings nearer in radius than this factor are one
_HYPOTHESES, _FOLLOWED = 3, 3  # the lenses that are optimized, and the best one's peaks in β
_SAME = 0.1  # in ln r: hypotheses for one ring
_ACROSS = 20  # pixels to the smaller Einstein radius, above which the image is binned
_VERTICES = 300
_KNEE = 12.0  # σ above which light is compressed. Overlapping arcs must still add up, nearly
_RMS = 0.2, 0.4  # of the sources' priors, over the arcs' peak: without weights, and with them
_SEEN = 0.4  # of a pixel's σ: the faintest of a model's light that counts as an arc
_MISSED = 0.1  # of the first source's light: about what a coarse model misses
_BETA = f"{SECOND}.beta"

Values = dict[str, float]


@dataclass(frozen=True)
class _Fit:
    values: Values
    log_p: float
    weights: Weights | None = None  # those that follow its sources

    @property
    def first(self) -> float:
        return self.values["galaxy.b"] / self.values["galaxy.q"] ** 0.5

    @property
    def radius(self) -> float:
        """That of the second ring."""
        beta = self.values[_BETA]
        return self.first / beta + self.values[f"{MASS}.b"] * (beta < 1)


class _Pairs:
    """Fits of two sources to the same pixels. `second` is about the radius of that one's ring.

    `first` is a fit of one source, and `outer` the radius of any ring that is seen beyond both.
    """

    def __init__(
        self, arcs: Arcs, first: Trial, second: float, marks: list[Place], outer: float
    ) -> None:
        self._arcs, radii = arcs, [first.radius, second, outer or second]
        centre = arcs.centre or (first.mass["x0"], first.mass["y0"])
        reach = max(1.8 * first.radius, (1 + OFF_AXIS) * max(radii))
        disc = arcs.mask & frame.annulus(arcs.mask.shape, arcs.pixel, (0, reach), centre)
        seen = replace(arcs.view, image=arcs.image, sigma=arcs.error, mask=disc)
        seen = replace(seen, psf=seen.psf.without_wings())
        while min(radii) > _ACROSS * seen.pixel_scale:
            seen = binned(seen)
        self._knee = _KNEE * float(np.median(seen.sigma[seen.mask]))
        seen = replace(seen, image=self._knee * np.arcsinh(seen.image / self._knee))
        peak = max(float(np.quantile(seen.image[seen.mask], 0.995)), self._knee / 6)
        self._priors = [
            [
                {"lambda": (share * rms * peak) ** -2, "length": 0.2 * min(radii), "nugget": 0.0}
                for share in (1, 0.5)
            ]
            for rms in _RMS
        ]
        tree = trial_sections(arcs, centre, radii, marks, reach)
        source = tree.pop("source") | {"grid": {"n": 1, "vertices": _VERTICES}}
        apart = (
            1.3 * first.radius < 0.75 * second
        )  # the second's vertices can then shun the first ring
        inner = 1.3 * first.radius if apart else (1 - OFF_AXIS) * second
        # Its arcs are not known yet, so both sources' vertices follow all the light.
        region: dict[str, Any] = {"annulus": [inner, 2 * reach], "centre": centre}
        region["arcs"] = [[*centre, 2 * reach]]
        further = {"beta": suggested.around(0.9, 0.3, 3), "region": region}
        tree["sources"] = {SOLE: source, SECOND: source | further}
        ring = first.radius * 1j ** np.arange(4) + complex(*centre)  # its rays land about the axis
        offset = {"value": 0.0, "normal": [0.0, 0.1 * first.radius]}
        tree["lens"][MASS] = {
            "type": "sis",
            "source": SOLE,
            "seen_at": np.transpose([ring.real, ring.imag]).tolist(),
            "b": {
                "value": 0.01,
                "normal": [0.0, usual_mass(first.radius, max(second, 1.3 * first.radius))],
            },
            "x0": offset,
            "y0": offset,
        }
        self._target = Target.of(Model(Spec.model_validate(tree), seen))
        self._step = 0.7 * seen.pixel_scale

    def _under(self, weights: Weights | None) -> Target:
        priors = [self._priors[bool(own)][k] for k, own in enumerate(maps_of(weights, 2))]
        return replace(self._target.weighted((weights,)), sources=[priors])

    def scan(
        self,
        mass: Values,
        shear: Values,
        low: float,
        high: float,
        is_first: bool = True,
        weights: Weights | None = None,
    ) -> list[_Fit]:
        """The peaks of log P, with this lens's ring and another between these radii."""
        target, own, found = self._under(weights), mass["b"] / mass["q"] ** 0.5, []
        for other in np.arange(low, high, max(self._step, 0.03 * low)).tolist():
            if max(other / own, own / other) > _DISTINCT:
                beta, b = beta_and_mass(*((own, other) if is_first else (other, own)))
                scale = 1.0 if is_first else other / own
                values = {f"galaxy.{key}": value for key, value in mass.items()}
                values |= {"galaxy.b": scale * mass["b"], _BETA: beta, f"{MASS}.b": b}
                values |= {"shear.gamma": scale * shear["gamma"], "shear.phi": shear["phi"]}
                log_p = target(target.chart.inside(target.located(values)))
                found.append(_Fit(values, log_p, weights))
        heights = [-math.inf, *(fit.log_p for fit in found), -math.inf]
        return [fit for k, fit in enumerate(found) if fit.log_p >= max(heights[k : k + 3])]

    def improved(self, start: _Fit) -> _Fit:
        """A few steps of the optimizer, under the weights of the start."""
        target = self._under(start.weights)
        objective = Fitter().objective(target.problem)
        spot = objective.maximum(target.located(start.values), target.lens, 4, 1.0)
        ((inversion, point),) = target.inversions.at(target.point(target.chart.inside(spot.u)))
        weights = gathered([weights_from(inversion, point, k) for k in (0, 1)], None)
        return _Fit(target.named(target.chart.inside(spot.u)), spot.height, weights)

    def parted(self, fit: _Fit) -> tuple[Trial, Lens, np.ndarray]:
        """The first source's lens and arcs, then the second's."""
        target, values = self._under(fit.weights), fit.values
        ((inversion, point),) = target.inversions.at(
            target.model.point(values).changed(sources=target.sources or ())
        )
        geometry = inversion.geometry(point)
        dataset, source = inversion.dataset, inversion.source_values(point)
        amplitudes = inversion.unknowns(point)[geometry.design.size :]
        both = dataset.modelled(geometry.weights @ source, point.blocks, amplitudes)
        by_ray = geometry.planes[1].weights @ source[inversion.sources.parts[1]]
        own = dataset.modelled(by_ray, point.blocks, 0 * amplitudes).model
        # As for one source, only the sum with the galaxy's light may be uncompressed.
        compressed = np.abs(both.model / self._knee).clip(1e-6)
        gain = np.sinh(compressed) / compressed
        one, two = (
            unbinned(image, target.model.observation, self._arcs)
            for image in ((both.model - own) * gain - both.light / 2, own * gain)
        )
        mass, shear = owned_by("galaxy", values), owned_by("shear", values)
        seen = self._arcs.counter_images(mass, shear)
        deeper = seen_by(point.tracer.masses, 1 / values[_BETA])
        return Trial(mass, shear, fit.log_p, one, seen), deeper, two


def separate(
    arcs: Arcs, fits: list[Trial], radius: float, marks: list[Place], settled: bool
) -> tuple[Trial, Second]:
    """The first source's lens, and a second source whose ring has about this radius.

    Unless the user has `settled` which is the first, any of the `fits` may be the second's lens.
    """
    low, high = radius / _HINT, radius * _HINT
    inner = not settled and low < fits[0].radius < high
    outer = further_ring(arcs, fits[0]) if inner else None
    # Then the user may mean this ring, and have a first source that lies farther out.
    outer = outer if outer and outer > high else None
    pairs, starts = _Pairs(arcs, fits[0], radius, marks, outer or 0.0), []
    if outer:
        starts += pairs.scan(fits[0].mass, fits[0].shear, outer / 1.05, outer * 1.05, False)
    for lens in [] if outer else fits[:_HYPOTHESES]:
        starts += pairs.scan(lens.mass, lens.shear, low, high, True)
        if not settled and low < lens.radius < high:
            starts += pairs.scan(
                lens.mass, lens.shear, lens.radius / WIDEST, lens.radius / 1.1, False
            )
    if not (
        settled or outer
    ):  # the outer ring may have misled the search, so it is repeated without it
        centre = arcs.centre or (fits[0].mass["x0"], fits[0].mass["y0"])
        radii = max(radius / WIDEST, 3 * arcs.pixel), max(radius / 1.1, 4 * arcs.pixel)
        for match in arcs.matcher(within=(*centre, 0.9 * radius)).matches(centre, arcs.play, radii)[
            :2
        ]:
            starts += pairs.scan(match.mass, match.shear, low, high, True)
    ends = [pairs.improved(pairs.improved(start)) for start in _unlike(starts)[:_HYPOTHESES]]

    def merit(fit: _Fit) -> tuple[bool, bool, float]:
        """log P alone is as happy with a first source that is hardly lensed."""
        seen = arcs.counter_images(owned_by("galaxy", fit.values), owned_by("shear", fit.values))
        twice = seen.significance > verdicts.COUNTER_IMAGE
        return twice, low / 1.1 < fit.radius < high * 1.1, fit.log_p

    # With its lens fitted and its prior following its light, the first source hides less.
    best = max(ends, key=merit)
    mass, shear = owned_by("galaxy", best.values), owned_by("shear", best.values)
    peaks = pairs.scan(
        mass, shear, low, high, True, gathered([maps_of(best.weights, 2)[0], None], None)
    )
    peaks = sorted(peaks, key=lambda peak: -peak.log_p)[:_FOLLOWED]
    others = [pairs.improved(p) for p in peaks if abs(math.log(p.radius / best.radius)) > _SAME / 3]
    last = [pairs.improved(fit) for fit in (best, *others)]
    best = max(last, key=merit)
    first, deeper, light = pairs.parted(best)
    if second := _outlined(arcs, first, best, deeper, light):
        return replace(first, arcs=first.arcs + light), second
    first = fits[0]
    if radius > first.radius:  # the region must leave the first ring to its own source
        annulus = max((radius + first.radius) / 2, 1.15 * first.radius), 1.4 * radius
    else:
        annulus = radius / 2, min((radius + first.radius) / 2, first.radius / 1.15)
    return first, Second(
        radius, *beta_and_mass(first.radius, radius), annulus, annulus[1], [], arcs.noise
    )


def _unlike(fits: list[_Fit]) -> list[_Fit]:
    """The best for each first radius. Without weights, log P ranks lenses poorly."""
    return distinct(sorted(fits, key=lambda fit: -fit.log_p), lambda fit: fit.first, _SAME)


def _outlined(arcs: Arcs, first: Trial, fit: _Fit, lens: Lens, light: np.ndarray) -> Second | None:
    """The second source that has this model of its `light`, if the data show its counter-images."""
    radius, beta = fit.radius, fit.values[_BETA]
    distance = np.hypot(arcs.x - first.mass["x0"], arcs.y - first.mass["y0"])
    error = np.hypot(arcs.error, _MISSED * first.arcs)
    near = np.where(np.abs(distance / radius - 1) < OFF_AXIS, error, np.inf)
    seen = counter_images(lens, arcs.x, arcs.y, arcs.image - first.arcs, near, arcs.pixel)
    smooth = ndimage.gaussian_filter(light, 1.0)
    bright = np.isfinite(near) & (smooth > _SEEN * error) & (seen.predicted > smooth / 8)
    bright &= smooth > 0.15 * smooth[bright].max(initial=0)
    share = smooth / np.maximum(ndimage.gaussian_filter(arcs.image, 1.0), _SEEN * error)
    # A ring that lies wholly under the first's wings is still marked, where it is plainest.
    own = bright & (share >= min(0.5, 0.8 * share[bright].max(initial=0)))
    if (
        seen.significance < verdicts.COUNTER_IMAGE
        or own.sum() < 4
        or max(beta, 1 / beta) < _DISTINCT
    ):
        return None
    # That light makes a blob in the source plane. The region holds all its images, and its wings'.
    x, y = trace(lens, arcs.x, arcs.y)
    weights = smooth[bright] ** 2
    offset = np.hypot(*(a - _quantile(a[bright], weights, 0.5) for a in (x, y)))
    size = _quantile(offset[bright], weights, 0.8) + arcs.pixel
    own &= offset < 2 * size
    lit = distance[(offset < 2 * size + 0.1 * radius) & (distance > 0.2 * radius)]
    margin, width = max(0.1 * radius, 3 * arcs.pixel), max(0.12 * radius, 2.5 * arcs.pixel)
    reach = float(distance[own].max(initial=radius)) + margin
    annulus = float(lit.min(initial=radius - margin)), float(lit.max(initial=reach))
    circles = circles_over(arcs.x[own], arcs.y[own], smooth[own], width)
    mass = fit.values[f"{MASS}.b"] if beta < 1 else beta_and_mass(first.radius, radius)[1]
    peak = max(float(np.quantile(light[bright], 0.99)), arcs.noise)
    return Second(radius, beta, mass, annulus, reach, circles, peak)


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))
