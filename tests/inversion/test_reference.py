"""The paper's numbers, on the authors' data."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

from tests import paper
from tests.helpers import flags, verykool, write_spec
from verykool import Model, Result
from verykool.mock.truth import Truth

TOLERANCE = 0.0051  # the reference is rounded to two decimals, which alone accounts for 0.005


def named(shared, name):
    return next(case for case in paper.cases(shared) if case["name"] == name)


def test_there_are_17_cases(shared):
    assert len(paper.cases(shared)) == 17


@pytest.mark.parametrize("index", range(17))
def test_every_term_matches(shared, tmp_path, index):
    case = paper.cases(shared)[index]
    model = Model.from_yaml(write_spec(tmp_path / "case.yaml", paper.spec_of(case, shared)))
    terms = model.solve().terms
    assert {name: terms.get(name, 0) for name in case["terms"]} == pytest.approx(
        case["terms"], abs=TOLERANCE
    )
    assert model.log_evidence() == pytest.approx(case["terms"]["total"], abs=TOLERANCE)


def test_a_case_through_the_command_line(shared, tmp_path):
    case = named(shared, "perturbed-ALL")
    printed = verykool("run", write_spec(tmp_path / "case.yaml", paper.spec_of(case, shared))).out
    with h5py.File(tmp_path / "case.h5") as file:
        terms = dict(file["map/terms"].attrs)
    assert terms == pytest.approx(case["terms"], abs=TOLERANCE)
    assert f"{terms['total']:.2f}" in printed


def test_xxf_recovers_the_published_perturbation(shared, tmp_path):
    case = named(shared, "perturbed-ALL")
    spec = paper.spec_of(case, shared)
    spec["lens"]["galaxy"] |= {"b": 0.9, "q": 0.8, "theta": -135, "x0": 0, "y0": 0}
    spec["lens"]["shear"] |= {"gamma": 0.03, "phi": -40}
    priors = (
        "dpsi.regularization={lambda: {log_uniform: [1e-4, 1e6]}, length: {log_uniform: [0.04, 1]}}"
    )
    quick = "sampler={type: importance, effective_samples: 50, starts: 1}"
    path = write_spec(tmp_path / "xxf.yaml", spec)
    verykool("run", path, "--free", "XXF", "--jobs", 1, *flags(priors, quick))
    result = Result.load(tmp_path / "xxf.h5")
    truth = Truth(dpsi=fits.getdata(shared / "paper" / case["data"] / "dpsi.fits").astype(float))
    print(correlation := truth.correlation(result, result.dpsi))
    assert correlation >= 0.85


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("smooth-gaussian", 0.1),
        ("spiral-gaussian", 0.1),
        ("merger-exponential", 0.1),
        ("perturbed-ALL", 0.2),
        ("perturbed-merger-FFF", 0.2),
    ],
)
def test_natural_weights_make_the_surface_smooth(shared, tmp_path, name, most):
    spec = paper.spec_of(named(shared, name), shared, "natural", "mask")
    model, steps = Model.from_yaml(write_spec(tmp_path / "case.yaml", spec)), np.linspace(-1, 1, 41)
    b = spec["lens"]["galaxy"]["b"]
    values = [model.log_evidence({"galaxy.b": b + 0.002 * step}) for step in steps]
    scatter = np.std(values - np.polyval(np.polyfit(steps, values, 4), steps))
    print(f"{name}: {scatter:.3f} rms")
    assert scatter < most
