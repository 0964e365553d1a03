"""`verykool run`, from a spec to a result."""

import itertools

import h5py
import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline

from tests.helpers import QUICK, ROOT, flags, make_mock, verykool
from verykool import Model, Result
from verykool.analysis.compare import own_gain
from verykool.inversion.solution import solve
from verykool.model.guard import Guard
from verykool.sampling import multinest_library

pytestmark = pytest.mark.usefixtures("rough_photometry")

ONLY_B = [
    "free=FX",
    "lens.galaxy={q: 0.8, theta: -135, x0: 0, y0: 0}",
    "lens.shear={gamma: 0.03, phi: -40}",
]
FLAT = "source.regularization.adapt=false"


def fit(folder, output, *settings):
    outcome = verykool("run", folder / "run.yaml", "-o", output, "--jobs", 1, *flags(*settings))
    return Result.load(output), outcome


def test_the_file_has_the_promised_layout(joint):
    with h5py.File(joint / "run.h5") as file:
        assert (file.attrs["format_version"], file.attrs["status"], file.attrs["free"]) == (
            3,
            "complete",
            "FFF",
        )
        assert "verykool_version" in file.attrs and "galaxy" in file["config"].asstr()[()]
        assert file["data"].attrs["pixel_scale"] == pytest.approx(0.09)
        assert {"image", "sigma", "mask", "psf"} <= set(file["data"])
        names, samples = file["posterior/names"].asstr()[:], file["posterior/samples"]
        assert samples.shape == (len(file["posterior/log_likelihood"]), len(names))
        assert "galaxy.theta_E" in names and file["posterior/weights"][:].sum() == pytest.approx(1)
        assert {"log_z", "log_z_error", "sampler", "n_calls", "seconds", "seed"} <= set(
            file["evidence"].attrs
        )
        assert {"galaxy.q", "galaxy.theta_E", "dpsi.slope"} <= set(file["map/parameters"].attrs)
        np.testing.assert_allclose(
            file["map/residuals"][:] + file["map/model"], file["data/image"], atol=1e-12
        )
        assert len({file[f"map/source/{name}"].shape for name in ("x", "y", "value", "sigma")}) == 1
        assert {file[f"map/dpsi/{name}"].shape for name in ("value", "sigma", "kappa")} == {
            (12, 14)
        }
        assert (np.diff(file["map/dpsi/y"]) > 0).all() and len(file["map/dpsi/x"]) == 14
        assert {file[f"map/dpsi/mass{end}"].shape for end in ("", "_sigma", "_prior_sigma")} == {
            (12, 14)
        }
        assert set(file["map/source_weights"]) == {"value", "x", "y", "markers", "landed"}
        assert len(file["provenance/checksums"].attrs["weights"]) == 64
        assert {"smooth_log_z", "smooth_log_z_error"} <= set(file["evidence"].attrs)
        assert "numpy" in file["provenance/versions"].attrs
        assert len(file["provenance/checksums"].attrs["image_file"]) == 64


def at_the_map(result):
    return {name: value for name, value in result.parameters.items() if "theta_E" not in name}


def test_the_stored_spec_gives_the_stored_evidence(one_step, small, tmp_path):
    adapted, _ = fit(small, tmp_path / "a.h5", *QUICK, *ONLY_B)
    assert adapted.weights is not None
    for result in (Result.load(one_step), adapted):
        solution = Model(result.spec).solve(at_the_map(result))
        assert solution.terms["total"] == pytest.approx(result.terms["total"], abs=1e-6)


def test_rays_through_the_stored_dpsi_give_the_stored_model(joint):
    """To within what its coarse map can hold."""
    result = Result.load(joint / "run.h5")
    dpsi, mask = result.dpsi, result.data.mask
    smooth = Model(result.spec.model_copy(update={"dpsi": None}), weights=result.weights)
    point = smooth.point({n: v for n, v in at_the_map(result).items() if "dpsi" not in n})
    spline = RectBivariateSpline(dpsi.y, dpsi.x, dpsi.value)

    def misfit(field):
        model = solve(smooth.complete_inversions(), point.with_field(field)).model
        return np.std((model - result.model[mask]) / result.noise[mask])

    assert misfit(lambda x, y: (spline.ev(y, x, dy=1), spline.ev(y, x, dx=1))) < misfit(None) / 4


def test_a_fit_finds_the_true_lens_and_repeats_exactly(small, tmp_path):
    (result, outcome), (again, _) = (fit(small, tmp_path / name, *QUICK) for name in "ab")
    assert result.parameters["galaxy.theta_E"] == pytest.approx(0.9 / 0.8**0.5, rel=0.02)
    assert all(word in outcome.out for word in ("68% interval", "log_det_hessian", "χ²/N", "log Z"))
    assert "calls/s" in outcome.err and "\x1b" not in outcome.err
    np.testing.assert_array_equal(result.posterior.samples, again.posterior.samples)


