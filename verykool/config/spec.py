"""The run spec."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)

from verykool.blocks import BLOCKS
from verykool.blocks.base import RMS
from verykool.config.data import AnyData, Data, VisibilityData
from verykool.config.distances import CosmologySpec, Redshifts, Situated
from verykool.config.filters import filter_wavelength
from verykool.config.kinematics import DerivedPrior, Kinematics, dotted
from verykool.config.masses import Deflectors, MassSpec, check_names
from verykool.config.masses import check_masses as check_masses
from verykool.config.masses import mass_profile as mass_profile
from verykool.config.values import (
    Component,
    FilePath,
    Invalid,
    Length,
    Number,
    Offset,
    Parameter,
    Position,
    Positive,
    Section,
    Seed,
    Whole,
    numbers,
    one_of,
    to_path,
)
from verykool.errors import suggest
from verykool.grids.adaptive import MESHES
from verykool.lens.light import LIGHT_PROFILES, Light, Mge
from verykool.parameters import POSITIVE, Domain
from verykool.regularization import DPSI_PRIORS, REGULARIZATIONS
from verykool.regularization.weights import EachWeights, Weights, held_psf, with_psf
from verykool.sampling import SAMPLERS
from verykool.sampling.priors import Prior
from verykool.terms import TERMS

LENS, SOURCE, DPSI = range(3)  # the groups, in the order of the letters of `free`
BAND_NAME = re.compile(r"[A-Za-z0-9_+-]{1,40}")
WCS_ERROR = 0.1  # arcsec: how well two bands' headers are taken to agree
_OFFSET = Domain(unit="arcsec")


def _ordered(extent: tuple[float, ...]) -> tuple[float, ...]:
    if not (extent[1] - extent[0] > 1e-9 and extent[3] - extent[2] > 1e-9):
        raise Invalid("is [xmin, xmax, ymin, ymax], each minimum below its maximum.")
    return extent


def _named(components: Any) -> Any:
    if not isinstance(components, dict) or isinstance(components.get("type"), str):
        raise Invalid("must map a name of your choice to each component: galaxy: {type: ...}.")
    for name in components:
        if not name.strip() or "." in name or not name.isprintable():
            raise Invalid("a component's name must be printable and hold no dot.", name)
        if name.lower() in ("source", "dpsi", "noise"):
            raise Invalid("this name is taken by other parameters. Choose another.", name)
    return {str(name): value for name, value in components.items() if value is not None}


Side = Annotated[Whole, Field(ge=3, le=100_000)]
Shape = Annotated[tuple[Side, Side], numbers(2)]
Extent = Annotated[tuple[Offset, Offset, Offset, Offset], numbers(4), AfterValidator(_ordered)]
GaussianRow = Annotated[tuple[Positive, Length, Annotated[Number, Field(gt=0, le=1)]], numbers(3)]
Named = BeforeValidator(_named)


class LightSpec(Component):
    table = LIGHT_PROFILES
    gaussians: Annotated[list[GaussianRow], Field(min_length=1, max_length=200)] | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if self.type == "mge" and not self.gaussians:
            raise Invalid("type mge needs gaussians: a list of [peak, sigma, q].")
        if self.type != "mge" and self.gaussians:
            raise Invalid("belongs to type mge. Remove it.", "gaussians")
        return self

    @property
    def profile(self) -> Light:
        return Mge(tuple(self.gaussians)) if self.gaussians else LIGHT_PROFILES[self.type]


class BlockSpec(Component):
    table = BLOCKS


class TermSpec(Component):
    table = TERMS


class RegularizationSpec(Component):
    table = REGULARIZATIONS


class DpsiPrior(Component):
    table = DPSI_PRIORS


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


class Stepped(Section):
    """Short forms: true for the defaults, false for no steps, or the number of steps."""

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {} if value is True else {"steps": 0 if value is False else value}


class Iterate(Stepped):
    steps: Annotated[Whole, Field(ge=0, le=1000)] = 40
    tolerance: Positive = 0.5
    resample: bool = False  # accepted, as a joint fit always does what this asked for

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.resample and not self.steps:
            raise Invalid("starts from the iterated δψ, so steps must be above 0.", "resample")
        return self


class Dpsi(Section):
    shape: Shape = (30, 30)
    extent: Extent | None = None
    mirror_y: bool = False
    regularization: DpsiPrior
    iterate: Iterate = Iterate(steps=0)
    aperture: Length = 0.3
    explain: bool = True  # in a joint fit


class Positions(Section):
    images: Annotated[list[Position], Field(min_length=2)]
    tolerance: Length = 0.2


class Refine(Stepped):
    steps: Annotated[Whole, Field(ge=0, le=10**6)] = 500
    walkers: Annotated[Whole, Field(ge=4, le=10**4)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if 0 < self.steps < 20:
            raise Invalid("needs at least 20 steps, or false to go without.")
        return self


class Sampler(Section):
    type: Annotated[str, one_of("auto", *SAMPLERS)] = "auto"
    seed: Seed = 1
    live_points: Annotated[Whole, Field(ge=10, le=10**5)] | None = None
    effective_samples: Annotated[Whole, Field(ge=10, le=10**6)] | None = None
    max_calls: Annotated[Whole, Field(ge=1)] | None = None
    efficiency: Annotated[Number, Field(ge=1e-3, le=1)] = 0.3
    tolerance: Positive = 0.5
    multimodal: bool = False
    starts: Annotated[Whole, Field(ge=1, le=1000)] = 4
    from_values: bool = False
    refine: Refine = Refine(steps=0)

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"type": value}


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
    def is_source_length(self) -> bool:
        """Such a length grows with the source, when the lens changes."""
        return self.key[-3:] == ("source", "regularization", "length")


class BandOffset(Section):
    """What must be added, in the first band's x and y, to the places that a band's WCS gives."""

    x: Parameter = Parameter(value=0.0, normal=(0.0, WCS_ERROR))
    y: Parameter = Parameter(value=0.0, normal=(0.0, WCS_ERROR))


_FREE_OFFSET = BandOffset()


class BandSection(Section):
    data: AnyData
    light: Annotated[dict[str, LightSpec], Named] = {}
    blocks: Annotated[dict[str, BlockSpec], Named] = {}
    source: SourceSpec | None = None  # by default, the spec's own
    offset: BandOffset | None = None


def check_band_names(bands: Any) -> Any:
    if not isinstance(bands, dict) or "data" in bands:
        raise Invalid("must map a name of your choice to each band: F814W: {data: ...}.")
    for name in bands:
        if not BAND_NAME.fullmatch(name):
            raise Invalid("a band's name takes up to 40 letters, digits, _, + and -.", name)
    return _named(bands)


@dataclass(frozen=True)
class BandSpec:
    """One data set with all that is its own. The only one of a spec without `bands` has no name."""

    name: str
    data: Data | VisibilityData
    light: dict[str, LightSpec]
    source: SourceSpec
    offset: BandOffset | None = None
    blocks: dict[str, BlockSpec] = field(default_factory=dict)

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
    dpsi: Dpsi | None = None
    guard: bool = True
    positions: Positions | None = None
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
        if not self.bands:
            for key in (key for key in ("data", "source") if getattr(self, key) is None):
                raise Invalid("is missing. Add it.", key)
            return self
        for key in (key for key in ("data", "light", "blocks") if getattr(self, key)):
            raise Invalid("belongs inside each of the bands. Move it there.", key)
        for k, (name, band) in enumerate(self.bands.items()):
            if name in self.lens:
                raise Invalid("a lens component has this name too. Choose another.", "bands", name)
            if not (band.source or self.source):
                raise Invalid("is missing. Add it here, or once for all.", "bands", name, "source")
            if "offset" in band.light:
                at = "bands", name, "light", "offset"
                raise Invalid("this name is taken by other parameters. Choose another.", *at)
            if band.offset and not k:
                at_first = "bands", name, "offset"
                raise Invalid("the first band sets the frame, so it has none.", *at_first)
            for axis in "xy" if band.offset else "":
                getattr(band.offset, axis).check_within(_OFFSET, "bands", name, "offset", axis)
        if self.dpsi and "iterate" in self.dpsi.model_fields_set and not self.dpsi.iterate.steps:
            raise Invalid("bands share δψ only in the joint fit. Leave it out.", "dpsi", "iterate")
        return self

    @model_validator(mode="after")
    def _iterate_unless_published(self) -> Self:
        """A spec of the paper's kind keeps its single linear step unless it says `iterate`."""
        dpsi = self.dpsi
        new = dpsi and (self.sampler.type == "laplace" or dpsi.regularization.type == "power_law")
        if dpsi and (new or self.bands) and "iterate" not in dpsi.model_fields_set:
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

    @property
    def each_band(self) -> list[BandSpec]:
        """The data sets, with every default filled in. The first sets the lens's frame."""
        if not self.bands:
            assert self.data is not None and self.source is not None
            return [BandSpec("", self.data, self.light, self.source, None, self.blocks)]
        found: list[BandSpec] = []
        for name, band in self.bands.items():
            source = band.source or self.source
            assert source is not None
            if self.source and "grid" not in source.model_fields_set:
                source = source.model_copy(update={"grid": self.source.grid})
            offset = band.offset or _FREE_OFFSET if found else None
            found.append(BandSpec(name, band.data, band.light, source, offset, band.blocks))
        return found

    @property
    def deflectors(self) -> Deflectors:
        first = self.each_band[0]
        return Deflectors(self.lens, first.light, first.prefix, self.redshifts, self.kinematics)

    def with_bands(self, bands: Sequence[BandSpec]) -> Self:
        """With these in place of its own. One that has no name makes a spec without `bands`."""
        if not (first := bands[0]).name:
            own = {"data": first.data, "light": first.light, "source": first.source}
            return self.model_copy(update=own | {"blocks": first.blocks, "bands": None})
        sections = {
            band.name: BandSection.model_construct(
                **{key: getattr(band, key) for key in BandSection.model_fields}
            )
            for band in bands
        }
        return self.model_copy(update={"bands": sections, "source": None})

    @property
    def weights(self) -> EachWeights:
        """Each band's, if this is a result's spec. A model of it is then that fit's."""
        known = self._weights or (None,) * len(self.each_band)
        pairs = zip(known, self.each_band, strict=True)
        return tuple(
            w if b.source.regularization.adapt else with_psf(None, held_psf(w)) for w, b in pairs
        )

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
        def of(
            owner: str, key: tuple[str, ...], group: int, part: Component
        ) -> Iterator[tuple[str, Entry]]:
            for short, domain in part.domains.items():
                own = SOURCE if short == RMS and isinstance(part, BlockSpec) else group
                yield f"{owner}.{short}", Entry((*key, short), own, part.parameters[short], domain)

        bands = self.each_band
        for name, mass in self.lens.items():
            yield from of(name, ("lens", name), LENS, mass)
        for name, term in self.terms.items():
            yield from of(name, ("terms", name), LENS, term)
        for short, (given, domain) in self.kinematics.parameters.items() if self.kinematics else ():
            yield f"kinematics.{short}", Entry(("kinematics", short), LENS, given, domain)
        for band in bands:
            for name, light in band.light.items():
                yield from of(band.prefix + name, (*band.key, "light", name), LENS, light)
            for axis in "xy" if band.offset else "":
                entry = Entry(
                    (*band.key, "offset", axis), LENS, getattr(band.offset, axis), _OFFSET
                )
                yield f"{band.prefix}offset.{axis}", entry
        for band in bands:
            key = (*band.key, "source", "regularization")
            yield from of(f"{band.prefix}source", key, SOURCE, band.source.regularization)
            for name, block in band.blocks.items():
                yield from of(band.prefix + name, (*band.key, "blocks", name), LENS, block)
        if self.dpsi:
            yield from of("dpsi", ("dpsi", "regularization"), DPSI, self.dpsi.regularization)
        for band in bands:
            if scale := band.data.noise.scale:
                entry = Entry((*band.key, "data", "noise", "scale"), SOURCE, scale, POSITIVE)
                yield f"{band.prefix}noise.scale", entry

    def priors(self) -> dict[str, Prior]:
        """Those of the parameters that are sampled."""
        return {
            name: prior
            for name, entry in self.entries().items()
            if self.free[entry.group] == "F" and (prior := entry.prior)
        }
