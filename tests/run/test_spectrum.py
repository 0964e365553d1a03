import numpy as np

from tests.conftest import HELD
from tests.helpers import QUICK
from verykool import Model
from verykool.inversion.fields import basis_for
from verykool.model.fitting import Fitter
from verykool.model.joint import Joint
from verykool.model.spectrum import FLATS, Marginal
from verykool.model.target import Target


def test_the_grid_is_the_likelihood_that_the_fit_samples(joint):
    model = Model.from_yaml(joint / "run.yaml", [*QUICK, *HELD])
    target = Target.of(model)
    fit = Joint(Fitter(), basis_for(model.perturbation, model.datasets), target, 0.5)
    last = fit.converge(fit.fresh(target.located({}), target.inversions.weights, 100), 2)

    def plain(log_power, slope=-5.0, flat=0.1):
        prior = {"lambda": 10.0**-log_power, "slope": slope, "flat_below": flat}
        return last.marginal(last.problem.given(prior))

    powers = np.array([-11, -7.5, -6, -4])
    for slope in (-8.0, -3.0):
        exact = [[plain(power, slope, flat) - plain(-np.inf) for power in powers] for flat in FLATS]
        assert np.allclose(Marginal(last)(slope, powers), exact, atol=0.01)
