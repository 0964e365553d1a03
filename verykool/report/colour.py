"""Several bands in one picture. They are resampled for it, and for nothing else."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from verykool.analysis.source_plane import source_grid
from verykool.report import panels
from verykool.report.maps import Planes, not_arcs
from verykool.results.result import Result

_SAMPLES = 300
_BRIGHTEST = 99.7  # the percentile of each band's arcs that is drawn at full strength
_SOFTENING = 0.25  # of that, above which the stretch is logarithmic


def _colours(count: int) -> np.ndarray:
    """Red, green and blue of each band, from blue to red. Together they are white."""
    if count == 2:
        return np.array([[0, 0.5, 1], [1, 0.5, 0]])
    shares = (1 - np.abs(np.linspace(2, 0, count)[:, None] - np.arange(3))).clip(0)
    return shares / shares.sum(axis=0)


def _sampled(view: Result, image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    own = view.registration.inverse(x, y)[::-1]
    where = [a / view.data.pixel_scale + (n - 1) / 2 for a, n in zip(own, image.shape, strict=True)]
    return ndimage.map_coordinates(image, where, order=1)


def _places(box: panels.Box) -> list[np.ndarray]:
    return [*np.meshgrid(np.linspace(*box[:2], _SAMPLES), np.linspace(*box[2:], _SAMPLES))]


def picture(planes: Mapping[str, Planes]) -> Figure:
    """The data, the arcs and each source. Each band is scaled to its own arcs."""
    first = next(iter(planes.values()))
    image_box, source_boxes = panels.edges(*first.fine), {}
    for name in first.of_sources:
        views = [np.reshape(band.of_sources[name].view, (2, 2)).T for band in planes.values()]
        source_boxes[name] = panels.square_about(np.vstack(views), 1)
    layers = []
    for view in (each.result for each in planes.values()):
        mask = view.data.mask
        top = max(np.percentile(view.lensed[mask], _BRIGHTEST), 5 * np.median(view.noise[mask]))
        sky = np.quantile(view.data.image[np.isfinite(view.data.sigma)], 0.1)
        images = (view.data.image - sky) / 2, view.lensed * mask
        layer = [_sampled(view, image, *_places(image_box)) for image in images]
        for name, own in view.source_views.items():
            weights = source_grid(own).weights(*(a.ravel() for a in _places(source_boxes[name])))
            layer.append((weights @ own.source.value).reshape(_SAMPLES, _SAMPLES) / 1.5)
        layers.append(np.array(layer) / top)
    colours = _colours(len(layers))
    light = np.einsum("bpyx,bc->pyxc", np.array(layers), colours).clip(0)
    strength = light.max(axis=-1, keepdims=True) + 1e-12  # one stretch for all keeps the hue
    light *= (
        np.minimum(np.arcsinh(strength / _SOFTENING) / np.arcsinh(1 / _SOFTENING), 1) / strength
    )
    figure, (axes,) = panels.sheet(1, len(light), 4.3, 4.1, bars=False)
    shown = [("Data", image_box), (f"Data less {not_arcs(first.result)}", image_box)]
    several = len(source_boxes) > 1
    shown += [(panels.literal(n) if several else "Source", box) for n, box in source_boxes.items()]
    for panel, values, (title, box) in zip(axes, light, shown, strict=True):
        panel.imshow(values.clip(0, 1), origin="lower", extent=box)
        panel.set(xlim=box[:2], ylim=box[2:], xlabel="x (arcsec)", ylabel="y (arcsec)")
        panel.set_title(title, fontsize=11)
    first.signpost(axes[0])
    for panel, own_planes in zip(axes[2:], first.of_sources.values(), strict=True):
        panels.lines(panel, own_planes.caustics, "0.7")
        own_planes.signpost(panel, in_source=True)
    keys = [
        Patch(color=c / c.max(), label=panels.literal(n))
        for n, c in zip(planes, colours, strict=True)
    ]
    figure.legend(handles=keys, fontsize=8, loc="lower left", frameon=False, ncols=len(keys))
    return figure
