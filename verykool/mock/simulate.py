"""Trace a mock's rays exactly, and observe them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from verykool.analysis.photometry import MEASURES, shape_of
from verykool.config.values import numbers_of
from verykool.core.diagnostics import Diagnostic
from verykool.data import frame
from verykool.data.psf import Psf
from verykool.data.registration import SAME_FRAME, Registration
from verykool.errors import InputError
from verykool.lens.geometry import Pair
from verykool.lens.tracing import Tracer, trace
from verykool.mock import instrument, optics
from verykool.mock.data_spec import Instrument
from verykool.mock.dust import DUST
from verykool.mock.optics import Brightness
from verykool.mock.potential import Field
from verykool.mock.quasar import Quasar
from verykool.mock.sources import in_cells, total
from verykool.mock.spec import MockSpec, masses

if TYPE_CHECKING:
    from verykool.mock.array import Seen

_SOURCE_PIXELS = 300
_FAINT = 0.01  # of the arcs' peak, which stands for σ in drawing an interferometer's mask


@dataclass(frozen=True)
class SourceTruth:
    lensed: np.ndarray  # its arcs alone, without noise
    picture: np.ndarray
    axes: Pair


@dataclass(frozen=True)
class Mock:
    image: np.ndarray
    sigma: np.ndarray
    mask: np.ndarray
    psf: Psf
    lensed: np.ndarray  # the arcs alone, without noise
    light: np.ndarray
    dpsi: np.ndarray | None
    sources: dict[str, SourceTruth]
    properties: dict[str, float]  # of the sources, under the names that a result has
    visibilities: "Seen | None" = None  # with them, `image` is the sky without noise
    wrong_psf: Psf | None = None  # what the fit is given in place of `psf`
    quasar: Quasar | None = None
    points: np.ndarray | float = 0.0  # its light

    @property
    def source(self) -> np.ndarray:
        """The picture of the first."""
        return next(iter(self.sources.values())).picture

    @property
    def source_axes(self) -> Pair:
        return next(iter(self.sources.values())).axes


def simulate(spec: MockSpec, diagnostics: list[Diagnostic], name: str | None = None) -> Mock:
    """The band of this name, or the first."""
    bands = spec.each_band
    number = 0 if name is None else list(bands).index(name)
    band, first = list(bands.values())[number], spec.first
    data, placed = band.data, Registration(band.turn, band.offset)
    noise_rng, field_rng, *further = np.random.default_rng(spec.seed).spawn(len(bands) + 1)
    noise_rng, field = [noise_rng, *further][number], None
    if spec.dpsi:
        rng = field_rng if spec.dpsi.seed is None else np.random.default_rng(spec.dpsi.seed)
        field = Field(spec.dpsi, first.shape, first.pixel_scale, rng)
    deflectors, values = spec.deflectors, spec.values
    lens = [*deflectors.at(values), *masses(spec.subhalos.values(), spec.redshifts)]
    sources = {name: total(parts) for name, parts in spec.sources_in(band).items()}
    depths = deflectors.distances.depths(values)

    def through_lens(columns: np.ndarray, rows: np.ndarray, only: str = "") -> np.ndarray:
        x, y = placed(*np.meshgrid(columns, rows))
        where = (columns, rows) if placed == SAME_FRAME else (x, y)
        bent = field.deflection(*where) if field else None

        def rays(depth: float) -> Pair:
            if bent is None:
                return trace(lens, x, y, depth=depth)
            return Tracer(lens, lambda x, y: bent, depth).rays(x, y)

        return np.sum([sources[n](*rays(depths[n])) for n in ([only] if only else sources)], 0)

    def through_dust(columns: np.ndarray, rows: np.ndarray, only: str = "") -> np.ndarray:
        x, y = placed(*np.meshgrid(columns, rows))
        depth = sum(DUST[part.type].depth(x, y, numbers_of(part)) for part in spec.dust.values())
        return through_lens(columns, rows, only) * np.exp(-reddening * depth)

    def unlensed(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        x, y = placed(*np.meshgrid(columns, rows))
        return in_cells(band.light or {}, x, y, columns[1] - columns[0])

    reddening = spec.reddening(list(bands)[number])
    arcs = through_dust if reddening else through_lens
    quasar = (
        Quasar.behind(Tracer(lens, field.at if field else None), spec)
        if spec.point_source
        else None
    )
    points = partial(quasar.light, list(bands)[number], placed, data) if quasar else None
    observe: Any = _by_array if data.visibilities else partial(_by_telescope, points=points)
    truths, properties = dict[str, SourceTruth](), dict[str, float]()
    with np.errstate(all="ignore"):
        seen = observe(data, arcs, unlensed, noise_rng, diagnostics)
        x, y = frame.coordinates(data.shape, data.pixel_scale)
        for own, source in sources.items():
            clear, dimmed = partial(through_lens, only=own), partial(arcs, only=own)
            lensed, mask = seen["lensed"], seen["mask"]
            if len(sources) > 1:
                lensed = _alone(data, dimmed, seen["psf"], own)
                mask = instrument.arcs_mask(data.mask, lensed, seen["sigma"].min())
            axes = _source_axes(*trace(lens, *placed(x[mask], y[mask]), depth=depths[own]))
            truths[own] = SourceTruth(lensed, source(*np.meshgrid(*axes)), axes)
            flux = lensed.sum() + _beyond(data, clear)
            if reddening:  # the magnification counts the light that the dust took
                fine = [frame.axis(3 * size, data.pixel_scale / 3) for size in data.shape[::-1]]
                flux += (clear(*fine) - dimmed(*fine)).sum() / 9
            found = _properties(data, source, truths[own].picture, axes, flux)
            properties |= {f"{own}.{key}": value for key, value in found.items()}
    bumps = [profile.potential(x, y, p) for profile, p in lens[len(spec.lens) :]]
    bumps += [field.on_grid(x[0], y[:, 0])] if field else []
    dpsi = np.sum(bumps, axis=0) if bumps and not number else None
    return Mock(**seen, dpsi=dpsi, sources=truths, properties=properties, quasar=quasar)


def _alone(data: Instrument, arcs: Brightness, psf: Psf, name: str) -> np.ndarray:
    """One source's share of the lensed light."""
    lensed = (
        _pixels(data, _fine(data, arcs)) if data.visibilities else optics.observed(arcs, psf, data)
    )
    if not lensed.max() > 1e-30:
        raise InputError(f"sources.{name}: none of its light reaches the frame. Check its place.")
    return lensed


