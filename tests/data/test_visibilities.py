"""Files that pyuvdata writes, and tables, against the sky that made them."""

import sys
from unittest import mock

import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.utils import iers

from tests.helpers import flags, verykool, write_spec
from verykool import InputError, Model
from verykool.config.data import VisibilityData
from verykool.data.observe import observe
from verykool.data.uv import measurement_set, uvfits
from verykool.data.uv import table as tables
from verykool.data.uv.observe import open_visibilities

pytestmark = pytest.mark.filterwarnings("ignore")
CENTRE = SkyCoord(50, -40, unit="deg")
ARCSEC = np.pi / 648_000
MOCK = ["data={shape: [40, 40], pixel_scale: 0.1, oversampling: 4, noise: {peak_snr: 60}}"]


def observed(toward=CENTRE):
    """Two windows of two channels and four correlations, of 1 Jy at `toward`, with no noise."""
    from pyuvdata import Telescope, UVData

    site = EarthLocation.from_geodetic(-67.75, -23.02, 5000)
    places = dict(enumerate(np.random.default_rng(0).uniform(-300, 300, (12, 3))))
    telescope = Telescope.new(
        name="array", location=site, antenna_positions=places, instrument="array",
        antenna_diameters=np.full(12, 12.0), mount_type="alt-az", feeds=["x", "y"],
        x_orientation="east", update_from_known=False,
    )  # fmt: skip
    with iers.conf.set_temp("auto_download", False):
        data = UVData.new(
            freq_array=np.array([100e9, 101e9, 110e9, 111e9]),
            flex_spw_id_array=np.array([0, 0, 1, 1]),
            polarization_array=np.array([-5, -6, -7, -8]), times=2457000.6 + np.arange(4) / 48,
            telescope=telescope, channel_width=1e9, empty=True, vis_units="Jy",
            pol_convention="avg",
        )  # fmt: skip
        data.phase(lon=toward.ra.rad, lat=toward.dec.rad, cat_name="first")
        data.data_array[..., :2] = 1.0
        data.phase(lon=CENTRE.ra.rad, lat=CENTRE.dec.rad, cat_name="lens")
    return data


def written(data, folder, kind):
    path = folder / f"lens.{kind}"
    groups = fits.GroupData

    def unpadded(*arrays, parnames, **more):
        """pyuvdata pads these names with spaces, which astropy 8 cannot look up."""
        return groups(*arrays, parnames=[name.strip() for name in parnames], **more)

    with iers.conf.set_temp("auto_download", False), mock.patch.object(fits, "GroupData", unpadded):
        (data.write_ms if kind == "ms" else data.write_uvfits)(str(path), run_check=False)
    return path


def rows(path, **keys):
    chunks = open_visibilities(VisibilityData(visibilities=path, **keys)).chunks()
    each = [chunk.usable() for chunk in chunks]
    return np.hstack([[c.u, c.v, c.values.real, c.values.imag, c.weight] for c in each]).T


@pytest.fixture(scope="module")
def blank():
    return observed()


@pytest.mark.parametrize("kind", ["uvfits", "ms"])
def test_a_source_off_the_phase_centre_is_on_the_right_side_of_it(tmp_path, kind):
    from astropy import units

    path = written(observed(CENTRE.spherical_offsets_by(*[3, 1.4] * units.arcsec)), tmp_path, kind)
    keys = {"pixel_scale": 0.1, "mask": {"annulus": [0, 4]}, "subpixels": 1}
    seen = observe(VisibilityData(visibilities=path, **keys), [])
    dirty = seen.visibilities.dirty_image
    x, y = (axis.flat[dirty.argmax()] for axis in seen.coordinates)
    assert (x, y, dirty.max()) == pytest.approx((-3, 1.4, 1), abs=0.01)
    assert (seen.sky.ra, seen.sky.dec) == pytest.approx((50, -40), abs=1e-5)
    width = 1.13 * 299792458 / 105.5e9 / 12 / ARCSEC
    response = seen.visibilities.primary_beam.flat[dirty.argmax()]
    assert response == pytest.approx(0.5 ** (4 * (3**2 + 1.4**2) / width**2), rel=1e-4)


def test_one_mock_in_three_formats_has_one_evidence(blank, tmp_path, monkeypatch):
    for reader in (tables, uvfits, measurement_set):
        monkeypatch.setattr(reader, "CHUNK", 97)
    data = blank.copy()
    cross = data.ant_1_array != data.ant_2_array
    u, v, _ = data.uvw_array[cross].T[..., None] * data.freq_array / 299792458
    np.savetxt(tmp_path / "cover.txt", np.c_[u.ravel(), v.ravel(), np.ones((u.size, 3))])
    verykool("mock", "-o", tmp_path, *flags(*MOCK, f"data.visibilities={tmp_path}/cover.txt"))
    table = np.loadtxt(tmp_path / "uv.txt")
    values = (table[:, 2] + 1j * table[:, 3]).reshape(u.shape)
    data.data_array[:] = 77.0  # in the cross hands and autocorrelations, which are not to be read
    data.data_array[cross, :, 0], data.data_array[cross, :, 1] = 1.2 * values, 0.8 * values
    data.nsample_array[:] = table[0, 4] / 2
    first = np.flatnonzero(cross)[:20]
    data.data_array[first, 1], data.flag_array[first, 1] = 1e6, True
    data.data_array[first, 2, 0], data.data_array[first, 2, 1] = values[:20, 2], 1e6
    data.flag_array[first, 2, 1] = True
    table.reshape(*u.shape, 5)[:20, 1:3, 4] *= [0, 0.5]
    np.savetxt(tmp_path / "uv.txt", table)
    files = [written(data, tmp_path, kind) for kind in ("uvfits", "ms")] + [tmp_path / "uv.txt"]
    models = [Model.from_yaml(tmp_path / "run.yaml", [f"data.visibilities={f}"]) for f in files]
    assert [model.observation.visibilities.count for model in models] == [len(table) - 20] * 3
    for values in ({}, {"galaxy.b": 0.92}):
        each = [model.log_evidence(values) for model in models]
        assert each == pytest.approx([each[2]] * 3, abs=0.01)


