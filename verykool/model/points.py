"""What a spec's `point_source` adds to a model: a block for each image, a term, and noise."""

from dataclasses import dataclass

import numpy as np

from verykool.blocks.base import Blocks
from verykool.blocks.point import POINT_IMAGE
from verykool.config.data import Data
from verykool.config.distances import Redshifts
from verykool.config.point_source import PointSource, sheet_of
from verykool.config.spec import BandSpec, Spec
from verykool.data.observation import Observation
from verykool.data.points import beside_points, fwhm_of, near_points
from verykool.data.registration import Registration
from verykool.errors import InputError
from verykool.lens.cosmology import days_per_arcsec2
from verykool.parameters import Values
from verykool.terms.images import Delays, PointImages, places_of

POINT_ERROR = 0.03  # the default of `data.psf.point_error`: about that of a good empirical PSF


@dataclass(frozen=True)
class Days:
    """The delay for a Fermat potential of 1 arcsec², from the model's values."""

    redshifts: Redshifts

    def __call__(self, values: Values) -> float:
        return sheet_of(values) * days_per_arcsec2(self.redshifts.at(values).delay_distance)


def images_term(spec: Spec) -> PointImages:
    given, delays = spec.point_source, None
    assert given is not None
    names = list(given.images)
    if given.delays and spec.redshifts:
        first, *later = (names.index(name) for name in given.timed)
        measured = np.array([row.delay for row in given.delays[1:]])
        delays = Delays(first, later, measured, given.covariance, Days(spec.redshifts))
    return PointImages(names, given.astrometric_error, delays)


def point_blocks(given: PointSource | None, values: Values, frame: Registration) -> Blocks:
    """In the band that `frame` takes to the lens's."""
    if given is None:
        return []
    x, y = frame.inverse(*places_of(list(given.images), values))
    return [(POINT_IMAGE, {"x0": float(a), "y0": float(b)}) for a, b in zip(x, y, strict=True)]


def with_points(
    observation: Observation,
    given: PointSource,
    band: BandSpec,
    values: Values,
    frame: Registration,
) -> Observation:
    """As it is to be fitted, with the images at the spec's `values`."""
    blocks = point_blocks(given, values, frame.moved(band.offset_in(values)))
    places, reach = [(p["x0"], p["y0"]) for _, p in blocks], given.masked_radius
    for name, place in zip(given.images, places, strict=True):
        near = near_points(observation, [place], reach + 2 * fwhm_of(observation))
        if (near & observation.mask & ~near_points(observation, places, reach)).sum() < 5:
            raise InputError(
                f"point_source.images.{name}: no fitted pixels lie about ({place[0]:.2f}, "
                f"{place[1]:.2f})″. Check its place, or widen data.mask."
            )
    assert isinstance(band.data, Data)
    error = POINT_ERROR if band.data.psf.point_error is None else band.data.psf.point_error
    return beside_points(observation, places, error, reach)
