"""An interferometer: its coverage, and the visibilities that it sees of a finely sampled sky."""

from dataclasses import dataclass

import finufft
import numpy as np

from verykool.config.data import VisibilityData
from verykool.core import limits
from verykool.data import frame
from verykool.data.uv.gridding import ARCSEC, SkyFrame, usable
from verykool.data.uv.observe import open_visibilities
from verykool.errors import InputError
from verykool.mock.data_spec import Instrument, MockArray

_FRINGE = 5.0  # pixels across that of the longest baseline, by default
_LATITUDE, _DECLINATION = np.radians([-23.0, -45.0])  # ALMA, and a lens of the South Pole survey


@dataclass(frozen=True)
class Seen:
    """`table` has the columns of a text file. `sigma` is the dirty image's noise."""

    table: np.ndarray
    sigma: float


def coverage(given: MockArray, pixel_scale: float, rng: np.random.Generator) -> np.ndarray:
    """Rows of u, v and relative weights."""
    if given.file:
        parts = []
        for chunk in usable(open_visibilities(VisibilityData(visibilities=given.file)).chunks()):
            parts.append(np.array([chunk.u, chunk.v, chunk.weight]))
            if sum(part.shape[1] for part in parts) > limits.MOCK_VISIBILITIES:
                raise InputError(
                    f"data.visibilities.file has over {limits.MOCK_VISIBILITIES:,}. Average it."
                )
        return np.hstack(parts)
    # Real arrays are densest in the middle.
    places = rng.uniform(0.03, 1, given.antennas) * np.exp(2j * np.pi * rng.random(given.antennas))
    first, second = np.triu_indices(given.antennas, 1)
    baselines = places[first] - places[second]
    baselines *= (given.longest or 1 / (_FRINGE * pixel_scale * ARCSEC)) / np.abs(baselines).max()
    east, north = baselines.real, baselines.imag
    x, z = -np.sin(_LATITUDE) * north, np.cos(_LATITUDE) * north
    hour = np.radians(15 * frame.axis(given.integrations, given.hours / given.integrations))[
        :, None
    ]
    u = np.sin(hour) * x + np.cos(hour) * east
    v = np.sin(_DECLINATION) * (np.sin(hour) * east - np.cos(hour) * x) + np.cos(_DECLINATION) * z
    return np.array([u.ravel(), v.ravel(), np.ones(u.size)])


def observe_sky(data: Instrument, fine: np.ndarray, rng: np.random.Generator) -> Seen:
    """`fine` is the brightness in Jy per pixel along each ray of the frame."""
    assert data.visibilities is not None
    u, v, weight = coverage(data.visibilities, data.pixel_scale, rng)
    if (longest := max(np.abs(u).max(), np.abs(v).max()) * ARCSEC) * data.pixel_scale > 0.5:
        raise InputError(
            f"data.pixel_scale is too coarse for the longest baseline. Use {0.4 / longest:.2g} or "
            "less, with a larger data.shape."
        )
    step = data.pixel_scale / data.oversampling
    beam = SkyFrame(fine.shape, step, primary_beam=data.visibilities.primary_beam).response()
    flux = (fine * beam / data.oversampling**2).astype(complex)
    down, across = (2 * np.pi * ARCSEC * step * axis for axis in (v, -u))
    half = [n // 2 - (n - 1) / 2 for n in fine.shape]
    values = finufft.nufft2d2(down, across, flux, eps=1e-10, isign=1, nthreads=1)
    values *= np.exp(1j * (down * half[0] + across * half[1]))
    weight = weight / weight.sum()
    places = down * data.oversampling, across * data.oversampling
    dirty = finufft.nufft2d1(*places, weight * values, data.shape, isign=-1, nthreads=1).real
    sigma = data.noise.sigma or dirty.max() / data.noise.peak_snr
    if data.noise.add:
        values += sigma / np.sqrt(weight) * ([1, 1j] @ rng.normal(size=(2, len(u))))
    return Seen(np.column_stack([u, v, values.real, values.imag, weight / sigma**2]), sigma)
