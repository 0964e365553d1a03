"""Sources that are pictures: a FITS image, or a galaxy drawn from a seed."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import ndimage

from verykool.data import frame
from verykool.lens.geometry import rotate
from verykool.parameters import CENTRE, LENGTH, Domain, Parametric, Values

_SIDE = 400
_X, _Y = frame.coordinates((_SIDE, _SIDE), 2 / _SIDE)  # from −1 to 1


class Picture(Parametric):
    """`size` arcsec wide, centred on (x0, y0) and turned anticlockwise by `theta`."""

    parameters = {"size": LENGTH, "theta": Domain(unit="deg", default=0.0), **CENTRE}

    def brightness(
        self, picture: np.ndarray, x: np.ndarray, y: np.ndarray, p: Values
    ) -> np.ndarray:
        u, v = rotate(x - p["x0"], y - p["y0"], -p["theta"])
        rows, columns = picture.shape
        where = (
            v * columns / p["size"] + (rows - 1) / 2,
            u * columns / p["size"] + (columns - 1) / 2,
        )
        return ndimage.map_coordinates(picture, where, order=1, mode="grid-constant")


class Procedural(Picture, ABC):
    parameters = {**Picture.parameters, "seed": Domain(0, 2**32, default=1, whole=True)}

    @abstractmethod
    def _paint(self, rng: np.random.Generator) -> np.ndarray: ...

    def draw(self, seed: int) -> np.ndarray:
        """With a peak of one, and faded to nothing at the edge."""
        fade = np.clip((1 - np.hypot(_X, _Y)) / 0.25, 0, 1)
        picture = self._paint(np.random.default_rng(seed)) * fade**2 * (3 - 2 * fade)
        return picture / picture.max()


def _clumpy(rng: np.random.Generator, contrast: float) -> np.ndarray:
    """A log-normal texture, for knots of star formation and lanes of dust."""
    layers = [ndimage.gaussian_filter(rng.normal(size=_X.shape), width) for width in (5, 12)]
    return np.exp(contrast * sum(layer / layer.std() for layer in layers) / np.sqrt(2))


class Spiral(Procedural):
    """A bulge, and an inclined exponential disc with logarithmic arms."""

    def _paint(self, rng: np.random.Generator) -> np.ndarray:
        u, v = rotate(_X, _Y, rng.uniform(0, 180))
        v = v / rng.uniform(0.75, 1)
        radius, angle = np.hypot(u, v), np.arctan2(v, u)
        phase = rng.integers(2, 4) * (angle - np.log(radius + 0.05) / rng.uniform(0.35, 0.55))
        arms = 0.45 + (0.5 + 0.5 * np.cos(phase)) ** 2 * (1 - np.exp(-((radius / 0.2) ** 2)))
        return np.exp(-radius / 0.5) * arms * _clumpy(rng, 0.15) + 0.5 * np.exp(
            -((radius / 0.13) ** 2)
        )


class Merger(Procedural):
    """Two dusty nuclei, each trailing a tidal tail."""

    def _paint(self, rng: np.random.Generator) -> np.ndarray:
        picture, turn, along = np.zeros(_X.shape), rng.uniform(0, 2 * np.pi), np.linspace(0, 1, 40)
        for side in (0, np.pi):
            start, bend = rng.uniform(0.08, 0.18), rng.uniform(0.9, 1.8)
            path = (start + 0.75 * along) * np.exp(1j * (turn + side + bend * along))
            squares = (_X - path.real[:, None, None]) ** 2 + (_Y - path.imag[:, None, None]) ** 2
            tail = np.exp(-0.5 * squares / 0.06**2 - 1.2 * along[:, None, None]).sum(axis=0)
            nucleus = np.exp(-np.sqrt(squares[0] + 0.02**2) / rng.uniform(0.08, 0.13))
            picture += rng.uniform(0.6, 1) * nucleus + 0.25 * tail / tail.max()
        return picture * _clumpy(rng, 0.3)


PICTURES: dict[str, Parametric] = {"image": Picture(), "spiral": Spiral(), "merger": Merger()}
