"""Let the lens model choose among hypotheses, by a coarse fit of each to the same pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import CounterImages
from verykool.config import suggested
from verykool.config.spec import Spec
from verykool.data import frame
from verykool.data.binning import binned
from verykool.data.observation import Observation
from verykool.model import Model
from verykool.model.adapt import weights_from
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.parameters import owned_by
from verykool.starter.arcs import Arcs, Circle
from verykool.starter.places import Place

_VERTICES = 320
_BIN_ABOVE = 1600  # pixels
_FEWEST_ACROSS = 4  # pixels to an Einstein radius, which binning must leave
_KNEE = 6.0  # σ above which light is compressed, so that no knot or neighbour rules the fit
_MATCHING = 3.0  # of log P, for each σ by which the counter-images are seen
_PLAIN = 25.0  # σ, past which they are seen no better
_LENGTH = 0.2  # of the source's kernel, in Einstein radii. A long one takes the galaxy's light
_RMS = 0.2, 0.4  # of the source's prior, over the arcs' peak: without weights, and with them


@dataclass(frozen=True)
class Trial:
    """`arcs` is the model's lensed light, on the pixels of the `Arcs` that were fitted."""

    mass: dict[str, float]
    shear: dict[str, float]
    log_p: float
    arcs: np.ndarray
    seen: CounterImages

    @property
    def merit(self) -> float:
        """log P alone is as happy with a source for each image, so images that match count too."""
        return self.log_p + _MATCHING * float(np.clip(self.seen.significance, 0, _PLAIN))

    @property
    def radius(self) -> float:
        return self.mass["b"] / self.mass["q"] ** 0.5


class Trials:
    """For lenses like `masses`, on the pixels that any of them could image twice.

    `marks` are images of one point of the source, and the circles `left_out` are not fitted.
    """

    def __init__(
        self,
        arcs: Arcs,
        masses: list[dict[str, float]],
        marks: list[Place],
        left_out: Sequence[Circle] = (),
    ) -> None:
        self._arcs, radii = arcs, [mass["b"] / mass["q"] ** 0.5 for mass in masses]
        centre = arcs.centre or (masses[0]["x0"], masses[0]["y0"])
        reach = 0, max(2.1 * max(radii), 10 * arcs.pixel)
        disc = arcs.without(left_out) & frame.annulus(arcs.mask.shape, arcs.pixel, reach, centre)
        seen = replace(arcs.view, image=arcs.image, sigma=arcs.error, mask=disc)
        seen = replace(seen, psf=seen.psf.without_wings())
        if disc.sum() > _BIN_ABOVE and np.median(radii) > 2 * _FEWEST_ACROSS * arcs.pixel:
            seen = binned(seen)
        self._knee = _KNEE * float(np.median(seen.sigma[seen.mask]))
        seen = replace(seen, image=self._knee * np.arcsinh(seen.image / self._knee))
        peak = max(float(np.quantile(seen.image[seen.mask], 0.995)), self._knee / 3)
        self._priors = [
            {"lambda": (rms * peak) ** -2, "length": _LENGTH * radii[0]} for rms in _RMS
        ]
        spec = Spec.model_validate(trial_sections(arcs, centre, radii, marks, 2.1 * max(radii)))
        self._target = Target.of(Model(spec, seen))

    def fit(self, mass: dict[str, float], shear: dict[str, float]) -> Trial:
        """Optimize from this lens, under a plain source prior and then under its own weights."""
        given = {f"galaxy.{k}": v for k, v in mass.items()}
        u, weights = self._target.located(given | {f"shear.{k}": v for k, v in shear.items()}), None
        for steps in (0, 4, 4):
            source = self._priors[weights is not None] | {"nugget": 0.0}
            target = replace(self._target.weighted((weights,)), sources=[[source]])
            if steps:
                spot = Fitter().objective(target.problem).maximum(u, target.lens, steps, 1.0)
                u = spot.u
            ((inversion, point),) = target.inversions.at(target.point(target.chart.inside(u)))
            weights = weights_from(inversion, point)
        values = target.named(target.chart.inside(u))
        by_ray = inversion.geometry(point).weights @ inversion.source_values(point)
        amplitudes = inversion.unknowns(point)[inversion.geometry(point).design.size :]
        fitted = inversion.dataset.modelled(by_ray, point.blocks, amplitudes)
        # The source can trade a pedestal with the light. Only their sum may be uncompressed, or the
        # pedestal would multiply the arcs. On mocks about half of the light's change is real.
        lensed = self._knee * np.sinh(fitted.model / self._knee) - fitted.light / 2
        mass, shear = owned_by("galaxy", values), owned_by("shear", values)
        image = unbinned(lensed, target.model.observation, self._arcs)
        return Trial(mass, shear, spot.height, image, self._arcs.counter_images(mass, shear))


def unbinned(fitted: np.ndarray, seen: Observation, arcs: Arcs) -> np.ndarray:
    """From the fitted pixels of `seen` to those of `arcs`."""
    image = np.zeros(seen.mask.shape)
    image[seen.mask] = fitted
    middle = (np.array(image.shape)[:, None, None] - 1) / 2
    places = middle + np.array([arcs.y, arcs.x]) / seen.pixel_scale
    return ndimage.map_coordinates(image, places, order=1)


def trial_sections(
    arcs: Arcs, centre: Place, radii: list[float], marks: list[Place], reach: float
) -> dict[str, Any]:
    """Of a trial's spec. Its files are never read, as the model is given its observation."""
    lens = suggested.lens(centre, radii[0], arcs.centre_error(radii[0]))
    lens["galaxy"]["b"] = suggested.around(radii[0], 0.3 * min(radii), 1.5 * max(radii))
    light: dict[str, Any] = {"sky": {"type": "sky"}}
    if arcs.galaxy:
        light["stars"] = arcs.galaxy.spec(reach)
    return {
        "data": {"image": Path(), "noise": {"sigma": 1}, "psf": {"fwhm": 1}},
        "lens": lens,
        "light": light,
        "source": {
            "grid": {"n": 1, "vertices": _VERTICES},
            "regularization": {"type": "exponential", "lambda": 1, "length": 1},
        },
        "guard": False,
        "positions": {"images": marks} if marks else None,
    }
