"""Notice a second source that the user has not told of.

Its light has no counter-image under the first source's lens, and has one under that lens made
stronger. This test fits nothing, so it is quick, and it sees only rings that stand apart.
"""

import numpy as np
from scipy import ndimage

from verykool.analysis.counter_images import counter_images
from verykool.core import verdicts
from verykool.lens.mass import Shear, Sie
from verykool.lens.tracing import Lens, seen_by
from verykool.starter.arcs import Arcs
from verykool.starter.second import OFF_AXIS, WIDEST
from verykool.starter.trials import Trial

_NEAREST = 1.2  # first Einstein radii. Nearer, the first source's own wings match too
_BROAD = 0.15  # in the same unit: smoother light is the galaxy's, or the sky's
_KNEE = 3.0  # σ above which light is compressed, so that no neighbour rules the match
_MISSED = 2.0  # times the first source's light: the error that keeps its arcs out of the match
_SEEN = 3.0  # σ of the smoothed image


def further_ring(arcs: Arcs, first: Trial) -> float | None:
    """The Einstein radius of a second source, if one is plain."""
    seen = first.seen
    known = np.where(seen.predicted > _SEEN * seen.error, seen.predicted, 0.0)
    known = np.minimum(known, arcs.smooth).clip(0)
    error = np.hypot(arcs.error, _MISSED * ndimage.maximum_filter(known, 3))
    light = _KNEE * arcs.noise * np.arcsinh((arcs.image - known) / (_KNEE * arcs.noise))
    width, weights = max(_BROAD * first.radius / arcs.pixel, 3), (arcs.noise / error) ** 2
    total, share = (ndimage.gaussian_filter(a * weights, width) for a in (light, 1.0))
    light -= total / np.maximum(share, 1e-6)
    distance = np.hypot(arcs.x - first.mass["x0"], arcs.y - first.mass["y0"]) / first.radius
    lens: Lens = [(Sie(), first.mass), (Shear(), first.shear)]

    def significance(depth: float) -> float:
        sigma = np.where(np.abs(distance / depth - 1) < OFF_AXIS, error, np.inf)
        deeper = seen_by(lens, depth)
        return counter_images(deeper, arcs.x, arcs.y, light, sigma, arcs.pixel).significance

    step = max(0.7 * arcs.pixel / first.radius, 0.03)
    depths = np.arange(_NEAREST, min(WIDEST, distance[arcs.mask].max()), step).tolist()
    best, depth = max(((significance(depth), depth) for depth in depths), default=(0.0, 0.0))
    return depth * first.radius if best > verdicts.SECOND_RING else None
