"""The scan's linear problem, against dense matrices and direct sums."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from scipy import ndimage, special, stats

from tests import dense
from tests.inversion.cases import model_of, problem
from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.inversion.compression import Compressed
from verykool.inversion.imaging import Imaging
from verykool.lens.tracing import Tracer
from verykool.model.fitting import Fitter
from verykool.model.target import Target
from verykool.scan import false_alarm, sensitivity
from verykool.scan.exact import HaloFits
from verykool.scan.families import FAMILIES, STRONGEST
from verykool.scan.lattice import Lattice
from verykool.scan.spread import spread_gain
from verykool.scan.stage import Base

RNG = np.random.default_rng


@pytest.fixture(scope="module")
def base(clean):
    return Base.of(HaloFits(clean, Fitter()).smooth, FAMILIES["pseudo_jaffe"](1.0, None))


@pytest.fixture(scope="module")
def survey(base):
    return base.survey


def with_data(survey, data):
    other = copy.copy(survey)
    for cached in ("_significance", "map", "negative_map"):
        vars(other).pop(cached, None)
    other.data = data
    return other


def blank(image, mask, pixel=0.1):
    psf = Psf(np.ones((1, 1)), (0, 0))
    return Imaging(Observation(image, np.ones(mask.shape), mask, psf, pixel), 1)


def test_a_free_lens_is_marginalized_as_in_the_dense_covariance(tmp_path):
    spec, (data, lens, own, prior, _) = problem(11, tmp_path)
    b, offset, width = lens["b"], 0.01, 0.02
    spec["lens"]["galaxy"]["b"] = {"value": b, "normal": [b + offset, width]}
    spec["guard"] = False  # these data are noise, in which it sees no lens
    system, target = dense.System(data, lens, own, prior), Target.of(model_of(spec, tmp_path))
    rays = [dense.rays(system.x, system.y, lens | {"b": value}, 0.2) for value in (b, b + 1)]
    along_b, warps = system.moved(rays[1] - rays[0]), system.warps(5)
    covariance = system.scatter + warps @ warps.T + width**2 * np.outer(along_b, along_b)
    columns, sigma = RNG(0).normal(size=(len(system.d), 6)), data["sigma"][data["mask"]]
    weighted = np.linalg.solve(covariance, columns)
    curvature, slope = columns.T @ weighted, (system.d - offset * along_b) @ weighted

    whitened = columns / sigma[:, None]
    compressed = Compressed.along(target.linearized(np.array([b]), 5), whitened).without_lens()
    templates = whitened.T @ compressed.filters
    np.testing.assert_allclose(templates @ templates.T, curvature, atol=1e-3 * curvature.max())
    np.testing.assert_allclose(templates @ compressed.data, slope, atol=3e-3 * abs(slope).max())


@pytest.mark.parametrize("split", [1, 2])
def test_the_lattice_sums_lenstronomys_deflections(split):
    mask = np.zeros((15, 20), bool)
    mask[3:9, 4:17] = True
    y, x = (np.indices((15 * split, 20 * split)).reshape(2, -1) + 0.5) * 0.1 / split - [[0.75], [1]]
    band = SimpleNamespace(x=x, y=y, cell_size=0.1 / split, dataset=blank(0.0 * mask, mask))
    point = SimpleNamespace(tracer=Tracer([]))
    lattice = Lattice(SimpleNamespace(x=x, y=y, bands=[band], point=point))
    assert lattice.area == pytest.approx(0.01 * ndimage.binary_dilation(mask, iterations=2).sum())
    amplitudes, model = RNG(0).normal(size=(len(lattice.x), 2)), LensModel(["SIS"])
    alphas = np.array(
        [
            model.alpha(x, y, [{"theta_E": 1, "center_x": x0, "center_y": y0}])
            * (np.hypot(x - x0, y - y0) > 1e-6)
            for x0, y0 in zip(lattice.x, lattice.y, strict=True)
        ]
    )
    expected = -np.einsum("pac,pk->ack", alphas, amplitudes)
    np.testing.assert_allclose(lattice.shifts(amplitudes, np.ones_like), expected, atol=1e-3)
    vectors = RNG(1).normal(size=(2, len(x), 20))
    expected = -np.einsum("pac,ack->pk", alphas, vectors)
    np.testing.assert_allclose(lattice.transposed(vectors, [np.ones_like])[0], expected, atol=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_templates_make_each_halo_of_the_prior(name):
    family, r = FAMILIES[name](1.3, None), np.geomspace(1e-4, 30, 3000)
    logs = np.log([family.template(r, size) for size in family.sizes])
    for p, b, mixing in zip(*vars(family.prior).values(), strict=True):
        exact = family.profile.radial(r, {**p, **family.fixed})
        assert exact.max() == pytest.approx(b, 0.01)
        np.testing.assert_allclose(b * np.exp(mixing @ logs), exact, 0.04)
    assert family.measure_range[1] == pytest.approx(STRONGEST * 1.3)


def test_the_map_is_that_of_each_halos_own_column(survey):
    """With no FFT, no compression and no interpolation between sizes."""
    family, lattice, linear = survey.family, survey.lattice, survey.linear
    # A halo is put in the data, so that the map is far from flat.
    place = survey.lengths[2].argmax()
    added = 6 / survey.lengths[2, place]
    alone = np.eye(len(lattice.x))[:, [place]] * added
    image = linear.images(lattice.shifts(alone, lambda r: family.template(r, family.sizes[2])))
    found = with_data(survey, survey.data + added * survey.templates[2, place]).map
    assert found[place] > 5
    for k in (place, *RNG(0).choice(len(found), 6)):
        centre = {"x0": lattice.x[k], "y0": lattice.y[k], **family.fixed}
        alphas = [
            family.profile.deflection(linear.x, linear.y, p | centre) for p in family.prior.points
        ]
        columns = linear.images(-np.stack(alphas, axis=-1))
        left, slope = linear.marginal(columns)
        changes = slope + image[:, 0] @ left - 0.5 * (columns * left).sum(axis=0)
        expected = special.logsumexp(changes) - np.log(len(changes))
        assert found[k] == pytest.approx(expected, rel=0.05, abs=0.15)


def test_a_random_dpsi_is_a_mixture_of_gaussians(survey):
    """Its covariance is made here from plane waves at random, with the same spectrum."""
    linear, filters, rng = survey.linear, survey.compressed.filters, RNG(0)
    k, angle = np.geomspace(0.1, 6, 4000), rng.uniform(0, 2 * np.pi, 4000)
    vectors = 2 * np.pi * k * np.array([np.cos(angle), np.sin(angle)])
    phases = np.column_stack([linear.x, linear.y]) @ vectors + rng.uniform(0, 2 * np.pi, 4000)
    variances = 2 * np.pi * k**2 * np.log(k[1] / k[0]) * np.maximum(k, 0.3) ** -5.5
    shifts = vectors[:, None] * np.sqrt(2 * variances) * np.sin(phases)
    templates = linear.images(shifts).T @ filters
    data = rng.normal(size=len(survey.data)) + 10**-3.2 * rng.normal(size=4000) @ templates
    unit = np.eye(len(data))
    covariances = [unit + 10**p * templates.T @ templates for p in np.linspace(-11, -4, 29)]
    logs = [stats.multivariate_normal(cov=c).logpdf(data) for c in covariances]
    expected = special.logsumexp(logs) - np.log(29) - stats.norm.logpdf(data).sum()
    found = spread_gain(linear, linear.transposed(filters), data, 1.0)
    assert expected > 10 and found == pytest.approx(expected, rel=0.1, abs=2)


def test_noise_is_searched_as_the_data_are(survey, monkeypatch):
    draws = RNG(0).normal(size=(len(survey.data), 5))
    maps = [with_data(survey, draw).map for draw in draws.T]
    expected = special.logsumexp(maps, axis=1) - np.log(len(maps[0]))
    np.testing.assert_allclose(false_alarm.whole_gains(survey, draws), expected, atol=0.25)
    # The mean of an evidence ratio over the null is one, so it is seldom large.
    monkeypatch.setattr(Imaging, "as_noisy", lambda self, columns, scale: columns)  # white noise
    null = false_alarm.draw_null(survey, RNG(1))
    assert 0.6 < np.exp(null.gains).mean() < 1.6 and null.probability(3) < np.exp(-3)
    assert null.threshold == 10 and null.probability(1e3) == pytest.approx(1 / 1001)


def test_correlated_sky_is_drawn_as_it_is():
    taps = np.array([0.3, 1, 0.3]) / np.sqrt(1.18)
    images = 0.8 * ndimage.convolve(RNG(0).normal(size=(1, 200, 200)), np.outer(taps, taps)[None])
    mask = np.zeros((200, 200), bool)
    mask[95:104, 90:102], mask[95:98, 90:95] = True, False
    by_lag, places = np.append(np.convolve(taps, taps)[2:], np.zeros(20)), np.argwhere(mask)
    covariance = 0.8**2 * by_lag[abs(places[:, None] - places)].prod(axis=2)
    filters = np.linalg.eigh(covariance)[1][:, ::4] / 2  # the source's prior gives the other 3/4
    expected = 0.75 * np.eye(filters.shape[1]) + filters.T @ covariance @ filters / 0.5**2
    band = SimpleNamespace(dataset=blank(images[0], mask), point=SimpleNamespace(noise_scale=0.5))
    found = false_alarm.null_covariance(filters, SimpleNamespace(bands=[band], rows=[slice(None)]))
    np.testing.assert_allclose(found, expected, rtol=0.08, atol=0.08)


def test_a_halo_at_the_limit_gains_about_what_is_needed(base, survey):
    family, limits = survey.family, sensitivity.limits(survey, 10, None)
    beside = sensitivity.limits(survey, 10, base.standing.chooser.board)
    assert np.isinf(limits).any() and (beside >= limits).all() and (beside > 1.1 * limits).any()
    gains = []
    for place in RNG(0).choice(np.flatnonzero(np.isfinite(limits)), 12):
        k = abs(np.log(family.ladder.b / limits[place])).argmin()
        template = limits[place] * family.ladder.mixing[k] @ survey.templates[:, place]
        injected = with_data(survey, template)
        gains.append(injected.peaks(injected.map, 4)[0].gain)
    assert 8 < np.median(gains) < 13 and 6 < min(gains) < max(gains) < 16
