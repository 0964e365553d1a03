"""Figures of a fit to visibilities."""

import finufft
import numpy as np
from matplotlib.figure import Figure

from verykool.data.uv.gridding import ARCSEC, SkyFrame
from verykool.report import panels
from verykool.report.maps import RESIDUAL, Planes
from verykool.report.panels import Scale, positive, raster, sheet
from verykool.results.result import Result

_RINGS = 20  # of the uv plane


def _model_at_cells(result: Result) -> np.ndarray:
    assert result.visibilities is not None
    sky, (u, v) = (
        result.maps["sky"] * result.visibilities.primary_beam,
        result.visibilities.cells[:2],
    )
    pixel, subpixels = result.data.pixel_scale, result.spec.each_band[0].data.subpixels
    down, across = (2 * np.pi * ARCSEC * pixel * axis for axis in (-v, u))
    half = [n // 2 - (n - 1) / 2 for n in sky.shape]
    values = finufft.nufft2d2(down, across, sky.astype(complex), eps=1e-8, isign=-1, nthreads=1)
    window = SkyFrame(sky.shape, pixel, subpixels=subpixels).window
    return (
        values * np.exp(-1j * (down * half[0] + across * half[1])) / window(down) / window(across)
    )


class _Rings:
    """The cells of the uv plane, in rings that hold equally many."""

    def __init__(self, result: Result) -> None:
        assert result.visibilities is not None
        u, v, real, imaginary, weight = result.visibilities.cells
        self.data, self.model = real + 1j * imaginary, _model_at_cells(result)
        self.weight = weight / result.parameters.get("noise.scale", 1.0) ** 2
        self.length = np.hypot(u, v)
        self._rings = np.array_split(np.argsort(self.length), min(_RINGS, len(u)))

    def mean(self, values: np.ndarray, weighted: bool = True) -> np.ndarray:
        weight = self.weight if weighted else np.ones(len(values))
        return np.array([np.average(values[ring], weights=weight[ring]) for ring in self._rings])

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[ring].sum() for ring in self._rings])


def residual_power(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers in cycles per arcsec, and the residuals' power there over that of noise."""
    rings = _Rings(result)
    squares = rings.weight * np.abs(rings.data - rings.model) ** 2 / 2
    return rings.mean(rings.length) * ARCSEC, rings.mean(squares, weighted=False)


def fit(planes: Planes) -> Figure:
    result, gridded = planes.result, planes.result.visibilities
    assert gridded is not None
    margin = max(np.ptp(axis) for axis in result.data.mask.nonzero()) // 4 + 3
    box, where = panels.around_mask(result.data.mask, result.data.pixel_scale, int(margin))
    figure, (top, bottom) = sheet(2, 3)
    dirty, left = 1e3 * gridded.dirty_image[box], planes.sigmas[box]
    scale = Scale("mJy per beam", panels.LIGHT, dirty.min(), dirty.max())
    raster(top[0], "Dirty image", dirty, where, scale)
    raster(top[1], "Dirty model", 1e3 * result.maps["dirty_model"][box], where, scale)
    raster(top[2], f"Dirty residuals, up to {np.abs(left).max():.1f}σ", left, where, RESIDUAL)
    for axes, colour in zip(top, "wwk", strict=True):
        panels.outline(axes, result.data.mask[box], where, colour)
    planes.signpost(top[0])
    sky = 1e3 * result.maps["sky"] / result.data.pixel_scale**2
    planes.image(bottom[0], "The model sky", sky, positive("mJy per arcsec²", sky))

    rings = _Rings(result)
    length = rings.mean(rings.length) / 1e3
    # Noise adds 2/weight to a squared amplitude, and that is taken off.
    squares = rings.mean(np.abs(rings.data) ** 2 - 2 / rings.weight)
    model, total = rings.mean(np.abs(rings.model) ** 2), rings.total(rings.weight)
    error = 2 * np.sqrt(model * total + rings.total(np.ones(len(rings.weight)))) / total
    low, middle, high = (1e3 * np.sqrt((squares + k * error).clip(0)) for k in (-1, 0, 1))
    bottom[1].errorbar(length, middle, [middle - low, high - middle], fmt="k.", label="data")
    bottom[1].plot(length, 1e3 * np.sqrt(model), "C3", label="model")
    bottom[1].set(xlabel="baseline (kλ)", ylabel="rms amplitude (mJy)", ylim=(0, None))
    bottom[1].set_title("Amplitudes, less the noise's", fontsize=11)
    bottom[1].legend(frameon=False)
    u, v = gridded.cells[:2] / 1e3
    bottom[2].plot([*u, *-u], [*v, *-v], ".", markersize=1, rasterized=True)
    bottom[2].set(xlabel="u (kλ)", ylabel="v (kλ)", aspect="equal")
    bottom[2].set_title("Coverage", fontsize=11)
    return figure
