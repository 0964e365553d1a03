"""The exact fit of a halo that is strong enough to ruin the smooth fit."""

from itertools import product

import numpy as np

from tests.helpers import make_mock
from tests.scan.conftest import SETTINGS
from verykool import Model, fit
from verykool.model.fitting import Fitter
from verykool.sampling.objective import Spot
from verykool.scan.exact import HaloFits
from verykool.scan.families import FAMILIES

TRUE = {"b": 0.2, "x0": -0.75, "y0": 0.8}


def test_annealing_reaches_it_from_starts_where_plain_ascent_sticks(tmp_path, monkeypatch):
    make_mock(tmp_path, "data.noise.peak_snr=100", f"subhalos.clump={TRUE | {'type': 'sis'}}")
    fits = HaloFits(fit(Model.from_yaml(tmp_path / "run.yaml", [*SETTINGS, "free=XX"])), Fitter())

    def reached(dx, dy):
        start = {"b": TRUE["b"] / 10, "x0": TRUE["x0"] + dx, "y0": TRUE["y0"] + dy}
        best = fits.with_halo(fits.smooth, FAMILIES["sis"](1.0, None), start, 10.0).best
        return np.allclose([best[f"halo1.{key}"] for key in TRUE], [*TRUE.values()], atol=0.015)

    offsets = list(product((-0.3, 0.3), repeat=2))
    assert all(reached(*offset) for offset in offsets)
    monkeypatch.setattr(Fitter, "anneal", lambda self, coarse, u: Spot(u))
    assert not all(reached(*offset) for offset in offsets)
