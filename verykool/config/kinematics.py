"""What a spec knows of a lens beside its pixels: a dispersion, and derived quantities' priors."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from verykool.config.values import PRIORS, Invalid, Number, Parameter, Section
from verykool.lens.dynamics import Aperture
from verykool.parameters import LENGTH, Domain

FIBRE, SEEING = 3.0, 1.4  # arcsec: those of SDSS
_DOMAINS = {"anisotropy": Domain(-10, 1), "anisotropy_radius": LENGTH}

Speed = Annotated[Number, Field(gt=0, le=3000)]
Size = Annotated[Number, Field(ge=0.01, le=600)]


class Spectrograph(Section):
    """How a dispersion is measured, and of which stars."""

    error: Speed
    aperture: Size | tuple[Size, Size] = FIBRE
    seeing: Annotated[Number, Field(ge=0, le=60)] = SEEING
    anisotropy: Parameter | None = None
    anisotropy_radius: Parameter | None = None
    light: str | None = None

    @field_validator("aperture", mode="wrap")
    @classmethod
    def _fibre_or_slit(cls, value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except ValueError:
            raise Invalid(
                "must be a fibre's diameter or a slit's [width, length], from 0.01 to 600 arcsec."
            ) from None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.anisotropy and self.anisotropy_radius:
            raise Invalid("give anisotropy (constant) or anisotropy_radius (Osipkov–Merritt).")
        for name, (given, domain) in self.parameters.items():
            given.check_within(domain, name)
        return self

    @property
    def parameters(self) -> dict[str, tuple[Parameter, Domain]]:
        """The one parameter of the orbits, which are isotropic by default."""
        name = "anisotropy_radius" if self.anisotropy_radius else "anisotropy"
        return {name: (getattr(self, name) or Parameter(value=0.0), _DOMAINS[name])}

    @property
    def opening(self) -> Aperture:
        return Aperture(self.aperture, self.seeing)


class Kinematics(Spectrograph):
    velocity_dispersion: Speed

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.error >= self.velocity_dispersion:
            raise Invalid("is not below the dispersion itself. Are they swapped?", "error")
        return self


class DerivedPrior(Parameter):
    @model_validator(mode="after")
    def _only_a_prior(self) -> Self:
        if not self.prior_given or self.value is not None:
            raise Invalid("takes a prior and no value, such as {normal: [1.2, 0.05]}.")
        return self


def dotted(priors: Any) -> Any:
    """`--set constraints.lens.slope=...` nests a name's parts, so they are joined again."""
    if not isinstance(priors, Mapping) or priors.keys() & PRIORS:
        raise Invalid(
            "must map each derived quantity to its prior: lens.slope: {normal: [2, 0.1]}."
        )
    flat: dict[str, Any] = {}
    for name, value in priors.items():
        if "." not in name and isinstance(value, Mapping) and not value.keys() & PRIORS:
            flat |= {f"{name}.{short}": prior for short, prior in value.items()}
        else:
            flat[name] = value
    return {name: prior for name, prior in flat.items() if prior is not None}
