"""The run spec as a whole, and the checks between its sections, whose names it also offers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    model_validator,
)

from verykool.config.bands import BAND_NAME as BAND_NAME
from verykool.config.bands import FREE_OFFSET, OFFSET, BandSection, BandSpec, check_band_names
from verykool.config.bands import WCS_ERROR as WCS_ERROR
from verykool.config.bands import BandOffset as BandOffset
from verykool.config.components import BlockSpec, LightSpec, Named, TermSpec
from verykool.config.components import GaussianRow as GaussianRow
from verykool.config.data import AnyData, VisibilityData
from verykool.config.data import Data as Data
from verykool.config.distances import CosmologySpec, Distances, Redshifts, Situated
from verykool.config.entries import (
    DPSI,
    LENS,
    Entry,
    of_component,
    of_distances,
    of_light_and_offset,
    of_noise,
    of_sources_and_blocks,
)
from verykool.config.entries import SOURCE as SOURCE
from verykool.config.fitting import Dpsi as Dpsi
from verykool.config.fitting import DpsiPrior as DpsiPrior
from verykool.config.fitting import Iterate as Iterate
from verykool.config.fitting import Positions as Positions
from verykool.config.fitting import Refine as Refine
from verykool.config.fitting import Sampler as Sampler
from verykool.config.kinematics import DerivedPrior, Kinematics, dotted
from verykool.config.masses import Deflectors, MassSpec, check_names
from verykool.config.masses import check_masses as check_masses
from verykool.config.masses import mass_profile as mass_profile
from verykool.config.point_source import PointSource
from verykool.config.sources import SOLE, PlacedSource, SourceNames
from verykool.config.sources import RegularizationSpec as RegularizationSpec
from verykool.config.sources import SourceGrid as SourceGrid
from verykool.config.sources import SourcePrior as SourcePrior
from verykool.config.sources import SourceSpec as SourceSpec
from verykool.config.values import (
    FilePath,
    Invalid,
    Length,
)
from verykool.errors import suggest
from verykool.regularization.weights import EachWeights, Weights, gathered, held_psf, maps_of
from verykool.sampling.priors import Prior

_RESERVED = {"lens", "dpsi", "noise", "offset", "kinematics", "cosmology", "point_source"}


class Spec(Situated):
    data: AnyData | None = None
    bands: (
        Annotated[dict[str, BandSection], BeforeValidator(check_band_names), Field(min_length=1)]
        | None
    ) = None
    lens: Annotated[dict[str, MassSpec], Named, Field(min_length=1)]
    light: Annotated[dict[str, LightSpec], Named] = {}
    blocks: Annotated[dict[str, BlockSpec], Named] = {}
    terms: Annotated[dict[str, TermSpec], Named] = {}
    source: SourceSpec | None = None
    sources: Annotated[dict[str, PlacedSource], SourceNames, Field(min_length=1)] | None = None
    point_source: PointSource | None = None
    dpsi: Dpsi | None = None
    guard: bool = True
    positions: Positions | None = None
    max_einstein_radius: Length | None = None
    redshifts: Redshifts | None = None
    cosmology: CosmologySpec | None = None
    kinematics: Kinematics | None = None
    constraints: Annotated[dict[str, DerivedPrior], BeforeValidator(dotted)] | None = None
    free: Annotated[str, BeforeValidator(lambda letters: str(letters).upper())] = "FFF"
    sampler: Sampler = Sampler()
    output: FilePath | None = None
    doubts: dict[Annotated[str, Field(pattern=r"^[a-z_]{1,40}$")], str] | None = None
    _weights: EachWeights = PrivateAttr(())

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        self._check_sources()
        if not self.bands:
            if self.data is None:
                raise Invalid("is missing. Add it.", "data")
            if not (self.source or self.sources or self.point_source):
                raise Invalid("is missing. Add it.", "source")
            return self
        for key in (key for key in ("data", "light", "blocks") if getattr(self, key)):
            raise Invalid("belongs inside each of the bands. Move it there.", key)
        for k, (name, band) in enumerate(self.bands.items()):
            if name in self.lens:
                raise Invalid("a lens component has this name too. Choose another.", "bands", name)
            if not (band.source or self.source or self.sources or self._hostless):
                raise Invalid("is missing. Add it here, or once for all.", "bands", name, "source")
            if "offset" in band.light:
                at = "bands", name, "light", "offset"
                raise Invalid("this name is taken by other parameters. Choose another.", *at)
            if band.offset and not k:
                at_first = "bands", name, "offset"
                raise Invalid("the first band sets the frame, so it has none.", *at_first)
            for axis in "xy" if band.offset else "":
                getattr(band.offset, axis).check_within(OFFSET, "bands", name, "offset", axis)
        if self.dpsi and "iterate" in self.dpsi.model_fields_set and not self.dpsi.iterate.steps:
            raise Invalid("bands share δψ only in the joint fit. Leave it out.", "dpsi", "iterate")
        return self

    @property
    def _hostless(self) -> bool:
        return bool(self.point_source) and not any(b.source for b in (self.bands or {}).values())

    def _check_sources(self) -> None:
        bands = self.bands or {}
        owners = [((), self.source), *((("bands", n), band.source) for n, band in bands.items())]
        for at in (at for at, source in owners if source and self.sources):
            raise Invalid("does not go with `sources`. Move it there, under a name.", *at, "source")
        for band, section in bands.items():
            for name in (section.sources or {}).keys() - (self.sources or {}).keys():
                message = "is not among the spec's own `sources`, which give its distance. Add it."
                raise Invalid(message, "bands", band, "sources", name)
        parts: list[Spec | BandSection] = [self, *bands.values()]
        lights = [name for part in parts for name in (*part.light, *part.blocks)]
        taken = {*self.lens, *self.terms, *bands, *lights}
        for name, source in (self.sources or {}).items():
            if name in taken | _RESERVED:
                raise Invalid("another part has this name too. Choose another.", "sources", name)
            own = [name in (band.sources or {}) for band in bands.values()]
            if not (source.regularization or (own and all(own))):
                raise Invalid("is missing. Add it.", "sources", name, "regularization")
        for name in taken & {"point_source", "cosmology"}:
            if getattr(self, name):
                raise Invalid(f"needs the name '{name}' for itself. Rename that part.", name)

    @model_validator(mode="after")
    def _iterate_unless_published(self) -> Self:
        """A spec of the paper's kind keeps its single linear step unless it says `iterate`."""
        dpsi = self.dpsi
        new = dpsi and (self.sampler.type == "laplace" or dpsi.regularization.type == "power_law")
        if (
            dpsi
            and (new or self.bands or self.point_source)
            and "iterate" not in dpsi.model_fields_set
        ):
            vars(self)["dpsi"] = dpsi.model_copy(update={"iterate": Iterate()})
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not re.fullmatch("[XF]{3}" if self.dpsi else "[XF]{2,3}", self.free):
            raise Invalid(
                f"is '{self.free}' but needs a letter, X (held) or F (free), for each of the "
                "lens, the source prior and, with dpsi, the δψ prior: XFX, say.",
                "free",
            )
        check_names(self.lens, self.light)
        taken = {*self.lens, *(self.bands or self.light), *["kinematics"] * bool(self.kinematics)}
        for name in self.terms.keys() & taken:
            raise Invalid("another component has this name too. Choose another.", "terms", name)
        for band in self.each_band:
            used = {*band.light, "offset"} if band.name else {*taken, *self.terms}
            for at in ((*band.key, "blocks", name) for name in band.blocks.keys() & used):
                raise Invalid("another component has this name too. Choose another.", *at)
        self.deflectors.check()
        self._check_point_source()
        entries = self.entries()
        for entry in entries.values():
            link = entry.given.same_as
            if link and (link not in entries or entries[link].given.same_as):
                others = [name for name, other in entries.items() if not other.given.same_as]
                raise Invalid(f"cannot follow '{link}'. {suggest(link, others)}.", *entry.key)
            if link:
                entries[link].given.check_within(entry.domain, *entry.key)
            elif entry.given.value is None and self.free[entry.group] == "X":
                raise Invalid(f"needs a value, since free: {self.free} holds it.", *entry.key)
        return self

    def _check_point_source(self) -> None:
        points, timed = self.point_source, bool(self.point_source and self.point_source.delays)
        if self.cosmology:
            self.cosmology.check_constrained(timed, self.deflectors.distances.has_two_redshifts)
        if points is None:
            return
        if timed and not self.redshifts:
            message = "row 2: a delay needs the distances. Add redshifts: {lens: ..., source: ...}."
            raise Invalid(message, "point_source", "delays")
        if any(isinstance(band.data, VisibilityData) for band in self.each_band):
            raise Invalid("is fitted only in images, not in visibilities.", "point_source")
        if self.dpsi and not self.joint:
            message = "δψ moves point images only in the joint fit. Leave it out."
            raise Invalid(message, "dpsi", "iterate")
        if self.dpsi and not self.each_band[0].sources:
            raise Invalid("is measured from arcs, so it needs a `source`. Add the host.", "dpsi")

    @property
    def source_names(self) -> list[str]:
        """Empty for a point source with no host."""
        return list(self.each_band[0].sources)

    @property
    def source_keys(self) -> list[str]:
        """The dotted key of each section that has a source's prior."""
        parts: dict[str, Any] = {
            f"bands.{name}.": band for name, band in (self.bands or {}).items()
        }
        keys = []
        for prefix, part in (parts | {"": self}).items():
            keys += [f"{prefix}source"] * bool(part.source)
            keys += [
                f"{prefix}sources.{n}" for n, s in (part.sources or {}).items() if s.regularization
            ]
        return keys

    def _sources_in(self, band: BandSection | None) -> dict[str, SourceSpec]:
        shared: Mapping[str, Any] = self.sources or {SOLE: self.source}
        own: Mapping[str, Any] = (band.sources or {SOLE: band.source}) if band else {}
        found = {}
        for name, default in shared.items():
            if source := own.get(name) or default:
                grid = default.grid if default and "grid" not in source.model_fields_set else None
                found[name] = SourceSpec.model_construct(
                    grid=grid or source.grid, regularization=source.regularization
                )
        return found

    @property
    def each_band(self) -> list[BandSpec]:
        """The data sets, with every default filled in. The first sets the lens's frame."""
        if not self.bands:
            assert self.data is not None
            return [BandSpec("", self.data, self.light, self._sources_in(None), None, self.blocks)]
        found: list[BandSpec] = []
        for name, band in self.bands.items():
            offset, sources = band.offset or FREE_OFFSET if found else None, self._sources_in(band)
            found.append(BandSpec(name, band.data, band.light, sources, offset, band.blocks))
        return found

    @property
    def deflectors(self) -> Deflectors:
        parts: Mapping[str, Any] = self.bands or {"": self}
        name, first = next(iter(parts.items()))
        distances = Distances(self.redshifts, self.sources or {})
        return Deflectors(
            self.lens, first.light, f"{name}." * bool(name), distances, self.kinematics
        )

    def with_bands(self, bands: Sequence[BandSpec]) -> Self:
        """With these in place of its own. One that has no name makes a spec without `bands`."""

        def section(band: BandSpec) -> dict[str, Any]:
            own = {"sources": band.sources} if self.sources else {"source": band.sources.get(SOLE)}
            return own | {"data": band.data, "light": band.light, "blocks": band.blocks}

        if not (first := bands[0]).name:
            own = section(first)
            if self.sources:
                pairs = zip(self.sources.items(), first.sources.values(), strict=True)
                own["sources"] = {n: old.model_copy(update=dict(new)) for (n, old), new in pairs}
            return self.model_copy(update=own | {"bands": None})
        sections = {
            band.name: BandSection.model_construct(**section(band), offset=band.offset)
            for band in bands
        }
        return self.model_copy(update={"bands": sections, "source": None})

    @property
    def weights(self) -> EachWeights:
        """Each band's, if this is a result's spec. A model of it is then that fit's."""
        known = self._weights or (None,) * len(self.each_band)
        kept = []
        for weights, band in zip(known, self.each_band, strict=True):
            pairs = zip(maps_of(weights, len(band.sources)), band.sources.values(), strict=True)
            maps = [each if source.regularization.adapt else None for each, source in pairs]
            kept.append(gathered(maps, held_psf(weights)))
        return tuple(kept)

    def with_weights(self, weights: Sequence[Weights | None] | None) -> Self:
        other = self.model_copy()
        other._weights = tuple(weights or ())
        return other

    @property
    def letters(self) -> str:
        return self.free[: 3 if self.dpsi else 2]

    @property
    def joint(self) -> bool:
        """Whether δψ is fitted with the lens as one solution, not in the paper's single step."""
        return self.dpsi is not None and self.dpsi.iterate.steps > 0

    def entries(self) -> dict[str, Entry]:
        """Every parameter, by names such as `galaxy.b`. Those of the lens group come first."""
        return dict(sorted(self._entries(), key=lambda entry: entry[1].group != LENS))

    def _entries(self) -> Iterator[tuple[str, Entry]]:
        bands = self.each_band
        for name, mass in self.lens.items():
            yield from of_component(name, ("lens", name), LENS, mass)
        yield from of_distances(self.lens, self.sources or {})
        for section in ("cosmology", "point_source"):
            own = getattr(self, section)
            for at, (given, domain) in own.parameters.items() if own else ():
                yield ".".join((section, *at[-2:])), Entry((section, *at), LENS, given, domain)
        for name, term in self.terms.items():
            yield from of_component(name, ("terms", name), LENS, term)
        for short, (given, domain) in self.kinematics.parameters.items() if self.kinematics else ():
            yield f"kinematics.{short}", Entry(("kinematics", short), LENS, given, domain)
        for band in bands:
            yield from of_light_and_offset(band)
        for band in bands:
            yield from of_sources_and_blocks(band, named=bool(self.sources))
        if self.dpsi:
            prior = self.dpsi.regularization
            yield from of_component("dpsi", ("dpsi", "regularization"), DPSI, prior)
        for band in bands:
            yield from of_noise(band)

    def priors(self) -> dict[str, Prior]:
        """Those of the parameters that are sampled."""
        return {
            name: prior
            for name, entry in self.entries().items()
            if self.free[entry.group] == "F" and (prior := entry.prior)
        }