def _fine(data: Instrument, sky: Brightness) -> np.ndarray:
    side = data.oversampling
    rows, columns = (frame.axis(size * side, data.pixel_scale / side) for size in data.shape)
    parts = np.array_split(rows, len(rows) * len(columns) // optics.RAYS_AT_ONCE + 1)
    return np.vstack([sky(columns, part) for part in parts])


def _pixels(data: Instrument, fine: np.ndarray) -> np.ndarray:
    return fine.reshape(data.shape[0], data.oversampling, -1, data.oversampling).mean(axis=(1, 3))


def _check_lit(lensed: np.ndarray, light: np.ndarray) -> None:
    if not (1e-30 < lensed.max() < 1e30 and np.isfinite(light).all()):
        raise InputError("source: none of its light reaches the frame. Check it and the lens.")


def _by_telescope(
    data: Instrument,
    arcs: Brightness,
    galaxy: Brightness,
    rng: np.random.Generator,
    diagnostics: list[Diagnostic],
    points: Callable[[Psf], np.ndarray] | None,
) -> dict[str, Any]:
    """`peak_snr` is that of the arcs, or of a point source that has none."""
    psf = optics.make_psf(data.psf, data.pixel_scale, diagnostics)
    lensed, light = (optics.observed(sky, psf, data) for sky in (arcs, galaxy))
    wrong = data.psf.error and optics.make_psf(data.psf, data.pixel_scale, [], data.psf.error)
    spots = points(psf) if points else 0 * lensed
    _check_lit(lensed + spots, light)
    floor = data.noise.sigma or (lensed.max() or spots.max()) / data.noise.peak_snr
    image, sigma = instrument.add_noise(data.noise, lensed + spots + light, floor, rng)
    mask = instrument.arcs_mask(data.mask, lensed + spots, floor)
    maps = dict(image=image, sigma=sigma, mask=mask, lensed=lensed, light=light, points=spots)
    return dict(**maps, psf=psf, wrong_psf=wrong)


def _by_array(
    data: Instrument,
    arcs: Brightness,
    galaxy: Brightness,
    rng: np.random.Generator,
    diagnostics: list[Diagnostic],
) -> dict[str, Any]:
    """The sky ends at the frame's edge, and the mask holds nearly all of it."""
    from verykool.mock.array import observe_sky  # slow to import

    fine = [_fine(data, sky) for sky in (arcs, galaxy)]
    lensed, light = (_pixels(data, each) for each in fine)
    _check_lit(lensed, light)
    seen, sky = observe_sky(data, fine[0] + fine[1], rng), lensed + light
    return dict(
        image=sky,
        sigma=np.full(data.shape, _FAINT * lensed.max()),
        mask=instrument.arcs_mask(data.mask, sky, _FAINT * lensed.max()),
        psf=Psf(np.ones((1, 1)), (0, 0)),
        lensed=lensed,
        light=light,
        visibilities=seen,
    )


def _beyond(data: Instrument, arcs: Brightness) -> float:
    """The lensed flux that misses the frame."""
    rows, columns = (frame.axis(3 * size, data.pixel_scale)[1::3] for size in data.shape)
    half = np.array(data.shape) * data.pixel_scale / 2
    outside = (np.abs(rows) > half[0])[:, None] | (np.abs(columns) > half[1])
    return 9 * float(arcs(columns, rows)[outside].sum())


def _properties(
    data: Instrument, source: Brightness, picture: np.ndarray, axes: Pair, lensed_flux: float
) -> dict[str, float]:
    """Of the whole source, wings and all, summed on a grid that is finest at its middle."""
    points = np.reshape(np.meshgrid(*axes), (2, -1)).T
    if not picture.sum() > 0:
        return {}
    radius, x, y, _ = shape_of(points, picture.ravel())
    radius = max(radius, axes[0][1] - axes[0][0])
    reach = np.arcsinh(max(data.shape) * data.pixel_scale / radius)
    edges = radius * np.sinh(np.linspace(-reach, reach, _SOURCE_PIXELS + 1))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / data.pixel_scale
    across, up = np.meshgrid(x + middles, y + middles)
    light = (source(across, up) * np.outer(widths, widths)).ravel()
    shape = shape_of(np.column_stack([across.ravel(), up.ravel()]), light)
    values = lensed_flux / light.sum(), light.sum(), *shape
    return {name: float(value) for name, value in zip(MEASURES, values, strict=True)}


def _source_axes(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square over where the rays through the mask land."""
    (left, right), (bottom, top) = (np.quantile(along, [0.002, 0.998]) for along in (x, y))
    steps = frame.axis(_SOURCE_PIXELS, 1.2 * max(right - left, top - bottom, 1e-6) / _SOURCE_PIXELS)
    return (left + right) / 2 + steps, (bottom + top) / 2 + steps
