"""`init --quasar`, `init --delays`, and what `init` says of points without them."""

import re

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage

from tests.helpers import verykool
from tests.starter.quasars import MASS, Scene
from verykool.config.distances import Redshifts
from verykool.config.load import load_spec
from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.errors import InputError
from verykool.lens.cosmology import days_per_arcsec2
from verykool.starter.delays import check_order, read_delays, timed_images
from verykool.starter.quasar_fit import measure_point_error
from verykool.starter.quasar_lens import choose_lens
from verykool.starter.quasar_peaks import Peaks, saturated

DOUBLE = 0.45, 0.1


def seen(scene):
    psf = Psf(scene.psf / scene.psf.sum(), (12, 12), effective=True)
    return Observation(scene.image, scene.sigma, scene.sigma > 0, psf, scene.pixel)


def started(folder, *options):
    said = verykool("init", *options, "-o", folder / "run.yaml").err
    return load_spec(folder / "run.yaml"), said


def places(spec):
    return np.array(list(spec.point_source.places.values()))


def write_delays(path, scene, hubble=80):
    distance = Redshifts(lens=0.5, source=2.0).at({"cosmology.H0": hubble}).delay_distance
    days = days_per_arcsec2(distance) * (scene.times - scene.times[1])
    rows = [
        f"{x:.2f},{y:.2f},{d:.2f},{0.3 * bool(d)}"
        for (x, y), d in zip(scene.places, days, strict=True)
    ]
    path.write_text("\n".join(["x,y,delay,error", rows[1], rows[3], rows[0]]))
    return path


@pytest.mark.parametrize(
    "given",
    [
        {"psf_width": 1.08},
        {"source": DOUBLE, "stars": [(-0.5, 1.7, 60)]},
        {"stars": [(1.7, 1.6, 200)], "galaxy": 0},
        {"fwhm": 0.7, "pixel": 0.18, "side": 40, "flux": 100, "source": (0.14, 0.02)},
    ],
    ids=["wrong PSF", "double and star", "star and no galaxy", "blended pair"],
)
def test_the_images_are_found_in_order_of_arrival(given):
    scene = Scene(**given)
    lens = choose_lens(Peaks(seen(scene)))
    assert np.array(lens.places) == pytest.approx(scene.places, abs=0.15 * scene.fwhm)
    assert lens.radius == pytest.approx(MASS["b"] / MASS["q"] ** 0.5, rel=0.06)


@pytest.mark.parametrize(
    ("error", "speckle", "expected"),
    # Speckles of σ = 1 pixel have 4π × 2.25 / 3.25 times the variance on a scale of 1.5 pixels.
    [(0, 0, 0.01), (0.03, 0, 0.03), (0.1, 0, 0.1), (0.03, 1, 0.03 * 8.7**0.5)],
)
def test_the_point_error_is_measured_beside_a_misfit_elsewhere(error, speckle, expected):
    rng, envelope = np.random.default_rng(0), np.tile(np.geomspace(0.1, 5000, 120), (120, 1))
    wrong = ndimage.gaussian_filter(rng.normal(size=envelope.shape), speckle)
    left = 1.5 * rng.normal(size=envelope.shape) + error * envelope * wrong / wrong.std()
    residuals = Observation(left, np.ones(left.shape), envelope > 0, None, 0.05)
    assert measure_point_error(residuals, envelope) == pytest.approx(expected, rel=0.15)


def test_a_quad_with_delays_and_a_satellite_in_a_cut_out(tmp_path):
    scene = Scene(satellite=(0.4, -0.15), side=70, fwhm=0.11)
    delays = write_delays(tmp_path / "delays.csv", scene)
    options = ["--delays", delays, "--redshifts", 0.5, 2, "--centre", "0.12 0.06", "--size", 3.84]
    spec, said = started(tmp_path, *scene.options(tmp_path), *options)
    assert "4 images of a quasar" in said and not spec.doubts
    assert places(spec) == pytest.approx(scene.places - [0.12, 0.06], abs=0.004)
    assert spec.point_source.timed == ["B", "D", "A"]
    assert spec.cosmology.H0.value == pytest.approx(80, rel=0.1)
    assert spec.lens["galaxy"].type == "power_law" and spec.source and "stars" in spec.light
    assert spec.data.psf.size >= 25 and spec.data.psf.point_error < 0.03
    assert "neighbour" in spec.lens
    text = re.sub(r"# (kappa_ext|mass_sheet)", r"\1", (tmp_path / "run.yaml").read_text())
    (tmp_path / "run.yaml").write_text(text)
    assert {"point_source.kappa_ext", "point_source.mass_sheet"} < {
        *load_spec(tmp_path / "run.yaml").priors()
    }


