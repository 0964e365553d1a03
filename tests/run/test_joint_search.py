"""The joint fit's search, among lenses that fit equally well."""

import numpy as np
import pytest

from tests.conftest import HELD
from tests.helpers import QUICK, make_mock
from verykool import Model
from verykool.config.load import load_spec
from verykool.model.target import Target
from verykool.run import joint, run, search
from verykool.terms import TERMS, Term

pytestmark = pytest.mark.usefixtures("rough_photometry")

# Too feeble to show in the image, so its two orientations tie whatever the noise and the mesh.
TWIN = (
    "lens.twin={type: sie, b: 1e-5, x0: 5, y0: 5, q: {uniform: [0.3, 1], value: 0.7},"
    " theta: {uniform: [-90, 90], value: 20}}"
)


class EitherAxis(Term):
    """The twin's shape is measured, but not which of its axes is the longer."""

    parameters = {}

    def residuals(self, tracer, p):
        angle = np.radians(p["twin.theta"] - 20)
        return np.array([(p["twin.q"] - 0.7) / 0.01, np.sin(2 * angle) / 0.05])


def test_a_second_mode_that_only_the_turned_start_reaches_is_still_a_doubt_after_a_kill(
    tmp_path, monkeypatch
):
    def stop(status):
        if status.stage == "sampling the linear problem":
            raise KeyboardInterrupt

    # Other lenses are tried only if δψ matters, so it is strong.
    make_mock(tmp_path, "dpsi={log_power: -6.3, slope: -5.5}", "data.noise.peak_snr=40")
    monkeypatch.setitem(TERMS, "either_axis", EitherAxis())
    # The smooth search starts from the spec's values alone, and so finds one orientation.
    monkeypatch.setattr(search, "_starts", lambda target: [(target.located({}), False)])
    settings = *QUICK, *HELD, "dpsi.shape=[12,14]", "source.regularization.adapt=false"
    spec = load_spec(tmp_path / "run.yaml", [*settings, TWIN, "terms.shape={type: either_axis}"])
    with pytest.raises(KeyboardInterrupt):
        run(spec, tmp_path / "a.h5", watch=stop)

    stages, said = set(), []
    result = run(spec, tmp_path / "a.h5", say=said.append, watch=lambda s: stages.add(s.stage))
    assert any("Resuming the joint fit" in line for line in said)
    assert not any("searching" in stage for stage in stages)
    (found,) = (each for each in result.diagnostics if each.code == "second_mode")
    assert found.doubt and "twin.theta" in found.message and not result.reliable


def test_the_turned_start_swaps_the_parities_of_a_cross(small):
    target = Target.of(Model.from_yaml(small / "run.yaml", QUICK))
    u = target.located({"galaxy.b": 0.9, "galaxy.q": 0.8, "galaxy.theta": 0, "shear.gamma": 0.01})

    def parities(u):
        """Of the points of the Einstein ring on the galaxy's two axes."""
        tracer = target.point(target.chart.inside(u)).tracer
        x, y = 0.9 / 0.8**0.5 * np.array([[1.0, 0, -1, 0], [0, 1, 0, -1]])
        return np.sign(tracer.determinant(x, y)).tolist()

    assert parities(u) == [1, -1, 1, -1]
    assert [-1, 1, -1, 1] in map(parities, joint._other_lenses(target, u))
