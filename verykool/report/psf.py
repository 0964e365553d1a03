"""The correction that a fit made to its PSF."""

import numpy as np
from matplotlib.figure import Figure

from verykool.blocks.psf import HeldPsf
from verykool.data.psf_checks import width_of
from verykool.report import panels
from verykool.results.parts import Fitted

_ACROSS = 4  # FWHM to each side, which the maps show


def correction(data: Fitted, held: HeldPsf) -> Figure:
    """The PSF as given, what was added to it, and the profiles of both."""
    psf = data.whole_psf
    step, peak = data.pixel_scale / psf.oversampling, psf.values.max()
    rows, columns = (np.arange(n) - at for n, at in zip(psf.values.shape, psf.origin, strict=True))
    near = [np.abs(axis) <= _ACROSS * width_of(psf.values) for axis in (rows, columns)]
    box, where = np.ix_(*near), (columns[near[1]] * step, rows[near[0]] * step)
    given, added = psf.values[box] / peak, 100 * held.correction[box] / peak
    figure, ((first, second, third),) = panels.sheet(1, 3)
    logarithm = panels.Scale("log₁₀ of the share of the peak", panels.LIGHT, -3.5, 0)
    panels.raster(first, "The PSF as given", np.log10(given.clip(1e-9)), where, logarithm)
    title = f"The correction: {held.moved:.1%} of the flux"
    panels.raster(second, title, added, where, panels.signed("% of the peak", added))
    rings = np.rint(np.hypot(rows[:, None], columns)).astype(int).ravel()
    radii = np.arange(min(*psf.origin, int(2 * _ACROSS * width_of(psf.values))) + 1)
    for label, values in (("as given", psf.values), ("corrected", psf.values + held.correction)):
        profile = np.bincount(rings, values.ravel()) / np.maximum(np.bincount(rings), 1) / peak
        third.semilogy(radii * step, profile[radii], ".-", label=label)
    third.set(xlabel="radius (arcsec)", ylabel="share of the given peak", ylim=(1e-5, 2))
    third.set_title("Profiles", fontsize=11, y=1.0)
    third.legend(frameon=False)
    return figure
