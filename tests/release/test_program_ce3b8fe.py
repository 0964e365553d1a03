"""A program that was written for release ce3b8fe gives today what it printed then."""

import json
from unittest import mock

import pytest

from tests.helpers import ROOT
from tests.release import program_ce3b8fe
from verykool.lens.light import Peaked, Sersic

RELEASE = json.loads((ROOT / "tests" / "release" / "printed_ce3b8fe.json").read_text())
# The release widened its errors after a failed check, by 24% here, so the widths are held to exact
# ones. The fit's are sums of the evidence over a grid of 21 × 21 × 7 points. The halo's are from
# 4,000 exact calls at draws from a wide Student-t, of which 1,844 were effective.
FIT = {"galaxy.theta_E": 0.001517, "galaxy.theta": 0.7283, "source.lambda": 2.295, "mass": 3.50e8}
WIDTHS = {"fit": FIT, "run": FIT, "scan": {"x": 0.0331, "y": 0.0234, "b": 0.00667}}


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """Two of the release's errors are put back, so that all else can be held to its digits.

    With sub-pixels it counted the pixel twice, as `kind: optical` does today. And it sampled a
    Sérsic cusp at points, which lost some of its flux.
    """
    spec = program_ce3b8fe.SPEC.replace("psf: psf.fits", "psf: {file: psf.fits, kind: optical}")
    with (
        mock.patch.object(program_ce3b8fe, "SPEC", spec),
        mock.patch.object(Sersic, "finely", Peaked.finely),
    ):
        found = program_ce3b8fe.main(ROOT / "tests" / "results", tmp_path_factory.mktemp("program"))
    return json.loads(json.dumps(found))


def leaves(tree, place=""):
    if not isinstance(tree, dict | list):
        return {place: tree}
    branches = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {k: v for key, part in branches for k, v in leaves(part, f"{place}/{key}").items()}


@pytest.mark.parametrize("part", RELEASE["exact"])
def test_what_needs_no_sampler_is_the_same_to_rounding(printed, part):
    then, now = leaves(RELEASE["exact"][part]), leaves(printed["exact"][part])
    for place, value in then.items():  # a later version may add more
        close = pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value
        assert now[place] == close, place


@pytest.mark.parametrize("part", RELEASE["estimated"])
def test_what_a_sampler_estimates_is_the_same_within_its_noise(printed, part):
    """Six seeds of the release's fit span 0.16σ in a mean, 7% in a width and 0.16 in log Z."""
    then, now = RELEASE["estimated"][part], printed["estimated"][part]
    for name, value in then.items():
        if name.endswith(".error"):
            value = WIDTHS[part][name.removesuffix(".error")]
        if name.endswith(".error") or name == "area":
            allowed = 0.2 * value
        else:
            allowed = {"log_z": 0.5, "gain": 0.7, "best": 0.2}.get(name)
        allowed = allowed or 0.3 * then[f"{name}.error"]
        assert now[name] == pytest.approx(value, abs=allowed), name