def test_a_saturated_double_with_no_host(tmp_path):
    scene = Scene(source=DOUBLE, host=0, flux=100, side=70)
    assert not saturated(seen(scene)).any()
    scene.image = scene.image.clip(max=0.4 * scene.image.max())
    spec, _ = started(tmp_path, *scene.options(tmp_path), "--quasar", "--profile", "sie")
    assert places(spec) == pytest.approx(scene.places, abs=0.004)
    assert spec.source is None and spec.cosmology is None and spec.lens["galaxy"].type == "sie"
    assert 0.06 < spec.point_source.masked_radius < 0.15


def test_bands_share_the_images_and_have_their_own_errors(tmp_path):
    one, two = Scene(), Scene(shift=0.2 - 0.1j, flux=60, galaxy=0.01, seed=1)
    # An error that the images shared would be corrected in the PSF.
    two.image *= np.random.default_rng(1).lognormal(0, 0.15, two.image.shape)
    options = [*one.options(tmp_path / "red"), *two.options(tmp_path / "blue")]
    spec, _ = started(tmp_path, *options, "--quasar")
    red, blue = spec.bands.values()
    assert places(spec) == pytest.approx(one.places, abs=0.004)
    assert (blue.offset.x.value, blue.offset.y.value) == pytest.approx((-0.2, 0.1), abs=0.01)
    assert blue.data.psf.point_error > 2 * red.data.psf.point_error


def test_points_are_a_doubt_without_the_option_and_arcs_are_refused_with_it(tmp_path):
    spec, said = started(tmp_path, *Scene(side=56).options(tmp_path))
    assert "--quasar" in spec.doubts["point_images"] and "look like points" in said
    options = [*Scene(flux=0, host=0, side=56).options(tmp_path), "-o", tmp_path / "none.yaml"]
    assert "no two or four points" in verykool("init", *options, "--quasar", status=2).err


IMAGES = {"A": (1.2, 0.3), "B": (-0.6, 0.9), "C": (-0.8, 0.7), "D": (0.0, -1.0)}
TIMES = {"A": 0.0, "B": 0.2, "C": 0.21, "D": 0.4}


def matched(path, *lines, redshifts=True):
    path.write_text("\n".join(lines))
    names = timed_images(rows := read_delays(path, redshifts), IMAGES, (0.0, 0.0))
    check_order(rows, names, TIMES)
    return rows, names


def test_a_table_may_have_units_and_notes_and_swap_a_close_pair(tmp_path):
    lines = "name;x (mas);y (mas);delay (d);error", "one;-600;900;;", "two;-800;700;-1,5;0,2"
    rows, names = matched(tmp_path / "d.csv", *lines)
    assert names == ["B", "C"] and (rows[1].delay, rows[1].error) == (-1.5, 0.2)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,2,5,1", r"\(2, 2\) matches no image"),
        ("-0.7,0.8,5,1", "matches both"),
        ("1.2,0.3,5,1", "means A"),
        ("0,-1,-20,1", "D 20 days before A"),
        ("0,-1,20,0", "error must be above 0"),
        ("0,-1,soon,1", "delay must be a number"),
        ("0,-1,nan,1", "delay must be a number"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    with pytest.raises(InputError, match=rf"d\.csv, (line|row) \d: .*{message}"):
        matched(tmp_path / "d.csv", "x,y,delay,error", "1.2,0.3,0,0", row)


def test_a_bad_table_is_named(tmp_path):
    path, good = tmp_path / "d.csv", ("x,y,delay,error", "1.2,0.3,0,0", "0,-1,20,1")
    with pytest.raises(InputError, match=r"d\.csv, (line|row) \d: .*--redshifts"):
        matched(path, *good, redshifts=False)
    with pytest.raises(InputError, match="no column called 'error'"):
        matched(path, "x,y,delay", "1.2,0.3,0", "0,-1,20")
    with pytest.raises(InputError, match="two or more images"):
        matched(path, *good[:2])
    with pytest.raises(InputError, match="must be 0"):
        matched(path, good[0], good[2], good[1])


def test_a_batch_reads_delays_beside_its_table_and_catalogues_h0(tmp_path):
    scene = Scene(pixel=0.09, side=44, fwhm=0.2)
    scene.options(tmp_path)
    write_delays(tmp_path / "delays.csv", scene)
    (table := tmp_path / "lenses.csv").write_text(
        "name,image,sigma,psf,pixel_scale,redshifts,quasar,delays,profile\n"
        "quad,image.fits,sigma.fits,psf.fits,0.09,0.5 2,yes,delays.csv,sie\n"
    )
    verykool(
        "batch", table, "-o", tmp_path / "out", "--jobs", 1, "--set", "source.grid.vertices=250"
    )
    (row,) = Table.read(tmp_path / "out" / "catalogue.ecsv")
    assert abs(row["cosmology.H0"] - 80) < 3 * row["cosmology.H0_error"] < 15
