"""log Z of one lens, in frames that are cut and flipped in several ways."""

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import make_mock, write_fits
from verykool import Model, fit

pytestmark = pytest.mark.usefixtures("rough_photometry")

SCALE = 0.09


def evidence_in(folder, columns=0, rows=0, flipped=False):
    """With blank pixels added on the left and at the top, which moves the lens and the mesh."""
    (own := folder / f"{columns}_{rows}_{flipped}").mkdir()
    sign = -1 if flipped else 1
    for name, blank in (("image", 0), ("sigma", 1), ("mask", 0), ("psf", None)):
        values = fits.getdata(folder / f"{name}.fits")[:, ::sign]
        if blank is not None:
            values = np.pad(values, [(0, rows), (columns, 0)], constant_values=blank)
        write_fits(own / f"{name}.fits", values)
    (own / "run.yaml").write_text((folder / "run.yaml").read_text())
    settings = [
        f"data.pixel_scale={SCALE}",
        f"lens.galaxy={{q: 0.8, x0: {columns * SCALE / 2}, y0: {-rows * SCALE / 2}}}",
        f"lens.galaxy.theta={{uniform: [-90, 90], value: {sign * 45}}}",
        f"lens.shear={{gamma: 0.03, phi: {sign * -40}}}",
        "source.grid={n: 1, vertices: 180}",
        "sampler.starts=1",
    ]
    return fit(Model.from_yaml(own / "run.yaml", settings)).evidence


def test_a_shift_or_a_flip_moves_log_z_by_what_its_error_allows(tmp_path):
    make_mock(tmp_path, "data.noise.peak_snr=40")
    frames = (0, 0), (1, 0), (0, 1), (3, 2), (0, 0, True), (1, 1, True)
    found = [evidence_in(tmp_path, *frame) for frame in frames]
    log_z, errors, sampling = np.transpose(
        [[each[key] for key in ("log_z", "log_z_error", "log_z_sampling_error")] for each in found]
    )
    assert all(each["log_z_valid"] for each in found)
    assert (np.abs(log_z - log_z[0]) < 3 * np.hypot(errors, errors[0])).all()
    assert 3 * sampling.mean() < log_z.std(ddof=1) < 2 * errors.mean()  # the mesh's part is needed
