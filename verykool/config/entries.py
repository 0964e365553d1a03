"""The parameters that each part of a spec declares, under the names that results use."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from verykool.blocks.base import RMS
from verykool.config.bands import OFFSET, BandSpec
from verykool.config.components import BlockSpec
from verykool.config.masses import MassSpec
from verykool.config.sources import REDSHIFT, SOLE, PlacedSource
from verykool.config.values import (
    Component,
    Parameter,
)
from verykool.parameters import POSITIVE, Domain
from verykool.sampling.priors import Prior

LENS, SOURCE, DPSI = range(3)  # the groups, in the order of the letters of `free`


@dataclass(frozen=True)
class Entry:
    """One parameter of a spec. `key` is its place there."""

    key: tuple[str, ...]
    group: int
    given: Parameter
    domain: Domain

    @property
    def prior(self) -> Prior | None:
        return self.given.prior(self.domain)

    @property
    def is_of_source(self) -> bool:
        """Whether it is a hyper-parameter of a source's prior."""
        return self.group == SOURCE and self.key[-2] == "regularization"

    @property
    def is_source_length(self) -> bool:
        """Such a length grows with the source, when the lens changes."""
        return self.is_of_source and self.key[-1] == "length"

    @property
    def is_of_lens(self) -> bool:
        """Whether it is a parameter of a mass, or a source's distance."""
        return self.group == LENS and self.key[0] in ("lens", "sources")


Entries = Iterator[tuple[str, Entry]]


def of_component(owner: str, key: tuple[str, ...], group: int, part: Component) -> Entries:
    for short, domain in part.domains.items():
        own = SOURCE if short == RMS and isinstance(part, BlockSpec) else group
        yield f"{owner}.{short}", Entry((*key, short), own, part.parameters[short], domain)


def of_distances(lens: Mapping[str, MassSpec], sources: Mapping[str, PlacedSource]) -> Entries:
    for name, mass in lens.items():
        if mass.redshift:
            key = "lens", name, "redshift"
            yield f"{name}.redshift", Entry(key, LENS, mass.redshift, REDSHIFT)
    for name, source in list(sources.items())[1:]:
        for short, (given, domain) in source.distance.items():
            yield f"{name}.{short}", Entry(("sources", name, short), LENS, given, domain)


def of_light_and_offset(band: BandSpec) -> Entries:
    for name, light in band.light.items():
        yield from of_component(band.prefix + name, (*band.key, "light", name), LENS, light)
    for axis in "xy" if band.offset else "":
        entry = Entry((*band.key, "offset", axis), LENS, getattr(band.offset, axis), OFFSET)
        yield f"{band.prefix}offset.{axis}", entry


def of_sources_and_blocks(band: BandSpec, named: bool) -> Entries:
    """`named` is whether the spec has `sources`, and not one `source`."""
    for name, source in band.sources.items():
        key = (*band.key, *(("sources", name) if named else (SOLE,)), "regularization")
        yield from of_component(band.prefix + name, key, SOURCE, source.regularization)
    for name, block in band.blocks.items():
        yield from of_component(band.prefix + name, (*band.key, "blocks", name), LENS, block)


def of_noise(band: BandSpec) -> Entries:
    if scale := band.data.noise.scale:
        entry = Entry((*band.key, "data", "noise", "scale"), SOURCE, scale, POSITIVE)
        yield f"{band.prefix}noise.scale", entry