@pytest.mark.parametrize(
    "method",
    [[], ["sampler.type=importance", FLAT, "source.regularization.type=gaussian"]],
    ids=["laplace", "importance"],
)
def test_the_search_is_not_trapped_by_a_source_with_two_nuclei(tmp_path, method):
    # Lenses that merge the nuclei are false peaks. From this one a cold climb ends on them.
    lens = {"b": 0.6072, "q": 0.6314, "theta": 47.0778, "x0": -0.004, "y0": 0.0277}
    make_mock(
        tmp_path,
        "seed=19",
        "data={shape: [40, 40], pixel_scale: 0.065, psf: {fwhm: 0.11}, noise: {peak_snr: 48}}",
        f"lens={{galaxy: {lens}, shear: {{gamma: 0.0424, phi: -7}}}}",
        "source={first: null, second: null, pair: {type: merger, size: 0.79, seed: 19}}",
    )
    wide = "lens.galaxy={b: {uniform: [0.5, 0.85]}, q: {uniform: [0.5, 1]}}"
    grid = "source.grid={n: 2, thin: 2}"
    result, _ = fit(tmp_path, tmp_path / "a.h5", *QUICK, wide, grid, *method)
    assert result.parameters["galaxy.b"] == pytest.approx(lens["b"], abs=0.015)
    assert not any("speckle" in note for note in result.warnings)


def test_a_source_that_is_all_speckle_is_warned_of(small, tmp_path):
    result, outcome = fit(small, tmp_path / "a.h5", "free=XX", "source.regularization.length=0.01")
    (message,) = (each for each in result.warnings if "speckle" in each)
    assert f"Warning: {message} [source_speckled]\n" in outcome.err


@pytest.mark.parametrize("letters", ["".join(p) for p in itertools.product("XF", repeat=3)])
def test_free_chooses_what_is_sampled(joint, letters):
    owners = {
        name.split(".")[0]
        for name in Model.from_yaml(joint / "run.yaml", [f"free={letters}"]).priors
    }
    groups = zip(letters, ({"galaxy", "shear"}, {"source"}, {"dpsi"}), strict=True)
    assert owners == {owner for letter, group in groups if letter == "F" for owner in group}


def test_one_free_parameter_has_the_evidence_of_a_quadrature(small, tmp_path, sampler):
    settings = [*QUICK, *ONLY_B, f"sampler.type={sampler}", "sampler.live_points=60"]
    settings.append("lens.galaxy.b={uniform: [0.87, 0.93]}")
    result, _ = fit(small, tmp_path / "b.h5", *settings)
    model, b = Model(result.spec), np.linspace(0.87, 0.93, 121)
    values = np.array([model.log_evidence({"galaxy.b": value}) for value in b])
    prior = model.priors["galaxy.b"]
    expected = values.max() + np.log(
        np.trapezoid(np.exp(values - values.max()), b) / (prior.high - prior.low)
    )
    assert result.evidence["log_z"] == pytest.approx(
        expected, abs=3 * result.evidence["log_z_error"]
    )


def test_nothing_free_is_one_inversion_that_reaches_the_noise(small, tmp_path):
    result, _ = fit(small, tmp_path / "x.h5", "free=XX")
    assert result.posterior is None and result.evidence["log_z"] == pytest.approx(
        result.terms["total"]
    )
    assert 0.6 < result.reduced_chi2 < 1.1


def test_a_posterior_on_its_priors_edge_is_warned_of(small, tmp_path):
    edge = "lens.galaxy.b={value: 0.85, uniform: [0.8, 0.89]}"
    result, outcome = fit(small, tmp_path / "b.h5", *QUICK, *ONLY_B, edge)
    assert "galaxy.b piles up at its prior's upper edge" in outcome.err
    assert any("piles up" in note for note in result.warnings)


def test_refinement_reports_its_autocorrelation_time(small, tmp_path):
    first, _ = fit(small, tmp_path / "a.h5", *QUICK, *ONLY_B)
    refined, outcome = fit(
        small, tmp_path / "b.h5", *QUICK, *ONLY_B, "sampler.refine={steps: 40, walkers: 8}"
    )
    assert (
        refined.evidence["log_z"] == first.evidence["log_z"]
        and "autocorrelation time" in outcome.out
    )


