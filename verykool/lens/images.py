"""Solve the lens equation: every image of a point of the source.

The image plane is cut into squares. A square is kept while its picture in the source plane may hold
the point, and is then cut into four. That follows close pairs down to any separation, and central
images down to the cusp. Newton's method ends the search.
"""

import numpy as np

from verykool.lens.profile import Place
from verykool.lens.tracing import Tracer

_ACROSS = 48  # squares, at first
_MARGIN = 1.6  # on the radius of a square's picture, for the bending of its sides
_FINE, _FINEST = 1e-4, 1e-10  # of the field: the squares' size when there are many, and when few
_FEW = 400
_STEPS = 12
_SOLVED = 1e-11  # of the field: the most by which an image's ray may miss
_SAME = 1e-7  # of the field, and of the distance to the lens: nearer images are one
_RIM = np.array([1, 1 + 1j, 1j, -1 + 1j, -1, -1 - 1j, -1j, 1 - 1j]) / 2
_QUARTERS = _RIM[1::2] / 2


def images_of(tracer: Tracer, source: Place, reach: float | None = None) -> np.ndarray:
    """Rows of (x, y), in order of arrival, within `reach` arcsec of the lens along each axis.

    By default that is far enough for any galaxy.
    """
    middle, target = complex(*tracer.centre), complex(*source)
    if reach is None:
        radius = tracer.einstein_radius
        reach = 4 * (radius if radius > 0 else 1.0) + 2 * abs(target - middle)

    def miss(z: np.ndarray) -> np.ndarray:
        u, v = tracer.rays(z.real.ravel(), z.imag.ravel())
        return (u + 1j * v).reshape(z.shape) - target

    size = 2 * reach / _ACROSS
    # The odd shift keeps every node off the lens's cusp.
    axis = size * (np.arange(_ACROSS) - _ACROSS / 2 + 0.618)
    squares = (middle + axis + 1j * axis[:, None]).ravel()
    while True:
        here = miss(squares)
        radii = np.abs(miss(squares[:, None] + size * _RIM) - here[:, None]).max(axis=1)
        squares = squares[np.abs(here) <= _MARGIN * radii]
        if not len(squares):
            return np.zeros((0, 2))
        if size < reach * (_FINEST if len(squares) < _FEW else _FINE):
            break
        squares, size = (squares[:, None] + size * _QUARTERS).ravel(), size / 2

    z = squares
    for _ in range(_STEPS):
        (a, b), (c, d) = tracer.jacobian(z.real, z.imag)
        off = miss(z)
        step = (d * off.real - b * off.imag + 1j * (a * off.imag - c * off.real)) / (a * d - b * c)
        # Near a cusp the step could cross it, so it is shortened.
        longest = np.minimum(np.abs(z - middle) / 2, reach / _ACROSS)
        z = z - np.nan_to_num(step * np.minimum(longest / (np.abs(step) + 1e-300), 1))
    left = np.abs(miss(z))
    # At a central image A is so large that rounding θ alone moves the ray.
    allowed = _SOLVED * reach + 1e-14 * np.abs(tracer.jacobian(z.real, z.imag)).max(axis=(0, 1))
    z, found = z[np.argsort(left)][np.sort(left) < allowed[np.argsort(left)].clip(max=1e-4)], []
    while len(z):
        found.append(z[0])
        z = z[np.abs(z - z[0]) > _SAME * reach]
    x, y = np.real(found), np.imag(found)
    return np.column_stack([x, y])[np.argsort(tracer.arrival_time(x, y, source))]


def kinds_of(tracer: Tracer, x: np.ndarray, y: np.ndarray) -> list[str]:
    """Which stationary point of the arrival time each image is."""
    (a, b), (c, d) = tracer.jacobian(x, y)
    pairs = zip((a * d - b * c).tolist(), (a + d).tolist(), strict=True)
    return ["saddle" if det < 0 else "minimum" if trace > 0 else "maximum" for det, trace in pairs]
