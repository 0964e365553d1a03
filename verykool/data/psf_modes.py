"""The ways in which a PSF may be wrong. None changes its flux or moves it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from verykool.data.psf import WHOLE_CORE, Psf
from verykool.data.psf_checks import width_of

STRETCHES = 3  # the first modes, which change the width and the ellipticity
_ACROSS, _LARGEST = 10, 81  # the modes span this many FWHM, and at most this many pixels
# The σ of each Gaussian in FWHM, with the weight of its modes: a core is less certain than wings.
_SCALES = {0.3: 0.5, 0.6: 0.5, 1.2: 0.25, 2.4: 0.1}
_HARMONICS = {0: 1.0, 2: 1.0, 3: 0.5, 4: 0.5}  # with their weights
_COMA = {1: 1.0}  # a lopsided PSF, which shows in point images
_NARROWEST = 0.55  # samples: a narrower Gaussian is not sampled
_STRETCHED = 2.5  # FWHM: the σ of the window within which the PSF is stretched
_STEP = 0.05
_BUMPS, _BUMP = 8, 0.5  # steps from the centre that have one, and their rms over `error_level`
_FOLLOWS = 0.75  # the power of the PSF


def size_for(psf: Psf) -> int:
    """The pixels across the part of this PSF that the modes change."""
    fwhm = width_of(psf.values) / psf.oversampling
    return int(np.clip(_ACROSS * fwhm // 2 * 2 + 1, WHOLE_CORE, _LARGEST))


def psf_modes(psf: Psf, points: bool = False) -> np.ndarray:
    """On the samples of `psf`, in the first axis. Each moves at most the whole flux, in all.

    Three stretch the PSF. The rest convolve it with a Gaussian times a harmonic. The images of
    `points` show far more than arcs do, so with those it may also have coma, and `_bumps`.
    """
    values, fwhm = psf.values, width_of(psf.values)
    y, x = np.indices(values.shape) - np.reshape(psf.origin, (2, 1, 1))
    z, modes, weights = x + 1j * y, [], []

    def stretched(shift: np.ndarray) -> np.ndarray:
        places = [y + shift.imag + psf.origin[0], x + shift.real + psf.origin[1]]
        return ndimage.map_coordinates(values, places, order=3, mode="nearest")

    window = np.exp(-0.5 * np.abs(z / (_STRETCHED * fwhm)) ** 2)
    for shift in _STEP * window * [z, z.conj(), 1j * z.conj()]:
        modes.append(stretched(shift) - stretched(-shift))
        weights.append(1.0)
    shape = [fft.next_fast_len(2 * size, real=True) for size in values.shape]
    transform, box = (
        fft.rfft2(values, shape),
        tuple(map(slice, psf.origin, np.add(psf.origin, values.shape))),
    )
    for scale, of_scale in _SCALES.items():
        u = z / max(scale * fwhm, _NARROWEST * scale / min(_SCALES))
        for m, of_harmonic in (_HARMONICS | _COMA if points else _HARMONICS).items():
            pattern = np.exp(-0.5 * np.abs(u) ** 2) * u**m
            for kernel in (pattern.real, pattern.imag) if m else (pattern.real,):
                modes.append(fft.irfft2(transform * fft.rfft2(kernel, shape), shape)[box])
                weights.append(of_scale * of_harmonic)
    for bump, weight in _bumps(values, z, max(fwhm / 2, psf.oversampling)) if points else ():
        modes.append(bump)
        weights.append(weight)
    # What each would add to the flux and to the centre is taken off, as the PSF and its slopes.
    shifts = np.reshape([values, *np.gradient(values)], (3, -1))
    moments = np.reshape([np.ones(x.shape), y * window, x * window], (3, -1))
    flat = np.reshape(modes, (len(modes), -1))
    flat -= np.linalg.lstsq(moments @ shifts.T, moments @ flat.T)[0].T @ shifts
    flat *= (weights / (np.abs(flat).sum(axis=1) + 1e-300))[:, None]
    return flat.reshape(-1, *values.shape)


def error_level(values: np.ndarray, width: float) -> np.ndarray:
    """How a PSF's fine errors follow its light: the faint wings are known less well than the core.

    `width` is that of a pixel, in samples.
    """
    level = np.sqrt(ndimage.gaussian_filter(values**2, 0.7 * width))
    return level.max() * (level / level.max()) ** _FOLLOWS


def _bumps(values: np.ndarray, z: np.ndarray, step: float) -> Iterator[tuple[np.ndarray, float]]:
    """One at each node of a lattice, with its weight. They make any rings or speckles."""
    level, reach = error_level(values, step), range(-_BUMPS, _BUMPS + 1)
    for node in (step * complex(i, j) for i in reach for j in reach if math.hypot(i, j) <= _BUMPS):
        bump = np.exp(-0.5 * (np.abs(z - node) / (_NARROWEST * step)) ** 2)
        if bump.max() > 0.4:  # within the PSF's frame
            yield bump, _BUMP * float((bump * level).sum())


def on_pixels(psf: Psf, modes: np.ndarray) -> np.ndarray:
    """Each mode's response of whole pixels, as `Psf.centred` gives the PSF's."""
    return np.array([replace(psf, values=mode).centred() for mode in modes])
