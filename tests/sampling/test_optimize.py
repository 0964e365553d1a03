"""`optimize` and `search`, on a likelihood whose ripples trap plain ascent."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from verykool.errors import NumericalError
from verykool.sampling.objective import Spot
from verykool.sampling.optimize import Step, cooling, optimize, search

TRUE, PERIOD, RIPPLE = 0.7, 2.0, 6.0
WAVE = 2 * math.pi / PERIOD
STARTS = [-9.0, -3.0, 4.5, 8.9]


@dataclass(frozen=True)
class Place:
    x: float
    height: float


def ripple(heat):
    """As more noise smooths a lens's source, a heat smooths the ripples away."""
    return RIPPLE * math.exp(-(heat - 1) / 2)


def at(x, heat=1.0):
    return Place(x, -0.5 * (x - TRUE) ** 2 + ripple(heat) * (math.cos(WAVE * (x - TRUE)) - 1))


def local(place, heat):
    """A parabola that lies below the likelihood, so that no step leaps over a trough."""
    offset = place.x - TRUE
    slope = -offset - ripple(heat) * WAVE * math.sin(WAVE * offset)
    step = slope / (1 + ripple(heat) * WAVE**2)
    return Step(at(place.x, heat), slope * step / 2, lambda f: at(place.x + f * step, heat))


def ascended(x, heats=(1.0,)):
    return optimize(local, at(x), 50, 1e-8, heats)


def same(higher, lower):
    return abs(higher.x - lower.x) < PERIOD / 4


@pytest.mark.parametrize("start", STARTS)
def test_annealing_reaches_the_peak_that_plain_ascent_misses(start):
    plain, annealed = ascended(start), ascended(start, cooling(30))
    assert abs(plain.x - start) < PERIOD / 2 and plain.height < -5
    assert (annealed.x, annealed.height) == pytest.approx((TRUE, 0), abs=1e-3)


@pytest.mark.parametrize("hottest", [0.2, 1, 4, 1000])
def test_cooling_ends_at_the_true_noise(hottest):
    heats = cooling(hottest)
    assert heats[-1] == 1 and heats[0] == max(hottest, 1) and (np.diff(heats) < 0).all()


def test_a_search_keeps_each_peak_within_its_margin_once_and_the_highest_first():
    starts = [4.5, -9.0, 2.9, 0.4, 2.5, 1.0]  # the peaks are about 0, 2, 8 and 50 below the best
    for margin, most, peaks in ((1, 3, [0]), (5, 3, [0, 1]), (10, 3, [0, 1, 2]), (99, 2, [0, 1])):
        ends = search(ascended, starts, same, margin, most)
        assert [end.x for end in ends] == pytest.approx(TRUE + PERIOD * np.array(peaks), abs=0.1)


def test_a_search_that_anneals_finds_one_peak_where_a_plain_one_finds_three_wrong_ones():
    plain = search(ascended, STARTS, same, 99)
    assert len(plain) == 3 and not any(same(end, at(TRUE)) for end in plain)
    (best,) = search(lambda x: ascended(x, cooling(30)), STARTS, same, 99)
    assert best.x == pytest.approx(TRUE, abs=1e-3)


def test_a_search_with_no_finite_end_says_so():
    with pytest.raises(NumericalError, match="no point of the search"):
        search(lambda x: Place(x, -math.inf), STARTS, same, 99)


@pytest.mark.parametrize(("curvature", "models"), [(1.0, 1), (2.5, 3)])
def test_a_step_that_lands_as_predicted_needs_no_second_local_model(curvature, models):
    """log P is −x²/2, and the local model takes its curvature to be this."""
    made = []

    def at(x):
        return Spot(np.array([x]), -0.5 * x**2)

    def local(spot, heat):
        made.append(x := spot.u[0])
        return Step(
            at(x), 0.5 * x**2 / curvature, lambda share: at(x - min(share, 1) * x / curvature)
        )

    assert optimize(local, at(3.0), 20, 0.3).height > -0.6
    assert len(made) == models
