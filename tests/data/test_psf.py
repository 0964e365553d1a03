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
    assert not read()[1]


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
    write_fits("psf.fits", values / values.sum() + 0.04 / 31**2)
    assert not read(psf="{file: psf.fits, size: 11}")[1]
    assert "psf_cropped" in read(psf="{file: psf.fits, size: 5}")[1]
    write_fits("psf.fits", gaussian(31, PIXEL / 4))
    assert "psf_cropped" in read(psf="{file: psf.fits, size: 11}")[1]
