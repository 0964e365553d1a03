"""The mock spec. It shares the run spec's components, with plain numbers in place of priors."""

import math
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from verykool.config.distances import CosmologySpec, Distances, Redshifts, Situated
from verykool.config.filters import filter_wavelength
from verykool.config.kinematics import Spectrograph
from verykool.config.load import validate
from verykool.config.masses import Deflectors, MassSpec, check_masses, check_names, mass_profile
from verykool.config.merge import load_tree
from verykool.config.reader import Tree
from verykool.config.sources import SOLE, SourceNames
from verykool.config.spec import Named, check_band_names
from verykool.config.values import (
    Component,
    FilePath,
    Invalid,
    Length,
    Number,
    Position,
    Positive,
    Section,
    Seed,
    Whole,
    numbers_of,
)
from verykool.errors import suggest
from verykool.lens.light import LIGHT_PROFILES, Light
from verykool.lens.mass import MASS_PROFILES, Circular
from verykool.lens.tracing import Lens
from verykool.mock.data_spec import Instrument, MockPoint
from verykool.mock.dust import DUST, extinction
from verykool.mock.sources import AMPLITUDE, Lit, MockSource, Parts, SourceLight, centroid

# The first system of Vernardos & Koopmans (2022).
_DEFAULTS = """
lens:
  galaxy: {type: sie, b: 0.9, q: 0.8, theta: -135}
  shear: {type: shear, gamma: 0.03, phi: -40}
source:
  first: {type: gaussian, x0: -0.05, y0: 0.05, sigma: 0.1, q: 0.6, theta: -70}
  second: {type: gaussian, x0: -0.4, y0: 0.25, sigma: 0.1, q: 1, theta: 0, amplitude: 0.7}
"""
_SECTIONS = "lens", "subhalos", "light", "source", "dust"


class Subhalo(Component):
    table = {name: mass for name, mass in MASS_PROFILES.items() if isinstance(mass, Circular)}


class LensLight(Component):
    table = {name: kind for name, kind in LIGHT_PROFILES.items() if not kind.absolute}
    extra_domains = AMPLITUDE

    @property
    def profile(self) -> Light:
        return LIGHT_PROFILES[self.type]


class MockDust(Component):
    table = DUST


class MockDpsi(Section):
    """A Gaussian random field P(k) = A k^β, or the map in `file`, which is `size` arcsec wide."""

    log_amplitude: Annotated[Number, Field(ge=-40, le=5)] = -7.8
    beta: Annotated[Number, Field(ge=-12, le=2)] = -5.5
    log_power: Annotated[Number, Field(ge=-30, le=5)] | None = None
    slope: Annotated[Number, Field(ge=-12, le=2)] | None = None
    box: Annotated[Whole, Field(ge=1, le=8)] = 1  # the field's period, in frames
    seed: Seed | None = None
    file: FilePath | None = None
    hdu: Any = None
    size: Length | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {} if value is True else {"file": value}

    def spectrum(self, area: float) -> tuple[float, float]:
        """`log_power` and `slope`, which win over the paper's A and β, for a frame of this area."""
        log_power = (
            self.log_amplitude + math.log10(area) if self.log_power is None else self.log_power
        )
        return log_power, self.beta if self.slope is None else self.slope


class MockBand(Section):
    """`light` and `source` are the mock's own unless given. Both are in the first band's frame."""

    data: Instrument = Instrument()
    rotation: Annotated[Number, Field(ge=-360, le=360)] = 0.0  # of its axes, anticlockwise
    point_flux: Positive | None = None  # by default, the point source's own
    offset: Position = (0.0, 0.0)  # the error of its WCS, as a fit's `offset` finds it
    light: Annotated[dict[str, LensLight], Named] | None = None
    source: Parts | None = None
    sources: Annotated[dict[str, Lit], SourceNames] | None = None

    @property
    def turn(self) -> tuple[float, float, float, float]:
        """The matrix from its frame to the first band's."""
        cos, sin = math.cos(angle := math.radians(self.rotation)), math.sin(angle)
        return cos, 0.0 - sin, sin, cos


