"""The images of a point source come from one place β, and arrive with the measured delays.

An image's residual is A⁻¹(β(θ) − β) / σ: how far it lies from the lens's own image of β.
Differences of the arrival time are linear in β too, so one linear fit to both removes β.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from verykool.errors import NumericalError
from verykool.lens.profile import Place, path_to
from verykool.lens.tracing import Tracer
from verykool.parameters import Values
from verykool.terms.base import Term

OWNER = "point_source"  # the parameters' names begin with this
_PROBES = np.array([[0.0], [1.0], [0.0]]), np.array([[0.0], [0.0], [1.0]])  # three places of β


def places_of(names: Sequence[str], values: Values) -> np.ndarray:
    """x and y of these images, in two rows."""
    return np.array([[values[f"{OWNER}.{name}.{axis}"] for name in names] for axis in "xy"])


@dataclass(frozen=True)
class Delays:
    """In days after the image number `first`, of the images `later`.

    `days` gives the delay for a Fermat potential of 1 arcsec², from the model's values.
    """

    first: int
    later: list[int]
    measured: np.ndarray
    covariance: np.ndarray
    days: Callable[[Values], float]

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.linalg.cholesky(self.covariance), columns)

    def of(self, times: np.ndarray) -> np.ndarray:
        """From a row for each image to a row for each delay."""
        return times[self.later] - times[self.first]


@dataclass(frozen=True)
class PointImages(Term):
    """`error` is the σ in arcsec by which an image may lie off the model's place for it."""

    names: Sequence[str]
    error: float
    delays: Delays | None = None
    feels_dpsi = True

    def _weights(self, tracer: Tracer, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        (a, b), (c, d) = tracer.smooth.jacobian(x, y)
        return np.array([[d, -b], [-c, a]]) / ((a * d - b * c) * self.error)

    def _system(self, tracer: Tracer, p: Values) -> tuple[np.ndarray, np.ndarray]:
        """X and b, where the residuals are b − Xβ."""
        x, y = places_of(self.names, p)
        weights = self._weights(tracer, x, y)
        design = weights.transpose(2, 0, 1).reshape(-1, 2)
        data = np.einsum("ijn,jn->ni", weights, np.array(tracer.rays(x, y))).ravel()
        if delays := self.delays:
            model = delays.days(p) * delays.of(tracer.arrival_time(x, y, _PROBES).T)
            design = np.vstack([design, delays.whitened(model[:, :1] - model[:, 1:])])
            data = np.append(data, delays.whitened(model[:, 0] - delays.measured))
        if not (np.isfinite(design).all() and np.isfinite(data).all()):
            raise NumericalError("an image lies on a critical curve")
        return design, data

    def source(self, tracer: Tracer, p: Values) -> Place:
        x, y = np.linalg.lstsq(*self._system(tracer, p))[0].tolist()
        return x, y

    def residuals(self, tracer: Tracer, p: Values) -> np.ndarray:
        """Those in x and y of each image, and then the delays'."""
        design, data = self._system(tracer, p)
        return data - design @ np.linalg.lstsq(design, data)[0]

    def response(self, tracer: Tracer, p: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (x, y), design = places_of(self.names, p), self._system(tracer, p)[0]
        count, nodes = len(x), np.zeros(0)
        pulls = np.zeros((2, count, len(design)))
        pulls[..., : 2 * count] = -np.einsum(
            "ijn,nm->jnmi", self._weights(tracer, x, y), np.eye(count)
        ).reshape(2, count, -1)
        if delays := self.delays:  # ψ at an image is the integral of α along a path to it
            nodes, steps = path_to(x, y, tracer.centre)
            mixing = -delays.days(p) * delays.whitened(delays.of(np.eye(count)))
            along = np.einsum("ank,dn->ankd", np.array([steps.real, steps.imag]), mixing)
            along = np.pad(along.reshape(2, nodes.size, -1), [(0, 0), (0, 0), (2 * count, 0)])
            pulls = np.concatenate([pulls, along], axis=1)
        pulls -= pulls @ design @ np.linalg.pinv(design)
        return np.append(x, nodes.real), np.append(y, nodes.imag), pulls

    def log_norm(self, p: Values) -> float:
        total = -(len(self.names) - 1) * math.log(2 * math.pi * self.error**2)
        if self.delays:
            total -= 0.5 * float(np.linalg.slogdet(2 * math.pi * self.delays.covariance)[1])
        return total
