"""The spec's redshifts and cosmology, which place the planes and turn angles into masses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from verykool.config.sources import SOLE, Distant
from verykool.config.values import Invalid, Number, Parameter, Positive, Section
from verykool.lens.cosmology import PLANCK, Cosmology, Scales, kpc_per_arcsec, scales_at
from verykool.parameters import Domain, Values

_DOMAINS = {
    "H0": Domain(10, 300, unit="km / (Mpc s)"),
    "omega_m": Domain(0, 1, open_low=True),
    "w": Domain(-5, 0),
}


class CosmologySpec(Section):
    H0: Parameter | None = None
    omega_m: Parameter | None = None
    w: Parameter | None = None

    @classmethod
    def valid_keys(cls, given: Any) -> list[str]:
        return [*_DOMAINS, *{"h0"} & set(given)]

    @model_validator(mode="before")
    @classmethod
    def _capitalize(cls, value: Any) -> Any:
        """The reader puts every key in lower case."""
        if not isinstance(value, dict):
            return value
        return {"H0" if key == "h0" else key: item for key, item in value.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, given in self._given.items():
            given.check_within(_DOMAINS[name], name)
            if given.same_as:
                raise Invalid("must be a number or a prior.", name)
        return self

    @property
    def _given(self) -> dict[str, Parameter]:
        return {name: given for name in _DOMAINS if (given := getattr(self, name))}

    @property
    def parameters(self) -> dict[tuple[str, ...], tuple[Parameter, Domain]]:
        """Those that have a prior."""
        return {(n,): (p, _DOMAINS[n]) for n, p in self._given.items() if p.prior_given}

    @property
    def typical(self) -> Cosmology:
        return Cosmology(**{name: given.typical for name, given in self._given.items()})

    def check_constrained(self, delays: bool, two_redshifts: bool) -> None:
        for (name,) in self.parameters:
            if not (delays or (two_redshifts and name != "H0")):
                needs = "time delays" + " or two sources with redshifts" * (name != "H0")
                message = f"cannot have a prior without {needs}. Give a bare number."
                raise Invalid(message, "cosmology", name)


class Redshifts(Section):
    lens: Positive
    source: Annotated[Number, Field(le=1100)]
    _cosmology: Cosmology = PrivateAttr(PLANCK)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source <= self.lens:
            raise Invalid("the source must lie behind the lens. Are they swapped?")
        return self

    def within(self, given: CosmologySpec | Cosmology | None) -> Self:
        """The same redshifts in this cosmology."""
        other = self.model_copy()
        other._cosmology = given.typical if isinstance(given, CosmologySpec) else given or PLANCK
        return other

    def at(self, values: Values) -> Self:
        """In the cosmology of these values, if it is sampled."""
        own = {n: values[key] for n in _DOMAINS if (key := f"cosmology.{n}") in values}
        return self.within(replace(self._cosmology, **own)) if own else self

    @property
    def cosmology(self) -> Cosmology:
        return self._cosmology

    @property
    def scales(self) -> Scales:
        return scales_at(self.lens, self.source, self._cosmology)

    @property
    def source_kpc(self) -> float:
        """The proper length of one arcsec at the source."""
        return kpc_per_arcsec(self.source, self._cosmology)

    @property
    def delay_distance(self) -> float:
        return self._cosmology.delay_distance(self.lens, self.source)

    def depth(self, redshift: float) -> float:
        return self._cosmology.depth(redshift, self.lens, self.source)

    def scales_of(self, redshift: float, reference: float) -> Scales:
        """Those of a plane at this redshift, for a source at the depth `reference`."""
        lever = reference - self.depth(redshift)
        ratio = lever * self._cosmology.comoving(redshift) / self.delay_distance
        return self._cosmology.scales(redshift, ratio)


@dataclass(frozen=True)
class Distances:
    """How far the sources are. `sources` is empty if the spec has only one."""

    redshifts: Redshifts | None
    sources: Mapping[str, Distant]

    @property
    def has_two_redshifts(self) -> bool:
        return any(source.redshift for source in list(self.sources.values())[1:])

    def check(self) -> None:
        for k, (name, source) in enumerate(self.sources.items()):
            at, given = ("sources", name), source.redshift
            if given and not self.redshifts:
                message = "needs the others. Add redshifts: {lens: ..., source: ...}."
                raise Invalid(message, *at, "redshift")
            if not k and source.beta:
                raise Invalid("is 1 for the first source, by definition. Remove it.", *at, "beta")
            if k and not source.distance:
                raise Invalid("needs a redshift, or a beta such as {uniform: [0.5, 1]}.", *at)
            if given and self.redshifts and given.lowest <= self.redshifts.lens:
                message = f"must lie behind the lens, which is at {self.redshifts.lens:g}."
                raise Invalid(message, *at, "redshift")
            if given and self.redshifts and not k and given.ends != (self.redshifts.source,) * 2:
                message = f"must be the number in redshifts.source, {self.redshifts.source:g}."
                raise Invalid(message, *at, "redshift")

    def redshift_of(self, name: str, values: Values) -> float | None:
        if name == next(iter(self.sources), SOLE):
            return self.redshifts.source if self.redshifts else None
        return values.get(f"{name}.redshift")

    def depths(self, values: Values) -> dict[str, float]:
        """Of each source, as `lens.tracing` counts them."""
        first, *others = self.sources or [SOLE]
        found = {first: 1.0}
        for name in others:
            if (redshift := self.redshift_of(name, values)) is None:
                found[name] = 1 / values[f"{name}.beta"]
            else:
                assert self.redshifts is not None
                found[name] = self.redshifts.at(values).depth(redshift)
        return found

    @property
    def deepest(self) -> float:
        """The greatest depth that the priors let a source have."""
        ends = {
            f"{name}.{key}": max(given.lowest, 1e-9) if key == "beta" else min(given.highest, 1100)
            for name, source in self.sources.items()
            for key, (given, _) in source.distance.items()
        }
        return max(self.depths(ends).values())


class Situated(Section):
    """A spec with `redshifts` and a `cosmology`. Its redshifts' scales are in that cosmology."""

    @model_validator(mode="before")
    @classmethod
    def _first_redshift(cls, value: Any) -> Any:
        """That of the first of `sources` need not be repeated."""
        given = value if isinstance(value, dict) else {}
        redshifts, sources = given.get("redshifts"), given.get("sources")
        if not (isinstance(redshifts, dict) and isinstance(sources, dict) and sources):
            return value
        first = next(iter(sources.values()))
        own = first.get("redshift") if isinstance(first, dict) else None
        if redshifts.get("source") is None and isinstance(own, int | float):
            return {**given, "redshifts": {**redshifts, "source": own}}
        return value

    def model_post_init(self, context: Any) -> None:
        fields = vars(self)
        if isinstance(fields.get("redshifts"), Redshifts):
            fields["redshifts"] = fields["redshifts"].within(fields.get("cosmology"))
