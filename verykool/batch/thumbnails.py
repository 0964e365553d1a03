"""Four small pictures of a fit, for the batch's page. They have no axes, and y is up."""

import io

import numpy as np
from matplotlib import colormaps
from matplotlib.image import imsave
from scipy.spatial import KDTree

from verykool.batch.lens import Lens
from verykool.core.files import write_atomically
from verykool.report import panels
from verykool.report.maps import Planes
from verykool.results.result import Result

_SOURCE_PIXELS = 96
_RESIDUAL_SIGMAS = 4  # as in the report
_BRIGHTEST = 99.7  # the percentile at the top of the scale, lest one hot pixel set it
_NOT_FITTED = "0.88"


def draw_thumbnails(result: Result, lens: Lens) -> None:
    """The data and the model are shown less the lens light, which would hide the arcs."""
    planes = Planes(result := result.first)

    def fitted(image: np.ndarray) -> np.ndarray:
        return np.ma.array(image[planes.box], mask=~planes.mask)

    arcs = result.model - result.not_arcs
    top = np.percentile(result.lensed[result.data.mask], _BRIGHTEST)
    light = panels.positive("", np.array(top))
    sigmas = panels.signed("", np.array(_RESIDUAL_SIGMAS))
    pictures = {
        "data": (fitted(result.lensed), light),
        "model": (fitted(arcs), light),
        "residuals": (fitted(planes.sigmas), sigmas),
        "source": (_source(planes), planes.source_scale),
    }
    for kind, (values, scale) in pictures.items():
        colours = colormaps[scale.colours].with_extremes(bad=_NOT_FITTED)
        png = io.BytesIO()
        imsave(png, colours(scale.style["norm"](values), bytes=True), format="png", origin="lower")
        write_atomically(lens.thumbnail(kind), png.getvalue())


def _source(planes: Planes) -> np.ndarray:
    """Each pixel has the value of the nearest vertex."""
    if not len(planes.points):  # a quasar with no host
        return np.ma.masked_all((_SOURCE_PIXELS, _SOURCE_PIXELS))
    left, right, bottom, top = planes.view
    x, y = np.linspace(left, right, _SOURCE_PIXELS), np.linspace(bottom, top, _SOURCE_PIXELS)
    _, nearest = KDTree(planes.points).query(np.stack(np.meshgrid(x, y), axis=-1))
    return planes.result.source.value[nearest]
