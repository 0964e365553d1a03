"""However a PSF is sampled, it has the true centre and width on the image's pixels."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import Moffat2D

from tests.data.archive import PIXEL, WIDTH, gaussian, read
from tests.helpers import write_fits
from verykool import InputError

pytestmark = pytest.mark.usefixtures("here")
INTEGRATED = np.hypot(WIDTH, PIXEL / 12**0.5)  # the width of the profile once pixels integrate it


def moments(**keys):
    """x, y and σ of the kernel, in arcsec."""
    kernel = read(**keys)[0].psf.centred()
    y, x = (np.indices(kernel.shape) - len(kernel) // 2) * PIXEL
    return [(kernel * x).sum(), (kernel * y).sum(), (kernel * (x**2 + y**2) / 2).sum() ** 0.5]


@pytest.mark.parametrize(
    ("values", "cards", "width"),
    [
        (gaussian(14), {}, WIDTH),
        (gaussian(14, centre=7), {}, WIDTH),
        (np.outer(gaussian(14)[7], gaussian(13)[6]), {}, WIDTH),
        (gaussian(56, PIXEL / 4), {"OVERSAMP": 4}, INTEGRATED),
        (gaussian(42, PIXEL / 3), {"PIXELSCL": PIXEL / 3}, INTEGRATED),
        (gaussian(41, PIXEL / 3), {"CDELT1": -PIXEL / 10800, "CDELT2": PIXEL / 10800}, INTEGRATED),
        (gaussian(50, PIXEL / 3.6), {"PIXSCALE": PIXEL / 3.6}, INTEGRATED),
    ],
)
def test_centre_and_width(values, cards, width):
    write_fits("psf.fits", values, **cards)
    np.testing.assert_allclose(moments(), [0, 0, width], atol=0.01 * PIXEL)
    assert set(read()[1]) == ({"psf_kind_assumed"} if cards else set())


def test_the_version_of_a_jwst_psf_that_suits_the_image():
    fine = {"EXTNAME": "OVERSAMP", "PIXELSCL": PIXEL / 4, "OVERSAMP": 4}
    native = fits.ImageHDU(gaussian(14), fits.Header({"PIXELSCL": PIXEL}), "DET_SAMP")
    fits.HDUList([fits.PrimaryHDU(gaussian(56, PIXEL / 4), fits.Header(fine)), native]).writeto("f")
    np.testing.assert_allclose(moments(psf="f"), [0, 0, WIDTH], atol=0.01 * PIXEL)
    assert read(psf="{file: f, oversampling: 4}")[0].psf.values.shape == (57, 57)


def test_a_scale_that_cannot_be_converted():
    write_fits("psf.fits", gaussian(11), PIXSCALE=0.11)
    with pytest.raises(InputError, match=r"0\.11″ and the image's 0\.08″.*oversampling"):
        read()
    assert "psf_scale_conflict" in read(psf="{file: psf.fits, oversampling: 1}")[1]


def test_a_sharp_psf_between_pixels_is_warned_of():
    write_fits("psf.fits", np.pad(np.ones((2, 2)), 4))
    assert "psf_undersampled" in read()[1]


def test_a_coarse_psf_is_warned_of_only_where_it_is_interpolated():
    write_fits("psf.fits", gaussian(11, 2.1 * PIXEL))  # 1.26 pixels wide
    assert not read()[1]
    assert "only 1.3 samples" in read(subpixels=2)[1]["psf_undersampled"]
    write_fits("psf.fits", gaussian(11, 1.6 * PIXEL))
    assert not read(subpixels=2)[1]


@pytest.mark.parametrize(
    ("cards", "oversampling", "width", "codes"),
    [
        ({"PSF_SAMP": 0.25}, 4, WIDTH, set()),
        ({"OVERSAMP": 4, "DET_YX0": "(0.0, 0.0)"}, 4, WIDTH, set()),
        ({"OVERSAMP": 4, "ORIGIN": "photutils 2.2"}, 4, WIDTH, set()),
        ({"NXPSFS": 1, "NYPSFS": 1}, 4, WIDTH, set()),
        ({"EXTNAME": "OVERSAMP", "DET_SAMP": 4}, 4, INTEGRATED, set()),
        ({"PIXSCALE": PIXEL / 4, "X_COMA": 0, "SPHERICL": 0}, 4, INTEGRATED, {"psf_no_diffusion"}),
    ],
    ids=["PSFEx", "a grid for photutils", "photutils", "STDPSF", "STPSF", "Tiny Tim"],
)
def test_the_header_gives_the_kind_and_the_sampling(cards, oversampling, width, codes):
    write_fits("psf.fits", gaussian(57, PIXEL / 4), **cards)
    np.testing.assert_allclose(moments(), [0, 0, width], atol=0.01 * PIXEL)
    observation, found = read()
    assert (observation.psf.oversampling, set(found)) == (oversampling, codes)


def test_the_spec_overrules_the_header_on_the_kind():
    write_fits("psf.fits", gaussian(57, PIXEL / 4), OVERSAMP=4)
    given = "{file: psf.fits, kind: effective}"
    np.testing.assert_allclose(moments(psf=given), [0, 0, WIDTH], atol=0.002 * PIXEL)
    assert not read(psf=given)[1]
    write_fits("psf.fits", gaussian(57, PIXEL / 4), DET_SAMP=4)
    assert "STPSF" in read(psf=given)[1]["psf_kind_conflict"]


@pytest.mark.parametrize("step", [0.37, 0.8])
def test_a_model_from_psfex(step):
    terms = np.array([gaussian(25, step * PIXEL), np.ones((25, 25)), np.ones((25, 25))], "f4")
    mask = fits.Column("PSF_MASK", f"{terms.size}E", dim="(25, 25, 3)", array=terms[None])
    cards = {"PSF_SAMP": step, "PSFAXIS1": 25, "PSFAXIS2": 25, "PSFAXIS3": 3}
    fits.BinTableHDU.from_columns([mask], fits.Header(cards), name="PSF_DATA").writeto("a.psf")
    np.testing.assert_allclose(moments(psf="a.psf"), [0, 0, WIDTH], atol=0.01 * PIXEL)


@pytest.mark.parametrize(("size", "samples"), [(15, 1), (14, 1), (45, 3)])
def test_a_psf_is_centred_to_a_fraction_of_a_pixel(size, samples):
    dx, dy = (0.4, -1.3) if size % 2 else (0.15, -0.1)
    rows, columns = (
        gaussian(size, PIXEL / samples, (size - 1) / 2 + samples * step).sum(axis=0)
        for step in (dy, dx)
    )
    write_fits("psf.fits", np.outer(rows, columns), OVERSAMP=samples, PSFKIND="effective")
    np.testing.assert_allclose(moments(), [0, 0, WIDTH], atol=0.005 * PIXEL)
    assert f"({dx:+.2f}, {dy:+.2f})" in read()[1]["psf_recentred"]
    left = "{file: psf.fits, recentre: false}"
    np.testing.assert_allclose(moments(psf=left)[:2], [dx * PIXEL, dy * PIXEL], atol=0.005 * PIXEL)
    assert set(read(psf=left)[1]) == {"psf_off_centre"}


NOISE = np.random.default_rng(0).normal(size=(25, 25))
COMPANION = np.roll(gaussian(25), 8, axis=1)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (gaussian(25) + 0.01 * NOISE, set()),
        (gaussian(25) + 0.15 * (NOISE - NOISE.mean()), {"psf_noisy"}),
        (gaussian(25) + 0.4 * COMPANION, {"psf_two_peaks"}),
        (gaussian(25) + 0.03 * COMPANION, set()),
        (gaussian(9, PIXEL / 3), {"psf_cut_off"}),
        (gaussian(25) + 0.01, {"psf_cut_off"}),
    ],
    ids=["a star", "noise", "two peaks", "a speckle", "cut off", "on the sky"],
)
def test_faults(values, codes):
    write_fits("psf.fits", values)
    assert set(read()[1]) - {"psf_off_centre"} == codes


def test_a_crop_may_leave_out_a_companion():
    write_fits("psf.fits", gaussian(25) + 0.4 * COMPANION)
    assert "psf_two_peaks" not in read(psf="{file: psf.fits, size: 9}")[1]


def test_profiles():
    found = moments(psf=f"{{fwhm: '{2.35482 * WIDTH}'}}")
    np.testing.assert_allclose(found, [0, 0, INTEGRATED], atol=0.002 * PIXEL)
    moffat = Moffat2D(gamma=0.3 / PIXEL, alpha=2.5)
    kernel = read(psf=f"{{type: moffat, fwhm: {moffat.fwhm * PIXEL}, beta: 2.5, size: 21}}")[0].psf
    fine = moffat(*(np.indices((420, 420)) - 209.5) / 20).reshape(21, 20, 21, 20).sum(axis=(1, 3))
    np.testing.assert_allclose(kernel.values, fine / fine.sum(), rtol=1e-3)
    with pytest.raises(InputError, match="type: moffat"):
        read(psf="{fwhm: 0.2, beta: 3}")


def test_only_a_crop_that_is_too_tight_is_warned_of():
    values = gaussian(31)
    write_fits("psf.fits", values / values.sum() + 0.01 / 31**2)
    assert not read(psf="{file: psf.fits, size: 11}")[1]
    assert "psf_cropped" in read(psf="{file: psf.fits, size: 5}")[1]
    write_fits("psf.fits", gaussian(31, PIXEL / 4))
    assert "psf_cropped" in read(psf="{file: psf.fits, size: 11}")[1]
