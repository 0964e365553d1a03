"""A mock's blurring, against Gaussians, whose widths add in squares."""

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import make_mock, write_fits
from verykool.mock import optics
from verykool.mock.data_spec import Instrument


def moments(image):
    """The means of x², y² and xy about the middle, in pixels²."""
    y, x = np.indices(image.shape) - (len(image) - 1) / 2
    return np.array([(image * each).sum() for each in (x**2, y**2, x * y)]) / image.sum()


def gaussian(side, sigma):
    line = np.exp(-0.5 * ((np.arange(side) - side // 2) / sigma) ** 2)
    return np.outer(line, line)


@pytest.mark.parametrize(
    ("samples", "kind", "pixel"), [(1, None, 0), (3, "effective", 0), (3, None, 1 / 12)]
)
def test_the_pixel_is_counted_once(tmp_path, samples, kind, pixel):
    file = write_fits(tmp_path / "psf.fits", gaussian(15 * samples, 1.2 * samples))
    psf = {"file": file, "oversampling": samples, "kind": kind}
    data = Instrument.model_validate({"shape": [25, 25], "pixel_scale": 1, "psf": psf})

    def sky(columns, rows):
        return np.exp(-0.5 * (columns**2 + rows[:, None] ** 2))

    image = optics.observed(sky, optics.make_psf(data.psf, 1, []), data)
    np.testing.assert_allclose(moments(image), np.array([1, 1, 0]) * (2.44 + pixel), atol=0.015)
    assert image.sum() == pytest.approx(2 * np.pi, rel=1e-3)


def test_a_wrong_psf_changes_only_its_file(tmp_path):
    psf = "data.psf={type: gaussian, fwhm: 0.27, size: 15}"
    right = make_mock(tmp_path / "right", psf)
    wrong = make_mock(tmp_path / "wrong", psf, "data.psf.error={width: 0.1, q: 0.8, theta: 90}")
    for ours, theirs in (("image", "image"), ("psf_true", "psf")):
        assert np.array_equal(
            *map(fits.getdata, (wrong / f"{ours}.fits", right / f"{theirs}.fits"))
        )
    true, given = (moments(fits.getdata(f / "psf.fits"))[:2] - 1 / 12 for f in (right, wrong))
    np.testing.assert_allclose(given / true, [1.21 / 0.8, 1.21 * 0.8], rtol=0.005)
