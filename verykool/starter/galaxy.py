"""Find the lens galaxy's light, and fit it without fitting the arcs."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage, optimize
from scipy.linalg import block_diag

from verykool.data.observation import Observation
from verykool.inversion.blur import Blur
from verykool.lens.geometry import axis_ratio_and_angle, principal_axes

_COUNT = 14
_TWIST = 0.3
_EITHER_SIGN = [[1.0], [-1.0]]  # the sky's two mixes


@dataclass(frozen=True)
class Galaxy:
    shape: dict[str, float]  # q, theta, x0, y0
    image: np.ndarray


def find_centre(view: Observation) -> tuple[float, float] | None:
    """The peak of a galaxy near the middle of the frame, if there is one."""
    x, y = view.coordinates
    sky = np.quantile(view.image[view.mask], 0.2)
    smooth = ndimage.gaussian_filter(np.where(view.mask, view.image - sky, 0), 1.5)
    tops = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > 4 * view.sigma)
    tops &= np.hypot(x, y) < max(1.5, 0.25 * x.max())
    for row, column in sorted(np.argwhere(tops).tolist(), key=lambda at: -smooth[*at]):
        centre = float(x[row, column]), float(y[row, column])
        radius = np.hypot(x - centre[0], y - centre[1])
        # A knot in an arc is bright too, but its surroundings are neither round nor symmetric.
        turned = ndimage.affine_transform(smooth, [-1, -1], [2 * row, 2 * column], order=0)
        near, wide = (radius < max(r, 4 * view.pixel_scale) for r in (0.3, 2.5))
        shared = np.minimum(smooth, turned).clip(0)
        symmetric = [shared[zone].sum() / smooth[zone].clip(0).sum() for zone in (near, wide)]
        central = np.hypot(*centre) < max(0.25, 2 * view.pixel_scale)
        if symmetric[0] > 0.7 and (central or symmetric[1] > 0.6):
            return centre
    return None


def _shape(v: np.ndarray) -> dict[str, float]:
    """From the two components of the ellipticity, and the centre."""
    q, theta = axis_ratio_and_angle(v[0], v[1])
    return {"q": q, "theta": theta, "x0": float(v[2]), "y0": float(v[3])}


def _positive_fit(gram: np.ndarray, projected: np.ndarray) -> np.ndarray:
    """Non-negative least squares from the normal equations, which may be singular."""
    norms = np.sqrt(gram.diagonal()) + 1e-30
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = values > 1e-13 * values[-1]
    roots, rows = np.sqrt(values[kept]), vectors.T[kept]
    target = rows @ (projected / norms) / roots
    return optimize.nnls(roots[:, None] * rows, target, maxiter=5000)[0] / norms


class _Gaussians:
    """Positive Gaussians of one shape and a sky level, fitted to an image by least squares."""

    def __init__(self, view: Observation) -> None:
        self.blur, self.unit = Blur(view, 1), float(np.median(view.sigma[view.mask]))
        self.data = view.image[view.mask] / self.unit
        self.error = np.hypot(view.sigma[view.mask] / self.unit, 0.03 * self.data)
        self.weights = 1 / self.error
        self.widths = np.geomspace(0.6 * view.pixel_scale, np.abs(self.blur.x).max(), _COUNT)

    def place(self, v: np.ndarray) -> np.ndarray:
        """Of each cell, along the major axis plus i times along the stretched minor one."""
        shape = _shape(v)
        along, across = principal_axes(self.blur.x, self.blur.y, shape)
        return along + 1j * across / shape["q"]

    def images(self, squared_radius: np.ndarray) -> np.ndarray:
        exponent = np.multiply.outer(-0.5 / self.widths**2, squared_radius, dtype=np.float32)
        return np.exp(np.maximum(exponent, -40))  # underflow is slow

    def columns(self, images: np.ndarray) -> np.ndarray:
        """What the pixels see of each image, and last the sky."""
        return np.vstack([self.blur(images), np.ones(len(self.data))])

    def amplitudes(self, columns: np.ndarray, mixes: np.ndarray) -> np.ndarray:
        """Of the columns, in the best positive sum of `mixes`, each a row of such amplitudes."""
        weighted = columns * self.weights
        gram, projected = weighted @ weighted.T, weighted @ (self.data * self.weights)
        return _positive_fit(mixes @ gram @ mixes.T, mixes @ projected) @ mixes

    def reshape(self, start: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """A few steps towards the best shape and centre, with the amplitudes solved for."""
        mixes = block_diag(np.eye(_COUNT), _EITHER_SIGN)

        @lru_cache(1)
        def solved(*v: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            images = self.images(np.abs(self.place(np.array(v))) ** 2)
            columns = self.columns(images)
            return images, columns, self.amplitudes(columns, mixes)

        def misfit(v: np.ndarray) -> np.ndarray:
            _, columns, amplitudes = solved(*v)
            return (self.data - amplitudes @ columns) * self.weights

        def jacobian(v: np.ndarray) -> np.ndarray:
            """The change at fixed amplitudes, less what they can absorb (Kaufman 1975)."""
            images, columns, amplitudes = solved(*v)
            slope = np.tensordot(0.5 * amplitudes[:-1] / self.widths**2, images, 1)
            squared = np.abs([self.place(v + step) for step in [0, *1e-6 * np.eye(4)]]) ** 2
            change = self.blur(slope * (squared[1:] - squared[0]) / 1e-6) * self.weights
            used = columns[amplitudes != 0] * self.weights
            absorbed = np.linalg.lstsq(used @ used.T, used @ change.T)[0]
            return change.T - used.T @ absorbed

        reach = (bounds[1] - bounds[0]) / 2
        return optimize.least_squares(misfit, start, jacobian, bounds, x_scale=reach, max_nfev=4).x

    def twisted(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns and mixes with which each Gaussian may change its shape, but grow no lobes."""
        place = self.place(v)
        images = self.images(np.abs(place) ** 2)
        narrowed = images / (2**0.5 * self.widths[:, None, None] ** 2).astype(np.float32)
        harmonics = [narrowed * part(place**2).astype(np.float32) for part in (np.real, np.imag)]
        ways = [[1, 0, 0], [1, _TWIST, 0], [1, -_TWIST, 0], [1, 0, _TWIST], [1, 0, -_TWIST]]
        mixes = block_diag(np.kron(np.array(ways), np.eye(_COUNT)), _EITHER_SIGN)
        return self.columns(np.concatenate([images, *harmonics])), mixes


def fit_galaxy(view: Observation, centre: tuple[float, float]) -> Galaxy:
    """Positive Gaussians, which cannot make a ring. Pixels above the model lose their weight."""
    fit, pixel = _Gaussians(view), view.pixel_scale
    best = np.array([0.01, 0.01, *centre])
    reach = np.array([0.45, 0.45, 3 * pixel, 3 * pixel])
    bounds = best - reach, best + reach
    for _ in range(3):
        best = fit.reshape(best, bounds)
        columns, mixes = fit.twisted(best)
        for _ in range(3):
            fitted = fit.amplitudes(columns, mixes) @ columns
            excess = np.zeros(view.mask.shape)
            excess[view.mask] = (fit.data - fitted) / fit.error
            above = ndimage.gaussian_filter(excess, 1.5)[view.mask].clip(0)
            fit.weights = 1 / fit.error / (1 + 2 * above**2)
    image = np.zeros(view.mask.shape)
    image[view.mask] = fitted * fit.unit
    return Galaxy(_shape(best), image)
