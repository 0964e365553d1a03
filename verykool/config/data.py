"""The spec's `data` section: which files hold the observation, and how to read them."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, field_validator, model_validator

from verykool.config.filters import Wavelength
from verykool.config.values import (
    File,
    FilePath,
    Invalid,
    Length,
    Number,
    Offset,
    Parameter,
    Position,
    Section,
    Whole,
    numbers,
    one_of,
    rectangular,
    unquoted,
)
from verykool.parameters import Domain

NOISE_KINDS = ("sigma", "variance", "weight")
PSF_KINDS = ("effective", "optical")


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
        if not isinstance(value := unquoted(value), int | float):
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


class PsfUse(Section):
    """How a PSF of any origin enters the fit. Sizes are in the image's pixels."""

    size: Annotated[Whole, Field(ge=1, le=301)] | None = None
    core: Annotated[Whole, Field(ge=3, le=301)] | None = None
    errors: bool = False
    point_error: Annotated[Number, Field(ge=0, le=1)] | None = None  # see data/points.py


class PsfFile(PsfUse, File):
    oversampling: Annotated[Whole, Field(ge=1, le=100)] | None = None  # by default, the header's
    kind: Annotated[str, one_of(*PSF_KINDS)] | None = None  # the same
    recentre: bool | None = None  # by default, unless the PSF has a fault


class PsfProfile(PsfUse):
    """A round PSF by its full width at half maximum in arcsec, before pixels integrate it."""

    type: Annotated[str, one_of("gaussian", "moffat")] = "gaussian"
    fwhm: Length
    beta: Annotated[Number, Field(gt=1, le=100)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.beta and self.type != "moffat":
            raise Invalid("belongs to a Moffat profile. Add type: moffat.", "beta")
        return self


class Flags(Section):
    """Which pixels the pipeline marked as bad: by default, as the image's own file says."""

    file: FilePath | None = None
    hdu: Any = None
    bits: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None  # the sum of the bad ones

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"bits": 0} if value is False else {"file": value}


class Cutout(Section):
    """A square of the files, which is then the frame. Only its pixels are read."""

    centre: Position | str = (0.0, 0.0)  # arcsec from the middle of the image, or RA and Dec
    size: Length

    @field_validator("centre", mode="before")
    @classmethod
    def _place(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return TypeAdapter(Position).validate_python(value)
        words = [unquoted(word) for word in value.replace(",", " ").split()]
        if len(words) == 2 and all(isinstance(word, float) for word in words):
            return TypeAdapter(Position).validate_python(words)
        return str(value)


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
    zero_point: Annotated[Number, Field(ge=-100, le=100)] | None = None  # AB, of a flux of one
    wavelength: Wavelength | None = None  # microns
    noise: Noise
    psf: PsfFile | PsfProfile
    cutout: Cutout | None = None
    flags: Flags | None = None
    mask: Mask = Mask()
    subpixels: Annotated[Whole, Field(ge=1, le=10)] = 1

    @field_validator("psf", mode="before")
    @classmethod
    def _file_or_profile(cls, value: Any) -> Any:
        keys = {k for k, v in value.items() if v is not None} if isinstance(value, dict) else set()
        profile = isinstance(value, PsfProfile) or ("file" not in keys and keys & {"type", "fwhm"})
        return (PsfProfile if profile else PsfFile).model_validate(value)


class WeightScale(Section):
    """The noise of visibilities is in their weights, so only factors on σ are left to give."""

    factor: Annotated[Number, Field(ge=1e-30, le=1e30)] = 1.0  # applied as they are read
    scale: Parameter | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale:
            self.scale.check_within(Domain(1e-6, 1e6), "scale")
        return self


Index = Annotated[Whole, Field(ge=0, lt=2**31)]


class VisibilityData(Section):
    """An interferometer's data. What is left out is chosen from them."""

    visibilities: FilePath
    pixel_scale: Length | None = None
    size: Length | None = None
    centre: Position = (0.0, 0.0)  # of the frame, from the phase centre
    noise: WeightScale = WeightScale()
    primary_beam: Annotated[Number, Field(ge=0, le=1e6)] | None = None  # FWHM; 0 for none
    field: Index | None = None
    windows: Annotated[list[Index], Field(min_length=1)] | None = None
    channels: Annotated[tuple[Index, Index], numbers(2)] | None = None
    column: str | None = None
    mask: Mask = Mask()
    subpixels: Annotated[Whole, Field(ge=1, le=10)] = 2

    @field_validator("primary_beam", mode="before")
    @classmethod
    def _none_is_zero(cls, value: Any) -> Any:
        return 0 if value is False else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channels and self.channels[0] > self.channels[1]:
            raise Invalid("is [first, last], counted from 0, the smaller first.", "channels")
        return self


def _image_or_visibilities(value: Any) -> Any:
    seen = isinstance(value, dict) and value.get("visibilities") is not None
    return (VisibilityData if seen or isinstance(value, VisibilityData) else Data).model_validate(
        value
    )


AnyData = Annotated[Data | VisibilityData, BeforeValidator(_image_or_visibilities)]
