"""The `sources` of the spec that fits a mock with several."""

from typing import Any

import numpy as np
from scipy import ndimage

from verykool.config import suggested
from verykool.data import frame
from verykool.data.circles import circles_over
from verykool.lens.tracing import Tracer
from verykool.mock.simulate import Mock
from verykool.mock.spec import MockSpec

_EDGE = 0.02  # of a source's peak, or of σ if that is less: where its region may end
_ARCS = 0.15  # of its peak


def pixelated(mock: Mock, lensed: np.ndarray, radius: float) -> dict[str, Any]:
    """The grid and prior of a source that has this lensed light."""
    bright = ndimage.binary_dilation(lensed > 2 * mock.sigma)
    return {
        "grid": suggested.source_grid(int(bright.sum()), int(mock.mask.sum())),
        "regularization": suggested.source_prior("exponential", float(lensed.max()) or 1.0, radius),
    }


def second_radius(spec: MockSpec) -> float:
    """The Einstein radius of the second source."""
    deflectors, values = spec.deflectors, spec.values
    depth = list(deflectors.distances.depths(values).values())[1]
    return Tracer(deflectors.at(values), depth=depth).einstein_radius


def placed_sources(spec: MockSpec, mock: Mock) -> dict[str, dict[str, Any]]:
    """The distance and region of each, from the mock of the first band."""
    pixel, placed = spec.first.pixel_scale, dict[str, dict[str, Any]]()
    x, y = frame.coordinates(mock.mask.shape, pixel)
    for name, source in (spec.sources or {}).items():
        given = {key: p.typical for key, (p, _) in source.distance.items()}
        if "beta" in given:
            given["beta"] = suggested.beta(given["beta"])  # type: ignore[assignment]
        if not placed:
            placed[name] = given
            continue
        own = mock.sources[name].lensed
        radii = np.hypot(x, y)[own > _EDGE * min(own.max(), 10 * mock.sigma.min())]
        arcs = (own > _ARCS * own.max()) & (own > mock.lensed / 2)
        circles = circles_over(x[arcs], y[arcs], own[arcs], max(4 * pixel, 0.1 * radii.mean()))
        annulus = max(radii.min() - 2 * pixel, 0.0), radii.max() + 2 * pixel
        placed[name] = given | {"region": suggested.region(annulus, (0.0, 0.0), circles)}
    return placed
