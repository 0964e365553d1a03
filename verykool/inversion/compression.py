"""A fit's residuals as a few hundred numbers y, with the source and the blocks marginalized.

The data say something about only a few hundred combinations of all the changes that δψ or a halo
could make. Along those combinations

    y = K Δη + t b + unit noise

where Δη is a step in the lens, and t = filtersᵀ a is the template of any other change, whose column
of A is a and whose amplitude is b. So g = t · y and F = t · t. This holds for any choice of the
combinations, so a poor choice loses precision but adds no bias.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from verykool.errors import NumericalError
from verykool.inversion.linearization import Linearization
from verykool.sampling.problem import Quadratic

_RANK = 1e-11  # a combination with less than this share of the largest curvature is a repeat


@dataclass(frozen=True)
class Compressed:
    """`data` is y, and `lens` is K. `terms` and `prior` are as in `Linearization`."""

    filters: np.ndarray
    data: np.ndarray
    lens: np.ndarray
    terms: Quadratic
    prior: Quadratic

    @classmethod
    def along(cls, linear: Linearization, probes: np.ndarray, known: bool = False) -> Self:
        """The combinations that the lens and these columns of A span.

        With `known`, the source, the blocks and the lens are held.
        """
        lens = linear.lens[:, :0] if known else linear.lens
        columns = np.hstack([lens, probes])
        left = columns if known else linear.unexplained(columns)
        matrix = columns.T @ left
        scales = (np.abs(matrix.diagonal()) + 1e-100) ** -0.5
        power, axes = np.linalg.eigh(matrix * np.outer(scales, scales))
        if not power[-1] > 0:
            raise NumericalError("the source is blank, so no change of the lens shows in the image")
        kept = power > _RANK * power[-1]
        mixing = scales[:, None] * axes[:, kept] / np.sqrt(power[kept])
        terms = Quadratic.flat(0) if known else linear.terms
        responses = mixing.T @ matrix[:, : lens.shape[1]]
        return cls(left @ mixing, linear.slope(columns) @ mixing, responses, terms, linear.prior)

    def without_lens(self) -> Self:
        """With the lens marginalized too. y is still white."""
        both = self.prior + self.terms
        spread = self.lens @ np.linalg.cholesky(np.linalg.inv(both.matrix))
        axes, signal, _ = np.linalg.svd(spread, full_matrices=False)
        taken = axes * (1 - (1 + signal**2) ** -0.5)
        data = self.data - self.lens @ np.linalg.solve(both.matrix, both.slope)
        filters, data = (a - (a @ taken) @ axes.T for a in (self.filters, data))
        return type(self)(filters, data, self.lens[:, :0], Quadratic.flat(0), Quadratic.flat(0))
