"""Every fast path, held to the dense calculation."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import dense
from tests.helpers import make_mock, write_fits, write_spec
from tests.inversion.cases import add_light, agree, problem
from verykool import InputError, Model
from verykool.config.values import numbers_of
from verykool.lens.light import Gaussian
from verykool.mock.spec import load_mock
from verykool.regularization import REGULARIZATIONS

KERNEL = [[0.05, 0.2, 0.02], [0.25, 1, 0.25], [0.02, 0.2, 0.05]]


@pytest.mark.parametrize("kind", REGULARIZATIONS)
@settings(max_examples=8)
@given(
    st.integers(0, 10**6), st.sampled_from([None, *REGULARIZATIONS]), st.booleans(), st.booleans()
)
def test_the_fast_evidence_is_the_dense_one(kind, seed, other, regular, swap):
    kinds = (other, kind) if swap and other else (kind, other)
    with tempfile.TemporaryDirectory() as folder:
        spec, arguments = problem(seed, Path(folder), *kinds, regular)
        agree(spec, Path(folder), dense.evidence(*arguments))


def test_correlated_noise_and_its_scale(tmp_path):
    spec, arguments = problem(1, tmp_path, dpsi="exponential")
    spec["data"]["noise"] |= {"correlation": KERNEL, "scale": 1.3}
    arguments[0]["sigma"] *= 1.3
    terms = dense.evidence(*arguments, correlation=KERNEL)[0]
    model = Model.from_yaml(write_spec(tmp_path / "s.yaml", spec))
    # The whitening leaves out weights below 10⁻⁴.
    assert model.solve().terms == pytest.approx(terms, abs=1e-4)
    assert model.log_evidence() == pytest.approx(terms["total"], abs=1e-4)


@pytest.mark.parametrize(
    ("subpixels", "kind"), [(2, "effective"), (3, "effective"), (2, "optical")]
)
def test_subpixel_rays(tmp_path, subpixels, kind):
    spec, arguments = problem(2, tmp_path, dpsi="gaussian")
    spec["data"] |= {"subpixels": subpixels, "psf": {"file": spec["data"]["psf"], "kind": kind}}
    expected = dense.evidence(*arguments, subpixels=subpixels, effective=kind == "effective")
    agree(spec, tmp_path, expected)


def test_lens_light_is_marginalized(tmp_path):
    spec, arguments = problem(3, tmp_path, dpsi="matern")
    light = add_light(spec, arguments[0])
    agree(spec, tmp_path, dense.evidence(*arguments, light=light))


@pytest.mark.parametrize(
    ("seed", "n", "source", "dpsi"),
    [
        (5, 1, "exponential", None),
        (6, 1, "exponential", "gaussian"),
        (7, 2, "matern", "exponential"),
        (8, 2, "curvature", "curvature"),
    ],
)
def test_the_default_path_is_the_dense_one(tmp_path, seed, n, source, dpsi):
    """Natural weights, vertices only near the mask and thinned, lens light and sub-pixels."""
    spec, (data, lens, grid, *priors) = problem(seed, tmp_path, source, dpsi)
    data["mask"][:4] = False
    data["image"][5:8, 5:8] += 2  # an arc, on which the vertices are not thinned
    for name in ("mask", "image"):
        write_fits(tmp_path / f"{name}.fits", 1.0 * data[name])
    grid |= {"n": n, "region": "mask", "interpolation": "natural", "thin": 2}
    spec["data"]["subpixels"] = 2
    light = add_light(spec, data)
    expected = dense.evidence(data, lens, grid, *priors, light=light, subpixels=2)
    agree(spec, tmp_path, expected)

    def vertices(change):
        return Model.from_yaml(tmp_path / "s.yaml", [f"source.grid={change}"]).size.source

    # Each option does something here.
    assert vertices("{thin: 1}") > vertices("{thin: 2}") < vertices("{region: frame}")
    assert vertices("{thin: 50}") > 4


def test_reused_stages_give_what_a_fresh_model_gives(tmp_path):
    spec, _ = problem(4, tmp_path, "matern", "gaussian")
    spec["source"]["grid"] = {"n": 2}
    spec["data"]["noise"]["scale"] = 1
    spec["light"] = {"stars": {"type": "sersic", "r_eff": 0.5, "n": 2, "q": 0.8, "theta": 10}}
    path = write_spec(tmp_path / "s.yaml", spec)
    model, values, seen = Model.from_yaml(path), {}, set()
    for name, value in model.values().items():
        values[name] = 0.9 * value + 0.01
        seen.add(total := model.log_evidence(values))
        assert total == pytest.approx(Model.from_yaml(path).log_evidence(values), abs=1e-8)
    assert len(seen) == len(values)


@pytest.mark.parametrize("interpolation", ["natural", "barycentric"])
@pytest.mark.parametrize("kind", ["exponential", "gaussian, nugget: 0", "curvature"])
def test_coincident_vertices_and_long_kernels_have_an_answer(small, interpolation, kind):
    # Pixels on the ring of a round lens all land on one point.
    ring = float(np.hypot(0.045 + 0.09 * 6, 0.045 + 0.09 * 7))
    length = "" if kind == "curvature" else ", length: 50"
    changes = [
        f"source.regularization={{type: {kind}{length}}}",
        f"source.grid={{n: 1, thin: 3, vertices: null, interpolation: {interpolation}}}",
    ]
    model = Model.from_yaml(small / "run.yaml", changes)
    assert np.isfinite(model.log_evidence({"galaxy.b": ring, "galaxy.q": 1, "shear.gamma": 0}))


def test_subpixels_and_a_supersampled_psf_reproduce_the_exact_image(small):
    def worst(*settings):
        model = Model.from_yaml(small / "run.yaml", settings)
        x, y = model.point().tracer.rays(model.datasets[0].x, model.datasets[0].y)
        parts = [numbers_of(part) for part in load_mock().source.values()]
        light = sum(p["amplitude"] * Gaussian().shapes(x, y, p)[0] for p in parts)
        exact = fits.getdata(small / "noiseless.fits")[model.observation.mask]
        return np.abs(model.datasets[0].image(light) - exact).max() / exact.max()

    fine = f"data.psf={{file: {small}/psf_supersampled.fits, oversampling: 5}}"
    assert worst(fine, "data.subpixels=3") < 0.005 < worst("data.subpixels=1")


def test_a_large_frame_costs_and_gives_what_its_mask_does(tmp_path):
    settings = "data.shape=[44,44]", "data.noise.add=false"
    tight, wide = (
        make_mock(tmp_path / "a", *settings),
        make_mock(tmp_path / "b", *settings, "data.shape=[164,224]"),
    )
    same = ["source.grid={n: 3, thin: 1}", "data.noise.scale=1"]  # the sky has no noise to check
    tight, wide = (Model.from_yaml(f / "run.yaml", same) for f in (tight, wide))
    assert wide.size == tight.size
    assert wide.log_evidence() == pytest.approx(tight.log_evidence(), abs=1e-4)


def test_parameters_are_checked(small):
    model = Model.from_yaml(small / "run.yaml")
    with pytest.raises(InputError, match=r"Did you mean 'galaxy\.b'"):
        model.log_evidence({"galaxy.bb": 1})
    with pytest.raises(InputError, match="at most 1"):
        model.log_evidence({"galaxy.q": 1.2})
