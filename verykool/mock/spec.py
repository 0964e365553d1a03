"""The mock spec. It shares the run spec's components, with plain numbers in place of priors."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from verykool.config.load import validate
from verykool.config.merge import load_tree
from verykool.config.spec import (
    MassSpec,
    Named,
    Redshifts,
    Shape,
    check_masses,
    check_names,
    mass_profile,
)
from verykool.config.values import (
    Component,
    FilePath,
    Invalid,
    Length,
    Number,
    Positive,
    Section,
    Seed,
    Whole,
    numbers_of,
    one_of,
    rectangular,
)
from verykool.core import limits
from verykool.lens.light import LIGHT_PROFILES
from verykool.lens.mass import MASS_PROFILES, Circular
from verykool.lens.tracing import Lens
from verykool.mock.galaxies import PICTURES
from verykool.parameters import Domain

# The first system of Vernardos & Koopmans (2022).
_DEFAULTS = """
lens:
  galaxy: {type: sie, b: 0.9, q: 0.8, theta: -135}
  shear: {type: shear, gamma: 0.03, phi: -40}
source:
  first: {type: gaussian, x0: -0.05, y0: 0.05, sigma: 0.1, q: 0.6, theta: -70}
  second: {type: gaussian, x0: -0.4, y0: 0.25, sigma: 0.1, q: 1, theta: 0, amplitude: 0.7}
"""
_AMPLITUDE = {"amplitude": Domain(-1e30, 1e30, default=1.0)}


class Subhalo(Component):
    table = {name: mass for name, mass in MASS_PROFILES.items() if isinstance(mass, Circular)}


class LensLight(Component):
    table = {name: kind for name, kind in LIGHT_PROFILES.items() if not kind.absolute}
    extra_domains = _AMPLITUDE


class SourceLight(Component):
    table = {name: LIGHT_PROFILES[name] for name in ("gaussian", "sersic")} | PICTURES
    extra_domains = _AMPLITUDE

    file: FilePath | None = None
    hdu: Any = None

    @model_validator(mode="after")
    def _check_file(self) -> Self:
        if (self.type == "image") != (self.file is not None):
            raise Invalid("type image needs a FITS `file`, and no other type takes one.")
        return self


class MockPsf(Section):
    type: Annotated[str, one_of("hst", "gaussian", "moffat", "fits")] = "hst"
    fwhm: Length = 0.07
    beta: Annotated[Number, Field(gt=1, le=100)] = 3.0
    size: Annotated[Whole, Field(ge=1, le=101)] | None = None
    file: FilePath | None = None
    hdu: Any = None
    oversampling: Annotated[Whole, Field(ge=1, le=100)] = 1

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.type == "fits" and not self.file:
            raise Invalid("type fits needs a `file`.")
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


class Instrument(Section):
    shape: Shape = (80, 80)
    pixel_scale: Length = 0.04375
    oversampling: Annotated[Whole, Field(ge=1, le=50)] = 10
    psf: MockPsf = MockPsf()
    noise: MockNoise = MockNoise()
    mask: MockMask = MockMask()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.prod(self.shape) * self.oversampling**2 > limits.MOCK_RAYS:
            raise Invalid(f"needs over {limits.MOCK_RAYS:,} rays. Lower shape or oversampling.")
        return self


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


class MockSpec(Section):
    seed: Seed = 1
    data: Instrument = Instrument()
    lens: Annotated[dict[str, MassSpec], Named, Field(min_length=1)]
    subhalos: Annotated[dict[str, Subhalo], Named] = {}
    light: Annotated[dict[str, LensLight], Named] = {}
    source: Annotated[dict[str, SourceLight], Named, Field(min_length=1)]
    dpsi: MockDpsi | None = None
    redshifts: Redshifts | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for section in ("lens", "subhalos", "light", "source"):
            for name, component in getattr(self, section).items():
                for short, parameter in component.parameters.items():
                    if parameter.value is None:
                        raise Invalid("needs a number in a mock.", section, name, short)
        check_names(self.lens, self.light)
        for section in ("lens", "subhalos"):
            check_masses(section, getattr(self, section), self.redshifts)
        return self


def masses(components: Iterable[Component], redshifts: Redshifts | None = None) -> Lens:
    return [(mass_profile(component, redshifts), numbers_of(component)) for component in components]


def load_mock(path: Path | None = None, settings: Iterable[str] = ()) -> MockSpec:
    return validate(MockSpec, load_tree(path, settings, _DEFAULTS), str(path or "the mock"))
