"""What every grid of unknowns offers, and the difference operators built from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

DIRECTIONS = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])


@dataclass(frozen=True)
class Stencil:
    """From each node, a probe along +x, −x, +y and −y. Nodes on the border have none."""

    probes: list[sparse.csr_array]  # each takes values at the nodes to values at its probes
    distances: np.ndarray  # (4, nodes)
    interior: np.ndarray

    def slopes(self) -> list[sparse.csr_array]:
        """(value at the probe − value at the node) / distance; zero rows on the border."""
        here = sparse.eye_array(len(self.interior))
        return [
            sparse.diags_array(self.interior / distance) @ (probe - here)
            for probe, distance in zip(self.probes, self.distances, strict=True)
        ]

    def border(self) -> sparse.csr_array:
        """Identity rows on the border, which make a difference operator invertible."""
        return sparse.diags_array(1.0 * ~self.interior).tocsr()


class Grid(ABC):
    points: np.ndarray  # (nodes, 2)
    smooth = False  # whether it is built to change smoothly as its nodes move

    @abstractmethod
    def weights(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """The matrix that interpolates values at the nodes to the points (x, y)."""

    @abstractmethod
    def stencil(self) -> Stencil: ...

    def gradient(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the nodes: the difference of opposite probes over their separation."""
        stencil = self.stencil()
        right, left, up, down = (probe @ values for probe in stencil.probes)
        span = stencil.distances[::2] + stencil.distances[1::2]
        return stencil.interior * (right - left) / span[0], stencil.interior * (up - down) / span[1]

    def curvature_operator(self) -> sparse.csr_array:
        stencil = self.stencil()
        return sum(stencil.slopes(), stencil.border())

    def gradient_operator(self) -> sparse.csr_array:
        """K such that |K s|² sums the squared slope over the nodes, the two sides averaged."""
        stencil = self.stencil()
        rows = [slope / np.sqrt(2) for slope in stencil.slopes()]
        return sparse.vstack([*rows, stencil.border()], format="csr")
