import numpy as np
import pytest

from verykool.grids.waves import Waves

WAVES = Waves((-1, 2, 0.5, 2.5), 4)
X, Y = np.array([-1, -0.2, 0.9, 2]), np.array([0.5, 1.1, 2.5])


def test_the_modes_tile_a_disc_of_the_k_plane():
    assert (np.diff(WAVES.k) >= 0).all() and 3.7 < WAVES.k[-1] <= 4
    # A sine and a cosine along each axis share one cell.
    assert WAVES.areas.sum() / 4 == pytest.approx(np.pi * WAVES.k[-1] ** 2, rel=0.03)


@pytest.mark.parametrize("length", [0.2, 0.5, 2])
def test_a_gaussian_spectrum_gives_a_gaussian_covariance(length):
    spectrum = 2 * np.pi * length**2 * np.exp(-2 * (np.pi * length * WAVES.k) ** 2)  # ∫ S d²k = 1
    root = WAVES.values(np.diag(np.sqrt(spectrum * WAVES.areas)), X, Y)
    points = (X + 1j * Y[:, None]).ravel()
    expected = np.exp(-(abs(points - points[:, None]) ** 2) / (2 * length**2))
    np.testing.assert_allclose(root @ root.T, expected, atol=0.02)
    by_offset = WAVES.covariance(spectrum, X - X[0], Y - Y[0])
    np.testing.assert_allclose(by_offset.ravel(), root @ root[0], atol=1e-12)


def test_the_gradient_is_that_of_the_values():
    amplitudes, h = np.random.default_rng(0).normal(size=(len(WAVES.k), 2)), 1e-6
    expected = [
        (WAVES.values(amplitudes, X + dx, Y + dy) - WAVES.values(amplitudes, X - dx, Y - dy))
        / 2
        / h
        for dx, dy in h * np.eye(2)
    ]
    some = [7, 0, 11, 4, 5]
    x, y = (axis.ravel()[some] for axis in np.meshgrid(X, Y))
    np.testing.assert_allclose(
        WAVES.gradient(amplitudes, x, y), np.array(expected)[:, some], atol=1e-5
    )
