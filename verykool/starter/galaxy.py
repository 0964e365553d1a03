"""Find the lens galaxy's light, and fit it without fitting the arcs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import ndimage, optimize
from scipy.linalg import block_diag

from verykool.config.suggested import rounded
from verykool.data.observation import Observation
from verykool.inversion.blur import Blur
from verykool.lens.gaussians import Rows
from verykool.lens.geometry import axis_ratio_and_angle, principal_axes
from verykool.lens.light import Mge
from verykool.starter.wings import with_wings

_COUNT = 15  # widths of Gaussian
_FLATTENINGS = (1.35, 1.0, 0.75, 0.5, 0.3)  # axis ratios, over the galaxy's own: bulge to thin disc
_NARROWEST = 0.45  # pixels: a narrower Gaussian is not sampled
_EITHER_SIGN = [[1.0], [-1.0]]  # the sky's two mixes
_AT_ONCE = 2  # images that are blurred together, few enough for the processor's cache
_CORE = 2.0  # pixels: the `inner` scale of the departures


@dataclass(frozen=True)
class Galaxy:
    """Its light, as a spec has it. `image` includes the sky, whose σ is `noise`."""

    profile: Mge
    values: dict[str, float]
    image: np.ndarray
    noise: float
    refit: Callable[["Galaxy"], "Galaxy"] | None = None  # beside the arcs, once they are known

    @cached_property
    def whole_table(self) -> Rows:
        """Its Gaussians, continued beyond the pixels that were fitted."""
        return with_wings(self.profile.gaussians, self.values["reach"], self.noise)

    @property
    def centre(self) -> tuple[float, float]:
        return self.values["x0"], self.values["y0"]

    def spec(self, outer: float, whole: bool = False) -> dict[str, Any]:
        """As a component of `light`, for a mask that reaches this far from it."""
        rows = [list(row) for row in (self.whole_table if whole else self.profile.gaussians)]
        values = {name: round(float(value), 4) + 0.0 for name, value in self.values.items()}
        return {"type": "mge", **values, "outer": rounded(outer, 3), "gaussians": rows}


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


class GalaxyFit:
    """Positive Gaussians on one axis, which cannot make a ring, and then small departures."""

    def __init__(self, view: Observation, centre: tuple[float, float]) -> None:
        self._view, self.unit = view, float(np.median(view.sigma[view.mask]))
        self.blur, pixel = Blur(view, 1), view.pixel_scale
        self.data = view.image[view.mask] / self.unit
        self.error = np.hypot(view.sigma[view.mask] / self.unit, 0.02 * self.data)
        self.widths = np.geomspace(_NARROWEST * pixel, np.abs(self.blur.x).max(), _COUNT)
        x, y = (axis[view.mask] for axis in view.coordinates)
        distance = np.hypot(x - centre[0], y - centre[1])
        self._nucleus, self._reach = distance < 3 * pixel, float(np.quantile(distance, 0.9))
        self.trust = np.ones(len(self.data))  # a factor on each pixel's weight
        self.weights = self._ignoring(self._lopsided(centre))
        start = np.array([0.01, 0.01, *centre])
        reach = np.array([0.45, 0.45, 3 * pixel, 3 * pixel])
        self._bounds = start - reach, start + reach
        self._ellipse = self.reshape(start, self._bounds)

    def _lopsided(self, centre: tuple[float, float]) -> np.ndarray:
        """The light that has no match on the far side of the centre, which is not the galaxy's."""
        view = self._view
        x, y = (axis[view.mask] for axis in view.coordinates)
        rows, columns = np.nonzero(view.mask)
        far = (
            np.array([rows, columns])
            - 2 * np.array([y - centre[1], x - centre[0]]) / view.pixel_scale
        )
        seen = ndimage.map_coordinates(view.mask.astype(float), far, order=1) > 0.99
        odd = self.data - ndimage.map_coordinates(view.image, far, order=1) / self.unit
        # The centre is known only to a pixel so far, so the steep core is not judged.
        steep = np.hypot(x - centre[0], y - centre[1]) < 8 * view.pixel_scale
        return np.where(seen & ~steep, odd / 2, 0.0)

    def _ignoring(self, excess: np.ndarray) -> np.ndarray:
        """Weights that fall where this excess stands out of the noise."""
        image = np.zeros(self._view.mask.shape)
        image[self._view.mask] = excess / self.error
        above = ndimage.gaussian_filter(image, 1.5)[self._view.mask].clip(0)
        above[self._nucleus] = 0  # no arc is there
        return self.trust / self.error / (1 + 2 * above**2)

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
        parts = (self.blur(images[k : k + _AT_ONCE]) for k in range(0, len(images), _AT_ONCE))
        return np.vstack([*parts, np.ones(len(self.data))])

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
        return optimize.least_squares(misfit, start, jacobian, bounds, x_scale=reach, max_nfev=8).x

    @cached_property
    def _dictionary(self) -> tuple[np.ndarray, np.ndarray]:
        """The σ and q of each Gaussian that may be used, and their columns."""
        shape, pixel = _shape(self._ellipse), self._view.pixel_scale
        pairs = {
            (sigma, min(max(ratio * shape["q"], _NARROWEST * pixel / sigma), 1.0))
            for sigma in self.widths
            for ratio in _FLATTENINGS
        }
        table = np.array(sorted(pairs))
        along, across = (
            a.astype("f4") ** 2 for a in principal_axes(self.blur.x, self.blur.y, shape)
        )
        exponents = [(along + across / q**2) * (-0.5 / sigma**2) for sigma, q in table.tolist()]
        return table, self.columns(np.exp(np.maximum(exponents, -40)))

    def reshaped(self) -> np.ndarray:
        """Fit the ellipse again. Returns the columns of its Gaussians, and last the sky's."""
        self._ellipse = self.reshape(self._ellipse, self._bounds)
        vars(self).pop("_dictionary", None)
        return self.columns(self.images(np.abs(self.place(self._ellipse)) ** 2))

    def galaxy(self, arcs: np.ndarray | None = None) -> Galaxy:
        """Fitted to the image less any model of the `arcs`. What rises above it loses weight."""
        view, (table, columns) = self._view, self._dictionary
        if arcs is not None:
            self.data = (view.image - arcs)[view.mask] / self.unit
            self.weights = 1 / np.hypot(self.error, 0.3 * arcs[view.mask] / self.unit)
        mixes = block_diag(np.eye(len(table)), _EITHER_SIGN)
        for _ in range(3):
            amplitudes = self.amplitudes(columns, mixes)
            self.weights = self._ignoring(self.data - amplitudes @ columns)
        amplitudes[0] = max(amplitudes[0], 1e-6)  # so that the table is never empty
        rows = np.column_stack([amplitudes[:-1] * self.unit, table])[amplitudes[:-1] > 0]
        profile = Mge(tuple((rounded(peak), rounded(sigma), rounded(q)) for peak, sigma, q in rows))
        values = {k: round(v, 4) + 0.0 for k, v in _shape(self._ellipse).items() if k != "q"}
        values |= {"inner": _CORE * view.pixel_scale, "outer": self.widths[-1], "freedom": 1.0}
        values |= {"reach": rounded(self._reach, 3)}
        shapes = profile.shapes(self.blur.x.astype("f4"), self.blur.y.astype("f4"), values)
        columns = self.columns(shapes.astype("f4") / self.unit)
        prior = np.diag([0.0, *[1.0] * (len(shapes) - 1), 0.0]) + 1e-9 * np.eye(len(columns))
        for _ in range(3):
            weighted = columns * self.weights
            right = weighted @ (self.data * self.weights)
            fitted = np.linalg.solve(weighted @ weighted.T + prior, right) @ columns
            self.weights = self._ignoring(self.data - fitted)
        image = np.zeros(view.mask.shape)
        image[view.mask] = fitted * self.unit
        return Galaxy(profile, values, image, self.unit)
