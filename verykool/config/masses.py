"""From a spec's components and the values of their parameters to a lens, and its main galaxy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from verykool.config.distances import Distances, Redshifts
from verykool.config.kinematics import Spectrograph
from verykool.config.point_source import sheet_of
from verykool.config.sources import REDSHIFT
from verykool.config.values import Component, Invalid, Parameter, Position
from verykool.errors import InputError, suggest
from verykool.lens.composite import Stellar
from verykool.lens.dynamics import Orbits
from verykool.lens.galaxy import Galaxy, Spectrum
from verykool.lens.gaussians import Gaussians, gaussians_of
from verykool.lens.light import Expandable
from verykool.lens.mass import MASS_PROFILES, ByMass, Mass
from verykool.lens.profile import centre_of
from verykool.lens.tracing import DEPTH, REFERENCE, Lens, Tracer, depth_of, trace
from verykool.parameters import Values, owned_by

_OWN = 0.25  # Einstein radii from the main lens, within which a component is part of its galaxy
_FOLLOWED = "an mge (which `init` writes), a sersic or a gaussian"


class MassSpec(Component):
    table = MASS_PROFILES
    light: str | None = None
    redshift: Parameter | None = None  # by default, the lens's
    apparent: bool | None = None  # whether x0 and y0 say where it is seen, past the masses in front
    source: str | None = None  # the source on whose plane it lies. x0 and y0 are from its light
    seen_at: Annotated[list[Position], Field(min_length=1, max_length=500)] | None = None

    @model_validator(mode="after")
    def _check_plane(self) -> Self:
        if self.redshift:
            self.redshift.check_within(REDSHIFT, "redshift")
        if self.redshift and self.source:
            raise Invalid("is that of the source on whose plane it lies. Remove it.", "redshift")
        if self.seen_at and not self.source:
            raise Invalid("goes with `source`, whose light it marks. Remove it.", "seen_at")
        if self.apparent and not self.redshift:
            raise Invalid("goes with `redshift`. Remove it.", "apparent")
        if (self.source or self.apparent) and "x0" not in self.table[self.type].parameters:
            key = "source" if self.source else "apparent"
            raise Invalid(f"places a centre, and type {self.type} has none. Give a redshift.", key)
        return self

    @model_validator(mode="after")
    def _check_light(self) -> Self:
        if self.type == "stellar" and not self.light:
            raise Invalid("type stellar needs light: the name of the component that it follows.")
        if self.type != "stellar" and self.light:
            raise Invalid("belongs to type stellar. Remove it.", "light")
        return self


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


def check_names(lens: Mapping[str, Any], light: Mapping[str, Any]) -> None:
    """Stars may share the name of the light that they follow, as their parameters differ."""
    for name in light.keys() & lens.keys():
        if lens[name].light != name:
            raise Invalid("a lens component has this name too. Choose another.", "light", name)


@dataclass(frozen=True)
class Deflectors:
    """A spec's `lens`, with what it leans on.

    Attributes:
        light: The first band's, whose frame is the lens's. Its parameters begin with `prefix`.
        centres: Of the light of any source whose place is known, as in a mock.
    """

    lens: Mapping[str, MassSpec]
    light: Mapping[str, Any]
    prefix: str
    distances: Distances
    kinematics: Spectrograph | None
    centres: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def redshifts(self) -> Redshifts | None:
        return self.distances.redshifts

    def _check_planes(self) -> None:
        self.distances.check()
        sources = self.distances.sources
        if all(part.source or part.redshift for part in self.lens.values()):
            raise Invalid("needs a main lens: a component with no `redshift` or `source`.", "lens")
        for name, part in self.lens.items():
            if part.redshift and not self.redshifts:
                message = "needs the others. Add redshifts: {lens: ..., source: ...}."
                raise Invalid(message, "lens", name, "redshift")
            if part.redshift and self.redshifts:
                redshift = min(
                    part.redshift.highest if part.redshift.uniform else part.redshift.typical, 1100
                )
                depth, deepest = self.redshifts.depth(redshift), self.distances.deepest
                if depth > deepest or (depth == deepest and not part.redshift.uniform):
                    message = "lies behind every source, where it lenses nothing. Lower it."
                    raise Invalid(message, "lens", name, "redshift")
            if not part.source:
                continue
            if part.source not in sources:
                others = suggest(part.source, sources) if sources else "It needs a second source"
                raise Invalid(f"is not among `sources`. {others}.", "lens", name, "source")
            own, first = sources[part.source], part.source == next(iter(sources))
            typical = {
                f"{n}.{k}": p.typical
                for n, s in sources.items()
                for k, (p, _) in s.distance.items()
            }
            depths = self.distances.depths(typical)
            if depths[part.source] >= max(depths.values()):
                message = "lies behind every other source, so its mass lenses nothing. Remove it."
                raise Invalid(message, "lens", name, "source")
            if isinstance(MASS_PROFILES[part.type], ByMass) and not (own.redshift or first):
                message = "a mass in M☉ needs that source's redshift. Give it, or use an sis."
                raise Invalid(message, "lens", name, "source")

    def check(self) -> None:
        check_masses("lens", self.lens, self.redshifts)
        self._check_planes()
        for name, component in self.lens.items():
            if component.light:
                self._check_followed(component.light, "lens", name, "light")
        if not self.kinematics:
            return
        if not self.redshifts:
            raise Invalid(
                "a dispersion needs the distances. Add redshifts: {lens: ..., source: ...}.",
                "kinematics",
            )
        for name in {"lens", "kinematics"} & {*self.lens, *self.light, self.prefix[:-1]}:
            raise Invalid(f"needs the name '{name}' for itself. Rename that part.", "kinematics")
        if self.kinematics.light:
            self._check_followed(self.kinematics.light, "kinematics", "light")
        elif not any(isinstance(part.profile, Expandable) for part in self.light.values()):
            raise Invalid(
                f"a dispersion needs the light of the stars that move. Add {_FOLLOWED} to "
                f"{self._section}. If the image lacks the galaxy, give a sersic its known size.",
                "kinematics",
            )

    @property
    def _section(self) -> str:
        return f"the `light` of the first band, {self.prefix[:-1]}" if self.prefix else "`light`"

    def _check_followed(self, given: str, *at: str) -> None:
        if (name := given.removeprefix(self.prefix)) not in self.light:
            others = suggest(name, self.light) if self.light else f"Add {_FOLLOWED} there"
            raise Invalid(f"there is no '{given}' in {self._section}. {others}.", *at)
        if not isinstance(self.light[name].profile, Expandable):
            kind = self.light[name].type
            raise Invalid(f"a {kind} has no shape until it is fitted. Use {_FOLLOWED}.", *at)

    def light_at(self, given: str, values: Values) -> tuple[Expandable, dict[str, float]]:
        name = given.removeprefix(self.prefix)
        return self.light[name].profile, owned_by(self.prefix + name, values)

    def at(self, values: Values) -> Lens:
        """Each mass profile with its parameters, from values named as `galaxy.b`."""
        masses: list[tuple[Mass, dict[str, float]]] = []
        redshifts = self.redshifts and self.redshifts.at(values)
        for name, component in self.lens.items():
            p, profile = owned_by(name, values), mass_profile(component, redshifts)
            if component.light:
                light, shape = self.light_at(component.light, values)
                p, profile = shape | p, Stellar(light)
            if component.redshift or component.source:
                profile, p = self._on_its_plane(component, profile, p, values)
            masses.append((profile, p))
        pairs = zip(self.lens.values(), masses, strict=True)
        moving = [(part, p) for part, (_, p) in pairs if part.source or part.apparent]
        for part, p in sorted(moving, key=lambda pair: depth_of(pair[1])):
            x, y = self.centres.get(part.source or "", (0.0, 0.0))
            if marks := [centre_of(p)] if part.apparent else part.seen_at:
                seen = np.transpose(marks)
                x, y = map(float, np.mean(trace(masses, seen[0], seen[1], 0.0, p[DEPTH]), 1))
            p["x0"], p["y0"] = (x, y) if part.apparent else (p["x0"] + x, p["y0"] + y)
        return masses

    def _on_its_plane(
        self, part: MassSpec, profile: Mass, p: dict[str, float], values: Values
    ) -> tuple[Mass, dict[str, float]]:
        """Its deflection is stated for the first of the sources that lies behind it."""
        depths, redshifts = (
            self.distances.depths(values),
            self.redshifts and self.redshifts.at(values),
        )
        if part.source:
            depth, redshift = depths[part.source], self.distances.redshift_of(part.source, values)
        else:
            assert redshifts is not None
            depth = redshifts.depth(redshift := p["redshift"])
        reference = next((each for each in depths.values() if each > depth), depth + 1)
        if redshifts and redshift and isinstance(profile, ByMass):
            profile = type(profile)(redshifts.scales_of(redshift, reference))
        return profile, p | {DEPTH: depth, REFERENCE: reference}


class MainGalaxy:
    """Which components make the main galaxy is settled once, at the `reference` values."""

    def __init__(self, deflectors: Deflectors, reference: Values) -> None:
        self.deflectors, self._reference = deflectors, reference
        tracer = Tracer(deflectors.at(reference))
        radius, self._main, self._centre = tracer.einstein_radius, tracer.main, tracer.centre
        self._radius = radius if radius > 0 else 1.0
        self._own = [k for k, (_, p) in enumerate(tracer.masses) if self.is_own(p)]

    def is_own(self, p: Values, centre: tuple[float, float] | None = None) -> bool:
        """Whether a component with these parameters lies at the galaxy's `centre`."""
        if "x0" not in p or DEPTH in p:
            return False
        return math.dist(centre_of(p), centre or self._centre) < _OWN * self._radius

    @cached_property
    def _traced(self) -> list[str]:
        """The components of light whose stars the spectrum sees."""
        spec = self.deflectors
        if spec.kinematics and spec.kinematics.light:
            return [spec.kinematics.light]
        parts = {name: spec.light_at(name, self._reference) for name in spec.light}
        near = {
            n: v for n, v in parts.items() if isinstance(v[0], Expandable) and self.is_own(v[1])
        }
        # The amplitudes of other types are solved for, so their shares are not known beforehand.
        if len(near) == 1 or {m.absolute or "amplitude" in p for m, p in near.values()} == {True}:
            return list(near)
        raise InputError(
            f"kinematics: {'more than one' if near else 'no'} component of light lies at the "
            "lens's centre. Name the one whose stars the spectrum sees in kinematics.light."
        )

    def stars(self, values: Values) -> Gaussians:
        parts = (self.deflectors.light_at(name, values) for name in self._traced)
        return gaussians_of(tuple(row for light, p in parts for row in light.expansion(p).rows))

    def at(self, values: Values) -> Galaxy:
        spec, spectrum = self.deflectors, None
        if spec.kinematics:
            given = owned_by("kinematics", values)
            orbits = Orbits(given.get("anisotropy", 0.0), given.get("anisotropy_radius"))
            spectrum = Spectrum(self.stars(values), orbits, spec.kinematics.opening)
        masses, scales = (
            spec.at(values),
            spec.redshifts.at(values).scales if spec.redshifts else None,
        )
        centre, own = centre_of(masses[self._main][1]), [masses[k] for k in self._own]
        return Galaxy(Tracer(masses), centre, own, scales, spectrum, self._radius, sheet_of(values))
