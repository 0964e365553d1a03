"""What `init` makes of the PSF, of bright arcs and of wide rings."""

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import flags, make_mock, verykool, write_fits
from verykool import Model
from verykool.cli.batch import columns
from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.starter.wide import _brightest_arcs


def started(folder, psf="psf.fits", *more):
    files = ["--image", folder / "image.fits", "--sigma", folder / "sigma.fits"]
    said = verykool("init", *files, "--psf", folder / psf, "-o", folder / "i.yaml", *more).err
    return Model.from_yaml(folder / "i.yaml"), said


def test_the_kind_is_written_and_bright_arcs_get_finer_settings(tmp_path):
    halo = "data.psf={type: moffat, fwhm: 0.15, beta: 1.6, size: 41}"
    make_mock(tmp_path, halo, "data.shape=[50, 50]", "data.noise.peak_snr=400")
    write_fits(tmp_path / "bare.fits", fits.getdata(tmp_path / "psf_supersampled.fits"), OVERSAMP=5)
    model, said = started(tmp_path, "bare.fits", "--psf-kind", "optical")
    data = model.spec.data
    assert "5 times oversampled and optical (as given)" in said and "psf_kind" in columns()
    assert (data.psf.kind, data.psf.size, data.psf.errors) == ("optical", 41, True)
    assert data.subpixels == 3 and 9 <= data.psf.core <= 21


def test_a_wide_ring_on_fine_pixels(tmp_path):
    data = "data={shape: [260, 260], pixel_scale: 0.045, oversampling: 1, psf: {fwhm: 0.12}}"
    lens = "lens.galaxy={b: 4, q: 0.9}", "source.second=null", "source.first={x0: 0.2, sigma: 0.15}"
    verykool("mock", "-o", tmp_path, *flags(data, *lens))
    model, _ = started(tmp_path)
    assert model.derived()["galaxy.theta_E"] == pytest.approx(4 / 0.9**0.5, rel=0.02)
    arcs = fits.getdata(tmp_path / "noiseless.fits")
    assert model.observation.mask[arcs > 0.2 * arcs.max()].all() and not model.spec.doubts


def test_a_galaxy_and_its_neighbours_are_no_wide_ring():
    y, x = (np.indices((300, 300)) - 149.5) * 0.05
    image = 300 * np.exp(-np.hypot(x, y / 0.6)) + np.random.default_rng(0).normal(size=x.shape)
    image += 500 * np.exp(-((x - 4) ** 2 + y**2) / 0.1) + 80 * np.exp(-np.hypot(x, y + 5) / 0.4)
    ones = np.ones(x.shape)

    def radius(values):
        seen = Observation(values, ones, ones > 0, Psf(np.ones((1, 1)), (0, 0)), 0.05)
        return _brightest_arcs(seen, (0.0, 0.0))

    assert radius(image) < 2.9
    arc = 5 * np.exp(-((np.hypot(x, y) - 5) ** 2) / 0.03) * (x < -3)
    assert radius(image + arc) == pytest.approx(5, rel=0.05)
