"""A user's program, written for release 80d5654. Never change it to suit a later version.

    python program.py DATA_FOLDER WORK_FOLDER

It extends the four tables with twins of built-in parts, so that each has a known answer.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import special

import verykool
from verykool.lens.light import LIGHT_PROFILES, Light
from verykool.lens.mass import MASS_PROFILES, Circular, Mass
from verykool.parameters import CENTRE, STRENGTH, Domain
from verykool.regularization import REGULARIZATIONS
from verykool.regularization.kernels import Kernel
from verykool.sampling import SAMPLERS
from verykool.sampling.problem import Samples


class Sphere(Circular):
    parameters = {"b": STRENGTH, **CENTRE}

    def radial(self, r, p):
        return np.full_like(r, p["b"])


class Sheet(Mass):
    parameters = {"kappa": Domain(-1, 1)}

    def deflection(self, x, y, p):
        return p["kappa"] * x, p["kappa"] * y


class Flat(Light):
    def shapes(self, x, y, p):
        return np.ones((1, *x.shape))


class Decay(Kernel):
    def correlation(self, p):
        return lambda squares: np.exp(-np.sqrt(squares))


def sample(evaluator, settings):
    """The midpoint rule, for one parameter."""
    unit = (np.arange(40)[:, None] + 0.5) / 40
    heights = evaluator(unit)
    log_z = special.logsumexp(heights) - np.log(len(unit))
    return Samples(unit, special.softmax(heights), heights, log_z, 0.0, ("Only a grid.",))


MASS_PROFILES["sphere"], MASS_PROFILES["sheet"] = Sphere(), Sheet()
LIGHT_PROFILES["flat"] = Flat()
REGULARIZATIONS["decay"] = Decay()
SAMPLERS["midpoint"] = __name__

SPEC = """
data:
  image: {data}/image.fits
  psf: {data}/psf.fits
  mask: {data}/mask.fits
  noise: {{sigma: {data}/sigma.fits}}
  pixel_scale: 0.12
lens:
  galaxy: {{type: sie, b: {{uniform: [0.85, 0.95], value: 0.9}}, q: 0.8, theta: -135}}
  shear: {{type: shear, gamma: 0.03, phi: -40}}
  dwarf: {{type: {0}, b: 0.002, x0: 1.4, y0: 0.3}}
  group: {{type: {1}, kappa: 0.001}}
light:
  level: {{type: {2}}}
source:
  grid: {{n: 3}}
  regularization: {{type: {3}, lambda: 5, length: 0.3}}
sampler: {{type: {4}}}
"""


def raises(kind, function, *arguments):
    try:
        function(*arguments)
    except kind:
        return True
    return False


def main(data, folder):
    # The spec reads the tables when it is first imported.
    from verykool.config.load import load_spec
    from verykool.run import run

    own, known, output = folder / "own.yaml", folder / "known.yaml", folder / "own.h5"
    own.write_text(SPEC.format("sphere", "sheet", "flat", "decay", "midpoint", data=data))
    built_in = "sis", "convergence_sheet", "sky", "exponential", "importance"
    known.write_text(SPEC.format(*built_in, data=data))
    model, twin = verykool.Model(load_spec(own)), verykool.Model.from_yaml(known, ["free=XX"])
    assert abs(model.log_evidence() - twin.log_evidence()) < 1e-6
    assert all(isinstance(note, str) for note in model.notes)

    warned, spec = [], load_spec(own, ["sampler.seed=3"])
    returned = run(spec, output, jobs=1, overwrite=False, warn=warned.append)
    result = verykool.Result.load(output)
    assert result.parameters == returned.parameters and result.spec.sampler.seed == 3
    assert "Only a grid." in result.warnings and warned == result.warnings
    assert not result.evidence["reliable"] and result.dpsi is None
    assert result.model.shape == result.residuals.shape == result.light.shape

    assert raises(verykool.InputError, verykool.run.run, spec, output)
    assert raises(verykool.InputError, load_spec, own, ["lens.galaxy.q=2"])
    assert raises(verykool.InputError, verykool.Result.load, own)
    assert raises(verykool.NumericalError, model.log_evidence, {"galaxy.b": 1e200})
    assert issubclass(verykool.RunError, RuntimeError) and verykool.__version__

    posterior = result.posterior
    return {
        "log_evidence": model.log_evidence({"galaxy.b": 0.901}),
        "chi2": model.solve().terms["chi2"],
        "log_z": result.evidence["log_z"],
        "theta_E": result.parameters["galaxy.theta_E"],
        "mean_b": (posterior.weights @ posterior.samples)[posterior.names.index("galaxy.b")],
        "source": result.source.value.sum(),
    }


if __name__ == "__main__":
    print(json.dumps(main(*map(Path, sys.argv[1:]))))
