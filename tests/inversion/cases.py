"""Small random problems, each given both to the package and to the dense calculation."""

import numpy as np
import pytest

from tests.helpers import write_fits, write_spec
from verykool import Model
from verykool.config.load import load_spec


def regularization(kind, rng, strength):
    p = {"type": kind, "lambda": strength * 10 ** rng.uniform(-1, 1)}
    if kind in ("exponential", "gaussian", "matern"):
        p |= {"length": rng.uniform(0.1, 0.8), "nugget": rng.uniform(0.01, 0.2)}
    return p | ({"nu": rng.uniform(0.4, 3)} if kind == "matern" else {})


def problem(seed, folder, source="gaussian", dpsi=None, regular=False):
    """A random oblong problem: its spec, and the same as arguments for `dense.evidence`."""
    rng = np.random.default_rng(seed)
    shape = int(rng.integers(9, 13)), int(rng.integers(13, 17))
    shape = shape[:: rng.choice([1, -1])]
    data = {
        "image": rng.normal(0.3, 0.3, shape),
        "sigma": rng.uniform(0.1, 0.3, shape),
        "mask": rng.random(shape) < 0.75,
        "psf": rng.random((3, 5)) + 2 * np.pad([[1]], [(1, 1), (2, 2)]),
        "pixel": 0.2,
    }
    data["mask"][: rng.integers(5)] = False  # so that some vertices serve no ray
    mass = {"b": rng.uniform(0.6, 1), "q": rng.uniform(0.5, 0.95), "theta": rng.uniform(-180, 180)}
    mass |= {"x0": rng.uniform(-0.1, 0.1), "y0": rng.uniform(-0.1, 0.1)}
    shear = {"gamma": rng.uniform(0, 0.1), "phi": rng.uniform(-180, 180)}
    grid = {"n": int(rng.integers(1, 4)), "region": "frame", "interpolation": "barycentric"}
    if regular:
        grid = {"type": "regular", "shape": [5, 7], "extent": [-0.7, 0.6, -0.5, 0.8]}
    prior = regularization(source, rng, 3)
    field = dpsi and {
        "shape": [5, int(rng.integers(4, 8))],
        "extent": [-1.1, 1.2, -1.0, 0.9],
        "mirror_y": bool(rng.integers(2)),
        "regularization": regularization(dpsi, rng, 300),
    }
    files = {k: write_fits(folder / f"{k}.fits", 1.0 * data[k]) for k in data if k != "pixel"}
    spec = {
        "data": {"noise": {"sigma": files.pop("sigma")}, "pixel_scale": 0.2, **files},
        "lens": {"galaxy": {"type": "sie", **mass}, "shear": {"type": "shear", **shear}},
        "source": {"grid": grid, "regularization": prior},
        "dpsi": field,
    }
    return spec, (data, mass | shear, grid, prior, field)


def add_light(spec, data):
    """Gives the spec lens light, and returns its shapes for `dense.evidence`."""
    stars = {"type": "multi_gaussian", "count": 2, "sigma_min": 0.4, "sigma_max": 1, "q": 0.5}
    spec["light"] = {"stars": stars | {"theta": 0}, "sky": {"type": "sky"}}
    shape = np.add(data["mask"].shape, (2, 4))
    y, x = (np.indices(shape) - (shape.reshape(2, 1, 1) - 1) / 2) * 0.2
    return [np.exp(-(y**2 + 4 * x**2) / (2 * width**2)) for width in (0.4, 1, np.inf)]


def model_of(spec, folder, weights=None):
    return Model(load_spec(write_spec(folder / "s.yaml", spec)), weights=weights)


def agree(spec, folder, expected, weights=None):
    model, (terms, values, errors) = model_of(spec, folder, weights), expected
    solution = model.solve()
    assert model.log_evidence() == pytest.approx(terms["total"], abs=1e-6)
    assert solution.terms == pytest.approx(terms, abs=1e-6)
    size = len(solution.source)
    np.testing.assert_allclose(solution.source, values[:size], atol=1e-7)
    np.testing.assert_allclose(solution.source_sigma, errors[:size], rtol=1e-7)
    if spec["dpsi"]:
        np.testing.assert_allclose(solution.dpsi, values[-len(solution.dpsi) :], atol=1e-8)
