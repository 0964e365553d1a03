import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from scipy import signal

from tests.helpers import QUICK, ROOT, SMALL, flags, make_mock, verykool, write_fits
from tests.lens.test_lens import ellipse
from verykool import Model, Result
from verykool.analysis.spectra import power_spectrum
from verykool.mock.potential import random_field
from verykool.mock.truth import read_truth

PIXEL = 0.04375


def test_a_perturbed_mock_is_lenstronomys_image(tmp_path):
    psf = np.outer([1, 4, 2], [1, 3, 9, 2, 1]) / 112
    settings = "dpsi=true", "data.noise.add=false", "data.oversampling=5"
    verykool(
        "mock",
        "-o",
        tmp_path,
        *flags(
            *settings, f"data.psf={write_fits(tmp_path / 'p.fits', psf)}", "data.psf.kind=optical"
        ),
    )
    # The field is periodic, so its derivatives are exact in Fourier space.
    spectrum = np.fft.fft2(fits.getdata(tmp_path / "dpsi.fits"))
    k = 2j * np.pi * np.fft.fftfreq(80, PIXEL)
    maps = {"f_": 1, "f_x": k, "f_y": k[:, None]}
    field = {name: np.pad(np.fft.ifft2(spectrum * by).real, 4, "wrap") for name, by in maps.items()}
    field |= dict.fromkeys(("grid_interp_x", "grid_interp_y"), (np.arange(88) - 43.5) * PIXEL)
    lens = [
        {"theta_E": 0.9 / 0.8**0.5, "gamma": 2, **ellipse(0.8, -135)},
        {"gamma_ext": 0.03, "psi_ext": np.radians(50)},
        field,
    ]
    source = [
        {
            "amp": 2 * np.pi * 0.006,
            "sigma": 0.1 * 0.6**0.5,
            **ellipse(0.6, -70),
            "center_x": -0.05,
            "center_y": 0.05,
        },
        {
            "amp": 2 * np.pi * 0.007,
            "sigma": 0.1,
            **ellipse(1, 0),
            "center_x": -0.4,
            "center_y": 0.25,
        },
    ]
    x, y = np.meshgrid(*((np.arange(5 * n) - (5 * n - 1) / 2) * PIXEL / 5 for n in (84, 82)))

    def image(count):
        model = LensModel(["EPL", "SHEAR_GAMMA_PSI", "INTERPOL"][:count])
        rays = model.ray_shooting(x.ravel(), y.ravel(), lens[:count])
        sky = LightModel(2 * ["GAUSSIAN_ELLIPSE"]).surface_brightness(*rays, source)
        return signal.convolve2d(sky.reshape(82, 5, 84, 5).mean(axis=(1, 3)), psf, "valid")

    ours = fits.getdata(tmp_path / "image.fits")
    print(f"worst difference: {np.abs(ours - image(3)).max() / ours.max():.3%}")
    assert np.abs(ours - image(3)).max() < 0.005 * ours.max() < np.abs(ours - image(2)).max() / 10


def test_our_own_perturbation_is_recovered_without_mirroring(tmp_path):
    verykool(
        "mock", ROOT / "mocks" / "perturbed.yaml", "-o", tmp_path, "--set", "data.oversampling=4"
    )
    quick = *QUICK, "sampler.effective_samples=20", "dpsi.shape=[22,22]"
    verykool("run", tmp_path / "run.yaml", "--free", "XFF", "--jobs", 1, *flags(*quick))
    result = Result.load(tmp_path / "run.h5")
    assert not result.spec.dpsi.mirror_y
    assert read_truth(tmp_path, result).correlation(result, result.dpsi) > 0.85


def test_random_fields_have_the_spectrum_asked_for():
    rng = np.random.default_rng(0)
    fields = np.array([random_field((80, 80), PIXEL, -7.8, -5.5, rng) for _ in range(100)])
    measured = power_spectrum(fields, PIXEL, PIXEL).power_law().mean(axis=0)
    print(measured)
    np.testing.assert_allclose(measured, [-7.8, -5.5], atol=0.05)


def test_the_published_field_measures_as_published(shared):
    field = fits.getdata(shared / "paper" / "vkl_paper_sec_3.3" / "data" / "dpsi.fits")
    np.testing.assert_allclose(
        power_spectrum(field, PIXEL, PIXEL).power_law(), [-7.69, -5.48], atol=0.1
    )


def test_the_seed_decides_the_files_and_others_are_not_overwritten(small, tmp_path):
    make_mock(tmp_path)
    assert all(path.read_bytes() == (small / path.name).read_bytes() for path in tmp_path.iterdir())
    assert "--overwrite" in verykool("mock", "-o", tmp_path, *flags(*SMALL, "seed=2"), status=2).err


def test_headers_carry_a_north_up_wcs(small):
    ra, dec = WCS(fits.getheader(small / "image.fits")).pixel_to_world_values(17.5, 17.5)
    np.testing.assert_allclose([ra * 3600, dec * 3600], [0.09, 0.09], rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        "data.psf.type=moffat",
        "data.psf.type=gaussian",
        "data.noise.gain=200",
        "source={first: null, second: {type: sersic, r_eff: 0.2, n: 1}}",
        "source={first: null, second: null, s: {type: spiral, size: 1.1, seed: 3}}",
        "source={first: null, second: null, s: {type: merger, size: 1.1, seed: 3}}",
        "source={first: null, second: null, s: {type: image, size: 0.8, file: PICTURE}}",
        "dpsi={file: FIELD}",
        "light.stars={type: sersic, r_eff: 1, n: 4, q: 0.8, theta: 30, amplitude: 0.2}",
        "lens.galaxy={type: power_law, slope: 2.2}",
        "lens.four={type: multipole, m: 4, a: 0.01, phi: 10}",
        "subhalos.one={type: nfw, kappa_s: 0.05, r_s: 0.2, x0: 1}",
    ],
)
def test_each_kind_of_mock_reaches_the_noise_as_it_stands(small, tmp_path, change):
    y, x = np.indices((30, 40)) / 5
    change = change.replace(
        "PICTURE", write_fits(tmp_path / "a.fits", np.exp(-((x - 3) ** 2) - (y - 2) ** 2))
    )
    change = change.replace("FIELD", write_fits(tmp_path / "b.fits", 0.003 * np.sin(x) * np.cos(y)))
    folder = make_mock(tmp_path / "mock", change)
    model = Model.from_yaml(folder / "run.yaml")
    assert 0.6 < -2 * model.solve().terms["chi2"] / model.size.pixels < 1.1
    assert not np.allclose(*(fits.getdata(f / "image.fits") for f in (folder, small)), atol=1e-3)


def test_poisson_noise_is_what_the_sigma_map_says(tmp_path):
    make_mock(tmp_path, "data.noise.gain=50")
    image, clean, sigma = (
        fits.getdata(tmp_path / f"{n}.fits") for n in ("image", "noiseless", "sigma")
    )
    bright = sigma > 1.5 * sigma.min()
    assert bright.sum() > 100 and ((image - clean) / sigma)[bright].std() == pytest.approx(
        1, abs=0.15
    )