@pytest.mark.parametrize("kind", ["uvfits", "ms"])
def test_windows_channels_and_fields_are_chosen(blank, tmp_path, kind):
    data = blank.copy()
    data.data_array[:] = np.arange(4)[:, None]
    late = data.time_array > data.time_array.min()
    with iers.conf.set_temp("auto_download", False):
        data.phase(lon=1.0, lat=-0.5, cat_name="calibrator", select_mask=late)
    path = written(data, tmp_path, kind)
    with pytest.raises(InputError, match=r"data.field: .* 0 \((lens|calibrator)\), 1 \(") as error:
        rows(path)
    field = int("1 (lens)" in str(error.value))
    chosen = rows(path, field=field, windows=[1], channels=[1, 1])
    assert len(chosen) == 66 and (chosen[:, 2] == 3).all()
    cross = ~late & (data.ant_1_array != data.ant_2_array)
    lengths = np.hypot(*data.uvw_array[cross, :2].T) * 111e9 / 299792458
    np.testing.assert_allclose(np.sort(np.hypot(*chosen[:, :2].T)), np.sort(lengths), rtol=1e-6)
    for keys, said in (({"windows": [2]}, "among 0, 1"), ({"channels": [0, 2]}, "channels 0 to 1")):
        with pytest.raises(InputError, match=said):
            rows(path, field=field, **keys)


def test_damaged_files_and_a_missing_extra_say_what_to_do(blank, tmp_path, monkeypatch):
    whole = written(blank, tmp_path, "uvfits").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "folder").mkdir()
    for name, said in (("cut", "cut short"), ("folder", "Is it whole"), ("none", "no such file")):
        with pytest.raises(InputError, match=said):
            rows(tmp_path / name)
    monkeypatch.setitem(sys.modules, "casacore.tables", None)
    with pytest.raises(InputError, match=r"verykool\[casa\]"):
        rows(tmp_path / "folder")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "none is usable"),
        (b"1e5 2e5 1 0 0\n1e5 2e5 nan 0 1\n", "none is usable"),
        (b"1e5 2e5 1 0\n", "4 columns"),
        (b"1e5 2e5 1 0 1\n1e5 two 1 0 1\n", "table of numbers"),
        (bytes(range(128, 255)), "table of numbers"),
        (b"100 200 1 0 1\n", "not in metres"),
        (b"1e5 2e5 0 0 1\n", "all are zero"),
        (b"1e7 2e5 1 0 1\n", "Use 0.0102"),
    ],
)
def test_a_bad_table_gets_a_clear_error(tmp_path, content, said):
    (tmp_path / "uv.txt").write_bytes(content)
    data = {"visibilities": "uv.txt", "pixel_scale": 0.1, "mask": {"annulus": [0, 1]}}
    spec = {"data": data, "lens": {"galaxy": {"type": "sis", "b": 1}}}
    spec["source"] = {"regularization": {"type": "identity", "lambda": 1}}
    assert said in verykool("check", write_spec(tmp_path / "s.yaml", spec), status=2).err


def test_a_table_may_have_commas_names_and_comments(tmp_path):
    (tmp_path / "uv.csv").write_text("\ufeff# a, b\nu,v,re,im,w\n\n1, 2,3,4,5 # one\n6,7,8,9,10\n")
    assert rows(tmp_path / "uv.csv").ravel().tolist() == list(range(1, 11))


@pytest.mark.parametrize("wrong", [1.0, 1.5, 1e-4])
def test_the_weights_are_checked_against_the_scatter(tmp_path, wrong):
    verykool("mock", "-o", tmp_path, *flags(*MOCK, "data.visibilities=true"))
    table = np.loadtxt(tmp_path / "uv.txt")
    np.savetxt(tmp_path / "uv.txt", table * [1, 1, 1, 1, wrong**2])
    seen = observe(VisibilityData(visibilities=tmp_path / "uv.txt"), diagnostics := [])
    assert seen.sky_scatter == pytest.approx(wrong, rel=0.02)
    assert [(d.code, d.doubt) for d in diagnostics] == [("weights_off", True)] * (wrong != 1)
    assert 1.2 < np.hypot(*seen.coordinates)[seen.mask].max() < 2.6  # the ring was found
