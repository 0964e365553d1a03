"""Several bands in one picture. They are resampled for it, and for nothing else."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from verykool.report import panels
from verykool.report.maps import Planes, source_grid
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


def picture(planes: Mapping[str, Planes]) -> Figure:
    """The data, the arcs and the source. Each band is scaled to its own arcs."""
    first = next(iter(planes.values()))
    image_box = panels.edges(*first.fine)
    source_box = panels.square_about(
        np.vstack([np.reshape(p.view, (2, 2)).T for p in planes.values()]), 1
    )
    (x, y), (u, v) = (
        np.meshgrid(np.linspace(*box[:2], _SAMPLES), np.linspace(*box[2:], _SAMPLES))
        for box in (image_box, source_box)
    )
    layers = []
    for view in (each.result for each in planes.values()):
        mask = view.data.mask
        top = max(np.percentile(view.lensed[mask], _BRIGHTEST), 5 * np.median(view.noise[mask]))
        sky = np.quantile(view.data.image[np.isfinite(view.data.sigma)], 0.1)
        source = source_grid(view).weights(u.ravel(), v.ravel()) @ view.source.value
        data, arcs = (_sampled(view, a, x, y) for a in (view.data.image - sky, view.lensed * mask))
        layers.append(np.array([data / 2, arcs, source.reshape(u.shape) / 1.5]) / top)
    colours = _colours(len(layers))
    light = np.einsum("bpyx,bc->pyxc", np.array(layers), colours).clip(0)
    strength = light.max(axis=-1, keepdims=True) + 1e-12  # one stretch for all keeps the hue
    light *= (
        np.minimum(np.arcsinh(strength / _SOFTENING) / np.arcsinh(1 / _SOFTENING), 1) / strength
    )
    figure, (axes,) = panels.sheet(1, 3, 4.3, 4.1, bars=False)
    shown = {"Data": image_box, "Data less lens light": image_box, "Source": source_box}
    for panel, values, (title, box) in zip(axes, light, shown.items(), strict=True):
        panel.imshow(values.clip(0, 1), origin="lower", extent=box)
        panel.set(xlim=box[:2], ylim=box[2:], xlabel="x (arcsec)", ylabel="y (arcsec)")
        panel.set_title(title, fontsize=11)
    panels.lines(axes[2], first.caustics, "0.7")
    first.signpost(axes[0])
    first.signpost(axes[2], in_source=True)
    keys = [
        Patch(color=c / c.max(), label=panels.literal(n))
        for n, c in zip(planes, colours, strict=True)
    ]
    figure.legend(handles=keys, fontsize=8, loc="lower left", frameon=False, ncols=len(keys))
    return figure
