"""The weights of a source that shares its image with another."""

import numpy as np
import pytest

from verykool.regularization.confined import envelope, trimmed
from verykool.regularization.weights import FLOOR, POWER, Weights

AXIS = np.linspace(-1, 1, 101)
LANDED = np.random.default_rng(0).normal(0, 0.05, (200, 2))
PLACES = np.array([(0, 0), (0.7, 0), (0, -0.7)])  # the source, a ghost and a true companion


def lumpy():
    x, y = np.meshgrid(AXIS, AXIS)
    blobs = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * 0.07**2)) for a, b in PLACES]
    light = np.tensordot([1, 0.03, 0.3], blobs, 1) + 0.01
    return Weights(FLOOR + light**POWER, AXIS, AXIS, LANDED, LANDED)


def test_an_envelope_keeps_nothing_but_the_source():
    peak, *others = envelope(lumpy()).at(PLACES, LANDED)
    assert peak > 0.9 and max(others) < 1.2 * FLOOR


def test_far_light_keeps_its_weight_only_above_the_noise():
    before, after = (w.at(PLACES, LANDED) for w in (lumpy(), trimmed(lumpy(), 0.02)))
    assert after[[0, 2]] == pytest.approx(before[[0, 2]], rel=0.01)
    assert before[1] > 5 * FLOOR and after[1] < 1.2 * FLOOR
    assert trimmed(lumpy(), 0.001).at(PLACES, LANDED) == pytest.approx(before, rel=0.01)
