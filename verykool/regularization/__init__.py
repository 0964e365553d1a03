"""A grid and hyper-parameters in, a precision matrix and log-determinant out."""

from verykool.regularization import differences, kernels
from verykool.regularization.base import Regularization

REGULARIZATIONS: dict[str, Regularization] = {
    "identity": differences.Identity(),
    "gradient": differences.Gradient(),
    "curvature": differences.Curvature(),
    "exponential": kernels.Exponential(),
    "gaussian": kernels.Gaussian(),
    "matern": kernels.Matern(),
}
