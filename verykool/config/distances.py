"""The spec's redshifts and cosmology, which together turn angles into lengths and masses."""

from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from verykool.config.values import PRIORS, Invalid, Number, Positive, Section
from verykool.lens.cosmology import PLANCK, Cosmology, Scales, kpc_per_arcsec, scales_at


class CosmologySpec(Section):
    H0: Annotated[Number, Field(ge=10, le=300)] | None = None
    omega_m: Annotated[Number, Field(gt=0, le=1)] | None = None

    @classmethod
    def valid_keys(cls, given: Any) -> list[str]:
        return ["H0", "omega_m", *{"h0"} & set(given)]

    @model_validator(mode="before")
    @classmethod
    def _capitalize(cls, value: Any) -> Any:
        """The reader puts every key in lower case."""
        if not isinstance(value, dict):
            return value
        return {"H0" if key == "h0" else key: item for key, item in value.items()}

    @field_validator("H0", "omega_m", mode="before")
    @classmethod
    def _no_prior(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.keys() & PRIORS:
            raise Invalid("cannot have a prior, since no data constrain it. Give a bare number.")
        return value


class Redshifts(Section):
    lens: Positive
    source: Annotated[Number, Field(le=1100)]
    _cosmology: Cosmology = PrivateAttr(PLANCK)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source <= self.lens:
            raise Invalid("the source must lie behind the lens. Are they swapped?")
        return self

    def within(self, given: CosmologySpec | None) -> Self:
        """The same redshifts in this cosmology."""
        other = self.model_copy()
        other._cosmology = Cosmology(given.H0, given.omega_m) if given else PLANCK
        return other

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


class Situated(Section):
    """A spec with `redshifts` and a `cosmology`. Its redshifts' scales are in that cosmology."""

    def model_post_init(self, context: Any) -> None:
        fields = vars(self)
        if isinstance(fields.get("redshifts"), Redshifts):
            fields["redshifts"] = fields["redshifts"].within(fields.get("cosmology"))
