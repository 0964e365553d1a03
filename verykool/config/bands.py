"""A band: one data set, with its own light, sources and offset."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

from verykool.config.components import BlockSpec, LightSpec, Named, check_component_names
from verykool.config.data import AnyData, Data, VisibilityData
from verykool.config.filters import filter_wavelength
from verykool.config.sources import (
    SourceNames,
    SourceSpec,
)
from verykool.config.values import (
    Invalid,
    Parameter,
    Section,
)
from verykool.parameters import Domain

BAND_NAME = re.compile(r"[A-Za-z0-9_+-]{1,40}")
WCS_ERROR = 0.1  # arcsec: how well two bands' headers are taken to agree
OFFSET = Domain(unit="arcsec")


class BandOffset(Section):
    """What must be added, in the first band's x and y, to the places that a band's WCS gives."""

    x: Parameter = Parameter(value=0.0, normal=(0.0, WCS_ERROR))
    y: Parameter = Parameter(value=0.0, normal=(0.0, WCS_ERROR))


FREE_OFFSET = BandOffset()


class BandSection(Section):
    data: AnyData
    light: Annotated[dict[str, LightSpec], Named] = {}
    blocks: Annotated[dict[str, BlockSpec], Named] = {}
    source: SourceSpec | None = None  # by default, the spec's own
    sources: Annotated[dict[str, SourceSpec], SourceNames] | None = None  # the same
    offset: BandOffset | None = None


def check_band_names(bands: Any) -> Any:
    if not isinstance(bands, dict) or "data" in bands:
        raise Invalid("must map a name of your choice to each band: F814W: {data: ...}.")
    for name in bands:
        if not BAND_NAME.fullmatch(name):
            raise Invalid("a band's name takes up to 40 letters, digits, _, + and -.", name)
    return check_component_names(bands)


@dataclass(frozen=True)
class BandSpec:
    """One data set with all that is its own. The only one of a spec without `bands` has no name."""

    name: str
    data: Data | VisibilityData
    light: dict[str, LightSpec]
    sources: dict[str, SourceSpec]
    offset: BandOffset | None = None
    blocks: dict[str, BlockSpec] = field(default_factory=dict)

    @property
    def source(self) -> SourceSpec:
        """The first."""
        return next(iter(self.sources.values()))

    def with_sources(self, change: Callable[[SourceSpec], SourceSpec]) -> Self:
        return replace(self, sources={name: change(each) for name, each in self.sources.items()})

    @property
    def prefix(self) -> str:
        """Of its parameters' names."""
        return f"{self.name}." if self.name else ""

    @property
    def key(self) -> tuple[str, ...]:
        """Its place in the spec."""
        return ("bands", self.name) if self.name else ()

    @property
    def wavelength(self) -> float | None:
        """In microns, from the spec or else from the band's name. Visibilities have none."""
        if isinstance(self.data, VisibilityData):
            return None
        return self.data.wavelength or filter_wavelength(self.name)

    def offset_in(self, values: Mapping[str, float]) -> tuple[float, float]:
        if self.offset is None:
            return 0.0, 0.0
        return values[f"{self.prefix}offset.x"], values[f"{self.prefix}offset.y"]
