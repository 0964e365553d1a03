"""A mock's PSF, and its blurring. That is done on the grid of rays, apart from the fit's own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, special

from verykool.core.diagnostics import Diagnostic
from verykool.data import frame, psf_tools
from verykool.data.fits import read_image
from verykool.data.psf import EFFECTIVE, OPTICAL, Psf
from verykool.data.psf_prepare import prepare_psf
from verykool.lens.geometry import Pair, rotate
from verykool.mock.data_spec import Instrument, MockPsf, PsfError

Brightness = Callable[[np.ndarray, np.ndarray], np.ndarray]

RAYS_AT_ONCE = 200_000
_FINE = 5  # samples of an analytic PSF across a pixel
_OBSCURED = 0.33  # the diameter of HST's secondary mirror, over the primary's


def make_psf(
    given: MockPsf, pixel_scale: float, diagnostics: list[Diagnostic], error: PsfError | None = None
) -> Psf:
    """The true PSF, or the one that is wrong by this `error`."""
    if given.file:
        psf = _from_file(given, diagnostics)
        if error is None:
            return psf
        rows, columns = np.indices(psf.values.shape) - np.reshape(psf.origin, (2, 1, 1))
        x, y = _stretched(columns, rows, error)
        places = [y + psf.origin[0], x + psf.origin[1]]
        values = ndimage.map_coordinates(psf.values, places, order=5, mode="grid-constant")
        return replace(psf, values=values).normalized()
    size = given.size or int(np.clip(2 * np.ceil(2 * given.fwhm / pixel_scale) + 1, 11, 101))
    x, y = frame.coordinates((size * _FINE,) * 2, pixel_scale / _FINE)
    r = np.hypot(*(_stretched(x, y, error) if error else (x, y))) / given.fwhm
    if given.type == "gaussian":
        values = 0.5 ** (4 * r**2)
    elif given.type == "moffat":
        values = (1 + 4 * (2 ** (1 / given.beta) - 1) * r**2) ** -given.beta
    else:  # the diffraction pattern of an annulus, over a broad filter
        u = np.multiply.outer(np.linspace(0.88, 1.12, 7), 3.07 * r + 1e-9)
        values = (((special.j1(u) - _OBSCURED * special.j1(_OBSCURED * u)) / u) ** 2).sum(axis=0)
    return Psf(values / values.sum(), (len(r) // 2,) * 2, _FINE)


def _from_file(given: MockPsf, diagnostics: list[Diagnostic]) -> Psf:
    assert given.file
    image = read_image(given.file, given.hdu, "data.psf", "psf")
    maker = psf_tools.maker(image.header, str(image.header.get("EXTNAME", "")))
    usual = EFFECTIVE if given.oversampling == 1 else maker.kind if maker else OPTICAL
    effective = (given.kind or usual) == EFFECTIVE
    return prepare_psf(image.values, given.size, diagnostics, given.oversampling, None, effective)


def _stretched(x: np.ndarray, y: np.ndarray, error: PsfError) -> Pair:
    """Where the true PSF has the value that the wrong one has at (x, y)."""
    along, across = rotate(x / (1 + error.width), y / (1 + error.width), -(error.theta + 90))
    return rotate(along * error.q**0.5, across / error.q**0.5, error.theta + 90)


def observed(sky: Brightness, psf: Psf, data: Instrument) -> np.ndarray:
    """`sky` takes the columns' x and the rows' y. Light from beyond the frame is blurred in."""
    side = data.oversampling
    margin = len(psf.centred()) // 2 + 1
    step = data.pixel_scale / side
    rows, columns = (frame.axis((size + 2 * margin) * side, step) for size in data.shape)
    parts = np.array_split(rows, min(len(rows) * len(columns) // RAYS_AT_ONCE + 1, len(rows)))
    fine = np.vstack([sky(columns, part) for part in parts])
    if not fine.any():
        return np.zeros(data.shape)
    kernel = _pixel_response(psf, side, margin)
    shape = [fft.next_fast_len(n, real=True) for n in fine.shape]
    blurred = fft.irfft2(fft.rfft2(fine, shape) * fft.rfft2(kernel, shape), shape)
    first = len(kernel) - 1
    return blurred[first::side, first::side][: data.shape[0], : data.shape[1]].copy()


def _pixel_response(psf: Psf, side: int, margin: int) -> np.ndarray:
    """A pixel's share of each ray within `margin` pixels of it, with `side` rays to a pixel."""
    return _response(psf, *[frame.axis((2 * margin + 1) * side, 1 / side)] * 2)


def point_image(psf: Psf, data: Instrument, x: float, y: float) -> np.ndarray:
    """The frame's share of a unit flux at this place."""
    margin = len(psf.centred()) + round(max(abs(x), abs(y)) / data.pixel_scale)
    rows, columns = (frame.axis(size + 2 * margin, 1.0) for size in data.shape)
    whole = _response(psf, rows - y / data.pixel_scale, columns - x / data.pixel_scale)
    return whole[margin:-margin, margin:-margin]


def _response(psf: Psf, *axes: np.ndarray) -> np.ndarray:
    """That of a pixel to points at these rows and columns from it. It sums to one."""
    weights = []
    for size, origin, offsets in zip(psf.values.shape, psf.origin, axes, strict=True):
        samples = (np.arange(size) - origin) / psf.oversampling
        apart = offsets[:, None] - samples
        if psf.effective:  # band-limited interpolation, tapered so that it ends
            taper = np.clip(apart * psf.oversampling / 6, -1, 1)
            weights.append(np.sinc(apart * psf.oversampling) * np.sinc(taper))
        else:  # the share of each sample's own square that lies in the pixel
            weights.append(np.clip((0.5 - np.abs(apart)) * psf.oversampling + 0.5, 0, 1))
            if psf.oversampling == 1:  # samples this coarse are points
                weights[-1] = 1.0 * (np.abs(apart) < 0.5)
    kernel = weights[0] @ psf.values @ weights[1].T
    return kernel / kernel.sum()
