"""Find the lens galaxy's light, and fit it without fitting the arcs."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from verykool.data.observation import Observation
from verykool.inversion.blur import Blur
from verykool.lens.geometry import axis_ratio_and_angle
from verykool.lens.light import MultiGaussian

_COUNT = 14
_TWIST = 0.3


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


def fit_galaxy(view: Observation, centre: tuple[float, float]) -> Galaxy:
    """Positive Gaussians, which cannot make a ring. Pixels above the model lose their weight."""
    blur, pixel = Blur(view, 1), view.pixel_scale
    data, sigma = view.image[view.mask], view.sigma[view.mask]
    error = np.hypot(sigma, 0.03 * data)
    widths = {"sigma_min": 0.6 * pixel, "sigma_max": float(np.abs(blur.x).max())}
    widths |= {"count": _COUNT, "harmonics": 0}
    weights = 1 / error

    def shape(v: np.ndarray) -> dict[str, float]:
        q, theta = axis_ratio_and_angle(v[0], v[1])
        return {"q": q, "theta": theta, "x0": float(v[2]), "y0": float(v[3])}

    def model(v: np.ndarray, twisted: bool = False) -> np.ndarray:
        p = widths | shape(v) | {"harmonics": 2 * twisted}
        shapes = MultiGaussian().shapes(blur.x, blur.y, p).reshape(-1, _COUNT, *blur.x.shape)
        # A Gaussian may be reshaped only so far that it stays a Gaussian, with no lobes.
        round_, reshaped = shapes[0], shapes[3:].reshape(-1, _COUNT, *blur.x.shape)
        stack = np.concatenate(
            [round_, *(round_ + sign * _TWIST * r for r in reshaped for sign in (1, -1))]
        )
        columns = np.vstack([blur(stack), np.ones(len(data)), -np.ones(len(data))]).T
        scaled = columns * (weights / weights.max())[:, None]
        q, r = np.linalg.qr(scaled)
        return columns @ optimize.nnls(r, q.T @ (data * weights), maxiter=5000)[0] / weights.max()

    def misfit(v: np.ndarray) -> np.ndarray:
        return (data - model(v)) * weights

    best = np.array([0.01, 0.01, *centre])
    reach = np.array([0.45, 0.45, 3 * pixel, 3 * pixel])
    bounds = best - reach, best + reach
    for _ in range(3):
        best = optimize.least_squares(misfit, best, bounds=bounds, x_scale=reach, max_nfev=4).x
        for _ in range(3):
            excess = np.zeros(view.mask.shape)
            excess[view.mask] = (data - (fitted := model(best, twisted=True))) / error
            above = ndimage.gaussian_filter(excess, 1.5)[view.mask].clip(0)
            weights = 1 / error / (1 + 2 * above**2)
    image = np.zeros(view.mask.shape)
    image[view.mask] = fitted
    return Galaxy(shape(best), image)
