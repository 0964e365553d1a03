"""Pixel indices to arcsec: x grows with the column, y with the row, from the array's centre."""

import numpy as np


def axis(size: int, pixel_scale: float, indices: np.ndarray | None = None) -> np.ndarray:
    """Coordinates of `indices` (by default all pixels) along an axis of `size` pixels."""
    return ((np.arange(size) if indices is None else indices) - (size - 1) / 2) * pixel_scale


def coordinates(shape: tuple[int, ...], pixel_scale: float) -> tuple[np.ndarray, np.ndarray]:
    """x and y of every pixel, as read-only views that cost no memory."""
    x, y = axis(shape[1], pixel_scale), axis(shape[0], pixel_scale)
    return np.broadcast_to(x, shape), np.broadcast_to(y[:, None], shape)


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, slice]:
    """The rows and columns that hold the mask, with a margin as far as the frame allows."""
    rows, columns = (np.flatnonzero(mask.any(axis=other)) for other in (1, 0))
    return (
        slice(max(rows[0] - margin, 0), min(rows[-1] + 1 + margin, mask.shape[0])),
        slice(max(columns[0] - margin, 0), min(columns[-1] + 1 + margin, mask.shape[1])),
    )


def annulus(
    shape: tuple[int, ...],
    pixel_scale: float,
    radii: tuple[float, float],
    centre: tuple[float, float] = (0.0, 0.0),
) -> np.ndarray:
    x, y = coordinates(shape, pixel_scale)
    radius = np.hypot(x[:1] - centre[0], y[:, :1] - centre[1])
    return (radius >= radii[0]) & (radius <= radii[1])
