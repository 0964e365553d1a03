"""A joint fit whose steps overshoot, as a map x → factor · x of its distance from the solution."""

import pytest

from verykool.model.joint import damping


def distances(factor):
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
