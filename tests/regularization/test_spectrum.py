"""The power-law prior on δψ means what it says, on its grid and as a sum of waves."""

import numpy as np
import pytest
from scipy import integrate, special

from verykool import Model
from verykool.grids.regular import RegularGrid
from verykool.inversion.fields import basis_for
from verykool.regularization.spectrum import PowerLaw

FLAT = 0.3


def prior(slope):
    return PowerLaw().with_strength({"log_power": -7, "slope": slope, "flat_below": FLAT})


def covariance(slope, distance, order=0):
    """∫ S d²k J₀(2πkr), by quadrature. With `order` 2 it is that of the gradient."""
    k = np.geomspace(1e-4, 200, 40_000)
    power = 1e-7 * np.maximum(k, FLAT) ** slope * (2 * np.pi * k) ** order
    return integrate.trapezoid(2 * np.pi * k * power * special.j0(2 * np.pi * k * distance), k)


@pytest.mark.parametrize("slope", [-4, -5.5, -7])
def test_the_covariance_on_a_grid_is_the_transform_of_the_spectrum(slope):
    grid, p = RegularGrid((13, 16), (-1.5, 1.5, -1, 1.2)), prior(slope)
    found = PowerLaw().covariance(grid, p) / p["lambda"]
    variance = 1e-7 * np.pi * FLAT ** (slope + 2) * slope / (slope + 2)
    np.testing.assert_allclose(found.diagonal(), variance, rtol=0.05)
    expected = [covariance(slope, r) for r in np.hypot(*(grid.points - grid.points[20]).T)]
    np.testing.assert_allclose(found[20], expected, atol=0.05 * variance)
    assert PowerLaw().precision(grid, p).log_det_covariance == pytest.approx(
        np.linalg.slogdet(found * p["lambda"])[1], abs=1e-3
    )


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "mirrored"])
def basis(small, request):
    law = "{type: power_law, log_power: -7, slope: -5}"
    dpsi = f"dpsi={{shape: [7, 9], mirror_y: {request.param}, regularization: {law}}}"
    model = Model.from_yaml(small / "run.yaml", [dpsi])
    return basis_for(model.perturbation, model.datasets)


@pytest.mark.parametrize("slope", [-5, -7])
def test_the_waves_have_the_variance_of_the_spectrum_and_so_do_their_deflections(basis, slope):
    root = basis.root(prior(slope)).times(np.eye(basis.size))
    np.testing.assert_allclose(
        (basis.at_nodes(root) ** 2).sum(axis=1), covariance(slope, 0), rtol=0.05
    )
    x, y = np.array([0, 1.2, -0.7]), np.array([0, 1.1, 0.4])
    squares = (basis.deflections(root, x, y) ** 2).sum(axis=2)
    np.testing.assert_allclose(squares, covariance(slope, 0, order=2) / 2, rtol=0.1)


def test_the_transpose_of_the_deflections(basis):
    rng = np.random.default_rng(0)
    x, y = (a[::3] for a in np.reshape(np.meshgrid(rng.random(7), rng.random(5)), (2, -1)))
    coefficients, vectors = rng.normal(size=(basis.size, 2)), rng.normal(size=(2, len(x), 3))
    np.testing.assert_allclose(
        np.einsum("apj,apk->jk", basis.deflections(coefficients, x, y), vectors),
        coefficients.T @ basis.transposed(vectors, x, y),
    )


def test_the_sum_over_bands_is_the_whole_product(basis):
    response, p = np.random.default_rng(0).normal(size=(basis.size, 5)), prior(-6.2)
    white = basis.root(p).times(response, transposed=True)
    np.testing.assert_allclose(np.tril(basis.projector(response)(p)), np.tril(white.T @ white))
