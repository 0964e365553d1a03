"""What UVFITS and measurement sets say besides their visibilities: flags, weights and dishes."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.data.test_visibilities import ARCSEC, observed, rows, written
from verykool import InputError
from verykool.config.data import VisibilityData
from verykool.data.uv.observe import Measurements

pytestmark = pytest.mark.filterwarnings("ignore")
# Two subarrays of four antennas, at three times, in two IFs of three channels, as XX and YY.
ONE, TWO, SUBARRAY, HOUR = np.array(
    [(a, b, s, h) for h in (3, 1, 26) for s in (1, 2) for a in range(1, 5) for b in range(1, a)]
).T
FORMATS = {"SOURCE": "1J", "SUBARRAY": "1J", "FREQ ID": "1J", "ANTS": "2J", "TIME RANGE": "2E"}
FORMATS |= {"IFS": "2J", "CHANS": "2J", "PFLAGS": "4X"}
ALL = dict(zip(FORMATS, [0, 0, -1, [0, 0], [0, 9999], [1, 0], [1, 0], [True] * 4], strict=True))


def extension(name, version, columns):
    columns = [fits.Column(key, form, array=np.array(each)) for key, form, each in columns]
    return fits.BinTableHDU.from_columns(columns, name=name, ver=version)


def flag_table(*entries, version=1):
    columns = [(key, FORMATS[key], [(ALL | each)[key] for each in entries]) for key in FORMATS]
    return extension("AIPS FG", version, columns)


def uvfits(path, *extensions, **cards):
    cube = np.ones((len(ONE), 1, 1, 2, 3, 2, 3))
    baseline = 256 * ONE + TWO + (SUBARRAY - 1) / 100
    values = [1e-6 * ONE, 1e-6 * TWO, 0 * ONE, baseline, HOUR // 24, HOUR % 24 / 24, 1 + 0 * ONE]
    names = ["UU", "VV", "WW", "BASELINE", "DATE", "DATE", "SOURCE"]
    groups = fits.GroupsHDU(fits.GroupData(cube, parnames=names, pardata=values, bitpix=-32))
    axes = {"COMPLEX": 1, "STOKES": -5, "FREQ": 1e11, "IF": 1, "RA": 50, "DEC": -40}
    for k, (name, value) in enumerate(axes.items(), 2):
        groups.header.update({f"CTYPE{k}": name, f"CRVAL{k}": value, f"CDELT{k}": np.sign(value)})
    groups.header.update({"PZERO5": 2451544.5, "DATE-OBS": "2000-01-01"} | cards)
    setup = extension("AIPS FQ", 1, [("IF FREQ", "2D", [[0, 0]]), ("CH WIDTH", "2E", [[0, 0]])])
    place = [(key, "1D", [2000]) for key in ("RAEPO", "DECEPO", "EPOCH")]
    sources = extension("AIPS SU", 1, [("ID. NO.", "1J", [1]), ("SOURCE", "4A", ["lens"]), *place])
    fits.HDUList([groups, setup, sources, *extensions]).writeto(path, overwrite=True)
    return path


def opened(path, **keys):
    return Measurements(VisibilityData(visibilities=path, **keys))


def dish(file, hertz):
    return 1.13 * 299792458 / hertz / file.primary_beam / ARCSEC


@pytest.mark.parametrize(
    ("entry", "flagged"),
    [
        ({"ANTS": [3, 0]}, np.s_[(ONE == 3) | (TWO == 3)]),
        ({"ANTS": [2, 4], "SOURCE": 1}, np.s_[(ONE == 4) & (TWO == 2)]),
        ({"SOURCE": 2}, np.s_[:0]),
        ({"SUBARRAY": 2}, np.s_[SUBARRAY == 2]),
        ({"TIME RANGE": [3 / 24, 26 / 24]}, np.s_[HOUR > 1]),
        ({"TIME RANGE": [1 / 24, 1 / 24], "IFS": [2, 2]}, np.s_[HOUR == 1, 1]),
        ({"CHANS": [2, 3], "PFLAGS": [False, True, False, False]}, np.s_[:, :, 1:, 1]),
        ({"PFLAGS": [False, False, True, True]}, np.s_[:0]),
    ],
)
def test_the_last_flag_table_is_applied(tmp_path, entry, flagged):
    path = uvfits(tmp_path / "f", flag_table(entry, version=2), flag_table({}, version=1))
    weights = np.ones((len(ONE), 2, 3, 2))
    weights[flagged] = 0
    for keys, chosen in (({}, weights), ({"windows": [1], "channels": [1, 2]}, weights[:, 1:, 1:])):
        expected = chosen.sum(axis=-1).ravel()
        assert rows(path, **keys)[:, 4].tolist() == expected[expected > 0].tolist()


def test_flagged_times_need_a_date(tmp_path):
    path = uvfits(tmp_path / "f", flag_table({"TIME RANGE": [0, 0.1]}), **{"DATE-OBS": ""})
    with pytest.raises(InputError, match="DATE-OBS"):
        rows(path)


def test_the_dishes_of_uvfits_are_those_with_data(tmp_path):
    def arrays(names, sizes=None):
        columns = [("ANNAME", "8A", names), ("NOSTA", "1J", np.arange(len(names)) + 1)]
        columns += [("DIAMETER", "1E", sizes)] if sizes else []
        return [extension("AIPS AN", version, columns) for version in (1, 2)]

    names, path = ["CM01", "CM02", "CM03", *["DV01"] * 6], tmp_path / "f"
    fourth = flag_table({"ANTS": [4, 0]})
    for sizes in (None, [7] * 3 + [12] * 6):
        file = opened(uvfits(path, fourth, *arrays(names, sizes), TELESCOP="ALMA"))
        assert dish(file, 1e11) == pytest.approx(7) and not file.diagnostics
    file = opened(uvfits(path, *arrays(names), TELESCOP="ALMA"))
    assert dish(file, 1e11) == pytest.approx(np.sqrt((3 * 7**2 + 12**2) / 4))
    assert [d.code for d in file.diagnostics] == ["dishes_differ"]
    with pytest.raises(InputError, match=r"Give data\.primary_beam"):
        opened(uvfits(path, *arrays(["1", "2", "3", "4"]), TELESCOP="ALMA"))
    assert opened(path, primary_beam=50).primary_beam == 50
    file = opened(uvfits(path))
    assert not file.primary_beam and [d.code for d in file.diagnostics] == ["dish_unknown"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return written(observed(), tmp_path_factory.mktemp("set"), "ms")


@pytest.fixture
def ms(original, tmp_path):
    return shutil.copytree(original, tmp_path / "lens.ms")


def edit(path):
    from casacore.tables import table

    return table(str(path), readonly=False, ack=False)


@pytest.mark.parametrize("named", [True, False])
def test_a_window_that_averages_another_is_left_out(ms, named):
    full = rows(ms, windows=[0])
    with edit(ms / "SPECTRAL_WINDOW") as spectra:
        spectra.putcell("CHAN_FREQ", 1, np.array([100.5e9]))
        spectra.putcell("CHAN_WIDTH", 1, np.array([2e9]))
        if named:
            spectra.putcol("NAME", [f"ALMA_RB_03#BB_1#SW-01#{s}" for s in ("FULL_RES", "CH_AVG")])
    assert np.array_equal(rows(ms), full)
    assert [d.code for d in opened(ms).diagnostics] == ["windows_repeated"]
    assert len(rows(ms, windows=[1])) == len(full) / 2
    with pytest.raises(InputError, match="window 1 is the average of window 0"):
        rows(ms, windows=[0, 1])
    if not named:  # on another day it is another measurement
        with edit(ms) as main:
            main.putcol("TIME", main.getcol("TIME") + 86400 * main.getcol("DATA_DESC_ID"))
        assert len(rows(ms)) == 1.5 * len(full)


def test_data_goes_with_sigma_and_corrected_data_with_weight(ms):
    from casacore.tables import makecoldesc

    def fill(name, value, like=None):
        with edit(ms) as main:
            if name not in main.colnames():
                main.addcols(makecoldesc(name, main.getcoldesc(like) | {"dataManagerGroup": name}))
            main.putcol(name, np.full_like(main.getcol(like or name), value))

    for name, value in (("WEIGHT", 9), ("WEIGHT_SPECTRUM", 9), ("SIGMA", 1)):
        fill(name, value)
    assert set(rows(ms)[:, 4]) == {18}  # SIGMA was never filled in
    fill("SIGMA", 0.5)
    assert set(rows(ms)[:, 4]) == {8}
    assert [d.code for d in opened(ms).diagnostics] == ["sigma_not_weight"]
    fill("CORRECTED_DATA", 2, "DATA")
    assert set(rows(ms)[:, 4]) == {18} and set(rows(ms, column="DATA")[:, 4]) == {8}
    fill("SIGMA_SPECTRUM", 0.25, "WEIGHT_SPECTRUM")
    assert set(rows(ms, column="data")[:, 4]) == {32}


@pytest.mark.parametrize("listed", [True, False])
def test_each_field_may_have_its_own_frame(ms, listed):
    from casacore.tables import makescacoldesc

    measure = {"type": "direction", "VarRefCol": "Frame"}
    codes = {"ICRS": 4, "B1950": 0} if listed else {"ICRS": 21, "B1950": 4}
    if listed:
        measure |= {"TabRefTypes": list(codes), "TabRefCodes": np.uint32(list(codes.values()))}
    with edit(ms / "FIELD") as fields:
        fields.addcols(makescacoldesc("Frame", 0))
        fields.putcolkeyword("PHASE_DIR", "MEASINFO", measure)
        fields.putcell("Frame", 0, codes["ICRS"])
    assert opened(ms).phase_centre == pytest.approx((50, -40))
    with edit(ms / "FIELD") as fields:
        fields.putcell("Frame", 0, codes["B1950"])
    with pytest.raises(InputError, match="is in B1950"):
        opened(ms)


def test_a_set_may_refer_to_others(ms, original, tmp_path):
    from casacore.tables import table

    with edit(ms) as main:
        main.query("DATA_DESC_ID == 1", name=str(tmp_path / "part.ms")).close()
    assert np.array_equal(rows(tmp_path / "part.ms"), rows(ms, windows=[1]))
    with table([str(ms), str(original)], ack=False) as both:
        both.rename(str(tmp_path / "both.ms"))
    assert len(rows(tmp_path / "both.ms")) == 2 * len(rows(ms))
    shutil.rmtree(ms)
    with pytest.raises(InputError, match="refers to"):
        rows(tmp_path / "part.ms")


@pytest.mark.parametrize("lock", ["permanent", "auto", "user"])
def test_a_set_may_be_open_elsewhere(ms, lock):
    from casacore.tables import table

    expected = rows(ms)
    with table(str(ms), readonly=False, ack=False, lockoptions=lock):
        assert np.array_equal(rows(ms), expected)
    script = (
        "import sys; from casacore.tables import table;"
        "t = table(sys.argv[1], readonly=False, ack=False, lockoptions=sys.argv[2]);"
        "t.lock(); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, ms, lock], **pipes) as other:
        assert other.stdout.readline()
        assert np.array_equal(rows(ms), expected)


def test_the_dishes_of_a_set_are_those_with_data(ms):
    with edit(ms / "ANTENNA") as antennas:
        antennas.putcol("DISH_DIAMETER", np.where(np.arange(12) < 4, 7.0, 12.0))
    with edit(ms) as main:
        last, flags = (
            np.maximum(main.getcol("ANTENNA1"), main.getcol("ANTENNA2")),
            main.getcol("FLAG"),
        )
        flags[last >= 4] = True
        main.putcol("FLAG", flags)
    assert dish(opened(ms), 105.5e9) == pytest.approx(7)
