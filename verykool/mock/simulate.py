"""Trace a mock's rays exactly, and observe them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from verykool.config.values import numbers_of
from verykool.core.diagnostics import Diagnostic
from verykool.data import frame
from verykool.data.fits import read_image
from verykool.data.observation import Observation
from verykool.data.psf import Psf
from verykool.errors import InputError
from verykool.inversion.blur import Blur
from verykool.lens.light import LIGHT_PROFILES
from verykool.lens.mass import Circular
from verykool.lens.tracing import trace
from verykool.mock import instrument
from verykool.mock.galaxies import PICTURES, Picture, Procedural
from verykool.mock.potential import Field, subhalo_potential
from verykool.mock.spec import LensLight, MockSpec, SourceLight, masses

Brightness = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SOURCE_PIXELS = 300
_BAND = 200_000  # rays traced at once


@dataclass(frozen=True)
class Mock:
    image: np.ndarray
    sigma: np.ndarray
    mask: np.ndarray
    psf: Psf
    lensed: np.ndarray  # the arcs alone, without noise
    light: np.ndarray
    dpsi: np.ndarray | None
    source: np.ndarray
    source_axes: tuple[np.ndarray, np.ndarray]


def _brightness(name: str, component: SourceLight | LensLight) -> Brightness:
    p, kind = numbers_of(component), PICTURES.get(component.type)
    if not isinstance(kind, Picture):
        profile = LIGHT_PROFILES[component.type]
        return lambda x, y: p["amplitude"] * profile.shapes(x, y, p).sum(axis=0)
    if isinstance(kind, Procedural):
        picture = kind.draw(int(p["seed"]))
    else:
        assert isinstance(component, SourceLight) and component.file
        picture = read_image(component.file, component.hdu, f"source.{name}.file", "image").values
        picture = np.where(np.isfinite(picture), picture, 0.0)
    return partial(kind.brightness, p["amplitude"] * picture, p=p)


def _total(parts: list[Brightness], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return sum((part(x, y) for part in parts), np.zeros(x.shape))


def simulate(spec: MockSpec, diagnostics: list[Diagnostic]) -> Mock:
    data = spec.data
    noise_rng, field_rng = np.random.default_rng(spec.seed).spawn(2)
    field = None
    if spec.dpsi:
        rng = field_rng if spec.dpsi.seed is None else np.random.default_rng(spec.dpsi.seed)
        field = Field(spec.dpsi, data.shape, data.pixel_scale, rng)
    lens = masses([*spec.lens.values(), *spec.subhalos.values()], spec.redshifts)
    sources = [_brightness(name, component) for name, component in spec.source.items()]
    lights = [_brightness(name, component) for name, component in spec.light.items()]

    def through_lens(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        x, y = trace(lens, *np.meshgrid(columns, rows))
        alpha_x, alpha_y = field.deflection(columns, rows) if field else (0.0, 0.0)
        return _total(sources, x - alpha_x, y - alpha_y)

    psf, blank = instrument.make_psf(data.psf, data.pixel_scale, diagnostics), np.ones(data.shape)
    blur = Blur(Observation(blank, blank, blank > 0, psf, data.pixel_scale), data.oversampling)
    with np.errstate(all="ignore"):
        lensed, light = (
            _observed(sky, blur, data.oversampling).reshape(data.shape)
            for sky in (through_lens, lambda x, y: _total(lights, *np.meshgrid(x, y)))
        )
    if not (1e-30 < lensed.max() < 1e30 and np.isfinite(light).all()):
        raise InputError("source: none of its light reaches the frame. Check it and the lens.")
    floor = data.noise.sigma or lensed.max() / data.noise.peak_snr
    image, sigma = instrument.add_noise(data.noise, lensed + light, floor, noise_rng)
    mask = instrument.arcs_mask(data.mask, lensed, floor)
    x, y = frame.coordinates(data.shape, data.pixel_scale)
    bumps = [
        subhalo_potential(profile, p, x, y)
        for profile, p in lens[len(spec.lens) :]
        if isinstance(profile, Circular)
    ]
    bumps += [field.on_grid(x[0], y[:, 0])] if field else []
    axes = _source_axes(*trace(lens, x[mask], y[mask]))
    source = _total(sources, *np.meshgrid(*axes))
    dpsi = np.sum(bumps, axis=0) if bumps else None
    return Mock(image, sigma, mask, psf, lensed, light, dpsi, source, axes)


def _observed(sky: Brightness, blur: Blur, oversampling: int) -> np.ndarray:
    """`sky` takes the columns' x and the rows' y. Light from beyond the frame is blurred in."""
    side = oversampling // blur.split
    offsets = frame.axis(side, blur.cell_size / side)
    columns = np.add.outer(blur.x[0], offsets).ravel()
    bands = np.array_split(blur.y[:, 0], min(blur.y.size * side**2 // _BAND + 1, len(blur.y)))
    fine = (sky(columns, np.add.outer(band, offsets).ravel()) for band in bands)
    cells = [band.reshape(-1, side, blur.x.shape[1], side).mean(axis=(1, 3)) for band in fine]
    return blur(np.vstack(cells))


def _source_axes(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square over where the rays through the mask land."""
    (left, right), (bottom, top) = (np.quantile(along, [0.002, 0.998]) for along in (x, y))
    steps = frame.axis(_SOURCE_PIXELS, 1.2 * max(right - left, top - bottom, 1e-6) / _SOURCE_PIXELS)
    return (left + right) / 2 + steps, (bottom + top) / 2 + steps
