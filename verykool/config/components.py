"""The parts of a spec that the user names: lens light, blocks and terms."""

from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from verykool.blocks import BLOCKS
from verykool.config.values import (
    Component,
    Invalid,
    Length,
    Number,
    Positive,
    numbers,
)
from verykool.lens.light import LIGHT_PROFILES, Light, Mge
from verykool.terms import TERMS


def check_component_names(components: Any) -> Any:
    if not isinstance(components, dict) or isinstance(components.get("type"), str):
        raise Invalid("must map a name of your choice to each component: galaxy: {type: ...}.")
    for name in components:
        if not name.strip() or "." in name or not name.isprintable():
            raise Invalid("a component's name must be printable and hold no dot.", name)
        if name.lower() in ("source", "dpsi", "noise"):
            raise Invalid("this name is taken by other parameters. Choose another.", name)
    return {str(name): value for name, value in components.items() if value is not None}


GaussianRow = Annotated[tuple[Positive, Length, Annotated[Number, Field(gt=0, le=1)]], numbers(3)]
Named = BeforeValidator(check_component_names)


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
