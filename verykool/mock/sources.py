"""A mock's sources: the light of each, and its distance."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from verykool.config.sources import Distant
from verykool.config.spec import Named
from verykool.config.values import Component, FilePath, Invalid, Section, numbers_of
from verykool.data.fits import read_image
from verykool.errors import InputError
from verykool.lens.light import LIGHT_PROFILES
from verykool.mock.galaxies import PICTURES, Picture, Procedural
from verykool.mock.optics import Brightness
from verykool.parameters import Domain

AMPLITUDE = {"amplitude": Domain(-1e30, 1e30, default=1.0)}
_CELLS = np.sinh(np.linspace(-5, 5, 241))  # their edges, in units of a fifth of a part's size
_NEAR_CUSP, _DIVISIONS = 12, 10  # in cells; and how often those so near are quartered


class SourceLight(Component):
    table = {name: LIGHT_PROFILES[name] for name in ("gaussian", "sersic")} | PICTURES
    extra_domains = AMPLITUDE

    file: FilePath | None = None
    hdu: Any = None

    @model_validator(mode="after")
    def _check_file(self) -> Self:
        if (self.type == "image") != (self.file is not None):
            raise Invalid("type image needs a FITS `file`, and no other type takes one.")
        return self


Parts = Annotated[dict[str, SourceLight], Named, Field(min_length=1)]


class Lit(Section):
    light: Parts

    @model_validator(mode="after")
    def _check_numbers(self) -> Self:
        for name, part in self.light.items():
            for short in (short for short, p in part.parameters.items() if p.value is None):
                raise Invalid("needs a number in a mock.", "light", name, short)
        return self


class MockSource(Distant, Lit):
    @model_validator(mode="after")
    def _check_known(self) -> Self:
        for key in (key for key, (given, _) in self.distance.items() if given.value is None):
            raise Invalid("needs a number in a mock.", key)
        return self


def brightness(name: str, component: Component) -> Brightness:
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


def total(parts: Mapping[str, Component]) -> Brightness:
    each = [brightness(name, part) for name, part in parts.items()]
    return lambda x, y: sum((part(x, y) for part in each), np.zeros(x.shape))


def in_cells(
    parts: Mapping[str, Component], x: np.ndarray, y: np.ndarray, step: float
) -> np.ndarray:
    """The mean of the lens light over square cells of side `step`, centred on these points."""
    image = np.zeros(x.shape)
    for name, part in parts.items():
        light, p = brightness(name, part), numbers_of(part)
        cusp = complex(p["x0"], p["y0"]) if part.type == "sersic" else None
        image += light(x, y) if cusp is None else _means(light, x + 1j * y, step, cusp, _DIVISIONS)
    return image


def _means(light: Brightness, z: np.ndarray, step: float, cusp: complex, times: int) -> np.ndarray:
    """Near a cusp no point stands for its cell, so cells there are quartered, again and again."""
    values, near = light(z.real, z.imag), np.abs(z - cusp) < _NEAR_CUSP * step
    if times and near.any():
        quarters = z[near, None] + step / 4 * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        values[near] = _means(light, quarters, step / 2, cusp, times - 1).mean(axis=-1)
    return values


def centroid(source: str, parts: Mapping[str, SourceLight]) -> tuple[float, float]:
    """Of a source's light. Each part is summed on a grid that is finest at its middle."""
    moments = np.zeros(3)
    for name, part in parts.items():
        p = numbers_of(part)
        edges = 0.2 * next(p[key] for key in ("sigma", "r_eff", "size") if key in p) * _CELLS
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        x, y = np.meshgrid(p["x0"] + middles, p["y0"] + middles)
        light = brightness(name, part)(x, y) * np.outer(widths, widths)
        moments += light.sum(), (light * x).sum(), (light * y).sum()
    if not moments[0] > 0:
        raise InputError(f"sources.{source} has no light to centre its mass on. Brighten it.")
    return float(moments[1] / moments[0]), float(moments[2] / moments[0])