def test_without_the_library_multinest_is_explained_and_auto_is_nautilus(
    small, tmp_path, monkeypatch
):
    monkeypatch.setattr(multinest_library, "find", lambda mpi: None)
    multinest_library.load.cache_clear()
    arguments = (
        "run",
        small / "run.yaml",
        "-o",
        tmp_path / "a.h5",
        "--set",
        "sampler.type=multinest",
    )
    assert "conda-forge" in verykool(*arguments, status=2).err
    assert (
        "nautilus"
        in verykool(
            "check", small / "run.yaml", "-o", tmp_path / "a.png", "--set", "sampler=auto"
        ).out
    )


def test_a_result_is_replaced_only_with_overwrite(own):
    (own / "run.h5").write_text("precious")
    assert "--overwrite" in verykool("run", own / "run.yaml", "--free", "XX", status=2).err
    assert (own / "run.h5").read_text() == "precious"
    verykool("run", own / "run.yaml", "-o", own / "image.fits", "--overwrite", status=2)
    assert not verykool("run", own / "run.yaml", "--free", "XX", "--overwrite", "--quiet").err
    assert Result.load(own / "run.h5").free == "XX"


def test_the_guard_passes_the_true_lens_and_walls_off_a_copy_of_the_ring(small, tmp_path):
    model = Model.from_yaml(small / "run.yaml")
    assert Guard(model).penalty(model.point()) == 0
    assert Guard(model).penalty(model.point({"galaxy.b": 0.3})) < -1000
    assert "looks unlensed" in fit(small, tmp_path / "x.h5", "free=XX", "lens.galaxy.b=0.2")[1].err


def test_positions_exclude_lenses_that_do_not_focus_them(small):
    given = "positions={images: [[0.9, 0], [-0.9, 0]], tolerance: 0.1}"
    model = Model.from_yaml(
        small / "run.yaml", [given, "guard=false", "lens.galaxy.q=1", "lens.shear.gamma=0"]
    )
    assert Guard(model).penalty(model.point({"galaxy.b": 0.94})) == 0
    assert Guard(model).penalty(model.point({"galaxy.b": 1.0})) < -100


def test_correlated_noise_is_measured_and_fitted(tmp_path):
    kernel = "[[0.06, 0.25, 0.06], [0.25, 1, 0.25], [0.06, 0.25, 0.06]]"
    folder = make_mock(tmp_path, "data.shape=[120,120]", f"data.noise.correlation={kernel}")
    held = "free=XX", "source.grid={n: 2, thin: 1}"
    for name, given in (("known", kernel), ("measured", "sky")):
        result, outcome = fit(folder, tmp_path / name, *held, f"data.noise.correlation={given}")
        assert result.reduced_chi2 == pytest.approx(1, abs=3 * np.sqrt(2 / result.data.mask.sum()))
        assert (
            result.data.correlation[1, 0] == pytest.approx(0.25, abs=0.03)
            and "sky" not in outcome.err
        )
    white, outcome = fit(folder, tmp_path / "white", *held, "data.noise.correlation=null")
    assert "correlate at 0.2" in outcome.err and white.terms["total"] < result.terms["total"] - 20


def test_a_wrong_noise_map_is_warned_of_and_its_scale_can_be_sampled(tmp_path):
    folder = make_mock(tmp_path, "data.shape=[80,80]", "data.noise.sigma=0.04")
    wrong = (
        "source.grid={n: 2, thin: 1}",
        "data.noise.sigma=0.02",
        "free=XF",
        "source.regularization={lambda: 30, length: 0.14}",
    )
    assert "Blank sky scatters by" in fit(folder, tmp_path / "a", *wrong)[1].err
    result, _ = fit(
        folder, tmp_path / "b", *QUICK, *wrong, "data.noise.scale={log_uniform: [0.1, 10]}"
    )
    assert result.parameters["noise.scale"] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("present", [True, False])
def test_iteration_finds_a_subhalo_and_invents_none(tmp_path, present):
    absent = [] if present else ["subhalos.clump.b=0"]
    verykool(
        "mock",
        ROOT / "mocks" / "subhalo.yaml",
        "-o",
        tmp_path,
        *flags("data.oversampling=4", *absent),
    )
    prior = "dpsi.regularization={type: matern, nu: 1.5, lambda: 2e4, length: 0.7}"
    tuned = "source.regularization={type: gaussian, lambda: 84, length: 0.09}"  # as a fit finds
    result, _ = fit(tmp_path, tmp_path / "x.h5", "free=XXX", prior, tuned, FLAT)
    dpsi, gain = result.dpsi, own_gain(result)
    x, y, mass, error = dpsi.peaks[0]
    assert (mass >= 5 * error) == present == gain["detected"]
    assert not present or dpsi.merit[-1] > dpsi.merit[0]
    assert not present or np.hypot(x + 0.75, y - 0.8) < 0.15
