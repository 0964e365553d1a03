"""Measure the noise on blank sky, to check the noise map or to find its correlation."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage

from verykool.core.diagnostics import Diagnostic
from verykool.core.smoothing import gaussian_smoothed
from verykool.data import frame
from verykool.data.observation import POWERS
from verykool.errors import InputError

MARGIN = 150  # pixels around the mask in which sky is looked for
_LAGS = 3
_SMOOTHING = 7  # pixels: well beyond the lags, and small beside a galaxy's halo
_FEWEST_PIXELS = 500
_PATCH, _RESTLESS = 3.0, 4.0  # sky is lit where a patch has this many times the quiet ones' power
_CORRELATED = 0.1  # between neighbours; less changes no error bar by much
_FAINT_LIGHT = 0.2  # the same, below which a broad correlation is not the noise's
_WHITE_TOLERANCE = 0.1  # on the sky's scatter over the map
_SMOOTH_TOLERANCE = 0.2  # on the same over several pixels, which is harder to measure


@dataclass(frozen=True)
class SkyNoise:
    scatter: float  # of image / σ
    correlation: np.ndarray  # by pixel offset, 1 at the centre
    pixels: int

    @property
    def neighbour(self) -> float:
        middle = len(self.correlation) // 2
        padded = np.pad(self.correlation, 1)
        return float(padded[middle + 1, middle + 2] + padded[middle + 2, middle + 1]) / 2

    @property
    def smooth_scatter(self) -> float:
        """The scatter that independent pixels would need to be as noisy on large scales."""
        return self.scatter * float(np.sqrt(self.correlation.sum()))

    @property
    def error(self) -> float:
        """Four times the relative uncertainty of these measures."""
        return 4 * float(np.sqrt((self.correlation**2).sum() / self.pixels))

    @property
    def correlated(self) -> bool:
        return self.neighbour > max(_CORRELATED, self.error)

    @property
    def tolerance(self) -> float:
        """How far `smooth_scatter` may be from the noise's scale with no harm."""
        return max(_SMOOTH_TOLERANCE if self.correlated else _WHITE_TOLERANCE, self.error)


def measure_sky(image: np.ndarray, sigma: np.ndarray, mask: np.ndarray) -> SkyNoise | None:
    """The statistics of image/σ outside the mask and away from light; None without enough sky."""
    box = frame.bounding_box(mask, MARGIN)
    candidates = ~mask[box] & np.isfinite(sigma[box]) & (image[box] != 0)
    maps = np.array([np.where(candidates, image[box], 0), np.where(candidates, sigma[box], 1)], "d")
    found = _measured(maps.tobytes(), candidates.shape)
    return found and replace(found, correlation=found.correlation.copy())


@lru_cache(8)  # the spec, the model and the error bars each ask for a band's sky
def _measured(maps: bytes, shape: tuple[int, int]) -> SkyNoise | None:
    """`maps` holds the image, which is zero where it cannot be sky, and σ."""
    image, sigma = np.frombuffer(maps).reshape(2, *shape)
    blank = candidates = image != 0
    shares = np.maximum(gaussian_smoothed(1.0 * candidates, _PATCH, "symmetric"), 1e-9)
    for _ in range(3):
        if blank.sum() < _FEWEST_PIXELS:
            return None
        typical = _median(sigma[blank])
        background = _background(image / typical, blank) * typical
        noise = np.where(candidates, (image - background) / sigma, 0.0)
        blobs = gaussian_smoothed(noise, 1.5, "symmetric")
        lit = (np.abs(blobs) > 4 * _spread(blobs[blank])) | (
            np.abs(noise) > 6 * _spread(noise[blank])
        )
        # Around bright arcs light may fill most of the frame, and then it inflates those spreads.
        power = gaussian_smoothed(noise**2, _PATCH, "symmetric") / shares
        lit |= power > _RESTLESS * np.quantile(power[blank], 0.1)
        blank = candidates & ~ndimage.binary_dilation(lit, iterations=4)
    if blank.sum() < _FEWEST_PIXELS or not noise[blank].std() > 0:
        return None
    noise = np.where(blank, noise - noise[blank].mean(), 0.0)
    covariance = _lagged(noise) / np.maximum(_lagged(blank.astype(float)), 1)
    # What is left at the longest lag is faint light or, if negative, noise lost to the background.
    halo = np.concatenate([covariance[0], covariance[:, 0]]).mean()
    covariance = covariance[1:-1, 1:-1] - min(halo, 0.5 * covariance.max())
    correlation = covariance / covariance[_LAGS, _LAGS]
    pixels = int(blank.sum())
    return SkyNoise(float(np.sqrt(covariance[_LAGS, _LAGS])), _tidy(correlation, pixels), pixels)


