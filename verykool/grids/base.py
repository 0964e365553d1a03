"""The interface of a grid of unknowns, and the finite differences built on it.

The source s and the potential correction δψ are each a vector of values at a grid's nodes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

# The four directions in which a stencil samples the field: +x, −x, +y, −y.
DIRECTIONS = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])


@dataclass(frozen=True)
class Stencil:
    """Finite differences on a grid that need not be regular.

    The field is interpolated at four points around each node, one in each of `DIRECTIONS`. These
    points are the node's probes. Nodes on the border have none.
    """

    probes: list[sparse.csr_array]  # each takes values at the nodes to values at its probes
    distances: np.ndarray  # from each node to its probes: (4, nodes)
    interior: np.ndarray  # true for the nodes that have probes

    def slopes(self) -> list[sparse.csr_array]:
        """For each direction, the matrix of (probe − node) / distance. Border rows are zero."""
        here = sparse.eye_array(len(self.interior))
        return [
            sparse.diags_array(self.interior / distance) @ (probe - here)
            for probe, distance in zip(self.probes, self.distances, strict=True)
        ]

    def border(self) -> sparse.csr_array:
        """Identity rows on the border, which make a difference operator invertible."""
        return sparse.diags_array(1.0 * ~self.interior).tocsr()


class Grid(ABC):
    """Nodes in a plane, and a rule that interpolates between the values at them."""

    points: np.ndarray  # (nodes, 2)
    smooth = False  # whether the weights change smoothly as the nodes move

    @abstractmethod
    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """The matrix that interpolates values at the nodes to the points (x, y).

        For a source and the rays of the image's pixels, this is L in d = BLs + n (equation 1).
        """

    @abstractmethod
    def stencil(self) -> Stencil:
        """The points from which derivatives at the nodes are taken."""

    def gradient(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∂/∂x and ∂/∂y at the nodes, by central differences; zero on the border.

        The source's gradient is what couples δψ to the image (equations 3 and 7).
        """
        stencil = self.stencil()
        right, left, up, down = (probe @ values for probe in stencil.probes)
        span = stencil.distances[::2] + stencil.distances[1::2]
        return stencil.interior * (right - left) / span[0], stencil.interior * (up - down) / span[1]

    def curvature_operator(self) -> sparse.csr_array:
        """K of the curvature prior, whose penalty is |K s|².

        A row sums the four outward slopes, which gives the Laplacian times the local spacing.
        """
        stencil = self.stencil()
        return sum(stencil.slopes(), stencil.border())

    def gradient_operator(self) -> sparse.csr_array:
        """K of the gradient prior: |K s|² sums |∇s|² over the nodes, averaging the two sides."""
        stencil = self.stencil()
        rows = [slope / np.sqrt(2) for slope in stencil.slopes()]
        return sparse.vstack([*rows, stencil.border()], format="csr")
