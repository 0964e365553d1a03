"""The joint fit among lenses that δψ makes nearly as good as the true one."""

import pytest

from tests.helpers import codes, mean_and_sigma, verykool
from verykool.config.load import load_spec
from verykool.run import joint_search, run

# The best smooth model of this ring has its images' parities swapped, and is centred at x = 0.11.
SWAPPED = """
seed: 21001
data:
  shape: [88, 88]
  pixel_scale: 0.05
  oversampling: 5
  psf: {type: hst, fwhm: 0.09, size: 15}
  noise: {peak_snr: 36.4275}
lens:
  galaxy: {type: sie, b: 1.0074, q: 0.7872, theta: 78.1533, x0: -0.0187, y0: 0.0216}
  shear: {type: shear, gamma: 0.0508, phi: 88.3846}
source:
  galaxy: {type: sersic, r_eff: 0.1759, n: 1.3492, q: 0.9556, theta: -16.0316,
    x0: 0.0477, y0: 0.0555}
dpsi: {log_power: -6.5139, slope: -4.8679, box: 2}
"""


def test_the_true_lens_beats_the_smooth_fits_which_is_reported_even_after_a_kill(
    tmp_path, monkeypatch
):
    def stop(status):
        if status.stage == "sampling the linear problem":
            raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(joint_search, "COMPARABLE", 40.0)  # the two are about 16 apart
    (tmp_path / "mock.yaml").write_text(SWAPPED)
    verykool("mock", "mock.yaml", "-o", ".")
    files = "--image", "image.fits", "--sigma", "sigma.fits", "--psf", "psf.fits"
    verykool("init", *files, "--dpsi", "--overwrite")
    spec, said = load_spec(tmp_path / "run.yaml", ["source.grid.vertices=500"]), []
    with pytest.raises(KeyboardInterrupt):
        run(spec, tmp_path / "a.h5", watch=stop)
    result = run(spec, tmp_path / "a.h5", say=said.append)
    assert any("Resuming the joint fit" in line for line in said)
    mean, sigma = mean_and_sigma(result, "galaxy.x0")
    assert abs(mean + 0.0187) < 3 * sigma < 0.05 and "second_mode" in codes(result)
