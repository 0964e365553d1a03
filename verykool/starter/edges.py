"""Whether the arcs run off the frame, so that the ring may be wider than the one that was found."""

import numpy as np
from scipy import ndimage

from verykool.core import verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.observation import Observation
from verykool.starter.arcs import Arcs
from verykool.starter.outline import Outline
from verykool.starter.places import Place


def cut_by_frame(
    observation: Observation, arcs: Arcs, middle: Place, outline: Outline, centre: Place
) -> list[Diagnostic]:
    """The view of `arcs` lies at `middle` in the frame, and the outline about `centre`."""
    x, y = arcs.x + middle[0], arcs.y + middle[1]
    inside = arcs.mask & (np.hypot(x - centre[0], y - centre[1]) < outline.annulus[1])
    for other_x, other_y, radius in outline.neighbours:
        inside &= np.hypot(x - other_x, y - other_y) > radius
    top, right = (np.array(observation.mask.shape) / 2 - 1) * observation.pixel_scale
    edge = inside & ((np.abs(x) > right) | (np.abs(y) > top))
    edge &= arcs.significance > verdicts.COUNTER_IMAGE
    light = ndimage.gaussian_filter(arcs.image, 1.0)
    if not edge.any() or light[edge].max() < verdicts.ARCS_CUT * light[inside].max():
        return []
    message = (
        "The brightest arcs run off the edge of --image, so the frame may be too small for the "
        "ring, and the Einstein radius that was found may be wrong. Give a larger cut-out, or "
        "give --radius or --images."
    )
    return [Diagnostic("frame_too_small", message, doubt=True)]
