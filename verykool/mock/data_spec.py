"""The mock spec's `data` section: the instrument that observes it."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from verykool.config.data import PSF_KINDS
from verykool.config.filters import Wavelength
from verykool.config.sources import Shape
from verykool.config.values import (
    FilePath,
    Invalid,
    Length,
    Number,
    Offset,
    Positive,
    Section,
    Whole,
    one_of,
    rectangular,
)
from verykool.core import limits


class PsfError(Section):
    """How the PSF in the mock's file differs from the one that blurred it."""

    width: Annotated[Number, Field(ge=-0.5, le=1)] = 0.0  # the share by which it is too wide
    q: Annotated[Number, Field(ge=0.5, le=1)] = 1.0  # a stretch that keeps its area
    theta: Annotated[Number, Field(ge=-360, le=360)] = 0.0

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"width": value}


class MockPsf(Section):
    type: Annotated[str, one_of("hst", "gaussian", "moffat", "fits")] = "hst"
    fwhm: Length = 0.07
    beta: Annotated[Number, Field(gt=1, le=100)] = 3.0
    size: Annotated[Whole, Field(ge=1, le=101)] | None = None
    file: FilePath | None = None
    hdu: Any = None
    oversampling: Annotated[Whole, Field(ge=1, le=100)] = 1
    kind: Annotated[str, one_of(*PSF_KINDS)] | None = None
    error: PsfError | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.type == "fits" and not self.file:
            raise Invalid("type fits needs a `file`.")
        if self.kind and not self.file:
            raise Invalid("belongs to a `file`. A profile is always optical.", "kind")
        if not self.file and self.size and self.size % 2 == 0:
            raise Invalid("must be odd, so that the PSF has a central pixel.", "size")
        return self


class MockNoise(Section):
    peak_snr: Annotated[Number, Field(ge=1e-3, le=1e6)] = 40.0
    sigma: Annotated[Number, Field(ge=1e-30, le=1e30)] | None = None
    gain: Positive | None = None
    correlation: Annotated[list[list[float]], BeforeValidator(rectangular)] | None = None
    add: bool = True


class MockMask(Section):
    threshold: Positive = 0.5
    margin: Annotated[Whole, Field(ge=0, le=100)] = 4


class MockPoint(Section):
    """A point source. Its `flux` is unlensed, and summed over pixels."""

    x: Offset = 0.0
    y: Offset = 0.0
    flux: Positive
    microlensing: Annotated[Number, Field(ge=0, le=5)] = 0.0  # rms of each image, in magnitudes
    delay_error: Positive = 1.0  # days
    kappa_ext: Annotated[Number, Field(ge=-1, le=0.95)] | None = None
    mass_sheet: Annotated[Number, Field(ge=0.05, le=2)] | None = None

    @property
    def sheets(self) -> dict[str, float]:
        given = {"kappa_ext": self.kappa_ext, "mass_sheet": self.mass_sheet}
        return {f"point_source.{key}": value for key, value in given.items() if value is not None}


class MockArray(Section):
    """The uv coverage of `file`, or else that of antennas at random, tracking through transit."""

    file: FilePath | None = None
    antennas: Annotated[Whole, Field(ge=3, le=300)] = 30
    longest: Annotated[Number, Field(ge=1e4, le=1e11)] | None = None  # wavelengths
    hours: Annotated[Number, Field(ge=0, le=12)] = 2.0
    integrations: Annotated[Whole, Field(ge=1, le=10**4)] = 24
    primary_beam: Annotated[Number, Field(ge=0, le=1e6)] = 0.0

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {} if value is True else {"file": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.antennas**2 * self.integrations / 2 > limits.MOCK_VISIBILITIES:
            raise Invalid(
                f"makes over {limits.MOCK_VISIBILITIES:,}. Lower antennas or integrations."
            )
        return self


class Instrument(Section):
    shape: Shape = (80, 80)
    pixel_scale: Length = 0.04375
    oversampling: Annotated[Whole, Field(ge=1, le=50)] = 10
    wavelength: Wavelength | None = None  # microns
    psf: MockPsf = MockPsf()
    noise: MockNoise = MockNoise()
    mask: MockMask = MockMask()
    visibilities: MockArray | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.visibilities and (self.noise.gain or self.noise.correlation):
            raise Invalid("visibilities have no gain or correlation. Leave those out.", "noise")
        if math.prod(self.shape) * self.oversampling**2 > limits.MOCK_RAYS:
            raise Invalid(f"needs over {limits.MOCK_RAYS:,} rays. Lower shape or oversampling.")
        return self
