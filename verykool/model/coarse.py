"""A coarse model for a search, on which a call takes milliseconds."""

from dataclasses import replace

import numpy as np

from verykool.config.data import PsfProfile
from verykool.config.spec import SourceGrid, SourcePrior, SourceSpec
from verykool.data.binning import binned
from verykool.data.observation import Observation
from verykool.model.band import Band
from verykool.model.model import Model
from verykool.model.target import Target
from verykool.parameters import Values

HOT_PEAK = 3.5  # the signal-to-noise ratio that the arcs' peak keeps at the highest heat
_VERTICES = 280
_PLAIN = {"subpixels": 1, "psf": PsfProfile(fwhm=1)}  # with no errors. The observation has the PSF
_BIN_ABOVE = 1600  # fitted pixels
_FAULTS = 0.01  # of the lens light, which is added to the noise
_LENGTH = 0.3  # of the source's kernel, in ring radii
_RMS = 0.25  # of the source's prior, as a share of the arcs' peak


class Coarse:
    """The target's parameters, on binned pixels and few vertices, under a source prior of its own.

    A *heat* inflates the noise. A wrong lens then cannot be redeemed by a speckled source.
    """

    def __init__(self, target: Target) -> None:
        model = _coarse(target.model)
        sources = [_source_priors(band) for band in model.bands]
        self.target = replace(target, inversions=model.inversions, sources=sources, foreground=None)
        signals = np.array([band.signal for band in model.bands])
        self.hottest = float(signals.max()) / HOT_PEAK
        # A fainter band is heated less, so that all reach the same signal-to-noise ratio.
        self._shares = signals / signals.max() if signals.max() > 0 else np.ones(len(signals))

    def heated(self, heat: float) -> Target:
        return replace(self.target, noise=np.maximum(heat * self._shares, 1.0).tolist())


def _source_priors(band: Band) -> list[Values]:
    tops = (float(np.quantile(band.arcs_of(k), 0.995)) for k in range(len(band.spec.sources)))
    peaks = [max(top, band.dataset.typical_noise) for top in tops]
    length = _LENGTH * np.sqrt(band.dataset.x.var() + band.dataset.y.var())
    return [{"lambda": (_RMS * peak) ** -2, "length": length, "nugget": 0.0} for peak in peaks]


def _coarse(model: Model) -> Model:
    prior = SourcePrior.model_validate({"type": "exponential", "lambda": 1, "length": 1})
    source = SourceSpec(grid=SourceGrid(n=1, vertices=_VERTICES), regularization=prior)
    bands = [
        replace(band, data=band.data.model_copy(update=_PLAIN)).with_sources(lambda own: source)
        for band in model.spec.each_band
    ]
    spec = model.spec.with_bands(bands).model_copy(update={"dpsi": None})
    placed = [dataset.registration for dataset in model.datasets]
    return Model(
        spec, [_coarse_image(band, bool(spec.point_source)) for band in model.bands], placed=placed
    )


def _coarse_image(band: Band, points: bool) -> Observation:
    observation = band.observation.as_image
    observation = replace(observation, psf=observation.psf.without_wings())
    if points or any(component.profile.absolute for component in band.spec.light.values()):
        # Binned pixels cannot follow a galaxy's core or a point, so only what they leave is binned.
        image = np.zeros(observation.mask.shape)
        image[observation.mask] = band.lensed
        sigma = np.hypot(observation.sigma, _FAULTS * (observation.image - image))
        observation = replace(observation, image=image, sigma=sigma)
    if observation.mask.sum() <= _BIN_ABOVE:
        return observation
    halved = binned(observation)
    return halved if halved.mask.sum() > _BIN_ABOVE / 8 else observation
