"""The spec's sources: the grid and prior of each, its distance, and its region of the image."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from verykool.config.values import (
    Component,
    Invalid,
    Length,
    Offset,
    Parameter,
    Position,
    Section,
    Whole,
    numbers,
    one_of,
    to_path,
)
from verykool.grids.adaptive import MESHES
from verykool.parameters import Domain
from verykool.regularization import REGULARIZATIONS

SOLE = "source"  # the name of the source of a spec without `sources`
REDSHIFT = Domain(0, 1100, open_low=True)
_DISTANCES = {"beta": Domain(0, open_low=True), "redshift": REDSHIFT}


def _ordered(extent: tuple[float, ...]) -> tuple[float, ...]:
    if not (extent[1] - extent[0] > 1e-9 and extent[3] - extent[2] > 1e-9):
        raise Invalid("is [xmin, xmax, ymin, ymax], each minimum below its maximum.")
    return extent


Side = Annotated[Whole, Field(ge=3, le=100_000)]
Shape = Annotated[tuple[Side, Side], numbers(2)]
Extent = Annotated[tuple[Offset, Offset, Offset, Offset], numbers(4), AfterValidator(_ordered)]
Circle = Annotated[tuple[Offset, Offset, Length], numbers(3)]


class RegularizationSpec(Component):
    table = REGULARIZATIONS


class SourcePrior(RegularizationSpec):
    adapt: bool | Path = False  # or a result, whose weights are taken

    @field_validator("adapt", mode="before")
    @classmethod
    def _flag_or_file(cls, value: Any) -> Any:
        if isinstance(value, str) and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if not isinstance(value, bool | str | Path):
            raise Invalid("must be true, false, or the result whose weights are to be taken.")
        return value if isinstance(value, bool) else to_path(value)


class SourceGrid(Section):
    type: Annotated[str, one_of("adaptive", "regular")] = "adaptive"
    n: Annotated[Whole, Field(ge=1, le=100)] = 3
    thin: Annotated[Whole, Field(ge=1, le=100)] = 1
    vertices: Annotated[Whole, Field(ge=20)] | None = None
    region: Annotated[str, one_of("mask", "frame")] = "mask"
    interpolation: Annotated[str, one_of(*MESHES)] = "natural"
    shape: Shape = (30, 30)
    extent: Extent | None = None


class SourceSpec(Section):
    grid: SourceGrid = SourceGrid()
    regularization: SourcePrior


class Region(Section):
    """An annulus and circles together, less other circles. It lies in the first band's frame.

    `arcs` are circles where its source outshines the others. By default that is all of it.
    """

    annulus: Annotated[tuple[Annotated[Offset, Field(ge=0)], Length], numbers(2)] | None = None
    centre: Position = (0.0, 0.0)
    circles: list[Circle] = []
    exclude_circles: list[Circle] = []
    arcs: list[Circle] = []

    @property
    def brightest(self) -> "Region":
        return Region(circles=self.arcs) if self.arcs else self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.annulus or self.circles):
            raise Invalid("needs an annulus: [inner, outer], or circles: [[x, y, radius], ...].")
        if self.annulus and self.annulus[0] >= self.annulus[1]:
            raise Invalid("is [inner, outer], and the outer radius must be larger.", "annulus")
        return self

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        inner, outer = self.annulus or (1.0, 0.0)
        radius = np.hypot(x - self.centre[0], y - self.centre[1])
        inside = (radius >= inner) & (radius <= outer)
        for a, b, size in self.circles:
            inside |= np.hypot(x - a, y - b) <= size
        for a, b, size in self.exclude_circles:
            inside &= np.hypot(x - a, y - b) > size
        return inside


class Distant(Section):
    """A source's distance. The first source needs none."""

    redshift: Parameter | None = None
    beta: Parameter | None = None

    @model_validator(mode="after")
    def _check_distance(self) -> Self:
        if self.beta and self.redshift:
            raise Invalid("the redshifts give beta. Remove either beta or redshift.", "beta")
        for name, (given, domain) in self.distance.items():
            given.check_within(domain, name)
        return self

    @property
    def distance(self) -> dict[str, tuple[Parameter, Domain]]:
        return {key: (p, domain) for key, domain in _DISTANCES.items() if (p := getattr(self, key))}


class PlacedSource(Distant):
    """One of `sources`. With bands, each band may have its own grid and prior for it."""

    region: Region | None = None
    grid: SourceGrid = SourceGrid()
    regularization: SourcePrior | None = None


def _source_names(sources: Any) -> Any:
    if not isinstance(sources, Mapping) or sources.keys() & PlacedSource.model_fields.keys():
        raise Invalid("must map a name of your choice to each source: source2: {beta: ...}.")
    for name in sources:
        if not (name.isascii() and name.replace("-", "_").isidentifier() and len(name) <= 40):
            raise Invalid("a source's name takes a letter, then letters, digits, _ and -.", name)
    return {str(name): value for name, value in sources.items() if value is not None}


SourceNames = BeforeValidator(_source_names)
