"""Two sources: from `mock`, through `init --second-radius`, to a fit."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from scipy import ndimage, optimize

from tests.helpers import ROOT, flags, verykool
from verykool import Result
from verykool.analysis.diagnose import judge_fit
from verykool.config.load import validate
from verykool.data.circles import within
from verykool.errors import InputError
from verykool.lens.mass import Sie
from verykool.lens.tracing import trace
from verykool.mock.planes import second_radius
from verykool.mock.simulate import simulate
from verykool.mock.spec import MockSpec, load_mock
from verykool.mock.truth import read_truth
from verykool.regularization.weights import FLOOR, maps_of
from verykool.starter.second_marks import lens_of_points

TWO = ROOT / "mocks" / "two_sources.yaml"
COARSE = ["data.shape=[50,50]", "data.pixel_scale=0.1", "data.oversampling=3"]
COARSE += ["data.psf={fwhm: 0.16, size: 7}", "sources.source2.beta=0.66"]


def spec_of(folder, output, *options):
    files = [f"--{name}={folder / name}.fits" for name in ("image", "sigma", "psf")]
    said = verykool("init", *files, "-o", output, *options).err
    return yaml.safe_load(output.read_text()), said


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    verykool("mock", TWO, "-o", folder, *flags(*COARSE))
    return folder


def test_rings_of_a_mock_lie_where_two_isothermal_spheres_put_them():
    dot = {"light": {"dot": {"type": "gaussian", "sigma": 0.02, "q": 1, "theta": 0}}}
    lens = {"galaxy": {"type": "sis", "b": 0.8}}
    lens["own"] = {"type": "sis", "source": "near", "b": 0.15}
    tree = {"lens": lens, "sources": {"near": dot, "far": dot | {"beta": 0.64}}}
    tree["data"] = {"shape": [70, 70], "pixel_scale": 0.05, "oversampling": 3}
    spec = validate(MockSpec, tree, "")
    mock, axis = simulate(spec, []), 0.05 * (np.arange(70) - 34.5)
    radius = np.hypot(*np.meshgrid(axis, axis))
    for name, expected in (("near", 0.8), ("far", 0.8 / 0.64 + 0.15)):
        lensed = mock.sources[name].lensed
        assert np.average(radius, weights=lensed) == pytest.approx(expected, abs=0.01)
    assert second_radius(spec) == pytest.approx(1.4, abs=1e-3)
    assert np.allclose(mock.lensed, sum(each.lensed for each in mock.sources.values()))


def test_a_source_s_mass_follows_its_light():
    spec = load_mock(TWO, ["sources.source.light.disc={x0: 0.2, y0: -0.1}"])
    mass, true = (
        spec.deflectors.at(spec.values)[2][1],
        simulate(
            load_mock(TWO, [*COARSE, "sources.source.light.disc={x0: 0.2, y0: -0.1}"]), []
        ).properties,
    )
    assert [mass["x0"], mass["y0"]] == pytest.approx([true["source.x"], true["source.y"]], abs=2e-3)


def test_a_mock_s_halo_on_another_plane_reaches_the_image_and_the_spec(tmp_path):
    images = []
    for z in (0.2, 0.9):
        halo = f"lens.halo={{type: sis, b: 0.05, x0: 0.5, y0: 0.3, redshift: {z}}}"
        settings = flags(*COARSE[:4], halo, "redshifts={lens: 0.5, source: 2}")
        verykool("mock", "-o", tmp_path / str(z), *settings)
        images.append(fits.getdata(tmp_path / str(z) / "noiseless.fits"))
    assert np.abs(images[0] - images[1]).max() > 0.05 * images[0].max()
    assert (
        yaml.safe_load((tmp_path / "0.9" / "run.yaml").read_text())["lens"]["halo"]["redshift"]
        == 0.9
    )


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("source.a={type: gaussian, sigma: 0.1, q: 1, theta: 0}", "does not go with `sources`"),
        ("sources.source2.beta={value: null, uniform: [0.5, 1]}", "sources.source2.beta"),
        ("sources.source2.beta=null", "needs a redshift, or a beta"),
        (
            "sources.source2.light.disc={type: sersic, x0: 900, n: 0.5}",
            "sources.source2: none of its light",
        ),
        ("lens.source_mass.source=source2", "lenses nothing"),
    ],
)
def test_bad_mocks_name_their_key(tmp_path, setting, named):
    assert named in verykool("mock", TWO, "-o", tmp_path, *flags(*COARSE, setting), status=2).err


def test_init_finds_the_second_source_and_a_fit_measures_beta(two, tmp_path):
    true = load_mock(TWO, COARSE)
    told = f"--second-radius={1.12 * second_radius(true)}"
    spec, _ = spec_of(two, tmp_path / "run.yaml", told, "--profile=power_law")
    assert "doubts" not in spec and spec["lens"]["source_mass"]["source"] == "source"
    mock, axis = simulate(true, []), 0.1 * (np.arange(50) - 24.5)
    marked = within(spec["sources"]["source2"]["region"]["arcs"], *np.meshgrid(axis, axis))
    first, second = (s.lensed[marked].sum() / s.lensed.sum() for s in mock.sources.values())
    assert first < 0.1 and second > 0.7
    quick = ["sources.source.grid.vertices=300", "sources.source2.grid.vertices=200"]
    verykool(
        "run", tmp_path / "run.yaml", "--jobs=1", *flags(*quick, "sampler.effective_samples=60")
    )
    result = Result.load(tmp_path / "run.h5")
    truth = read_truth(two, result)
    assert result.parameters["source2.beta"] == pytest.approx(
        truth.parameters["source2.beta"], abs=0.04
    )
    assert list(truth.sources) == ["source", "source2"]
    arcs, left = result.sources["source"], np.arange(result.sources["source"].image.shape[1]) < 25
    for side, expected in ((left, True), (~left, False)):
        sources = {"source": replace(arcs, image=arcs.image * left)}
        sources["source2"] = replace(arcs, image=arcs.image * side)
        codes = [each.code for each in judge_fit(replace(result, sources=sources))]
        assert ("rings_overlap" in codes) is expected
    assert spec["data"]["subpixels"] == 3
    for own in maps_of(result.spec.weights[0], 2):  # neither has kept the other's ring
        x, y = np.meshgrid(own.x, own.y)
        far = np.hypot(x - own.landed[:, 0].mean(), y - own.landed[:, 1].mean()) > 0.7
        assert np.quantile(own.value[far], 0.95) < 1.5 * FLOOR


def images_of(depth, source, radius=1.0):
    """Where an SIE with q = 0.7 shows a point at this depth."""
    lens = [(Sie(), {"b": radius * 0.7**0.5, "q": 0.7, "theta": 20.0, "x0": 0.0, "y0": 0.0})]
    found = set()
    for z in depth * radius * np.exp(2j * np.pi * np.arange(12) / 12):
        end = optimize.root(
            lambda v: np.array(trace(lens, *v, 0.0, depth)) - source, [z.real, z.imag]
        )
        found |= {tuple(end.x.round(3).tolist())} if end.success else set()
    return sorted(found)


def test_marks_give_the_lens_and_beta():
    first, second = images_of(1.0, (0.05, 0.02)), images_of(1.4, (-0.04, 0.1))
    mass, _, beta = lens_of_points(first, second, (0.0, 0.0), 0.03)
    assert beta == pytest.approx(1 / 1.4, abs=0.005)
    assert (mass["q"], mass["theta"]) == pytest.approx((0.7, 20), rel=0.1)
    with pytest.raises(InputError, match="Swap them"):
        lens_of_points(second, first, (0.0, 0.0), 0.03)
    with pytest.raises(InputError, match="No lens brings"):
        lens_of_points(first, [(0.2, 0), (2.9, 0), (0, 0.3), (0, 2.8)], (0.0, 0.0), 0.03)


def test_init_starts_from_the_marked_images_of_both_sources(two, tmp_path):
    true, marks = load_mock(TWO, COARSE), []
    lens, axis = true.deflectors.at(true.values), np.linspace(-2.4, 2.4, 240)
    x, y = np.meshgrid(axis, axis)
    for depth, own in zip((1.0, 1 / 0.66), simulate(true, []).sources.values(), strict=True):
        row, column = np.unravel_index(own.picture.argmax(), own.picture.shape)
        u, v = trace(lens, x, y, depth=depth)
        miss = np.hypot(u - own.axes[0][column], v - own.axes[1][row])
        at = (miss == ndimage.minimum_filter(miss, 31)) & (miss < 0.02) & (np.hypot(x, y) > 0.4)
        marks.append(" ".join(f"{a:.2f} {b:.2f}" for a, b in zip(x[at], y[at], strict=True)))
    options = f"--images={marks[0]}", f"--second-images={marks[1]}"
    second = spec_of(two, tmp_path / "run.yaml", *options)[0]["sources"]["source2"]
    assert second["beta"]["value"] == pytest.approx(0.66, abs=0.08)
    places = np.array(second["region"]["circles"])[:, :2].ravel()
    np.testing.assert_allclose(places, np.array(marks[1].split(), float), atol=0.01)


def test_a_smaller_second_radius_makes_the_inner_ring_source2(two, tmp_path):
    spec, _ = spec_of(two, tmp_path / "run.yaml", "--second-radius=1.05")
    assert spec["sources"]["source2"]["beta"]["value"] == pytest.approx(1.6, abs=0.15)
    assert spec["lens"]["source_mass"]["source"] == "source2"


def test_init_remarks_on_a_second_ring_only_where_there_is_one(two, tmp_path):
    said = spec_of(two, tmp_path / "two.yaml")[1]
    radius = float(said.split("--second-radius ")[1][:4])
    assert radius == pytest.approx(second_radius(load_mock(TWO, COARSE)), rel=0.05)
    faint = flags(*COARSE, "sources.source2.light.disc.amplitude=1e-9")
    verykool("mock", TWO, "-o", tmp_path / "one", *faint)
    assert "second" not in spec_of(tmp_path / "one", tmp_path / "one.yaml")[1].replace(
        str(tmp_path), ""
    )
    told = spec_of(tmp_path / "one", tmp_path / "told.yaml", "--second-radius=1.7")[0]
    assert list(told["doubts"]) == ["no_second_ring"]


@pytest.mark.parametrize(
    "options",
    [
        ["--second-radius=0"],
        ["--second-radius=1.5", "--quasar"],
        ["--second-images=1 0 -1 0"],
        ["--second-images=1 0 x", "--images=1 0 -1 0"],
    ],
)
def test_a_bad_second_source_is_refused_by_name(two, tmp_path, options):
    files = [f"--{name}={two / name}.fits" for name in ("image", "sigma", "psf")]
    assert (
        options[0].partition("=")[0]
        in verykool("init", *files, "-o", tmp_path / "a.yaml", *options, status=2).err
    )
