"""The fit's blurring, against a sky that is blurred on a fine grid and binned."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.inversion.imaging import Imaging
from verykool.lens.light import Sersic

SIDE, FINE = 24, 15


def grid(side, step):
    axis = (np.arange(side) - (side - 1) / 2) * step
    return axis + 1j * axis[:, None]


def optics(z, fwhm):
    """A lopsided Moffat profile, so that a mirrored kernel would show."""
    return (1 + abs(z / fwhm) ** 2) ** -4 * (1 + 0.3 * np.tanh((z * (1 + 0.5j)).real))


def ring(z):
    return np.exp(-0.5 * ((abs(z - 0.3) - 5) / 0.7) ** 2)


def binned(sky, fwhm):
    kernel = optics(grid(13 * FINE, 1 / FINE), fwhm)
    fine = fftconvolve(sky(grid((SIDE + 14) * FINE, 1 / FINE)), kernel / kernel.sum(), "same")
    return fine.reshape(SIDE + 14, FINE, -1, FINE).mean(axis=(1, 3))[7:-7, 7:-7].ravel()


def imaging(fwhm, subpixels, samples=1, effective=True):
    z, box = grid(13 * samples, 1 / samples), 1 if effective or samples == 1 else 1 / samples
    values = sum(optics(z + step, fwhm) for step in grid(FINE, box / FINE).flat)
    psf = Psf(values / values.sum(), (len(z) // 2,) * 2, samples, effective, smooth=True)
    ones = np.ones((SIDE, SIDE))
    return Imaging(Observation(ones, ones, ones > 0, psf, 1.0), subpixels)


def worst(data, fwhm):
    exact = binned(ring, fwhm)
    return np.abs(data.image(ring(data.x + 1j * data.y)) - exact).max() / exact.max()


@pytest.mark.parametrize("subpixels", [2, 3, 4])
def test_the_pixel_is_counted_once(subpixels):
    assert worst(imaging(2, subpixels), 2) < 0.004
    assert worst(imaging(2, subpixels, effective=False), 2) > 0.02


@pytest.mark.parametrize("effective", [True, False])
@pytest.mark.parametrize("subpixels", [2, 3])
def test_oversampled_psfs_of_both_kinds(effective, subpixels):
    assert worst(imaging(1.2, subpixels, 5, effective), 1.2) < 0.003


def test_a_coarse_psf_is_interpolated_without_ringing():
    data = imaging(1.0, 2)
    assert data.psf.aliasing == 1
    assert worst(data, 1.0) < 0.015


def test_cells_average_their_rays_about_their_own_centres():
    data = imaging(2, 3)
    inner = np.maximum(abs(data.blur.x), abs(data.blur.y))[data.blur.lit] < SIDE / 2 - 1
    np.testing.assert_allclose(data.cells(np.ones(len(data.x))), 1)
    np.testing.assert_allclose(data.cells(data.x)[inner], data.blur.x[data.blur.lit][inner])


@pytest.mark.parametrize(("fwhm", "tolerance"), [(2.2, 0.005), (1.0, 0.025)])
def test_the_cusp_of_a_galaxy(fwhm, tolerance):
    p = {"r_eff": 8, "n": 3, "q": 0.8, "theta": 30, "x0": 0.17, "y0": -0.41}
    exact = binned(lambda z: Sersic().shapes(z.real, z.imag, p)[0], fwhm)
    data = imaging(fwhm, 1)
    ours = data.seen([(Sersic(), p)])[0].pictures[:, 0] / data.light_width
    assert np.abs(ours - exact).max() < tolerance * exact.max()


@pytest.mark.parametrize("effective", [True, False])
@pytest.mark.parametrize("centre", [(0, 0), (0.5, 0.5), (0.21, 0.37)])
def test_a_steep_cusp_keeps_its_flux_wherever_it_lies(centre, effective):
    p = {"r_eff": 4, "n": 6, "q": 0.7, "theta": 30, "x0": centre[0], "y0": centre[1]}
    z = grid(201, 1.0)
    draw = Sersic().sampled if effective else Sersic().pixelated
    # A window far wider than the cusp, so that the Gaussians give the exact answer.
    window = np.exp(-0.5 * abs(z - complex(*centre)) ** 2 / 20**2)
    stars = Sersic().expansion(p)
    _, sigma, q = stars.columns
    exact = stars.fluxes @ ((1 + (sigma / 20) ** 2) * (1 + (sigma * q / 20) ** 2)) ** -0.5
    assert (draw(z.real, z.imag, p, 1.0)[0] * window).sum() == pytest.approx(exact, rel=1.5e-3)


def test_the_core_of_a_psf_keeps_its_peak_when_interpolated():
    values = optics(grid(5, 1.0), 4)
    psf = Psf(values / values.sum(), (2, 2), effective=True)
    finer = psf.finer(3, is_core=True)
    assert 9 * finer.values[finer.origin] == pytest.approx(psf.values[2, 2], rel=0.005)
