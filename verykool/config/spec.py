"""The run spec."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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

from verykool.config.data import Data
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
from verykool.lens.cosmology import Scales, scales_at
from verykool.lens.light import LIGHT_PROFILES, Light, Mge
from verykool.lens.mass import MASS_PROFILES, ByMass, Mass
from verykool.parameters import POSITIVE, Domain
from verykool.regularization import DPSI_PRIORS, REGULARIZATIONS
from verykool.regularization.weights import Weights
from verykool.sampling import SAMPLERS
from verykool.sampling.priors import Prior

LENS, SOURCE, DPSI = range(3)  # the groups, in the order of the letters of `free`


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


def check_names(lens: Mapping[str, Any], light: Mapping[str, Any]) -> None:
    for name in light.keys() & lens.keys():
        raise Invalid("a lens component has this name too. Choose another.", "light", name)


Side = Annotated[Whole, Field(ge=3, le=100_000)]
Shape = Annotated[tuple[Side, Side], numbers(2)]
Extent = Annotated[tuple[Offset, Offset, Offset, Offset], numbers(4), AfterValidator(_ordered)]
GaussianRow = Annotated[tuple[Positive, Length, Annotated[Number, Field(gt=0, le=1)]], numbers(3)]
Named = BeforeValidator(_named)


class MassSpec(Component):
    table = MASS_PROFILES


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


class Positions(Section):
    images: Annotated[list[Position], Field(min_length=2)]
    tolerance: Length = 0.2


class Redshifts(Section):
    lens: Positive
    source: Annotated[Number, Field(le=1100)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source <= self.lens:
            raise Invalid("the source must lie behind the lens. Are they swapped?")
        return self

    @property
    def scales(self) -> Scales:
        return scales_at(self.lens, self.source)


def mass_profile(component: Component, redshifts: Redshifts | None) -> Mass:
    """The component's profile. One that is given by its mass gets the lens plane's scales."""
    profile = MASS_PROFILES[component.type]
    return type(profile)(redshifts.scales) if redshifts and isinstance(profile, ByMass) else profile


def check_masses(section: str, components: Mapping[str, Any], redshifts: Redshifts | None) -> None:
    for name, component in components.items():
        if redshifts is None and isinstance(MASS_PROFILES[component.type], ByMass):
            raise Invalid(
                "a mass in M☉ needs the distances. Add redshifts: {lens: ..., source: ...}.",
                section,
                name,
            )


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


class Spec(Section):
    data: Data
    lens: Annotated[dict[str, MassSpec], Named, Field(min_length=1)]
    light: Annotated[dict[str, LightSpec], Named] = {}
    source: SourceSpec
    dpsi: Dpsi | None = None
    guard: bool = True
    positions: Positions | None = None
    redshifts: Redshifts | None = None
    free: Annotated[str, BeforeValidator(lambda letters: str(letters).upper())] = "FFF"
    sampler: Sampler = Sampler()
    output: FilePath | None = None
    doubts: dict[Annotated[str, Field(pattern=r"^[a-z_]{1,40}$")], str] | None = None
    _weights: Weights | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _iterate_unless_published(self) -> Self:
        """A spec of the paper's kind keeps its single linear step unless it says `iterate`."""
        dpsi = self.dpsi
        new = dpsi and (self.sampler.type == "laplace" or dpsi.regularization.type == "power_law")
        if dpsi and new and "iterate" not in dpsi.model_fields_set:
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
        check_masses("lens", self.lens, self.redshifts)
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
    def weights(self) -> Weights | None:
        """The source's weights, if this is a result's spec. A model of it is then that fit's."""
        return self._weights if self.source.regularization.adapt else None

    def with_weights(self, weights: Weights | None) -> Self:
        other = self.model_copy()
        other._weights = weights
        return other

    @property
    def letters(self) -> str:
        return self.free[: 3 if self.dpsi else 2]

    @property
    def joint(self) -> bool:
        """Whether δψ is fitted with the lens as one solution, not in the paper's single step."""
        return self.dpsi is not None and self.dpsi.iterate.steps > 0

    def _components(self) -> Iterator[tuple[str, tuple[str, ...], int, Component]]:
        for section in ("lens", "light"):
            for name, component in getattr(self, section).items():
                yield name, (section, name), LENS, component
        yield "source", ("source", "regularization"), SOURCE, self.source.regularization
        if self.dpsi:
            yield "dpsi", ("dpsi", "regularization"), DPSI, self.dpsi.regularization

    def entries(self) -> dict[str, Entry]:
        """Every parameter, by names such as `galaxy.b`."""
        entries = {
            f"{name}.{short}": Entry((*key, short), group, component.parameters[short], domain)
            for name, key, group, component in self._components()
            for short, domain in component.domains.items()
        }
        if scale := self.data.noise.scale:
            entries["noise.scale"] = Entry(("data", "noise", "scale"), SOURCE, scale, POSITIVE)
        return entries

    def priors(self) -> dict[str, Prior]:
        """Those of the parameters that are sampled."""
        return {
            name: prior
            for name, entry in self.entries().items()
            if self.free[entry.group] == "F" and (prior := entry.prior)
        }
