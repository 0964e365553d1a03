"""A mock's lens light, whose cusp no grid of rays resolves."""

import numpy as np
import pytest

from verykool.mock.sources import in_cells
from verykool.mock.spec import LensLight


@pytest.mark.parametrize("centre", [0.0, 0.01, 0.0037])
def test_cells_hold_the_flux_of_a_cusp_wherever_it_lies(centre):
    p = {"r_eff": 0.3, "n": 6, "q": 0.7, "theta": 30, "x0": centre, "y0": centre}
    part = LensLight.model_validate({"type": "sersic", **p})
    x, y = np.meshgrid(*[0.02 * np.arange(-100, 101)] * 2)
    window = np.exp(-0.5 * ((x - centre) ** 2 + (y - centre) ** 2) / 0.4**2)
    stars = part.profile.expansion(p)
    _, sigma, q = stars.columns
    exact = stars.fluxes @ ((1 + (sigma / 0.4) ** 2) * (1 + (sigma * q / 0.4) ** 2)) ** -0.5
    found = 0.02**2 * (in_cells({"stars": part}, x, y, 0.02) * window).sum()
    assert found == pytest.approx(exact, rel=1e-3)
