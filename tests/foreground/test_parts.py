"""Patches and multipoles, against direct formulae and dense Gaussian integrals."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.helpers import QUICK
from verykool import Model
from verykool.lens.foreground import (
    DustPatch,
    Foreground,
    LightPatch,
    Multipoles,
    Rays,
    Scene,
    relative_depths,
)
from verykool.model.explain import Standing
from verykool.model.target import Target

RNG = np.random.default_rng


def scene_of(*wavelengths):
    x, y, arcs, *gradient = RNG(0).uniform(-0.4, 0.4, (5, 300))
    bands = [
        Rays(x, y, arcs + 1, np.array(gradient), 2.0, d, 1e-6) for d in relative_depths(wavelengths)
    ]
    return Scene(bands, (0.1, -1.0), 1.2, 5.0)


@pytest.mark.parametrize(
    ("kind", "wavelengths", "size"),
    [(LightPatch, (0.5, 1), 7), (DustPatch, (0.5, 1), 6), (DustPatch, (0.5, None), 7)],
)
def test_a_patchs_columns_are_its_derivatives(kind, wavelengths, size):
    scene, z = scene_of(*wavelengths), np.append([0, 0], RNG(1).normal(size=size - 2))
    patch = kind(z, 0.05, -0.1)
    for band in range(2):
        images = patch.images(scene, band)
        moved = [patch.moved(1e-6 * step, scene).images(scene, band)[:, 0] for step in np.eye(size)]
        expected = (np.transpose(moved) - images[:, :1]) / 1e-6
        np.testing.assert_allclose(images[:, 1:], expected, atol=1e-3 * abs(expected).max())


def test_dust_dims_the_arcs_by_the_extinction_law_and_spares_an_interferometer():
    scene = scene_of(0.4, 1.6, math.inf)
    patch = DustPatch.at(0.0, 0.0, DustPatch.shape_of(0.3, 0.1, 30), np.array([0.5]))
    rays, (c, s) = scene.bands[0], (math.cos(math.pi / 6), math.sin(math.pi / 6))
    along, across = (c * rays.x + s * rays.y) / 0.36, (c * rays.y - s * rays.x) / 0.12
    tau = 0.5 * np.exp(-0.5 * (along**2 + across**2))
    for band, factor in enumerate((2**1.2, 2**-1.2, 0)):
        seen = rays.arcs + patch.images(scene, band)[:, 0]
        np.testing.assert_allclose(seen, rays.arcs * np.exp(-factor * tau), atol=1e-5)


@pytest.fixture(scope="module")
def standing(small):
    settings = [*QUICK, "dpsi=null", "source.regularization.adapt=false"]
    target = Target.of(Model.from_yaml(small / "run.yaml", settings))
    return Standing(target, target.located({}))


def test_the_exact_evidence_of_a_held_patch_is_that_of_data_without_its_light(standing):
    patch = LightPatch.at(-0.7, 0.6, LightPatch.shape_of(0.1, 0.1, 0), np.array([0.5]))
    target, foreground = standing.target, Foreground((patch,), standing.linear.scene)
    image = (
        standing.linear.bands[0].picture(foreground.light(0)) - standing.linear.bands[0].picture()
    )
    data = target.model.observation
    cleaned = Model(target.model.spec, replace(data, image=data.image - image))
    held = replace(target, foreground=foreground)
    values = target.chart.inside(standing.u)
    assert held(values) == pytest.approx(Target.of(cleaned)(values), abs=0.01)
    assert abs(held(values) - target(values)) > 10


def test_freed_multipoles_are_a_gaussian_term_in_the_residuals(standing):
    """They are linear, so the integral is exact wherever they are held."""
    bare, start = standing.linear, Multipoles(RNG(2).normal(size=4))
    foreground = Foreground((start,), bare.scene)
    images = bare.of_foreground(foreground)[:, 1:]
    left, slope = bare.marginal(images)
    covariance = np.linalg.inv(images.T @ left)
    best = covariance @ slope
    expected = stats.multivariate_normal(cov=covariance + np.eye(4)).logpdf(best)
    expected -= stats.multivariate_normal(cov=covariance).logpdf(best)
    assert standing.chooser.alone("multipoles").gain == pytest.approx(expected, abs=0.01)
    column = RNG(3).normal(size=(len(images), 1)) + images[:, :1]
    point = bare.point.behind(Foreground((Multipoles.none(),), bare.scene))
    freed = type(bare)(standing.target.inversions, point, 5).freed
    precision = bare.unexplained(np.eye(len(images)))
    dense = precision - precision @ images @ np.linalg.solve(
        images.T @ precision @ images + np.eye(4), images.T @ precision
    )
    np.testing.assert_allclose(freed.unexplained(column), dense @ column, atol=1e-6)
