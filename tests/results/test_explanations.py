from dataclasses import asdict

import h5py
import numpy as np
import pytest

from tests.results.explained import DUSTY, explained, scanned
from tests.results.test_format_2 import KINDS, stored
from verykool import Result


def reloaded(result, tmp_path):
    result.save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert file.attrs["format_version"] == 3
    return Result.load(tmp_path / "r.h5")


@pytest.mark.parametrize("kind", ["joint", "bands"])
def test_a_joint_fits_explanations_come_back(kind, tmp_path):
    given = {"gains": DUSTY | {"light": np.nan}, "kinds": ["dust"] * 11 + ["light"]}
    result = explained(kind, **given)
    again = reloaded(result, tmp_path).explanations
    np.testing.assert_equal(asdict(again), asdict(result.explanations))
    assert list(again.maps) == list(result.views) and list(again.gains) == list(DUSTY)


@pytest.mark.parametrize("kind", ["scan", "bands"])
def test_a_scans_come_back_with_its_fit(kind, tmp_path):
    result = scanned(kind, mass_gain=12.0, compact_gain=-3.0)
    again = reloaded(result, tmp_path).scan
    np.testing.assert_equal(asdict(again), asdict(result.scan))
    assert list(again.fitted) == list(result.views) and again.candidates[0].shape == "spread"


@pytest.mark.parametrize("kind", KINDS)
def test_an_older_file_has_none(kind):
    result = Result.load(stored(kind))
    assert result.explanations is None
    if scan := result.scan:
        assert (scan.explanations, scan.fitted) == (None, {})
        assert np.isnan(scan.candidates[0].mass_gain)
