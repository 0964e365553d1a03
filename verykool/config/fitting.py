"""The spec's sections on δψ and on the sampler."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from verykool.config.sources import Extent, Shape
from verykool.config.values import (
    Component,
    Invalid,
    Length,
    Number,
    Position,
    Positive,
    Section,
    Seed,
    Whole,
    one_of,
)
from verykool.regularization import DPSI_PRIORS
from verykool.sampling import SAMPLERS


class DpsiPrior(Component):
    table = DPSI_PRIORS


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
