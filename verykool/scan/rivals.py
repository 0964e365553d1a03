"""What else might explain the residuals that a halo explains. Each is linear, so it is cheap.

A rival R has a gain of its own, log Z(model + R) − log Z(model). With R in both models, a halo
gains what it gained without R, plus R's gain with the halo in place, less R's gain without it.
"""

import math

import numpy as np
from scipy import special

from verykool.grids.waves import Waves
from verykool.inversion.linearization import Linearization
from verykool.lens.mass import Multipole
from verykool.scan.lattice import Lattice

_ORDERS = (3, 4)
_MULTIPOLE_RMS = np.geomspace(0.001, 0.03, 8)  # of each component's a, as a share of θE
# δψ has the paper's slope, and any power that a joint fit allows.
_SLOPE, _LOG_POWERS = -5.5, np.linspace(-11, -4, 29)
_FLAT_BELOW, _HIGHEST = 0.3, 6.0  # cycles per θE; that slope leaves little past the second
_BLOB_SIGNAL = np.array([0.0, 3.0, 10.0, 30.0, 100.0])  # the rms of a blob's prior, in its error
_POINT, _EXTENDED = 0.6, 0.08  # the σ of a blob: in pixels, and as a share of θE
_MOST_BLOBS = 100  # of each size


class Rival:
    """A Gaussian term in y, of covariance v · Tᵀ T for the rows T of `templates`.

    v is any one of `variances`, with equal prior odds.

    Attributes:
        gain: That of the rival itself.
        log_odds: The posterior of each variance.
    """

    def __init__(self, templates: np.ndarray, variances: np.ndarray, data: np.ndarray) -> None:
        power, axes = np.linalg.eigh(templates.T @ templates)
        used = variances.max() * power > 1e-3
        signal, self._axes = np.outer(power[used], variances), axes[:, used]
        self._taken, self._data = signal / (1 + signal), data @ self._axes
        gains = 0.5 * (self._data**2 @ self._taken - np.log1p(signal).sum(axis=0))
        self.gain = float(special.logsumexp(gains) - math.log(len(gains)))
        self.log_odds = special.log_softmax(gains)

    def takes(self, templates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What it takes from g and from F of each template. A new last axis is the variance's."""
        along = templates @ self._axes.astype(templates.dtype)
        taken = self._taken.astype(templates.dtype)
        return along @ (self._data[:, None].astype(taken.dtype) * taken), along**2 @ taken


def multipole_columns(
    linear: Linearization, centre: tuple[float, float], radius: float
) -> np.ndarray:
    """Columns of A for the two components of each order, with a = θE."""
    place = {"a": radius, "x0": centre[0], "y0": centre[1]}
    parts = [{"m": m, "phi": phi, **place} for m in _ORDERS for phi in (0.0, 90.0 / m)]
    deflections = [Multipole().deflection(linear.x, linear.y, p) for p in parts]
    return -linear.images(np.stack(deflections, axis=-1))


def multipoles(templates: np.ndarray, data: np.ndarray) -> Rival:
    """From the templates of `multipole_columns`, in rows."""
    return Rival(templates, _MULTIPOLE_RMS**2, data)


def random_dpsi(linear: Linearization, pulls: np.ndarray, data: np.ndarray, radius: float) -> Rival:
    """`pulls` is the transpose of `Linearization.images`, applied to the filters."""
    x, y = linear.x, linear.y
    waves = Waves((x.min(), x.max(), y.min(), y.max()), _HIGHEST / radius)
    rms = np.sqrt(waves.areas * np.maximum(waves.k, _FLAT_BELOW / radius) ** _SLOPE)
    return Rival(rms[:, None] * waves.gradient_transposed(pulls, x, y), 10**_LOG_POWERS, data)


class Blobs:
    """Unlensed light that the model lacks, such as a satellite's: one Gaussian, of two sizes.

    It has a flux of its own in each band.
    """

    def __init__(self, linear: Linearization, radius: float) -> None:
        self._linear, self._radius = linear, radius

    def fluxes(self, x: np.ndarray, y: np.ndarray, band: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The best flux of each size of blob at each of these places, and its error."""
        linear = self._linear
        own, pixel = linear.bands[band], linear.bands[band].dataset.observation.pixel_scale
        squares = (own.x[:, None] - x) ** 2 + (own.y[:, None] - y) ** 2
        shapes = [
            np.exp(-np.minimum(squares / (2 * w**2), 50)) / (2 * math.pi * (w / pixel) ** 2)
            for w in (_POINT * pixel, max(_EXTENDED * self._radius, 2 * _POINT * pixel))
        ]
        columns = np.zeros((len(linear.residuals), 2 * len(x)))
        columns[linear.rows[band]] = own.observed(np.hstack(shapes))
        left, slope = linear.marginal(columns)
        curvature = np.maximum((columns * left).sum(axis=0), 1e-100)
        return slope / curvature, curvature**-0.5

    def _each_band(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Fluxes and errors, with shape (2, bands, blobs)."""
        return np.stack([self.fluxes(x, y, k) for k in range(len(self._linear.bands))], 1)

    def at(self, x: float, y: float) -> tuple[float, float, int]:
        """The most significant flux at one place, its error, and the number of its band."""
        flux, error = self._each_band(np.array([x]), np.array([y]))
        best = np.unravel_index((flux / error).argmax(), flux.shape)
        return float(flux[best]), float(error[best]), int(best[0])

    def gain(self, lattice: Lattice, places: np.ndarray) -> float:
        """That of one blob at any of these places."""
        places = places[:: math.ceil(len(places) / _MOST_BLOBS)]
        flux, error = self._each_band(lattice.x[places], lattice.y[places])
        squares, prior = (flux / error).clip(0)[..., None] ** 2, _BLOB_SIGNAL**2
        gains = 0.5 * (squares * prior / (1 + prior) - np.log1p(prior))
        gains = (special.logsumexp(gains, axis=2) - math.log(len(prior))).sum(axis=0)
        return float(special.logsumexp(gains) - math.log(gains.size))