def _median(values: np.ndarray) -> float:
    """`np.median` partitions about several places at once, which is many times slower."""
    ordered = np.partition(values, half := len(values) // 2)
    return float(ordered[half] + (ordered[half] if len(values) % 2 else ordered[:half].max())) / 2


def _spread(values: np.ndarray) -> float:
    return 1.4826 * _median(np.abs(values - _median(values)))


def _background(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The smooth light under the noise: a plane fitted about each pixel, and what that leaves.

    A plain mean falls short where a galaxy's halo rises towards the mask, and what it left would
    pass for correlated noise.
    """

    def total(image: np.ndarray) -> np.ndarray:
        return gaussian_smoothed(used * image, _SMOOTHING, "constant")

    weight = np.maximum(total(np.ones(values.shape)), 1e-9)

    def mean(image: np.ndarray) -> np.ndarray:
        return total(image) / weight

    y, x = np.arange(len(values))[:, None] / _SMOOTHING, np.arange(values.shape[1]) / _SMOOTHING
    x0, y0, level = mean(x), mean(y), mean(values)
    xx, yy, xy = mean(x * x) - x0**2, mean(y * y) - y0**2, mean(x * y) - x0 * y0
    xx, yy = xx + 0.01, yy + 0.01  # a strip of sky one pixel wide has no slope across it
    with_x, with_y = mean(x * values) - x0 * level, mean(y * values) - y0 * level
    tilt = (yy * with_x - xy * with_y) * (x - x0) + (xx * with_y - xy * with_x) * (y - y0)
    plane = level + tilt / (xx * yy - xy**2)
    return plane + mean(values - plane)


def _lagged(values: np.ndarray) -> np.ndarray:
    """Sums of products of pixels, by their offset."""
    reach = _LAGS + 1
    shape = [-(-(size + reach) // 32) * 32 for size in values.shape]
    sums = np.fft.irfft2(np.abs(np.fft.rfft2(values, shape, (0, 1))) ** 2)
    return np.roll(sums, reach, (0, 1))[: 2 * reach + 1, : 2 * reach + 1]


def _tidy(correlation: np.ndarray, pixels: int) -> np.ndarray:
    """Keep the lags up to the first ring of mere noise, and the kernel positive definite.

    A fluke beyond that ring would bring in every lag within it, and their sum is very noisy.
    """
    kept = np.ones((1, 1))
    first, second = (correlation[_LAGS, _LAGS + k] + correlation[_LAGS + k, _LAGS] for k in (1, 2))
    if first / 2 < _FAINT_LIGHT and second > first / 2 > 0:
        return kept  # resampling correlates neighbours most, but faint light adds to every lag
    for reach in range(1, _LAGS + 1):
        lags = slice(_LAGS - reach, _LAGS + reach + 1)
        wider = correlation[lags, lags]
        ring = np.concatenate([wider[0], wider[1:-1, 0]])
        if not np.abs(ring).max() > max(0.03, 4 * np.sqrt((wider**2).sum() / pixels)):
            break
        kept = wider
    correlation = kept.copy()
    middle = len(correlation) // 2
    correlation[middle, middle] += max(0.0, 0.05 - spectrum(correlation).min())
    return correlation / correlation[middle, middle]


def spectrum(correlation: np.ndarray) -> np.ndarray:
    padded = np.pad(correlation, 32)
    return np.fft.fft2(np.fft.ifftshift(padded)).real


def check_correlation(kernel: np.ndarray, key: str) -> np.ndarray:
    """A user's kernel, normalized to 1 at its centre."""
    centre = kernel[kernel.shape[0] // 2, kernel.shape[1] // 2]
    odd = kernel.shape[0] % 2 and kernel.shape[1] % 2 and max(kernel.shape) <= 25
    if not (odd and np.isfinite(kernel).all() and centre > 0):
        raise InputError(f"{key} must be finite, positive at its centre and of odd size up to 25.")
    kernel = kernel / centre
    if not np.allclose(kernel, kernel[::-1, ::-1], atol=1e-6):
        raise InputError(f"{key} must look the same when turned by 180°, as correlations do.")
    if spectrum(kernel).min() < 1e-3:
        raise InputError(
            f"{key} is not positive definite, so no noise has it. Lower the off-centre values."
        )
    return (kernel + kernel[::-1, ::-1]) / 2


def compare_with_map(sky: SkyNoise, scale: float | None, correlated: bool) -> list[Diagnostic]:
    """Notes on a noise model that the sky contradicts. `scale` is None when it is sampled.

    Drizzled pixels scatter by less than their map, and are correlated. If the map is right on the
    scale of the arcs, to fit them as independent is sound, and nothing is said.
    """
    diagnostics = []
    if scale and not correlated and abs(sky.smooth_scatter / scale - 1) <= sky.tolerance:
        return []
    if scale and abs(sky.scatter / scale - 1) > max(_WHITE_TOLERANCE, sky.error):
        diagnostics.append(
            Diagnostic(
                "noise_level",
                f"Blank sky scatters by {sky.scatter / scale:.2f} times the noise map "
                f"({sky.pixels} pixels). Every evidence and error bar depends on the noise: check "
                "the map, or set or sample data.noise.scale.",
            )
        )
    if not correlated and sky.correlated:
        diagnostics.append(
            Diagnostic(
                "noise_correlated",
                f"Neighbouring sky pixels correlate at {sky.neighbour:.2f} but are fitted as "
                f"independent. On scales of several pixels the noise is "
                f"{sky.smooth_scatter / (scale or 1):.2f} times the map. Set data.noise.scale: "
                f"{sky.smooth_scatter:.2f} to allow for that or, to model it, "
                f"data.noise.correlation: sky and data.noise.scale: {sky.scatter:.2f}.",
            )
        )
    return diagnostics


def _roughness(image: np.ndarray, sigma: np.ndarray) -> float | None:
    """The scatter of image / σ from second differences, which smooth light hardly adds to."""
    second = image[:, :-2] - 2 * image[:, 1:-1] + image[:, 2:]
    used = np.isfinite(sigma[:, 1:-1]) & (second != 0)
    if used.sum() < _FEWEST_PIXELS:
        return None
    return _spread(second[used] / sigma[:, 1:-1][used]) / 6**0.5


def refuse_wrong_noise(
    image: np.ndarray, sigma: np.ndarray, sky: SkyNoise | None, kind: str, factor: float
) -> None:
    """Refuse noise that is off by more than `factor`: it is another quantity, or in another unit.

    `kind` is what the map was read as. With no blank sky the measure is cruder, and more is let by.
    """
    rough = _roughness(image, sigma)
    if sky:
        low, high = sorted([sky.scatter, sky.smooth_scatter])
        low = min(low, 3 * (rough or low))  # what was taken for sky may be full of light
    elif rough:
        low, high = rough / 3, rough * 3
    else:
        return
    typical = float(np.median(sigma[np.isfinite(sigma)]))
    ratio = sky.scatter if sky else low * 3
    # A simulation with no noise has only smooth light or rounding errors in its sky.
    noiseless = ratio * typical < 1e-6 * np.abs(image).max() or (sky and sky.neighbour > 0.9)
    if (low <= factor and high >= 1 / factor) or (ratio < 1 and noiseless):
        return
    value = typical ** (1 / POWERS[kind])
    misses = {other: abs(np.log(value**p / typical / ratio)) for other, p in POWERS.items()}
    best = min(misses, key=misses.__getitem__)
    cure = (
        f"Read as a {best}, it would fit: give it as data.noise.{best} (--{best} for init)."
        if misses[best] < np.log(2) and best != kind
        else "Check its unit and its kind; a weight may be only relative, as an exposure time is."
    )
    raise InputError(
        f"data.noise.{kind} gives σ = {typical:.3g}, but the image's sky scatters by "
        f"{ratio * typical:.3g}, {ratio:.3g} times that. {cure} To use it all the same, set "
        "data.noise.scale (--noise-scale for init)."
    )
