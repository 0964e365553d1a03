"""The spec's `data` section: which files hold the observation, and how to read them."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from verykool.config.values import (
    File,
    FilePath,
    Invalid,
    Length,
    Offset,
    Parameter,
    Position,
    Section,
    Whole,
    numbers,
    rectangular,
)
from verykool.parameters import Domain

NOISE_KINDS = ("sigma", "variance", "weight")


class Noise(Section):
    sigma: float | File | None = None
    variance: float | File | None = None
    weight: float | File | None = None
    scale: Parameter | None = None
    correlation: str | list[list[float]] | File | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        raise Invalid("say what it is: {sigma: ...}, {variance: ...} or {weight: ...}.")

    @field_validator(*NOISE_KINDS, mode="before")
    @classmethod
    def _number_or_file(cls, value: Any) -> Any:
        if not isinstance(value, int | float):
            return File.model_validate(value)
        if isinstance(value, bool) or not 0 < value < np.inf:
            raise Invalid("must be a number above 0, or a FITS file.")
        return value

    @field_validator("correlation", mode="before")
    @classmethod
    def _kernel(cls, value: Any) -> Any:
        if isinstance(value, list):
            return rectangular(value)
        return "sky" if str(value).lower() == "sky" else File.model_validate(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in NOISE_KINDS) != 1:
            raise Invalid(f"give exactly one of {', '.join(NOISE_KINDS)}.")
        if self.scale:
            self.scale.check_within(Domain(1e-6, 1e6), "scale")
        return self

    @property
    def kind(self) -> str:
        return next(kind for kind in NOISE_KINDS if getattr(self, kind) is not None)


class PsfFile(File):
    size: Annotated[Whole, Field(ge=1, le=301)] | None = None
    oversampling: Annotated[Whole, Field(ge=1, le=100)] = 1
    recentre: bool = False


class Mask(Section):
    file: FilePath | None = None
    hdu: Any = None
    annulus: Position | None = None
    centre: Position = (0.0, 0.0)
    exclude: File | None = None
    exclude_circles: list[Annotated[tuple[Offset, Offset, Length], numbers(3)]] = []

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.annulus and not 0 <= self.annulus[0] < self.annulus[1]:
            raise Invalid("is [inner, outer] radius in arcsec, the smaller first.", "annulus")
        return self


class Data(Section):
    image: File
    pixel_scale: Length | None = None
    noise: Noise
    psf: PsfFile
    mask: Mask = Mask()
    subpixels: Annotated[Whole, Field(ge=1, le=10)] = 1
