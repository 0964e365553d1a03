"""One pass over the visibilities, which leaves their dirty image and dirty beam."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import finufft
import numpy as np

from verykool.config.suggested import rounded
from verykool.data import frame
from verykool.data.gridded import Gridded
from verykool.data.uv.chunks import Chunk
from verykool.errors import InputError

ARCSEC = np.pi / 648_000  # in radians
_ACCURACY = 1e-13  # the dirty beam is factored, so it must be far better than the data
_MOST_CELLS = 400  # across the uv plane, in the means that figures draw
_TYPICAL_FRINGE = 4.0  # pixels across the fringe of all but the longest 1% of baselines
_FINEST_FRINGE = 2.2  # and across that of the very longest
_SHORTEST = 1e3  # wavelengths: a longest baseline below this sees nothing under 3′


@dataclass(frozen=True)
class SkyFrame:
    """Pixels about `centre`, which is x and y in arcsec from the phase centre."""

    shape: tuple[int, int]
    pixel_scale: float
    centre: tuple[float, float] = (0.0, 0.0)
    subpixels: int = 1
    primary_beam: float = 0.0

    def response(self) -> np.ndarray:
        """The primary beam at each pixel: a Gaussian about the phase centre."""
        x, y = frame.coordinates(self.shape, self.pixel_scale)
        radius = np.hypot(x + self.centre[0], y + self.centre[1])
        return 0.5 ** ((2 * radius / (self.primary_beam or np.inf)) ** 2)

    def window(self, phase: np.ndarray) -> np.ndarray:
        """What is left of a fringe, of this many radians a pixel, in the mean of a pixel's rays."""
        return np.cos(np.outer(phase, frame.axis(self.subpixels, 1 / self.subpixels))).mean(axis=1)


def usable(chunks: Iterable[Chunk]) -> Iterable[Chunk]:
    found = False
    for chunk in chunks:
        if len((chunk := chunk.usable()).u):
            found = True
            yield chunk
    if not found:
        raise InputError(
            "data.visibilities: none is usable. Each is flagged, not finite or of weight zero."
        )


def fitting_pixel(chunks: Iterable[Chunk]) -> float:
    """The widest pixel, in arcsec, that samples these baselines well."""
    edges, longest = np.geomspace(1e-3, 1e12, 3001), 0.0
    weights = np.zeros(len(edges) - 1)
    for chunk in usable(chunks):
        lengths = np.hypot(chunk.u, chunk.v)
        weights += np.histogram(lengths, edges, weights=chunk.weight)[0]
        longest = max(longest, lengths.max())
    _check_unit(longest)
    typical = edges[1 + np.searchsorted(weights.cumsum(), 0.99 * weights.sum())]
    return rounded(1 / max(_TYPICAL_FRINGE * typical, _FINEST_FRINGE * longest) / ARCSEC, 2)


def _check_unit(longest: float) -> None:
    if not _SHORTEST < longest < 1e12:
        raise InputError(
            f"data.visibilities: the longest baseline is {longest:.3g} wavelengths, which resolves "
            "no lens. Give u and v in wavelengths, not in metres or kλ, or name their unit in the "
            "table's headings, as in u[klambda]."
        )


def grid(chunks: Iterable[Chunk], sky: SkyFrame, factor: float = 1.0) -> Gridded:
    """`factor` multiplies each σ."""
    shape, wide = sky.shape, tuple(2 * n - 1 for n in sky.shape)
    image, beam, cells = np.zeros(shape), np.zeros(wide), _Cells(min(2 * max(shape), _MOST_CELLS))
    count, power, log_det, finest, digests = 0, 0.0, 0.0, 0.0, hashlib.sha256()
    # finufft's middle is a whole pixel, and that of an even frame lies between two.
    half = [n // 2 - (n - 1) / 2 for n in shape]
    for chunk in usable(chunks):
        weight, (u, v, values) = chunk.weight / factor**2, _centred(chunk, sky.centre)
        digests.update(np.column_stack([chunk.u, chunk.v, chunk.values, weight]).tobytes())
        down, across = (2 * np.pi * ARCSEC * sky.pixel_scale * axis for axis in (-v, u))
        finest = max(finest, np.abs(down).max(), np.abs(across).max())
        if finest > np.pi:
            continue  # to find the longest, for the message
        # A pixel holds the mean of its rays, which has damped each fringe already.
        gain = 1 / (sky.window(down) * sky.window(across))
        shifted = weight * gain * values * np.exp(1j * (down * half[0] + across * half[1]))
        image += _summed(down, across, shifted, shape)
        beam += _summed(down, across, (weight * gain**2).astype(complex), wide)
        cells.add(down, across, values, weight)
        count, log_det = count + len(u), log_det - 2 * np.log(weight).sum()
        power += weight @ np.abs(values) ** 2
    to_wavelengths = 1 / (2 * np.pi * ARCSEC * sky.pixel_scale)
    _check_unit(finest * to_wavelengths)
    if finest > np.pi:
        raise InputError(
            f"data.pixel_scale: {sky.pixel_scale:g}″ is too coarse for the longest baseline. Use "
            f"{0.99 * sky.pixel_scale * np.pi / finest:.3g}″ or less, or leave it out."
        )
    total = float(beam[shape[0] - 1, shape[1] - 1])
    return Gridded(
        dirty_image=image / total,
        dirty_beam=(beam + beam[::-1, ::-1]) / (2 * total),
        weight=total,
        count=count,
        power=float(power),
        log_det_noise=float(log_det),
        checksum=digests.hexdigest(),
        primary_beam=sky.response(),
        cells=cells.means(to_wavelengths),
    )


def _centred(chunk: Chunk, centre: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """u, v and the values as if observed toward the frame's middle. Only across it is w ignored."""
    east, north = -centre[0] * ARCSEC, centre[1] * ARCSEC
    ahead = np.sqrt(1 - east**2 - north**2)
    turns = chunk.u * east + chunk.v * north - chunk.w * (east**2 + north**2) / (1 + ahead)
    u, v = chunk.u - chunk.w * east / ahead, chunk.v - chunk.w * north / ahead
    return u, v, chunk.values * np.exp(-2j * np.pi * turns)


def _summed(
    down: np.ndarray, across: np.ndarray, values: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    accuracy = max(_ACCURACY, 10 * np.finfo(float).eps * max(shape))  # rounding allows no more
    # One thread adds in one order, so that a fit repeats to the last digit.
    return finufft.nufft2d1(down, across, values, shape, eps=accuracy, isign=1, nthreads=1).real


class _Cells:
    """Weighted sums over a grid on the half of the uv plane with u ≥ 0."""

    def __init__(self, side: int) -> None:
        self._side, self._sums = side, np.zeros((5, (side + 1) ** 2))

    def add(
        self, down: np.ndarray, across: np.ndarray, values: np.ndarray, weight: np.ndarray
    ) -> None:
        sign = np.where(across < 0, -1.0, 1.0)
        u, v = sign * across, -sign * down
        row, column = (((axis / np.pi + 1) * self._side / 2).astype(int) for axis in (v, u))
        cell = row * (self._side + 1) + column
        for sums, part in zip(self._sums, (u, v, values.real, sign * values.imag, 1), strict=True):
            sums += np.bincount(cell, weight * part, len(sums))

    def means(self, to_wavelengths: float) -> np.ndarray:
        cells = self._sums[:, self._sums[4] > 0]
        cells[:4] /= cells[4]
        cells[:2] *= to_wavelengths
        return cells
