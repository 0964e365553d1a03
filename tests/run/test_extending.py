"""A new block and a new term, each one class and one table entry, in every kind of fit."""

import json
import math

import numpy as np
import pytest
from astropy.io import fits

from tests import dense
from tests.conftest import HELD
from tests.helpers import codes, make_mock, mean_and_sigma
from tests.inversion.cases import model_of, problem
from verykool import Model, Result, fit
from verykool.blocks import BLOCKS, Block
from verykool.data import frame
from verykool.model.fitting import Fitter
from verykool.parameters import CENTRE, POSITIVE
from verykool.scan import scan
from verykool.scan.exact import HaloFits
from verykool.scan.families import FAMILIES
from verykool.scan.stage import Base
from verykool.terms import TERMS, Term

pytestmark = pytest.mark.usefixtures("rough_photometry")

WIDTH = 0.15


class Ghost(Block):
    """A reflection in the optics: a round patch, and its gradient along x."""

    parameters = {"rms": POSITIVE, **CENTRE}

    def images(self, cells, p):
        x, y = (cells.x - p["x0"]) / WIDTH, (cells.y - p["y0"]) / WIDTH
        return np.exp(-0.5 * (x**2 + y**2)) * np.array([np.ones(x.shape), x])


class Radius(Term):
    """A measured Einstein radius."""

    parameters = {"measured": POSITIVE, "error": POSITIVE}

    def residuals(self, tracer, p):
        profile, own = tracer.masses[0]
        return np.array([(profile.derived(own)["theta_E"] - p["measured"]) / p["error"]])

    def log_norm(self, p):
        return -math.log(p["error"] * math.sqrt(2 * math.pi))


@pytest.fixture(scope="module", autouse=True)
def entered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(BLOCKS, "ghost", Ghost())
        patch.setitem(TERMS, "radius", Radius())
        yield


AT, TRUE_RADIUS = (0.75, 0.6), 0.9 / 0.8**0.5
PLAIN = [*HELD, "source.grid={n: 1, vertices: 180}", "sampler.starts=1"]
GHOST = {"type": "ghost", "rms": {"log_uniform": [1e-3, 10]}, "y0": AT[1]}
GHOST["x0"] = {"value": 0.7, "uniform": [0.5, 1.0]}
BLOCK = f"blocks.ghost={json.dumps(GHOST)}"
DPSI = "dpsi={shape: [12, 14], regularization: {type: power_law, slope: -5, log_power: {uniform: [-11, -4]}}}"  # noqa: E501


def term(measured, error):
    return f"terms.ring={{type: radius, measured: {measured}, error: {error}}}"


@pytest.fixture(scope="module")
def haunted(tmp_path_factory):
    """A smooth mock with a ghost on its ring."""
    folder = make_mock(tmp_path_factory.mktemp("haunted"), "data.noise.peak_snr=40")
    with fits.open(folder / "image.fits", mode="update") as file:
        x, y = frame.coordinates(file[0].data.shape, 0.09)
        blurred = math.hypot(WIDTH, 0.15 / 2.355)
        patch = np.exp(-0.5 * ((x - AT[0]) ** 2 + (y - AT[1]) ** 2) / blurred**2)
        file[0].data += 0.3 * file[0].data.max() * patch
    return folder


def fitted(folder, *settings):
    return fit(Model.from_yaml(folder / "run.yaml", [*PLAIN, *settings]))


@pytest.fixture(scope="module")
def smooth(haunted):
    return fitted(haunted, BLOCK)


@pytest.fixture(scope="module")
def without(haunted):
    return fitted(haunted)


def test_a_blocks_evidence_is_the_dense_one(tmp_path):
    spec, (data, *rest, _) = problem(3, tmp_path)
    spec["blocks"] = {"ghost": {"type": "ghost", "rms": 0.7, "x0": 0.2}}
    shape = np.add(data["mask"].shape, (2, 4))
    y, x = (np.indices(shape) - (shape.reshape(2, 1, 1) - 1) / 2) * 0.2 / WIDTH
    x -= 0.2 / WIDTH
    width = 10 * np.abs(data["image"][data["mask"]]).max()  # of the dense twin's light
    shapes = [0.7 / width * np.exp(-0.5 * (x**2 + y**2)) * factor for factor in (1, x)]
    expected = dense.evidence(data, *rest, light=shapes)[0]
    model = model_of(spec, tmp_path)
    assert model.log_evidence() == pytest.approx(expected["total"], abs=1e-6)
    assert model.solve().terms == pytest.approx(expected, abs=1e-6)


def test_a_smooth_fit_finds_the_blocks_place_and_its_result_keeps_it(without, smooth, tmp_path):
    assert smooth.evidence["log_z"] > without.evidence["log_z"] + 50 and smooth.reliable
    for name, true in (("ghost.x0", AT[0]), ("galaxy.theta_E", TRUE_RADIUS)):
        mean, sigma = mean_and_sigma(smooth, name)
        assert abs(mean - true) < 3 * sigma < 0.2
    smooth.save(tmp_path / "a.h5")
    stored = Result.load(tmp_path / "a.h5")
    best = {name: stored.parameters[name] for name in stored.spec.priors()}
    total = Model(stored.spec, stored.observations).log_evidence(best)
    assert total == pytest.approx(smooth.terms["total"], abs=1e-6)


@pytest.mark.parametrize("more", [[], [DPSI]], ids=["smooth", "joint"])
def test_a_term_multiplies_the_posterior_and_the_evidence_by_its_gaussian(haunted, more):
    more = BLOCK, "source.regularization.adapt=false", *more  # so that the two evidences compare
    before = fitted(haunted, *more)
    mean, sigma = mean_and_sigma(before, "galaxy.theta_E")
    after = fitted(haunted, *more, term(mean + 1.5 * sigma, sigma / 2))
    assert not (codes(before) | codes(after)) & {"laplace_fell_back", "dpsi_not_converged"}
    moved, width = mean_and_sigma(after, "galaxy.theta_E")
    assert moved == pytest.approx(mean + 1.2 * sigma, abs=0.2 * sigma)
    assert width == pytest.approx(sigma / 5**0.5, rel=0.15)
    overlap = -0.5 * 1.5**2 / 1.25 - math.log(sigma * math.sqrt(2.5 * math.pi))
    assert after.evidence["log_z"] - before.evidence["log_z"] == pytest.approx(overlap, abs=0.6)
    if after.dpsi:  # the block, and not δψ, has taken the ghost
        assert after.evidence["log_z"] - after.evidence["smooth_log_z"] < 3


def test_a_scan_marginalizes_the_block_and_obeys_the_term(haunted, smooth, without):
    plain, bare = scan(smooth).scan, HaloFits(without, Fitter()).smooth
    fooled = Base.of(bare, FAMILIES["pseudo_jaffe"](1.0, None)).survey
    assert np.nanmax(plain.evidence) < 8 < 20 < fooled.map.max()
    # A halo changes θE, so a known θE shows halos that the pixels alone would not.
    mean, sigma = mean_and_sigma(smooth, "galaxy.theta_E")
    tight = scan(fitted(haunted, BLOCK, term(mean, sigma / 30))).scan
    assert np.isfinite(tight.limit).sum() > np.isfinite(plain.limit).sum()
