"""A term: a likelihood that needs no pixels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from verykool.lens.tracing import Tracer
from verykool.parameters import Parametric, Values


class Term(Parametric, ABC):
    """It adds `log_norm` − ½ Σ r² to log P. Gauss–Newton takes the residuals r as it takes pixels.

    `p` holds the term's own `parameters` by their short names, and every parameter of the model by
    its full name, such as `galaxy.b`. The tracer has no δψ, unless the term `feels_dpsi`.
    """

    feels_dpsi = False  # if it does, it implements `response`

    @abstractmethod
    def residuals(self, tracer: Tracer, p: Values) -> np.ndarray:
        """(model − data) / σ for each datum."""

    def response(self, tracer: Tracer, p: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x and y of some places, and ∂r/∂α for a deflection there: (2, places, residuals)."""
        raise NotImplementedError

    def log_norm(self, p: Values) -> float:
        """−Σ ln(σ √2π), which matters only to log Z."""
        return 0.0

    def wall(self, tracer: Tracer, p: Values) -> float:
        """A further part of log P: zero up to some limit, and −½ r² for a residual r past it."""
        return 0.0


Terms = Sequence[tuple[Term, Values]]