class MockSpec(Situated):
    seed: Seed = 1
    data: Instrument = Instrument()
    lens: Annotated[dict[str, MassSpec], Named, Field(min_length=1)]
    subhalos: Annotated[dict[str, Subhalo], Named] = {}
    light: Annotated[dict[str, LensLight], Named] = {}
    source: Annotated[dict[str, SourceLight], Named] = {}
    sources: Annotated[dict[str, MockSource], SourceNames, Field(min_length=1)] | None = None
    point_source: MockPoint | None = None
    dust: Annotated[dict[str, MockDust], Named] = {}
    unmodelled: list[str] = []  # components of `lens` and `light` that run.yaml leaves out
    dpsi: MockDpsi | None = None
    redshifts: Redshifts | None = None
    cosmology: CosmologySpec | None = None
    kinematics: Spectrograph | None = None
    bands: (
        Annotated[dict[str, MockBand], BeforeValidator(check_band_names), Field(min_length=1)]
        | None
    ) = None

    @property
    def each_band(self) -> dict[str, MockBand]:
        """With every default filled in. The only one of a mock without `bands` has no name."""
        return {
            name: band.model_copy(
                update={
                    "data": band.data if "data" in band.model_fields_set else self.data,
                    "light": self.light if band.light is None else band.light,
                    "source": band.source or self.source,
                }
            )
            for name, band in (self.bands or {"": MockBand()}).items()
        }

    def sources_in(self, band: MockBand) -> dict[str, Parts]:
        """The light of each source in one of `each_band`."""
        if not self.sources:
            return {SOLE: band.source or {}}
        own = band.sources or {}
        return {name: own.get(name, source).light for name, source in self.sources.items()}

    @property
    def first(self) -> Instrument:
        """That whose frame the lens and δψ are in."""
        return next(iter(self.each_band.values())).data

    @property
    def wavelengths(self) -> dict[str, float | None]:
        """Of each band that is an image."""
        images = {n: band.data for n, band in self.each_band.items() if not band.data.visibilities}
        return {name: data.wavelength or filter_wavelength(name) for name, data in images.items()}

    def reddening(self, band: str) -> float:
        """Dust's optical depth in this band over that in the first image. Radio waves pass."""
        known, stretch = self.wavelengths, 1 + (self.redshifts.lens if self.redshifts else 0)
        if not self.dust or band not in known:
            return 0.0
        own, first = known[band], next(iter(known.values()))
        return extinction(own / stretch) / extinction(first / stretch) if own and first else 1.0

    @property
    def deflectors(self) -> Deflectors:
        name, band = next(iter(self.each_band.items()))
        prefix = f"{name}." * bool(name)
        distances, lights = Distances(self.redshifts, self.sources or {}), self.sources_in(band)
        heavy = {part.source for part in self.lens.values()}
        centres = {n: centroid(n, parts) for n, parts in lights.items() if n in heavy}
        return Deflectors(self.lens, band.light or {}, prefix, distances, self.kinematics, centres)

    @property
    def values(self) -> dict[str, float]:
        """The parameters of the `deflectors`, named as in a fit."""
        own = self.deflectors
        parts = [*self.lens.items(), *((own.prefix + n, part) for n, part in own.light.items())]
        values = {f"{n}.{key}": v for n, part in parts for key, v in numbers_of(part).items()}
        values |= self.point_source.sheets if self.point_source else {}
        values |= {f"{n}.redshift": m.redshift.typical for n, m in self.lens.items() if m.redshift}
        for name, source in list((self.sources or {}).items())[1:]:
            values |= {f"{name}.{key}": p.typical for key, (p, _) in source.distance.items()}
        orbits = self.kinematics.parameters if self.kinematics else {}
        return values | {f"kinematics.{key}": p.value or 0.0 for key, (p, _) in orbits.items()}

    @model_validator(mode="after")
    def _check_planes(self) -> Self:
        bands = self.bands or {}
        owners = [((), self.source), *((("bands", n), band.source) for n, band in bands.items())]
        for at in (at for at, source in owners if source and self.sources):
            message = "does not go with `sources`. Move it there, as the `light` of a source."
            raise Invalid(message, *at, "source")
        for name, band in bands.items():
            for own in (band.sources or {}).keys() - (self.sources or {}).keys():
                message = "is not among the mock's own `sources`, which give its distance. Add it."
                raise Invalid(message, "bands", name, "sources", own)
        lights = (name for band in self.each_band.values() for name in band.light or {})
        for name in (self.sources or {}).keys() & {*self.lens, *bands, *lights}:
            raise Invalid("another part has this name too. Choose another.", "sources", name)
        for name, part in self.lens.items():
            if part.redshift and part.redshift.value is None:
                raise Invalid("needs a number in a mock.", "lens", name, "redshift")
            if part.seen_at:
                raise Invalid(
                    "is for a fit: a mock knows its light's centre. Remove it.",
                    "lens",
                    name,
                    "seen_at",
                )
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        owners: dict[tuple[str, ...], Section] = {(): self}
        owners |= {("bands", name): band for name, band in (self.bands or {}).items()}
        for (key, owner), section in product(owners.items(), _SECTIONS):
            for name, component in (getattr(owner, section, None) or {}).items():
                for short, parameter in component.parameters.items():
                    if parameter.value is None:
                        raise Invalid("needs a number in a mock.", *key, section, name, short)
        for k, (name, band) in enumerate(self.each_band.items()):
            check_names(self.lens, band.light or {})
            if name in self.lens:
                raise Invalid("a lens component has this name too. Choose another.", "bands", name)
            if not k and (band.rotation or any(band.offset)):
                raise Invalid("sets the frame, so it has no rotation or offset.", "bands", name)
            if band.rotation and (band.data.visibilities or self.first.visibilities):
                raise Invalid(
                    "needs this band and the first to be images.", "bands", name, "rotation"
                )
        for short, (given, _) in self.kinematics.parameters.items() if self.kinematics else ():
            if given.value is None:
                raise Invalid("needs a number in a mock.", "kinematics", short)
        check_masses("subhalos", self.subhalos, self.redshifts)
        self.deflectors.check()
        return self

    @model_validator(mode="after")
    def _check_point_source(self) -> Self:
        lit = self.sources or all(band.source for band in self.each_band.values())
        if not (self.point_source or lit):
            raise Invalid("is missing. Add it.", "source")
        if self.point_source and any(band.data.visibilities for band in self.each_band.values()):
            raise Invalid("is drawn only in images, not in visibilities.", "point_source")
        for name, (given, _) in self.cosmology.parameters.items() if self.cosmology else ():
            if given.prior_given:
                raise Invalid("needs a number in a mock.", "cosmology", *name)
        return self

    @model_validator(mode="after")
    def _check_nuisances(self) -> Self:
        known = self.wavelengths
        if self.dust and not known:
            raise Invalid("dims only images, and this mock has none. Leave it out.", "dust")
        for name in (n for n in known if self.dust and len(known) > 1 and not known[n]):
            message = "is needed for the dust's colour. Give it in microns."
            raise Invalid(message, "bands", name, "data", "wavelength")
        names = [*self.lens, *(n for band in self.each_band.values() for n in band.light or {})]
        for name in (name for name in self.unmodelled if name not in names):
            raise Invalid(
                f"'{name}' is not in lens or light. {suggest(name, names)}.", "unmodelled"
            )
        kept = [part for name, part in self.lens.items() if name not in self.unmodelled]
        if all(part.redshift or part.source for part in kept):
            raise Invalid(
                "leaves run.yaml no lens. Keep one component of the main lens.", "unmodelled"
            )
        for light in (
            p.light for p in kept if p.light and p.light.split(".")[-1] in self.unmodelled
        ):
            raise Invalid(f"a mass follows '{light}', so the fit needs it.", "unmodelled")
        return self


def masses(components: Iterable[Component], redshifts: Redshifts | None = None) -> Lens:
    return [(mass_profile(component, redshifts), numbers_of(component)) for component in components]


def mock_tree(path: Path | None = None, settings: Iterable[str] = ()) -> Tree:
    settings = list(settings)
    several = load_tree(path, settings).get("sources")
    return load_tree(path, settings, _DEFAULTS.partition("source:")[0] if several else _DEFAULTS)


def load_mock(path: Path | None = None, settings: Iterable[str] = ()) -> MockSpec:
    return validate(MockSpec, mock_tree(path, settings), str(path or "the mock"))
