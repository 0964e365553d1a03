"""The arrival-time surface of a point source, with its images."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from verykool.lens.images import kinds_of
from verykool.lens.tracing import Tracer
from verykool.model.points import Days
from verykool.report import panels
from verykool.report.maps import Planes
from verykool.terms.images import PointImages, places_of

_MARKERS = {"minimum": "o", "saddle": "X", "maximum": "^"}


def surface(planes: Planes) -> Figure:
    """The smooth lens's surface, with the contours that cross at its saddles."""
    result = planes.result
    given = result.spec.point_source
    assert given is not None
    tracer, values, names = Tracer(result.lens), result.parameters, list(given.images)
    source = PointImages(names, given.astrometric_error).source(tracer, values)
    x, y = places_of(names, values)
    factor, label = 1.0, "Fermat potential (arcsec²)"
    if result.spec.redshifts:
        factor, label = Days(result.spec.redshifts)(values), "arrival time (days)"
    times = tracer.arrival_time(x, y, source)
    box = panels.square_about(np.column_stack([x, y]), 1.7)
    across = np.linspace(*box[:2], 240), np.linspace(*box[2:], 240)
    heights = tracer.arrival_time(*np.meshgrid(*across), source)  # type: ignore[call-arg]
    heights, times = factor * (heights - times.min()), factor * (times - times.min())
    figure, ((left, right),) = panels.sheet(1, 2)
    stretched = np.arcsinh(result.data.image / (3 * np.median(result.noise[result.data.mask])))
    planes.image(left, "The images", stretched, panels.positive("asinh(data / 3σ)", stretched))
    scale = panels.Scale(label, "cividis", 0.0, 2.5 * times.max())
    panels.raster(right, "Arrival time", heights, across, scale)
    saddles = np.unique(times[tracer.determinant(x, y) < 0])
    right.contour(*across, heights, saddles, colors="w", linewidths=0.8)
    right.plot(*source, "*", color="C3", markersize=8)
    outward = np.array([x, y]) - np.reshape(tracer.centre, (2, 1))
    outward *= 13 / np.hypot(*outward)
    for k, (name, kind) in enumerate(zip(names, kinds_of(tracer, x, y), strict=True)):
        right.plot(x[k], y[k], _MARKERS[kind], color="C1", markersize=6)
        for axes in (left, right):
            style: Any = {"textcoords": "offset points", "ha": "center", "va": "center"}
            axes.annotate(
                panels.literal(name), (x[k], y[k]), tuple(outward[:, k]), color="cyan", **style
            )
    return figure
