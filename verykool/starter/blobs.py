"""Hypotheses for a ring that is only a few beams across, from fits of one Gaussian source.

Matching the parities of images needs them resolved, and a nearly round lens. This needs neither.
"""

import numpy as np
from scipy import optimize

from verykool.data import frame
from verykool.data.binning import binned
from verykool.data.gridded import convolved
from verykool.data.observation import Observation
from verykool.lens.mass import Shear, Sie
from verykool.lens.tracing import trace
from verykool.starter.matching import Match

_PIXELS = 1800  # that are fitted, at most
_STARTS = 32
_KEPT = 3
_MISFIT = 0.1  # of the light: what one Gaussian is not expected to fit
_SPREADS = np.array([0.2, 0.2, 0.05, 0.05])  # of the ellipticity's and the shear's components
_SAME = 0.15  # two lenses that differ by less, in Einstein radii and in shape, are one


class _Fit:
    """Its vector is a `Match`'s, then the source's x, y and log width."""

    def __init__(self, view: Observation, reach: float) -> None:
        disc = frame.annulus(view.mask.shape, view.pixel_scale, (0, reach))
        seen = Observation(view.image, view.sigma, view.mask & disc, view.psf, view.pixel_scale)
        while seen.mask.sum() > _PIXELS:
            seen = binned(seen)
        box = frame.bounding_box(seen.mask)
        self.x, self.y = (axis[box] for axis in seen.coordinates)
        self.pixel, self._beam, self._mask = seen.pixel_scale, seen.psf.centred(), seen.mask[box]
        self._error = np.hypot(seen.sigma, _MISFIT * seen.image)[box][self._mask]
        self.data = seen.image[box][self._mask] / self._error
        self._light = np.where(self._mask, seen.image[box].clip(0), 0) ** 2

    def _traced(self, v: np.ndarray) -> np.ndarray:
        match = Match(v[:7], 0.0, 0.0)
        return np.array(trace([(Sie(), match.mass), (Shear(), match.shear)], self.x, self.y))

    def residuals(self, v: np.ndarray) -> np.ndarray:
        squares = ((self._traced(v) - v[7:9, None, None]) ** 2).sum(axis=0)
        sky = np.exp(-0.5 * squares / np.exp(2 * v[9]))
        model = convolved(sky, self._beam)[self._mask] / self._error
        flux = max(model @ self.data, 0) / (model @ model + 1e-30)
        return np.append(self.data - flux * model, v[3:7] / _SPREADS)

    def with_source(self, lens: np.ndarray) -> np.ndarray:
        """Where this lens sends the light, and as wide as it spreads it."""
        landed, weights = self._traced(lens).reshape(2, -1), self._light.ravel() + 1e-300
        middle = np.average(landed, axis=1, weights=weights)
        spread = np.average(((landed.T - middle) ** 2).mean(axis=1), weights=weights) ** 0.5
        return np.array([*lens, *middle, np.log(max(spread, self.pixel))])


def blob_matches(view: Observation, reach: float, radii: tuple[float, float]) -> list[Match]:
    """For light within `reach` of the view's middle. The best comes first."""
    fit, rng, found = _Fit(view, 1.2 * reach), np.random.default_rng(0), []
    high = np.array([radii[1], reach / 2, reach / 2, 0.45, 0.45, 0.2, 0.2, reach, reach, 2])
    low = np.array([radii[0], *-high[1:-1], np.log(fit.pixel / 2)])
    for _ in range(_STARTS):
        lens = [
            reach * rng.uniform(0.4, 0.8),
            *rng.normal(0, [0.12 * reach] * 2 + [0.12] * 2),
            0,
            0,
        ]
        start = fit.with_source(np.clip(lens, low[:7], high[:7])).clip(low, high)
        ended = optimize.least_squares(fit.residuals, start, bounds=(low, high), max_nfev=20)
        gain = float(fit.data @ fit.data - 2 * ended.cost)
        found.append(Match(ended.x[:7], gain, gain / float(fit.data @ fit.data)))
    kept: list[Match] = []
    for match in sorted(found, key=lambda match: -match.score):
        units = np.array([match.radius] * 3 + [1] * 4)
        if all(np.linalg.norm((match.v - other.v) / units) > _SAME for other in kept):
            kept.append(match)
    return kept[:_KEPT]
