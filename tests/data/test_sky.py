"""The noise map is judged against blank sky."""

import numpy as np
import pytest
from scipy import ndimage

from tests.data.archive import SIGMA, plane, read, scene, tangent
from tests.helpers import write_fits
from verykool import InputError
from verykool.data.sky import measure_sky

pytestmark = pytest.mark.usefixtures("here")


def test_drizzled_noise_is_warned_of_only_if_wrong_on_the_scale_of_the_arcs():
    # A kernel that sums to one keeps the noise of large scales, and lowers that of a pixel.
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(200, 200)), 0.5)
    write_fits("image.fits", scene(200) + SIGMA * noise, **tangent(200))
    observation, said = read()
    assert not said and observation.sky_scatter == pytest.approx(noise.std(), rel=0.03)
    assert set(read(noise=f"{{sigma: {2 * SIGMA}}}")[1]) == {"noise_level", "noise_correlated"}
    assert not read(noise=f"{{sigma: {2 * SIGMA}, scale: 0.5}}")[1]


def test_one_stray_lag_does_not_rescale_white_noise():
    noise = np.random.default_rng(0).normal(size=(200, 200))
    noise -= 0.1 * np.roll(noise, (2, 3), (0, 1))
    sky = measure_sky(noise, np.ones(noise.shape), np.eye(200, dtype=bool))
    assert sky.correlation.shape == (1, 1) and sky.smooth_scatter == pytest.approx(1, abs=0.03)


def test_white_noise_that_is_a_little_off():
    assert list(read(noise=f"{{sigma: '{1.3 * SIGMA}'}}")[1]) == ["noise_level"]


@pytest.mark.parametrize("mask", ["{annulus: [0.4, 1.5]}", "null"])
@pytest.mark.parametrize(
    ("value", "cure"), [(SIGMA**-2, "--weight"), (SIGMA**2, "--variance"), (40 * SIGMA, "unit")]
)
def test_noise_that_is_far_off_is_refused(value, cure, mask):
    with pytest.raises(InputError, match=cure):
        read(noise=f"{{sigma: {value}}}", mask=mask)
    assert read(noise=f"{{sigma: {value}, scale: 1}}", mask=mask)[0].sigma[0, 0] == value


def test_a_simulation_with_no_noise_is_not_refused():
    write_fits("image.fits", scene(), **tangent())
    assert read()[0].sigma[0, 0] == SIGMA


def test_a_galaxys_halo_is_not_taken_for_noise():
    noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(140, 140)), 0.5)
    halo = 80 / (0.3 + abs(plane(140))) ** 2
    sky = measure_sky(halo + noise, np.ones(noise.shape), abs(plane(140)) < 1.8)
    assert sky.smooth_scatter == pytest.approx(1, abs=0.1)


def test_a_remembered_sky_follows_the_pixels_and_not_the_arrays():
    image, sigma = np.random.default_rng(0).normal(size=(60, 60)), np.ones((60, 60))
    mask = np.zeros((60, 60), bool)
    mask[25:35, 25:35] = True
    first = measure_sky(image, sigma, mask)
    first.correlation[:] = 0
    assert measure_sky(image, sigma, mask).correlation.max() == 1
    image *= 2
    assert measure_sky(image, sigma, mask).scatter == pytest.approx(2 * first.scatter)
    sigma *= 4
    assert measure_sky(image, sigma, mask).scatter == pytest.approx(first.scatter / 2)
    mask[:10] = True
    assert measure_sky(image, sigma, mask).pixels < first.pixels - 400


def test_bright_arcs_that_fill_the_frame_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    radius = np.hypot(*np.indices((88, 88)) - 43.5)
    knots = 1 + 5 * ndimage.gaussian_filter(rng.normal(size=radius.shape), 2)
    image = 700 * knots * np.exp(-np.abs(radius - 20) / 4) + rng.normal(size=radius.shape)
    measured = measure_sky(image, np.ones(image.shape), radius < 1)
    assert measured is None or measured.smooth_scatter < 1.5
