"""Light profiles, for the lens galaxy and for the sources of mocks.

A profile is I(x, y) = Σ aₖ fₖ(x, y). It supplies the shapes fₖ, which are of order one. The
amplitudes aₖ are linear, so the inversion solves for them with the source and none is sampled.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammainc, gammaincinv, gammaln

from verykool.blocks.base import Block, Cells
from verykool.lens.gaussians import Gaussians, Row, gaussians_of, sersic_terms
from verykool.lens.geometry import major_radius, principal_axes
from verykool.parameters import (
    CENTRE,
    ELLIPSE,
    LENGTH,
    MAJOR_AXIS,
    ORIENTATION,
    Domain,
    Values,
)

# Near a peak, the value at a pixel's centre is a poor estimate of its mean.
_SUBSAMPLES = 9  # along each side of such a pixel
_AVERAGED_RADIUS = 8  # in pixels; farther out the centre's value serves
_FADE = 3  # the pixels over which the one gives way to the other
_CUSP = 1e-4  # of r_eff: a Sérsic profile is flat within this, where its slope diverges
_ROUNDED = 2.0  # sub-pixels: the radius within which a cusp is rounded off
_LEAST_EXPONENT = -100  # exp is slow where it underflows

# For each m of `Mge`: the number of radial waves, and a, n₀ and b in ε = a / (1 + (n/n₀)²) + b.
# They are about what the early-type lenses of SLACS need.
_RADIAL_WAVES = 10
_DEPARTURES = {
    0: (_RADIAL_WAVES, 0.2, 1, 0.008),
    1: (6, 0.01, 2, 0.004),
    2: (8, 0.04, 2, 0.005),
    3: (3, 0.0, 1, 0.003),
    4: (6, 0.012, 2, 0.004),
    6: (4, 0.0, 1, 0.005),
    8: (3, 0.0, 1, 0.004),
}
_DISC = 0.62  # the axis ratio below which a disc may need the orders above 4


class Light(Block):
    """A light profile. A subclass declares its `parameters` and implements `shapes`."""

    absolute = False

    @abstractmethod
    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        """fₖ at the points (x, y) for the parameters `p`, with shape (amplitudes, *x.shape)."""

    def pixelated(self, x: np.ndarray, y: np.ndarray, p: Values, pixel: float) -> np.ndarray:
        """The mean of each shape over pixels of side `pixel`: by default, its central value."""
        return self.shapes(x, y, p)

    def images(self, cells: Cells, p: Values) -> np.ndarray:
        draw = self.sampled if cells.effective else self.pixelated
        return draw(cells.x, cells.y, p, cells.cell_size)

    def sampled(self, x: np.ndarray, y: np.ndarray, p: Values, pixel: float) -> np.ndarray:
        """Each shape on a grid, for a PSF that holds the pixel's width already.

        These are central values, but for any detail that is too fine for the grid.
        """
        return self.shapes(x, y, p)

    def fitted(self, p: Values, amplitudes: np.ndarray) -> list[Row]:
        """Its light at these amplitudes as Gaussians, for photometry. By default it has none."""
        return []


def reach_of(p: Values) -> float:
    """The radius beyond which a component's light is only an estimate."""
    return p.get("reach") or p.get("outer", math.inf)


class Expandable(Light):
    """A profile whose shape is known before the inversion, so that mass or orbits can follow it."""

    @abstractmethod
    def _terms(self, p: Values) -> Iterable[Sequence[float]]:
        """The peak, σ and q of each Gaussian in its first shape."""

    def expansion(self, p: Values) -> Gaussians:
        """As Gaussians about its centre and along `theta`. Only a mock's has an `amplitude`."""
        scale = p.get("amplitude", 1.0)
        return gaussians_of(tuple((scale * peak, sigma, q) for peak, sigma, q in self._terms(p)))

    def fitted(self, p: Values, amplitudes: np.ndarray) -> list[Row]:
        return list(
            self.expansion({**p, "amplitude": 1.0 if self.absolute else amplitudes[0]}).rows
        )


