"""Joint fits that go astray: they overshoot, slide, or end on a δψ that is worse than none."""

import math
from types import SimpleNamespace

import pytest

from verykool.model.joint import damping, sliding
from verykool.run.explanations import Whole


def distances(factor):
    """From the solution, for a fit whose whole step multiplies that by `factor`."""
    found = [1.0]
    for _ in range(20):
        share = damping([-((x - 3) ** 2) for x in found])
        found.append(found[-1] * (1 + share * (factor - 1)))
    return found


@pytest.mark.parametrize("factor", [-0.95, -1.0, -1.1])
def test_a_fit_that_swings_between_two_states_settles(factor):
    assert abs(distances(factor)[-1]) < 1e-6


@pytest.mark.parametrize("factor", [0.9, -0.4])
def test_a_fit_that_settles_by_itself_takes_whole_steps(factor):
    assert distances(factor)[-1] == pytest.approx(factor**20, rel=1e-9, abs=0)


def test_only_a_steady_fall_under_fixed_weights_is_a_slide():
    falling = [-3.0 * k for k in range(20)]
    assert sliding(falling) and not sliding(falling[:14])
    assert not sliding([0.1 * each for each in falling])
    assert not sliding([*falling, falling[-1] + 1])


@pytest.mark.parametrize(
    ("mass_gain", "linear_gain", "codes"),
    [
        *[(-28, 800, ["dpsi_contradicted"]), (-28, 1, []), (-1, 12, []), (math.nan, 800, [])],
        *[(27, 8, ["dpsi_from_source_prior"]), (27, 12, []), (8, 2, []), (math.nan, 2, [])],
    ],
)
def test_a_dpsi_whose_two_gains_disagree_is_doubted(mass_gain, linear_gain, codes):
    last, explanations = (
        SimpleNamespace(dpsi_gain=linear_gain),
        SimpleNamespace(mass_gain=mass_gain),
    )
    assert [each.code for each in Whole(last, True, explanations).doubts if each.doubt] == codes
