"""A grid and hyper-parameters in, a precision matrix and log-determinant out."""

from collections import ChainMap

from verykool.regularization import differences, kernels, spectrum
from verykool.regularization.base import Regularization

REGULARIZATIONS: dict[str, Regularization] = {
    "identity": differences.Identity(),
    "gradient": differences.Gradient(),
    "curvature": differences.Curvature(),
    "exponential": kernels.Exponential(),
    "gaussian": kernels.Gaussian(),
    "matern": kernels.Matern(),
}

# δψ takes any of those, and these too.
DPSI_PRIORS = ChainMap[str, Regularization](REGULARIZATIONS, {"power_law": spectrum.PowerLaw()})