class Peaked(Light):
    """A profile with a sharp centre, near which each pixel is averaged over sub-pixels."""

    peaked = True

    def finely(self, x: np.ndarray, y: np.ndarray, p: Values, step: float) -> np.ndarray:
        """The shapes on a grid of this step, on which they must sum to their flux."""
        return self.shapes(x, y, p)

    def pixelated(self, x: np.ndarray, y: np.ndarray, p: Values, pixel: float) -> np.ndarray:
        shapes = self.shapes(x, y, p)
        # The fine average fades in, so that the image stays continuous as the centre moves.
        radius = np.hypot(x - p["x0"], y - p["y0"]) / pixel
        share = np.clip((_AVERAGED_RADIUS - radius) / _FADE, 0, 1)
        near = share > 0
        offsets = (np.arange(_SUBSAMPLES) - _SUBSAMPLES // 2) / _SUBSAMPLES * pixel
        dx, dy = (a.ravel() for a in np.meshgrid(offsets, offsets))
        fine = self.finely(x[near, None] + dx, y[near, None] + dy, p, pixel / _SUBSAMPLES)
        shapes[:, near] += share[near] * (fine.mean(axis=-1) - shapes[:, near])
        return shapes

    def sampled(self, x: np.ndarray, y: np.ndarray, p: Values, pixel: float) -> np.ndarray:
        """The peak is drawn on a fine grid, and projected on the splines through the pixels."""

        def near(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            squared = ((x - p["x0"]) ** 2 + (y - p["y0"]) ** 2) / (_AVERAGED_RADIUS * pixel) ** 2
            return np.maximum(1 - squared**2, 0) ** 4

        shapes, axes = self.shapes(x, y, p) * (1 - near(x, y)), (y[:, 0], x[0])
        fine, weights = [], []
        for axis, centre in zip(axes, (p["y0"], p["x0"]), strict=True):
            middle = round((centre - axis[0]) / pixel)
            places, projection = _projection()
            cells = np.arange(len(axis)) - middle + len(projection) // 2
            inside = (cells >= 0) & (cells < len(projection))
            weights.append(projection[np.where(inside, cells, 0)] * inside[:, None])
            fine.append(axis[0] + (middle + places) * pixel)
        across, up = np.meshgrid(fine[1], fine[0])
        peak = self.finely(across, up, p, pixel / _SUBSAMPLES) * near(across, up)
        return shapes + weights[0] @ peak @ weights[1].T


@cache
def _projection() -> tuple[np.ndarray, np.ndarray]:
    """Fine places about a pixel, and their weights in the pixels around it, in rows.

    The weights are those of a least-squares fit by quadratic B-splines, so they keep the light's
    flux, centre and width.
    """
    count = (2 * _AVERAGED_RADIUS + 1) * _SUBSAMPLES
    places = (np.arange(count) - count // 2) / _SUBSAMPLES
    cells = np.arange(-3 * _AVERAGED_RADIUS, 3 * _AVERAGED_RADIUS + 1)

    def spline(d: np.ndarray) -> np.ndarray:
        return np.where(abs(d) < 0.5, 0.75 - d**2, 0.5 * np.maximum(1.5 - abs(d), 0) ** 2)

    lags = np.abs(cells[:, None] - cells)
    overlaps = np.array([66, 26, 1, 0])[np.minimum(lags, 3)] / 120  # of two such splines
    fit = np.linalg.solve(overlaps, spline(cells[:, None] - places)) / _SUBSAMPLES
    return places, spline(lags) @ fit


def _sersic(radius: np.ndarray, n: float) -> np.ndarray:
    """At radii in units of r_eff."""
    return np.exp(-gammaincinv(2 * n, 0.5) * (np.maximum(radius, _CUSP) ** (1 / n) - 1))


class Sersic(Peaked, Expandable):
    """The Sérsic profile, exp(−k ((r/r_eff)^(1/n) − 1)).

    r is the semi-major axis through a point and n the Sérsic index. k is such that half of the
    light lies within r_eff, where the shape is one.
    """

    parameters = {"r_eff": MAJOR_AXIS, "n": Domain(0.2, 10), **ELLIPSE}

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return _sersic(major_radius(x, y, p) / p["r_eff"], p["n"])[None]

    def finely(self, x: np.ndarray, y: np.ndarray, p: Values, step: float) -> np.ndarray:
        """No grid resolves the cusp: a point on it is far too bright, and the others miss it.

        So within an ellipse the profile is a polynomial of the same flux, which joins it smoothly.
        """
        n, radius = p["n"], major_radius(x, y, p) / p["r_eff"]
        edge, k = _ROUNDED * step / math.sqrt(p["q"]) / p["r_eff"], gammaincinv(2 * n, 0.5)
        depth = k * edge ** (1 / n)
        level = math.exp(k - depth)
        slope = level * depth / (2 * n)
        mean = gammainc(2 * n, depth) * math.exp(k + gammaln(2 * n + 1) - 2 * n * math.log(depth))
        values, inside = _sersic(radius, n), radius < edge
        t = 1 - (radius[inside] / edge) ** 2
        values[inside] = level + slope * t + 3 * (mean - level - slope / 2) * t**2
        return values[None]

    def _terms(self, p: Values) -> Iterable[Sequence[float]]:
        peaks, sigmas = (column.tolist() for column in sersic_terms(p["n"]))
        return ((a, p["r_eff"] * sigma, p["q"]) for a, sigma in zip(peaks, sigmas, strict=True))


class Gaussian(Peaked, Expandable):
    """An elliptical Gaussian, exp(−r² / 2σ²), where σ is `sigma`, along the major axis."""

    parameters = {"sigma": MAJOR_AXIS, **ELLIPSE}

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return np.exp(-0.5 * (major_radius(x, y, p) / p["sigma"]) ** 2)[None]

    def _terms(self, p: Values) -> Iterable[Sequence[float]]:
        return [(1.0, p["sigma"], p["q"])]


class MultiGaussian(Light):
    """`count` Gaussians of one ellipticity and centre, with σ from `sigma_min` to `sigma_max`.

    The widths are evenly spaced in log σ. Each Gaussian also appears multiplied by (r/σ)^m cos mφ
    and sin mφ, for m up to `harmonics`. To first order m = 1 shifts it and m = 2 changes its
    ellipticity, so isophotes may drift and twist with no parameter to sample.
    """

    parameters = {
        "count": Domain(1, 100, default=10, whole=True, setting=True),
        "harmonics": Domain(0, 6, default=0, whole=True, setting=True),
        "sigma_min": LENGTH,
        "sigma_max": LENGTH,
        **ELLIPSE,
    }

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        widths = np.geomspace(p["sigma_min"], p["sigma_max"], int(p["count"]))
        u, v = principal_axes(x, y, p)
        place = np.multiply.outer(1 / widths, u + 1j * v / p["q"])
        term = np.exp(np.maximum(-0.5 * np.abs(place) ** 2, _LEAST_EXPONENT))
        shapes = [term]
        for m in range(1, int(p["harmonics"]) + 1):
            term = term * place / np.sqrt(m)
            shapes += [term.real, term.imag]
        return np.concatenate(shapes)

    def fitted(self, p: Values, amplitudes: np.ndarray) -> list[Row]:
        """The harmonics hold no flux."""
        widths = np.geomspace(p["sigma_min"], p["sigma_max"], int(p["count"]))
        return [(peak, sigma, p["q"]) for peak, sigma in zip(amplitudes, widths, strict=False)]


@dataclass(frozen=True)
class Mge(Expandable):
    """A multi-Gaussian expansion G that is known already, with the departures that galaxies show.

    `gaussians` has a row of peak, σ and q for each. The shapes are G, and G times
    ε cos(πnt) exp(imφ), where t runs from 0 at the centre to 1 at `outer`, as ln(1 + r/`inner`).
    Each ε is a few per cent or less. So isophotes may twist, drift and be boxy, but the galaxy can
    make no ring or arc that is much brighter than itself. `freedom` scales every ε.

    G was fitted out to `reach`, or else to `outer`. Its light beyond is only an estimate.
    """

    gaussians: tuple[tuple[float, float, float], ...] = ()
    absolute = as_seen = True
    parameters = {
        "inner": LENGTH,
        "outer": LENGTH,
        "freedom": Domain(0, 100, default=1.0),
        "reach": Domain(0, unit="arcsec", default=0.0, setting=True),
        "theta": ORIENTATION,
        **CENTRE,
    }

    def whole(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        """G."""
        u, v = principal_axes(x, y, p)
        total = np.zeros_like(u)
        for peak, sigma, q in self.gaussians:
            exponent = -0.5 * (u**2 + (v / q) ** 2) / sigma**2
            total += peak * np.exp(np.maximum(exponent, _LEAST_EXPONENT))
        return total

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        (u, v), whole = principal_axes(x, y, p), self.whole(x, y, p)
        peaks, sigmas, ratios = np.transpose(self.gaussians)
        shares = peaks * np.minimum(sigmas, p["outer"] / 2) ** 2  # of the light near the arcs
        q = float(shares @ ratios / shares.sum())
        place = u * q**0.5 + 1j * v / q**0.5
        radius = np.abs(place) / p["inner"]
        t = np.minimum(np.log1p(radius) / np.log1p(p["outer"] / p["inner"]), 1)
        # Dust, a nucleus and the PSF's faults make the centre less regular.
        scale = p["freedom"] * whole * (1 + 2 * np.exp(-radius))
        waves = scale * np.cos(np.multiply.outer(np.pi * np.arange(_RADIAL_WAVES), t))
        turn = place / p["inner"] / np.hypot(radius, 0.5)
        shapes = [whole]
        for m, (count, broad, knee, least) in _DEPARTURES.items():
            if m <= 4 or q < _DISC:
                pattern = turn**m
                for n in range(count):
                    wave = (broad / (1 + (n / knee) ** 2) + least) * waves[n]
                    shapes += [wave * pattern.real, wave * pattern.imag] if m else [wave]
        return np.array(shapes)

    def _terms(self, p: Values) -> Iterable[Sequence[float]]:
        return self.gaussians


class Sky(Light):
    """A constant level."""

    def shapes(self, x: np.ndarray, y: np.ndarray, p: Values) -> np.ndarray:
        return np.ones((1, *x.shape))


LIGHT_PROFILES: dict[str, Light] = {
    "sersic": Sersic(),
    "gaussian": Gaussian(),
    "multi_gaussian": MultiGaussian(),
    "mge": Mge(),
    "sky": Sky(),
}
